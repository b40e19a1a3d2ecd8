"""Replicates of a maximum-likelihood estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from mortzoo.inference.method import Job
from mortzoo.inference.mle.counts import Sample, Solution
from mortzoo.inference.mle.graph_solver import GraphSolver
from mortzoo.inference.processes import run_chains
from mortzoo.kernels.bilinear import FEWEST_DEATHS

KINDS = ("semiparametric", "residual", "parametric")
Replicate = Callable[[np.random.Generator], Solution | None]


def replicates(job: Job, replicate: Replicate, count: int) -> list[Solution]:
    """Those that succeed. Each has a stream of its own, so they are the same on any number of cores."""
    seeds = job.seed.spawn(count)
    size = -(-count // job.cores)

    def work(share: list[np.random.SeedSequence], report: Callable[[int], None]) -> list[Solution]:
        done = []
        for number, seed in enumerate(share):
            if solution := replicate(np.random.default_rng(seed)):
                done.append(solution.light())
            if number % 50 == 0:
                report(number)
        return done

    shares = [partial(work, seeds[start : start + size]) for start in range(0, count, size)]
    results = run_chains(shares, size, cores=job.cores, label="Bootstrapping", progress=job.progress)
    return [solution for share in results for solution in share]


def from_law(sample: Sample, fitted: Solution) -> Callable[[np.random.Generator], Sample]:
    """Deaths drawn from the fitted law (Brouhns, Denuit and Van Keilegom 2005)."""
    rate = np.where(sample.used, sample.rate(fitted.predictor), 0)
    parameters = [fitted.parameter[sample.groups, None] for _ in sample.likelihood.priors]

    def draw(rng: np.random.Generator) -> Sample:
        if sample.family != "binomial":
            return sample.with_deaths(sample.likelihood.simulate(rng, rate, sample.exposure, *parameters))
        # A fraction of a life counts by its expected deaths, so that the mean stays what was fitted.
        lives, share = np.floor(sample.base), sample.share(fitted.predictor)
        return sample.with_deaths(rng.binomial(lives.astype(int), share) + (sample.base - lives) * share)

    return draw


def from_residuals(sample: Sample, fitted: Solution) -> Callable[[np.random.Generator], Sample]:
    """Deaths that have the deviance residuals of cells drawn with replacement (Koissi et al. 2006)."""
    used = sample.used
    mean, deaths = sample.mean(fitted.predictor)[used], sample.deaths[used]
    if sample.family == "binomial":
        spread = -1 / sample.base[used]
    else:
        by_row = fitted.parameter[sample.groups, None] if sample.likelihood.priors else 0
        spread = np.broadcast_to(by_row, used.shape)[used]
    normal = sample.family == "normal"
    pool = (
        np.log(np.maximum(deaths, FEWEST_DEATHS) / mean)
        if normal
        else deviance_residuals(deaths, mean, spread)
    )

    def draw(rng: np.random.Generator) -> Sample:
        drawn, grid = rng.choice(pool, pool.size), np.zeros(used.shape)
        grid[used] = mean * np.exp(drawn) if normal else deaths_with_residuals(drawn, mean, spread)
        return sample.with_deaths(grid)

    return draw


def from_normal_limit(solver: GraphSolver, fitted: Solution) -> Replicate:
    """Parameters drawn from the estimator's large-sample normal law (Brouhns, Denuit and Vermunt 2002)."""
    x, basis, error = fitted.point.x, fitted.point.basis, np.zeros(fitted.parameter.size)
    if solver.profiled:
        bend = solver.sample.parameter_curvature(fitted.predictor, fitted.parameter)[1]
        error = fitted.parameter / np.sqrt(np.maximum(bend, 1e-300))

    def draw(rng: np.random.Generator) -> Solution:
        parameter = np.maximum(rng.normal(fitted.parameter, error), 0)
        return solver.at(x + rng.standard_normal(len(basis)) @ basis, parameter, fitted)

    return draw


def deviance_residuals(deaths: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """For counts of variance μ + spread·μ²: Poisson at zero, and binomial at −1 / lives."""
    # As (deaths + 1/spread)·log(1 + change), in a form that holds at a spread of zero.
    scaled = (deaths - mean) / (1 + spread * mean)
    change = np.maximum(spread * scaled, -1)
    ratio = np.divide(special.xlog1py(1 + change, change), change, out=np.ones(mean.shape), where=change != 0)
    half = special.xlogy(deaths, deaths / mean) - (deaths - mean) * ratio
    return np.sign(deaths - mean) * np.sqrt(2 * np.maximum(half, 0))


def deaths_with_residuals(residuals: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The inverse of `deviance_residuals`. One that no count can have gives the nearest that there is."""
    most = np.divide(-1, spread, out=np.full(mean.shape, np.inf), where=spread < 0) * (1 - 1e-12)
    sd, least = np.sqrt(mean + spread * mean**2), 1e-12 * mean
    deaths = np.clip(mean + residuals * sd, mean / 10, (mean + most) / 2)
    for _ in range(50):
        now = deviance_residuals(deaths, mean, spread)
        slope = np.log(deaths * (1 + spread * mean) / (mean * (1 + spread * deaths)))
        step = (residuals - now) * np.divide(now, slope, out=sd.copy(), where=np.abs(now) > 1e-4)
        deaths, before = np.clip(deaths + step, least, most), deaths
        if np.all(np.abs(deaths - before) < 1e-4 * sd):
            break
    return np.where(deaths > least, deaths, 0)
