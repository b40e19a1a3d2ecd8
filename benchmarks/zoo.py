"""CPU time for an effective draw of each model, beside Lee-Carter's on as many cells.

    python benchmarks/zoo.py [WORD ...]

Every grid has about 1,785 cells, as ages 55-89 of the benchmark grid do. The portfolio and
the causes are simulated. Every fit has default settings. A row gives the medians of five fits, and their worst R-hat.
With words, only the models whose names hold one of them are timed.
"""

import sys
import time

import numpy as np
import xarray as xr
from measuring import SHARED, benchmark_grid

import mortzoo as mz
from mortzoo.inference.compiler.density import Density
from mortzoo.models.core.model import build_graph

TARGET, SEEDS = 10, (1, 2, 3, 4, 5)


def by_cause():
    """8 ages × 2 sexes × 7 causes × 16 years."""
    rng, axes = np.random.default_rng(0), ("age", "sex", "cause", "year")
    age, elapsed = np.arange(50, 90, 5), np.arange(16)
    rate = np.exp(-10 + 0.09 * age[:, None, None, None] + np.array([0, 0.4])[:, None, None] - 0.02 * elapsed)
    score = np.exp(rng.normal(0, 1, (7, 1)) + rng.normal(0, 0.02, (8, 2, 7, 1)) * elapsed)
    factor = np.vstack([np.ones(16), rng.gamma(400, 1 / 400, (6, 16))])
    deaths = rng.poisson(3e5 * rate * score / score.sum(axis=2, keepdims=True) * factor)
    labels = age, ["female", "male"], ["other", *"ABCDEF"], 1987 + elapsed
    deaths = xr.DataArray(deaths, dict(zip(axes, labels, strict=True)))
    return xr.Dataset({"deaths": deaths, "exposure": xr.full_like(deaths.sum("cause"), 3e5)})


def both_sexes():
    """35 ages × 26 years of the Netherlands if the files are at hand, and otherwise simulated with one trend."""
    deaths, exposures = (SHARED / "raw" / "hmd" / f"NLD.{kind}_1x1.txt" for kind in ("Deaths", "Exposures"))
    if deaths.exists():
        data = mz.read(deaths, exposures=exposures)
        return data.sel(sex=["female", "male"], age=slice(55, 89), year=slice(1984, 2009))
    rng, common = np.random.default_rng(0), mz.simulate(ages=range(55, 90), years=range(1984, 2010))
    own = xr.DataArray(
        rng.normal([[-0.2], [0.2]], 0.02, (2, 26)), {"sex": ["female", "male"], "year": common.year}
    )
    mean = common.exposure * common.rate * np.exp(own)
    return common[["exposure"]].assign(deaths=mean.copy(data=rng.poisson(mean)))


def beside_peers():
    """15 ages × 31 years of both sexes, in Belgium and in its peer group. Without that file, they are simulated."""
    if (path := SHARED / "tidy" / "europe14_1970_2018.csv.gz").exists():
        europe = mz.read(path).sel(age=slice(65, 79), year=slice(1988, None))
        return europe.sel(population="BE"), europe
    country = both_sexes().sel(age=slice(65, 81))
    return country, (10 * country.sum("sex")).expand_dims(sex=country.sex)


def cases():
    old = benchmark_grid().sel(age=slice(55, 89))
    late = old[["deaths", "exposure"]].isel(year=slice(-10, None))
    share = np.random.default_rng(0).binomial(late.deaths.values.astype(int), 0.07)
    portfolio = late.assign(deaths=late.deaths.copy(data=share), exposure=0.1 * late.exposure)
    family = [mz.APC, mz.RenshawHaberman, mz.CBD, mz.M6, mz.M7, mz.Plat]
    return {
        "LeeCarter": (mz.LeeCarter(), old, None),
        "LeeCarter, smooth": (mz.LeeCarter(smooth=True), old, None),
        "LeeCarter, two terms": (mz.LeeCarter(terms=2), old, None),
        **{kind.__name__: (kind(), old, None) for kind in family},
        "PSplines": (mz.PSplines(), old, None),
        "LeeCarter, trend change": (mz.LeeCarter(dynamics="trend_change"), old, None),
        "LeeCarter, two terms, error correction": (mz.LeeCarter(terms=2, dynamics="vecm"), old, None),
        "CommonTrend": (mz.CommonTrend(), *beside_peers()),
        "LiLee": (mz.LiLee(), both_sexes(), None),
        "JointPortfolio, gamma": (mz.JointPortfolio(), portfolio, old),
        "JointPortfolio, log-normal": (mz.JointPortfolio(factors="lognormal"), portfolio, old),
        "CauseOfDeath": (mz.CauseOfDeath(idiosyncratic="other"), by_cause(), None),
    }


def gradient_seconds(model, data, reference):
    grid = model.prepare_data(data)
    density = Density(build_graph(model, grid, reference), model.start_values(grid))  # this compiles too
    start = time.process_time()
    for _ in range(2000):
        density(density.start)
    return (time.process_time() - start) / 2000


def timed(model, data, reference, seed):
    """The seconds of a fit, those of an effective draw, and its diagnostics."""
    start = time.process_time()
    found = mz.fit(model, data, reference=reference, seed=seed, cores=1, progress=False).diagnostics
    seconds = time.process_time() - start
    return seconds, seconds / found.ess_bulk_min, found.ess_bulk_min, found.rhat_max


def main():
    words = sys.argv[1:] or [""]
    known = {n: case for n, case in cases().items() if n == "LeeCarter" or any(word in n for word in words)}
    gradients = [gradient_seconds(*case) for case in known.values()]
    timed(*known["LeeCarter"], seed=0)  # so that imports do not make the yardstick look slow
    # In rounds, so that a change in the machine's speed meets every model.
    runs = np.array([[timed(*case, seed) for case in known.values()] for seed in SEEDS])
    seconds, costs, ess, _ = np.median(runs, axis=0).T
    print("| Model | Gradient µs | CPU seconds | R-hat | Bulk ESS | Time a draw, to Lee-Carter's |")
    print("|---|--:|--:|--:|--:|--:|")
    for at, name in enumerate(known):
        print(
            f"| {name} | {gradients[at] * 1e6:.0f} | {seconds[at]:.1f} | {runs[:, at, 3].max():.3f} | "
            f"{ess[at]:,.0f} | {costs[at] / costs[0]:.1f} |"
        )
    print(
        f"The slowest takes {max(costs) / costs[0]:.1f} times as long as Lee-Carter (target: at most {TARGET})."
    )


if __name__ == "__main__":
    main()
