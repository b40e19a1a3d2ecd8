"""Metropolis-within-Gibbs for the cause-of-death model.

The paper moves one parameter at a time. The factors tie every age to every other, so such a chain crawls.
Here the blocks are of whitened coordinates, which are nearly independent, and no gradient enters a move.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from mortzoo._errors import require_count
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.diagnostics.standard import diagnose
from mortzoo.inference.geometry.coordinates import chain_starts
from mortzoo.inference.geometry.whitening import whiten
from mortzoo.inference.method import Estimate, Job
from mortzoo.inference.processes import run_chains
from mortzoo.models.core.evaluation import check_size

_DRAWS, _MAX_DRAWS, _TUNE = 1000, 16000, 200
#: The proposals keep a Student t in place, since tails lighter than the posterior's would trap the chain.
_DEGREES = 10
_ACCEPTANCE = 0.3


def cause_gibbs(job: Job, *, block_size: int = 12) -> Estimate:
    require_count("block_size", block_size)
    density = Density(job.graph, job.model._start(job.data))
    draws, tune = job.draws or _DRAWS, job.tune or _TUNE
    check_size("The posterior", job.chains * draws * density.start.size)
    whitened = whiten(density)
    # The scales come last, and are the least Gaussian, so each has a block to itself.
    others = whitened.size - int(density.scales().sum())
    count = -(-others // block_size)
    blocks = [np.arange(first, others, count) for first in range(count)]
    blocks += [np.array([scale]) for scale in range(others, whitened.size)]

    def logp(z: np.ndarray) -> float:
        return whitened(z)[0]

    starts, steps = chain_starts(whitened, job), np.full((job.chains, len(blocks)), 0.8)
    runs: list[xr.Dataset] = []
    while True:
        warm_up, label = (0, "Drawing more") if runs else (tune, "Sampling")
        own = zip(starts, steps, job.seed.spawn(job.chains), strict=True)
        chains = [partial(metropolis_chain, logp, blocks, *state, warm_up, draws) for state in own]
        done = run_chains(chains, warm_up + draws, cores=job.cores, label=label, progress=job.progress)
        runs.append(xr.concat([run for run, _ in done], "chain"))
        run = xr.concat(runs, "draw")
        posterior = density.posterior(whitened.unwhiten(run.z.values))
        diagnostics, draws = diagnose(posterior, 0, job.cores), run.sizes["draw"]
        hopeless = draws > _DRAWS and diagnostics.rhat_max > 1.2
        if diagnostics.converged or job.draws or draws >= _MAX_DRAWS or hopeless:
            stats = run.drop_vars("z").assign_coords(chain=posterior.chain, draw=posterior.draw)
            settings = {"tune": tune, "blocks": len(blocks)}
            return Estimate({"posterior": posterior, "sample_stats": stats}, diagnostics, settings)
        starts, steps = run.z.values[:, -1], np.array([step for _, step in done])


def metropolis_chain(
    logp: Callable[[np.ndarray], float],
    blocks: list[np.ndarray],
    start: np.ndarray,
    steps: np.ndarray,
    seed: np.random.SeedSequence,
    tune: int,
    draws: int,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, np.ndarray]:
    """Sweeps over the blocks, and each block's step as warm-up left it.

    A proposal is √(1 − step²) z + step × noise: a random walk for a small step, and a fresh draw at one.
    """
    rng, z, steps = np.random.default_rng(seed), start.copy(), steps.copy()
    sizes = np.array([block.size for block in blocks])
    current, kept = logp(z), np.empty((draws, z.size + 2))
    for sweep in range(tune + draws):
        noise, mixing = rng.standard_normal(z.size), rng.chisquare(_DEGREES + sizes)
        thresholds, accepted = -rng.standard_exponential(len(blocks)), np.zeros(len(blocks))
        for number, block in enumerate(blocks):
            old, step = z[block], steps[number]
            radius = _DEGREES + old @ old
            new = (1 - step**2) ** 0.5 * old + step * (radius / mixing[number]) ** 0.5 * noise[block]
            z[block] = new
            proposed = logp(z)
            reference = (_DEGREES + block.size) / 2 * np.log((_DEGREES + new @ new) / radius)
            if thresholds[number] < proposed - current + reference < np.inf:
                current, accepted[number] = proposed, 1
            else:
                z[block] = old
        if sweep < tune:
            steps = np.minimum(steps * np.exp((accepted - _ACCEPTANCE) / np.sqrt(sweep + 10)), 1)
        else:
            kept[sweep - tune] = *z, current, accepted.mean()
        if sweep % 50 == 0:
            report(sweep)
    columns = {"lp": ("draw", kept[:, -2]), "acceptance_rate": ("draw", kept[:, -1])}
    return xr.Dataset({"z": (("draw", "coordinate"), kept[:, :-2]), **columns}), steps
