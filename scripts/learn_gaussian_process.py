"""Learn the constants of mz.GaussianProcess from the populations in ../shared/data, and write them as JSON.

Log rates in five-year age groups are taken as Gaussian, so that every part can be integrated out. The constants
maximise the product of the series' marginal likelihoods, in which each series has its own multiple of each scale.
"""

import argparse
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import mortzoo as mz
from mortzoo.inference.processes import available_cores
from mortzoo.models.components.age_curves import KNOTS
from mortzoo.models.components.covariances import fading_level, fading_slope, over_age, walk
from scripts.populations import SEXES, SHARED, hmd

SHIPPED = Path(mz.__file__).parent / "models" / "population" / "gaussian_process.json"
COUNTRIES = "AUT BEL BGR CAN DNK FIN FRATNP GBRTENW IRL LTU NLD POL SWE"
FIRST_YEAR, YEARS_OF_GAPS = 1960, 40
EDGES = np.array([0, 1, *range(5, 101, 5)])
AGES = (EDGES[:-1] + EDGES[1:] - 1) / 2
IMPROVEMENT_KNOTS = [0, 10, 20, 35, 50, 65, 80, 90, 100]
#: Prior sds of the log of a series' own multiple of a scale, and of the log ratio of an sd at neighbouring knots.
OWN_MULTIPLE, BEND = 0.4, 0.5
#: A variance that leaves each age's level free.
FREE_LEVEL = 30
#: Where the search starts. A constant by age starts as a list.
START = {
    "age_stretch": 5,
    "improvement_sd": 0.004,
    "improvement_length": 40,
    "lasting_sd": [0.01] * 7,
    "lasting_length": 60,
    "local_sd": [0.01] * 7,
    "local_length": 12,
    "pace_sd": [0.008] * 7,
    "pace_length": 40,
    "pace_fade": 10,
    "shock_sd": [0.015] * 7,
    "shock_length": 60,
    "cohort_sd": [0.015] * 7,
    "cohort_fade": 20,
    "noise": 0.005,
}
START_OF_GAPS = {"own_sd": [0.01] * 7, "own_length": 30, "own_fade": 20, "own_shock": 0.5, "noise": 0.005}
LIMITS = {
    # These countries shared one era, so they understate how far another's improvement may lie from the typical one.
    "improvement_sd": (0.002, 1),
    # Left free, pace fades in two years. That fits neighbouring years, but its intervals are too narrow at fifteen.
    "pace_fade": (5, 100),
    # A gap between groups must fade within a lifetime if their forecasts are to stay together.
    "own_fade": (1, 25),
    "cohort_fade": (1, 100),
    "noise": (0.001, 1),
}


class Series(NamedTuple):
    #: On (age group, year), from the youngest group.
    log_rate: np.ndarray
    variance: np.ndarray


def populations(until: int) -> list[xr.Dataset]:
    """Luxembourg and Iceland are too small for log counts to be Gaussian."""
    europe = mz.read(SHARED / "tidy" / "europe14_1970_2018.csv.gz").sel(age=slice(0, 89))
    found = [*map(hmd, COUNTRIES.split()), mz.read(SHARED / "tidy" / "aus_1971_2013.csv")]
    found += [europe.sel(population=name) for name in ("CH", "DE", "NO")]
    return [data.sel(age=slice(0, 99), year=slice(FIRST_YEAR, until)) for data in found]


def series(data: xr.Dataset) -> Series:
    starts = EDGES[data.age.size > EDGES]
    deaths, exposure = (
        np.add.reduceat(data[name].transpose("age", "year").values, starts) for name in ("deaths", "exposure")
    )
    return Series(np.log((deaths + 0.5) / exposure), 1 / (deaths + 0.5))


def gap(first: xr.Dataset, second: xr.Dataset) -> Series:
    """The contrast of two groups, whose variance is that of one group's own part."""
    one, other = (series(data.isel(year=slice(-YEARS_OF_GAPS, None))) for data in xr.align(first, second))
    return Series((one.log_rate - other.log_rate) / 2**0.5, (one.variance + other.variance) / 2)


