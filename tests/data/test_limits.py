"""The limits at their real sizes, or lowered where the file would be slow to make.

benchmarks/reading.py tries all of them at full size, under a cap on memory and time.
"""

import gzip
import struct

import pandas as pd
import pytest

from mortzoo import InputError
from mortzoo.data import limits
from mortzoo.data.reading import read

ROWS = "year,age,deaths,exposure\n2008,60,1,50\n2009,60,1,50\n"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS + "20090,60,1,50\n", "row 4.*'20090' is not a single calendar year"),
        (ROWS.replace("2009", "209"), "row 3: is the year 209 mistyped"),
        (ROWS + "2009,6000,1,50\n", "row 4.*not an age from 0 to 150"),
        (ROWS + "," * 6000, "5,000 columns"),
        (ROWS + "," * 4000 + "\n" * 8000, "30,000,000 cells"),
    ],
    ids=["long year", "short year", "age", "columns", "cells"],
)
def test_a_small_file_cannot_ask_for_a_large_array(rows, message, save):
    with pytest.raises(InputError, match=message):
        read(save(rows))


def test_grid_cells():
    labels = [f"n{number}" for number in range(4000)]
    frame = pd.DataFrame({"cause": labels, "population": labels}).assign(
        year=2000, age=1, deaths=1, exposure=9
    )
    with pytest.raises(InputError, match=r"4,000 cause labels.*10,000,000 cells"):
        read(frame)


def test_file_size(save):
    path = save(ROWS)
    with path.open("r+b") as stream:
        stream.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="200,000,000 bytes"):
        read(path)
    path.unlink()


def test_unpacked_size(save, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    pd.DataFrame({"age": [1]}).to_excel(tmp_path / "book.xlsx")
    for path in (tmp_path / "book.xlsx", save(gzip.compress(b"RDX3\n" + bytes(2000)))):
        with pytest.raises(InputError, match="unpacked, is over the limit"):
            read(path)
    with pytest.raises(InputError, match="compressed twice"):
        read(save(gzip.compress(gzip.compress(ROWS.encode()))))


def test_a_compact_r_sequence_is_not_expanded(save):
    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def symbol(name):
        return integers(1, 0x40009, len(name)) + name

    # What saveRDS(1:2e9, compress = FALSE) writes.
    kind = (
        integers(2) + symbol(b"compact_intseq") + integers(2) + symbol(b"base") + integers(2, 13, 1, 13, 254)
    )
    state = integers(14, 3) + struct.pack(">3d", 2e9, 1, 1)
    content = (
        b"X\n" + integers(3, 0x40000, 0x30500, 5) + b"UTF-8" + integers(238) + kind + state + integers(254)
    )
    with pytest.raises(InputError, match="30,000,000 cells"):
        read(save(content))
