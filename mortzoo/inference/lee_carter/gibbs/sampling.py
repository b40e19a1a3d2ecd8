"""Metropolis-within-Gibbs, run until the convergence standard is met."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mortzoo._errors import InputError, require_count
from mortzoo.inference.diagnostics.standard import diagnose
from mortzoo.inference.geometry.coordinates import chain_starts, soften_dispersion
from mortzoo.inference.lee_carter.gibbs.plan import Plan
from mortzoo.inference.lee_carter.gibbs.sweeps import Sweeper, Walker
from mortzoo.inference.method import Estimate, Job
from mortzoo.inference.processes import run_chains
from mortzoo.kernels.kernel import has_compiler
from mortzoo.models.core.evaluation import check_size

_DRAWS, _MAX_DRAWS, _TUNE = 1000, 2000, 200
#: Sweeps a draw when they are compiled, and when each goes through Python.
_THIN, _SLOW_THIN, _MAX_THIN = 40, 10, 100_000
#: How often an unconverged run is doubled.
_DOUBLINGS = 5


def gibbs(job: Job, *, thin: int | None = None, extra_moves: bool = True) -> Estimate:
    """`thin` is the number of sweeps to each draw, in burn-in too. `extra_moves=False` keeps to the paper's steps."""
    if thin is not None:
        require_count("thin", thin, most=_MAX_THIN)
    if not isinstance(extra_moves, bool):
        raise InputError(f"extra_moves must be True or False, not {extra_moves!r}.")
    soften_dispersion(job.graph)
    plan = Plan(job.graph, job.model._start(job.data))
    draws, tune = job.draws or _DRAWS, job.tune or _TUNE
    check_size("The posterior", job.chains * draws * plan.density.start.size)
    sweeper = Sweeper(plan, list(plan.density.places), extra_moves)
    sweeper.report_fallbacks()
    every = int(thin or (_SLOW_THIN if sweeper.is_slow or not has_compiler() else _THIN))
    burn_in = tune * every

    def sample(starts: np.ndarray, walkers: list[Walker], tune: int, count: int, label: str) -> tuple:
        chains = [
            partial(_chain, sweeper, *own, tune, count, every) for own in zip(starts, walkers, strict=True)
        ]
        results = run_chains(chains, tune + count, cores=job.cores, label=label, progress=job.progress)
        return np.array([points for points, _ in results]), [walker for _, walker in results]

    walkers = [sweeper.walker(np.random.default_rng(seed)) for seed in job.seed.spawn(job.chains)]
    starts = plan.whitened.unwhiten(chain_starts(plan.whitened, job))
    if sweeper.blocks:
        # Compiled here once, and not in every process.
        sweeper.advance(starts[0].copy(), 1, sweeper.walker(np.random.default_rng(0)), tune=True)
    points, walkers = sample(starts, walkers, tune, draws, "Sampling")
    for left in range(0 if job.draws else _DOUBLINGS, -1, -1):
        posterior = plan.density.posterior(points)
        diagnostics = diagnose(posterior, 0, job.cores)
        if diagnostics.converged or not left:
            break
        if points.shape[1] >= _MAX_DRAWS and thin is None:
            points, every = points[:, 1::2], 2 * every
        more, walkers = sample(points[:, -1], walkers, 0, points.shape[1], "Drawing more")
        points = np.concatenate([points, more], axis=1)

    rates = [sweeper.acceptance(walker) for walker in walkers]
    settings = {
        "thin": every,
        "burn_in_sweeps": burn_in,
        "extra_moves": extra_moves,
        "updates": sweeper.updates(),
        "acceptance": {
            name: float(np.mean([own[name] for own in rates if name in own])) for name in rates[0]
        },
    }
    return Estimate({"posterior": posterior}, diagnostics, settings)


def _chain(
    sweeper: Sweeper,
    start: np.ndarray,
    walker: Walker,
    tune: int,
    draws: int,
    thin: int,
    report: Callable[[int], None],
) -> tuple[np.ndarray, Walker]:
    x, points = start.copy(), np.empty((draws, start.size))
    for number in range(-tune, draws):
        if number == 0 and tune:
            walker.forget()
        sweeper.advance(x, thin, walker, tune=number < 0)
        if number >= 0:
            points[number] = x
        if number % 50 == 0:
            report(tune + number)
    return points, walker