def kernel(constants: dict, name: str) -> np.ndarray:
    sd = np.interp(AGES, KNOTS, np.broadcast_to(constants[f"{name}_sd"], len(KNOTS)))
    return over_age(AGES, sd, constants[f"{name}_length"], constants["age_stretch"])[..., None]


def parts(constants: dict, lag: np.ndarray) -> dict[str, np.ndarray]:
    """Each part's covariance on (age group, age group, lag), but for a term that the free levels absorb."""
    apart, sd = np.abs(lag), np.interp(AGES, KNOTS, constants["cohort_sd"])
    return {
        "improvement": -kernel(constants, "improvement") * apart**2 / 2,
        "lasting": -(kernel(constants, "lasting") + kernel(constants, "local")) * walk(apart) / 2,
        "pace": -kernel(constants, "pace") * fading_slope(apart, constants["pace_fade"]) / 2,
        "shock": kernel(constants, "shock") * (lag == 0),
        "cohort": np.outer(sd, sd)[..., None] * cohorts(constants["cohort_fade"], lag),
        "noise": constants["noise"] ** 2 * np.eye(AGES.size)[..., None] * (lag == 0),
    }


def parts_of_gaps(common: dict, constants: dict, lag: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "own": -kernel(common | constants, "own") * fading_level(np.abs(lag), constants["own_fade"]) / 2,
        "own_shock": constants["own_shock"] ** 2 * kernel(common, "shock") * (lag == 0),
        "noise": constants["noise"] ** 2 * np.eye(AGES.size)[..., None] * (lag == 0),
    }


def cohorts(fade: float, lag: np.ndarray) -> np.ndarray:
    """The covariance of an AR(1) series over years of birth, averaged over the ages in each group."""
    ages, widths = np.arange(EDGES[-1]), np.diff(EDGES)
    covariance = np.exp(-np.arange(ages.size + lag.size) / fade) / -np.expm1(-2 / fade)
    cells = covariance[np.abs(lag - (ages[:, None] - ages)[..., None])]
    sums = np.add.reduceat(np.add.reduceat(cells, EDGES[:-1]), EDGES[:-1], axis=1)
    return sums / np.outer(widths, widths)[..., None]


