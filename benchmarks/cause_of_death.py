"""CPU time for an effective draw of the cause-of-death model, beside Lee-Carter's on as many cells.

    python benchmarks/cause_of_death.py

Both grids are simulated and have 4,400 cells: 8 ages × 2 sexes × 11 causes × 25 years, and 88 ages × 50 years.
"""

import time

import numpy as np
import xarray as xr

import mortzoo as mz
from mortzoo.inference.density import Density


def by_cause():
    rng, axes = np.random.default_rng(0), ("age", "sex", "cause", "year")
    age, elapsed = np.arange(50, 90, 5), np.arange(25)
    rate = np.exp(-10 + 0.09 * age[:, None, None, None] + np.array([0, 0.4])[:, None, None] - 0.02 * elapsed)
    score = np.exp(rng.normal(0, 1, (11, 1)) + rng.normal(0, 0.02, (8, 2, 11, 1)) * elapsed)
    factor = np.vstack([np.ones(25), rng.gamma(400, 1 / 400, (10, 25))])
    deaths = rng.poisson(3e5 * rate * score / score.sum(axis=2, keepdims=True) * factor)
    labels = age, ["female", "male"], ["other", *"ABCDEFGHIJ"], 1987 + elapsed
    deaths = xr.DataArray(deaths, dict(zip(axes, labels, strict=True)))
    return xr.Dataset({"deaths": deaths, "exposure": xr.full_like(deaths.sum("cause"), 3e5)})


def main():
    cases = {
        "Lee-Carter": (mz.LeeCarter(), mz.simulate(population=2e7, ages=range(88), years=range(1960, 2010))),
        "cause of death": (mz.CauseOfDeath(idiosyncratic="other"), by_cause()),
    }
    print(f"{'':16}{'gradient µs':>12}{'CPU seconds':>13}{'R-hat':>7}{'bulk ESS':>10}{'ms a draw':>11}")
    cost = []
    for name, (model, data) in cases.items():
        density = Density(model.build(data), model._start(model._grid(data)))  # which also compiles
        start = time.process_time()
        for _ in range(2000):
            density(density.start)
        gradient, start = (time.process_time() - start) / 2000, time.process_time()
        found = mz.fit(model, data, seed=1, cores=1, progress=False).diagnostics
        seconds = time.process_time() - start
        cost.append(seconds / found.ess_bulk_min)
        print(
            f"{name:16}{gradient * 1e6:12.0f}{seconds:13.1f}{found.rhat_max:7.3f}{found.ess_bulk_min:10.0f}"
            f"{cost[-1] * 1e3:11.2f}"
        )
    print(f"An effective draw takes {cost[1] / cost[0]:.1f} times as long as Lee-Carter's; the target is 10.")


if __name__ == "__main__":
    main()
