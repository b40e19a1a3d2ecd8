"""Time the exact autoregressive gamma fit against NUTS, to the same effective sample size.

    python benchmarks/arg.py

Each time is the CPU time of a whole `mz.fit` on one core, after a first call has loaded the kernels.
NUTS runs with its defaults; the exact fit then makes as many independent draws as the least bulk or tail
ESS that NUTS reached. Exits with 1 if the target is missed on any book.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import xarray as xr

import mortzoo as mz

TARGET = 50
MODEL = mz.AutoregressiveGamma(nu=10, rho=0.9)
LIVES = (200_000, 20_000, 2_000)
CHAINS = 4


def simulated_book(lives: int) -> tuple[xr.Dataset, xr.DataArray]:
    population = mz.simulate(population=lives, ages=range(110), years=range(2010, 2020), dispersion=0)
    factor = 0.6 + 0.3 * population.age / 110
    deaths = np.random.default_rng(1).poisson(population.exposure * population.rate * factor)
    return population[["exposure"]].assign(deaths=(("age", "year"), deaths)), population.rate


def timed(book: xr.Dataset, table: xr.DataArray, repeats: int, **options: Any) -> tuple[float, float]:
    """The best time of a fit, and its least effective sample size."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        fit = mz.fit(MODEL, book, reference=table, chains=CHAINS, cores=1, seed=1, progress=False, **options)
        times.append(time.process_time() - start)
    return min(times), min(fit.diagnostics.ess_bulk_min, fit.diagnostics.ess_tail_min)


def main() -> int:
    with warnings.catch_warnings(action="ignore", category=mz.ConvergenceWarning):
        for method in ("exact", "nuts"):
            timed(*simulated_book(LIVES[0]), 1, method=method, draws=10, tune=10)
    print("deaths  NUTS s   ESS  exact s  ratio")
    ratios = []
    for lives in LIVES:
        book, table = simulated_book(lives)
        nuts, ess = timed(book, table, 1, method="nuts")
        exact, _ = timed(book, table, 5, method="exact", draws=int(np.ceil(ess / CHAINS)))
        ratios.append(nuts / exact)
        print(
            f"{int(book.deaths.sum()):6,} {nuts:7.2f} {ess:5.0f} {exact:8.3f} {ratios[-1]:6.0f}",
            flush=True,
        )
    print(f"Target: a ratio of {TARGET} on every book. {'Met' if min(ratios) >= TARGET else 'MISSED'}.")
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
