"""How reading grows with the size of a file, and how quickly each limit refuses.

Run with `python benchmarks/reading.py` on Linux. The files are simulated. Each is read in a process of its
own under a cap on memory and processor time; time and memory are counted from after the imports.
"""

import gzip
import importlib
import json
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xlwt

from mortzoo import InputError
from mortzoo.data import limits
from mortzoo.data.reading import read

MEMORY_CAP, SECONDS_CAP = 2_000_000_000, 120
HEADER = "year,age,deaths,exposure\n"


def tidy(populations: int, years: int) -> pd.DataFrame:
    labels = {
        "population": [f"region {number}" for number in range(populations)],
        "sex": ["female", "male"],
        "year": range(2020 - years, 2020),
        "age": range(111),
    }
    frame = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    rng = np.random.default_rng(1)
    exposure = rng.uniform(1e4, 1e5, len(frame)).round(2)
    return frame.assign(deaths=rng.poisson(exposure * 1e-4 * np.exp(0.08 * frame.age)), exposure=exposure)


def policies(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)

    def days(low: int, high: int) -> np.ndarray:
        return rng.integers(low, high, count).astype("timedelta64[D]")

    entry = np.datetime64("2000-01-01") + days(0, 2000)
    dates = {"birth": entry - days(7000, 30000), "entry": entry, "exit": entry + days(1, 2500)}
    return pd.DataFrame({"sex": rng.choice(["F", "M"], count), **dates, "dead": rng.binomial(1, 0.05, count)})


GROWING: dict[str, Callable[[Path, int], object]] = {
    "tidy.csv (40,000 rows)": lambda path, times: tidy(times, 180).to_csv(path, index=False),
    "tidy.xlsx (6,700 rows)": lambda path, times: tidy(times, 30).to_excel(path, index=False),
    "policies.csv (90,000 rows)": lambda path, times: policies(90_000 * times).to_csv(path, index=False),
}


def oversized(folder: Path) -> Iterator[tuple[str, Path]]:
    path = folder / "oversized"
    with path.open("wb") as stream:
        stream.truncate(limits.FILE_BYTES + 1)
    yield "file size", path
    megabyte, too_many = b" " * 1_000_000, limits.UNPACKED_BYTES // 1_000_000 + 1
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet1.xml", "w") as member,
    ):
        member.writelines([megabyte] * too_many)
    yield "unpacked workbook", path
    path.write_bytes(gzip.compress(b"RDX3\n") + gzip.compress(megabyte) * too_many)
    yield "unpacked R file", path
    too_long = pd.DataFrame(np.zeros((limits.TABLE_CELLS // 10 + 1, 10), "int8"), columns=list("abcdefghij"))
    too_long.to_parquet(path)
    yield "Parquet cells", path
    too_long.to_stata(path, write_index=False)
    yield "Stata cells", path
    texts = pd.DataFrame({"notes": [f"{number}{' ' * 1_000_000}" for number in range(too_many)]})
    texts.to_parquet(path, compression="zstd")
    yield "unpacked Parquet", path
    book = xlwt.Workbook()
    for number in range(2):
        sheet = book.add_sheet(str(number))
        for row in range(65_536):
            sheet.write(row, 255, 1)
    book.save(path)
    yield "xls cells", path
    for name, text in {
        "XML size": "<XTbML>" + "<Y/>" * (limits.XML_BYTES // 4),
        "table columns": HEADER + "," * 1_000_000,
        "table cells": HEADER + "," * 4000 + "\n" * 1_000_000,
        "grid cells": "cause,population,"
        + HEADER
        + "".join(f"c{n},p{n},2000,1,1,9\n" for n in range(20_000)),
        "year 20090": HEADER + "2008,1,1,9\n20090,1,1,9\n",
        "year 209": HEADER + "2008,1,1,9\n209,1,1,9\n",
        "age 6000": HEADER + "2008,1,1,9\n2008,6000,1,9\n",
    }.items():
        path.write_text(text)
        yield name, path


def megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1000


def read_under_caps(path: str) -> None:
    for library in ("openpyxl", "xlrd", "pyarrow.parquet"):  # so that importing them is not counted
        importlib.import_module(library)

    read(tidy(1, 1))
    resource.setrlimit(resource.RLIMIT_AS, (int(megabytes("VmSize") * 1e6) + MEMORY_CAP,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS_CAP, SECONDS_CAP))
    before, start, refusal = megabytes("VmRSS"), time.process_time(), None
    try:
        read(path)
    except InputError as error:
        refusal = str(error).replace(path, "FILE")
    print(json.dumps([time.process_time() - start, megabytes("VmHWM") - before, refusal]))


def measure(path: Path) -> tuple[float, float, str | None]:
    return json.loads(subprocess.check_output([sys.executable, __file__, path]))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print(f"{'usual size':28}{'seconds':>8}{'MB':>6}   at ten times the size")
        for name, write in GROWING.items():
            path, runs = Path(folder) / name.split()[0], []
            for times in (1, 10):
                write(path, times)
                runs.append(measure(path))
                if runs[-1][2]:
                    sys.exit(f"{name} was refused: {runs[-1][2]}")
            (seconds, memory, _), (more_seconds, more_memory, _) = runs
            growth = f"time x{more_seconds / seconds:.1f}, memory x{more_memory / memory:.1f}"
            print(f"{name:28}{seconds:8.2f}{memory:6.0f}   {growth}", flush=True)
        print(f"\n{'past a limit':28}{'seconds':>8}{'MB':>6}")
        for name, path in oversized(Path(folder)):
            seconds, memory, refusal = measure(path)
            if refusal is None:
                sys.exit(f"{name} was not refused")
            print(f"{name:28}{seconds:8.2f}{memory:6.0f}   {refusal}", flush=True)


if __name__ == "__main__":
    read_under_caps(sys.argv[1]) if len(sys.argv) > 1 else main()
