"""Time the compiled Gibbs sweep against NumPy, and Gibbs against NUTS, on a simulated joint model.

    python benchmarks/gibbs.py [--factors gamma|lognormal] [--draws N]

The grid has the size of the paper's: 51 ages, 51 years, and a portfolio in the last 11. Times are CPU seconds
on one core. Exits with 1 if the compiled sweep is under 20 times as fast as the NumPy one.
"""

import argparse
import sys
import time
import timeit
import warnings

import numpy as np
import xarray as xr

import mortzoo as mz
from mortzoo.inference.lee_carter.gibbs.plan import Plan
from mortzoo.inference.lee_carter.gibbs.sweeps import Sweeper

TARGET, SWEEPS = 20, 200
SAMPLERS = {
    "NUTS": {"method": "nuts"},
    "Gibbs": {"method": "gibbs"},
    "Gibbs, the paper's steps alone": {"method": "gibbs", "extra_moves": False},
}


def simulated() -> tuple[xr.Dataset, xr.Dataset]:
    population = mz.simulate(population=10_000_000, ages=range(40, 91), years=range(1950, 2001), dispersion=0)
    late = population[["deaths", "exposure"]].sel(year=slice(1990, None))
    share = 0.1 * np.linspace(0.55, 0.85, late.age.size)[:, None]
    deaths = np.random.default_rng(0).binomial(late.deaths.values.astype(int), share)
    return late.assign(deaths=late.deaths.copy(data=deaths), exposure=0.1 * late.exposure), population


def sweep_ratio(model: mz.Model, portfolio: xr.Dataset, population: xr.Dataset) -> float:
    plan = Plan(model.build(portfolio, population), model.start_values(portfolio))
    sweeper = Sweeper(plan, list(plan.density.places), extra_moves=True)
    walker, x = sweeper.walker(np.random.default_rng(0)), plan.whitened.transport.centre.copy()
    sweeper.advance(x, 3000, walker, tune=True)
    inputs = [plan.chart.state(x), sweeper.kind, plan.prior, walker.scale, plan.deaths, plan.exposure]
    inputs += sweeper.noise(walker, SWEEPS)
    work = {
        "compiled": lambda: sweeper.kernel.run(*inputs),
        "NumPy": lambda: sweeper.kernel.reference(*inputs),
        "random numbers": lambda: sweeper.noise(walker, SWEEPS),
    }
    with np.errstate(all="ignore"):
        took = {
            name: min(timeit.repeat(run, timer=time.process_time, number=1)) for name, run in work.items()
        }
    print(
        "One sweep: " + ", ".join(f"{name} {1e6 * seconds / SWEEPS:.0f} µs" for name, seconds in took.items())
    )
    ratio, noise = took["NumPy"] / took["compiled"], took["random numbers"]
    whole = (took["NumPy"] + noise) / (took["compiled"] + noise)
    print(
        f"Compiled is {ratio:.0f} times as fast (target {TARGET}); {whole:.0f} with the random numbers in both"
    )
    return ratio


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--factors", choices=["gamma", "lognormal"], default="gamma")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    model, (portfolio, population) = mz.JointPortfolio(factors=arguments.factors), simulated()
    ratio = sweep_ratio(model, portfolio, population)

    warnings.simplefilter("ignore", mz.ConvergenceWarning)
    common = {"reference": population, "draws": arguments.draws, "cores": 1, "seed": 1, "progress": False}
    print(f"{'':32}{'CPU s':>7}{'ESS':>7}{'ESS/s':>7}{'R-hat':>7}")
    for name, options in SAMPLERS.items():
        start = time.process_time()
        found = mz.fit(model, portfolio, **common, **options).diagnostics
        seconds, ess = time.process_time() - start, found.ess_bulk_min
        print(f"{name:32}{seconds:7.1f}{ess:7.0f}{ess / seconds:7.1f}{found.rhat_max:7.3f}", flush=True)
    return int(ratio < TARGET)


if __name__ == "__main__":
    sys.exit(main())
