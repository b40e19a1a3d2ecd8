"""The 24 fits of the backtest, by the Gaussian process and by Lee-Carter, with default settings.

    python benchmarks/gaussian_process.py

It needs the HMD files in ../shared/data.
"""

import sys
import warnings
from itertools import product

import mortzoo as mz
from benchmarks.measuring import timed
from scripts.backtest import AGES, ORIGINS, SERIES, WINDOW
from scripts.populations import SHARED, hmd

TARGET = 10


def main():
    if not SHARED.exists():
        return print("Skipped, since ../shared/data is absent.")
    warnings.simplefilter("ignore", mz.MortzooWarning)
    for model in (mz.LeeCarter(), mz.GaussianProcess()):  # which compiles, and imports the sampler
        timed(model, mz.simulate(ages=range(70, 80), years=range(2000, 2010)))
    print("| Series | Up to | Lee-Carter, seconds | Gaussian process | Ratio |\n|---|--:|--:|--:|--:|")
    missed = 0
    for (country, sex), origin in product(SERIES, ORIGINS):
        data = hmd(country).sel(sex=sex, age=AGES, year=slice(origin - WINDOW + 1, origin))
        unit, (seconds, converged) = timed(mz.LeeCarter(), data)[0], timed(mz.GaussianProcess(), data)
        verdict = f"{seconds / unit:.1f}" + ", not converged" * (not converged)
        print(f"| {country} {sex} | {origin} | {unit:.1f} | {seconds:.1f} | {verdict} |", flush=True)
        missed += not converged or seconds > TARGET * unit
    print(f"\n{missed} fits missed the standard, or took over {TARGET} times Lee-Carter's time.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
