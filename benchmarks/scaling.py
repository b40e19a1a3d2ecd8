"""Where a second fit spends its time, and how time and memory grow with the grid. The data are simulated.

python benchmarks/scaling.py
"""

import sys
import time
import warnings

from measuring import run_with_peak_memory

import mortzoo as mz


def population(ages, years, seed=0):
    return mz.simulate(
        population=1e7, ages=range(111 - ages, 111), years=range(2020 - years, 2020), seed=seed
    )


def timed_fit(model, data):
    began = time.perf_counter()
    return mz.fit(model, data, seed=1, progress=False), time.perf_counter() - began


def share_of_sampling():
    from mortzoo.inference.samplers import convergence

    sampling, run_chains = [], convergence.run_chains

    def timed_chains(*arguments, **options):
        began = time.perf_counter()
        result = run_chains(*arguments, **options)
        sampling.append(time.perf_counter() - began)
        return result

    convergence.run_chains = timed_chains
    timed_fit(mz.LeeCarter(), population(101, 51))
    seconds = {
        "other data": (mz.LeeCarter(), population(101, 51, seed=1)),
        "an edited prior": (mz.LeeCarter(priors={"drift": "Normal(-0.2, 0.3)"}), population(101, 51)),
        "a grid of another size": (mz.LeeCarter(), population(100, 60)),
    }
    for change, case in seconds.items():
        sampling.clear()
        took = timed_fit(*case)[1]
        print(
            f"A second fit, with {change}: {took:.1f} s, {sum(sampling) / took:.0%} of it sampling (target: 70%)."
        )


def fit_with_loo(ages, years):
    fit, fitting = timed_fit(mz.LeeCarter(), population(ages, years))
    began = time.perf_counter()
    mz.compare({"fit": fit})
    scoring = time.perf_counter() - began
    print(
        f"{ages} ages × {years} years: fit {fitting:.1f} s ({fit.posterior.draw.size} draws), LOO {scoring:.1f} s."
    )
    return fitting + scoring


def growth():
    timed_fit(mz.LeeCarter(), population(5, 10))  # which imports and loads everything
    small, large = fit_with_loo(37, 51), fit_with_loo(111, 170)
    print(f"Ten times the cells take {large / small:.1f} times as long (target: at most 15).")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mz.MortzooWarning)
    if sys.argv[1:] == ["--growth"]:
        growth()
    else:
        peak = run_with_peak_memory([sys.executable, __file__, "--growth"])
        print(f"Peak memory of all processes: {peak / 1e9:.2f} GB (target: under 2).")
        share_of_sampling()
