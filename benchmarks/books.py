"""A simulated book of a million policies with every feature, against a tenth of it: python benchmarks/books.py"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mortzoo as mz

POLICIES, MOST_MEMORY, MOST_RATIO = 1_000_000, 2e9, 15


def simulated_book(size):
    rng = np.random.default_rng(1)
    product = rng.choice(
        ["annuity", "insurance", "endowment", "pure_endowment"], size, p=[0.5, 0.3, 0.1, 0.1]
    )
    pension, couple = product == "annuity", rng.random(size) < 0.3
    age = rng.uniform(35, np.where(pension, 90, 65))
    deferred, amount = np.where(pension, np.ceil(12 * np.maximum(65 - age, 0)), 0), rng.lognormal(9, 1, size)

    def born(age):
        return np.datetime64("2025-01-01") - (365.25 * age).astype("timedelta64[D]")

    columns = {
        "date of birth": born(age),
        "sex": rng.choice(["F", "M"], size),
        "product": product,
        "amount": (amount * np.where(pension, 1, 10)).round(2),
        "term (months)": np.where(pension, np.nan, rng.integers(6, 360, size)),
        "deferred (months)": deferred,
        "frequency": rng.choice([1, 4, 12], size),
        "timing": np.where(pension, rng.choice(["advance", "arrears"], size), ""),
        "escalation": rng.choice([0, 0.02, 0.03], size),
        "guarantee": pension * rng.choice([0, 5, 10], size),
        "premium": np.where(pension & (deferred == 0), 0, amount / 5).round(2),
        "spouse dob": np.where(couple, born(age + rng.uniform(-4, 4, size)), np.datetime64("NaT")),
        "spouse sex": np.where(couple, rng.choice(["F", "M"], size), ""),
        "survivor": np.where(couple, np.where(pension, 0.6, 1), np.nan),
    }
    return pd.DataFrame(columns)


def value(function, fit, book):
    fit, start = mz.load(fit), time.perf_counter()
    getattr(mz, function)(fit, book, interest=0.03)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(time.perf_counter() - start, peak)


def prepare(folder):
    sexes = [mz.simulate(ages=range(30, 100), years=range(1995, 2025), seed=seed) for seed in (1, 2)]
    data = xr.concat(sexes, pd.Index(["female", "male"], name="sex"))
    mz.fit(mz.LiLee(), data, method="laplace", seed=1, progress=False).save(f"{folder}/fit.nc")
    for size in (POLICIES // 10, POLICIES):
        simulated_book(size).to_csv(f"{folder}/{size}.csv", index=False)


def in_new_process(*arguments):
    """So that each peak of memory is that of one valuation, from reading its file on."""
    command = [sys.executable, "-W", "ignore", __file__, *map(str, arguments)]
    return [
        float(word) for word in subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()
    ]


def main():
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(folder)
        for function in ("best_estimate", "capital_requirement"):
            (short, _), (long, peak) = (
                in_new_process(function, Path(folder, "fit.nc"), Path(folder, f"{size}.csv"))
                for size in (POLICIES // 10, POLICIES)
            )
            print(
                f"{function}: {long:.0f} s, {long / short:.1f} times a tenth of the book (target {MOST_RATIO}), "
                f"in {peak / 1e9:.2f} GB (target {MOST_MEMORY / 1e9:.0f})",
                flush=True,
            )
            missed |= long > MOST_RATIO * short or peak >= MOST_MEMORY
    return missed


if __name__ == "__main__":
    sys.exit({0: main, 1: prepare, 3: value}[len(sys.argv) - 1](*sys.argv[1:]))
