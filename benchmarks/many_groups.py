"""A default fit of Li-Lee to both sexes of 14 countries, ages 0-90: python benchmarks/many_groups.py"""

import sys
import time

from measuring import SHARED, run_with_peak_memory

import mortzoo as mz

TABLE, TARGET = SHARED / "tidy" / "europe14_1970_2018.csv.gz", 8e9


def fit_all():
    data, start = mz.read(TABLE).sel(age=slice(0, 90)), time.perf_counter()
    fit = mz.fit(mz.LiLee(), data, seed=1, progress=False)
    minutes, kept = (time.perf_counter() - start) / 60, fit.posterior.sizes["draw"]
    print(
        f"{minutes:.1f} minutes, keeping {kept} draws a chain. {fit.diagnostics}\n{fit.settings}", flush=True
    )
    return not fit.diagnostics.converged


def main():
    if not TABLE.exists():
        return print("Skipped, since ../shared/data is absent.")
    peak = run_with_peak_memory([sys.executable, __file__, "fit"])
    print(f"Peak memory was {peak / 1e9:.1f} GB, and the target is under {TARGET / 1e9:.0f}.")
    return peak >= TARGET


if __name__ == "__main__":
    sys.exit(fit_all() if sys.argv[1:] == ["fit"] else main())
