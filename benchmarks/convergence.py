"""Default fits of three Lee-Carter models to every HMD population at hand, and to small simulated ones.

    python benchmarks/convergence.py [WORD ...]

With words, only the cases whose name holds all of them are run. Exits with 1 if any misses the standard.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from measuring import SHARED

import mortzoo as mz
from mortzoo.ppc.studies.workers import run_all

MODELS = {
    "poisson": mz.LeeCarter(likelihood="poisson"),
    "negbin": mz.LeeCarter(),
    "smooth": mz.LeeCarter(smooth=True),
}


def hmd_populations():
    for deaths in sorted(SHARED.glob("raw/hmd/*.Deaths_*.txt")):
        exposures, rates = (
            deaths.with_name(deaths.name.replace("Deaths", kind)) for kind in ("Exposures", "Mx")
        )
        data = mz.read(deaths, **({"exposures": exposures} if exposures.exists() else {"rates": rates}))
        for sex in data.sex.values:
            yield f"{deaths.name.partition('.')[0]} {sex}", data.sel(sex=sex)


def grids():
    for name, data in hmd_populations():
        yield f"{name} from-1950", data.sel(age=slice(0, 100), year=slice(1950, None))
        yield f"{name} old", data.sel(age=slice(60, 110))
        yield f"{name} recent", data.isel(year=slice(-15, None))
        yield f"{name} whole", data
    for size in (20_000, 100_000, 1_000_000):
        for years in (15, 50):
            data = mz.simulate(population=size, years=range(2020 - years, 2020), seed=size + years)
            yield f"simulated {size}-people {years}-years", data


def run(model, data):
    began = time.process_time()
    fit = mz.fit(model, data, seed=1, cores=1, progress=False)
    steps = float(fit._groups["sample_stats"].n_steps.mean())
    # Chains can agree on a lesser mode, in which beta and kappa have both turned round.
    if (fit.posterior.beta.mean(["chain", "draw"]) * fit.data.deaths).sum() < 0:
        raise ValueError("beta is negative at the ages with most deaths")
    return fit.diagnostics, fit.posterior.draw.size, fit.settings, steps, time.process_time() - began


def main(words):
    warnings.simplefilter("ignore", mz.MortzooWarning)
    if not SHARED.is_dir():
        print("The HMD files are not beside the checkout, so only simulated populations are fitted.")
    cases = {f"{grid} {name}": (model, data) for grid, data in grids() for name, model in MODELS.items()}
    names = [name for name in cases if set(words) <= set(name.split())]
    if not names:
        sys.exit("No case has all of these words in its name.")
    results = []
    for number, outcome in run_all([partial(run, *cases[name]) for name in names], None, None):
        if outcome.error:
            print(f"{names[number]:46} {outcome.error}", flush=True)
            continue
        results.append(outcome.value)
        found, draws, settings, steps, seconds = outcome.value
        discarded = settings["divergences_in_discarded_runs"] or ""
        print(
            f"{names[number]:46}{seconds:6.1f} s{draws:6} draws{steps:5.0f} steps {found} {discarded}",
            flush=True,
        )
    found, draws, settings, _, seconds = zip(*results, strict=True)
    converged = sum(own.converged for own in found)
    print(
        f"\n{converged} of {len(names)} converged. {sum(count > 1000 for count in draws)} drew more than 1,000 "
        f"draws a chain, and {sum(bool(own['divergences_in_discarded_runs']) for own in settings)} sampled again "
        f"after divergences. {sum('identify' in own.message for own in found)} said that the data do not "
        f"identify beta. CPU seconds: median {np.median(seconds):.0f}, most {max(seconds):.0f}."
    )
    return converged < len(names)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