def marginal(own: Series, table: np.ndarray, improvement: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the log likelihood of a series, and its gradients in the table of covariances and the improvement."""
    age, year = np.indices(own.log_rate.shape).reshape(2, -1)
    places = (
        (age[:, None] * table.shape[1] + age) * table.shape[2] + year[:, None] - year + table.shape[2] // 2
    )
    covariance = (table + FREE_LEVEL * np.eye(len(table))[..., None]).ravel()[places]
    covariance[np.diag_indices(age.size)] += own.variance.ravel()
    time = year - year.mean()
    residual = (own.log_rate - own.log_rate.mean(axis=1, keepdims=True)).ravel() + improvement[age] * time
    factor = np.linalg.cholesky(covariance)
    inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
    inverse += np.tril(inverse, -1).T
    weights = inverse @ residual
    slope = np.bincount(places.ravel(), (inverse - np.outer(weights, weights)).ravel() / 2, table.size)
    loss = residual @ weights / 2 + np.log(np.diag(factor)).sum()
    return loss, slope.reshape(table.shape), np.bincount(age, weights * time, AGES.size)


def learn(
    observed: list[Series], start: dict, tables: Callable, trend: bool
) -> tuple[dict, dict, np.ndarray]:
    """The constants, the sd between series of the log of each part's multiple, and the typical improvement."""
    longest = max(own.log_rate.shape[1] for own in observed)
    lag = np.arange(1 - longest, longest)
    names, sizes = list(tables(start, lag)), [np.size(value) for value in start.values()]
    count, knots = sum(sizes), len(IMPROVEMENT_KNOTS)
    by_age = trend * np.array([np.interp(AGES, IMPROVEMENT_KNOTS, row) for row in np.eye(knots)]) / 100
    bends = np.diff(np.eye(count), axis=0)[np.diff(np.repeat(range(len(sizes)), sizes)) == 0] / BEND

    def constants(logs: np.ndarray) -> dict:
        return dict(zip(start, map(np.squeeze, np.split(np.exp(logs), np.cumsum(sizes)[:-1])), strict=True))

    def stacked(logs: np.ndarray) -> np.ndarray:
        return np.array(list(tables(constants(logs), lag).values()))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        logs, improvement, multiples = np.split(point / units, [count, count + knots])
        table, squares = stacked(logs), np.exp(2 * multiples).reshape(len(observed), -1)
        with ThreadPoolExecutor(available_cores()) as pool:
            each = pool.map(
                partial(marginal, improvement=improvement @ by_age), observed, np.tensordot(squares, table, 1)
            )
            losses, slopes, pulls = map(np.array, zip(*each, strict=True))
        by_part = np.tensordot(squares.T, slopes, 1)
        gradient = [
            [np.vdot(stacked(logs + step) - table, by_part) / 1e-6 for step in 1e-6 * np.eye(count)]
            + bends.T @ bends @ logs,
            by_age @ pulls.sum(axis=0),
            (2 * squares * np.einsum("sabl,pabl->sp", slopes, table)).ravel() + multiples / OWN_MULTIPLE**2,
        ]
        penalty = np.sum((bends @ logs) ** 2) + np.sum((multiples / OWN_MULTIPLE) ** 2)
        return losses.sum() + penalty / 2, np.concatenate(gradient) / units

    # Rough standard errors, without which the search takes several times as long.
    units = np.repeat([15, 10, 6], [count, knots, len(observed) * len(names)])
    point = np.zeros(units.size)
    point[: count + knots] = [*np.log(np.hstack(list(start.values()))), *[1.5] * knots]
    bounds = np.full((units.size, 2), [-np.inf, np.inf])
    bounds[:count] = np.repeat(np.log([LIMITS.get(name, (1e-4, 300)) for name in start]), sizes, axis=0)
    found = optimize.minimize(
        loss,
        point * units,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds * units[:, None],
        options={"ftol": 1e-6, "maxcor": 40},
    )
    if not found.success:
        raise RuntimeError(f"The search failed: {found.message}")
    print(
        f"{len(observed)} series, {found.nfev} steps, log marginal likelihood {-found.fun:.1f}.", flush=True
    )
    logs, improvement, multiples = np.split(found.x / units, [count, count + knots])
    spreads = dict(zip(names, multiples.reshape(len(observed), -1).std(axis=0), strict=True))
    return constants(logs), spreads, improvement / 100


def learned(until: int) -> dict:
    countries = populations(until)
    by_sex = [[data.sel(sex=sex) for data in countries] for sex in SEXES]
    common, spreads, improvement = learn([series(data) for own in by_sex for data in own], START, parts, True)
    # The sexes of each country, and each country beside the next, for women and men in turn.
    pairs = [
        *zip(*by_sex, strict=True),
        *((own[i], own[j]) for i, j in pairwise(range(len(countries))) for own in [by_sex[i % 2]]),
    ]
    own, own_spreads, _ = learn(
        [gap(*pair) for pair in pairs], START_OF_GAPS, partial(parts_of_gaps, common), False
    )
    found = common | own | {f"{name}_spread": value for name, value in (spreads | own_spreads).items()}
    found["improvement"] = improvement

    def rounded(value: np.ndarray) -> float | dict:
        if not np.ndim(value):
            return float(f"{value:.3g}")
        return dict(
            zip(KNOTS if len(value) == len(KNOTS) else IMPROVEMENT_KNOTS, map(rounded, value), strict=True)
        )

    # The likelihood brings its own noise, and one series says nothing of the spread of its improvement.
    unused = ("noise", "noise_spread", "improvement_spread")
    return {name: rounded(found[name]) for name in sorted(found) if name not in unused}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--until", type=int, default=2019, help="The last year to learn from.")
    parser.add_argument("--output", type=Path, default=SHIPPED)
    given = parser.parse_args()
    with threadpool_limits(1):
        lines = [f'  "{name}": {json.dumps(value)}' for name, value in learned(given.until).items()]
    given.output.write_text("{\n" + ",\n".join(lines) + "\n}\n")
