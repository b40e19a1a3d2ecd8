"""Block Metropolis for any graph. The blocks are of whitened coordinates, which are nearly independent.

No gradient enters a move, so it is a check on NUTS that shares only the density and the coordinates with it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from mortzoo._errors import require_count
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.coordinates import chain_starts
from mortzoo.inference.geometry.whitening import whiten
from mortzoo.inference.method import Estimate, Job
from mortzoo.inference.samplers.convergence import Leg, run_until_converged
from mortzoo.models.core import check_size

_MAX_DRAWS, _TUNE = 16000, 200
#: The proposals keep a Student t in place, since tails lighter than the posterior's would trap the chain.
_DEGREES = 10
_ACCEPTANCE = 0.3


def block_metropolis(job: Job, *, block_size: int = 12) -> Estimate:
    require_count("block_size", block_size)
    density = Density(job.graph, job.model.start_values(job.data))
    check_size("The posterior", job.chains * job.first_draws * density.start.size)
    whitened = whiten(density)
    # The scales come last, and are the least Gaussian, so each has a block to itself.
    others = whitened.size - int(density.scales().sum())
    count = -(-others // block_size)
    blocks = [np.arange(first, others, count) for first in range(count)]
    blocks += [np.array([scale]) for scale in range(others, whitened.size)]

    chain, tune = partial(metropolis_chain, lambda z: whitened(z)[0], blocks), job.tune or _TUNE
    starts = [(start, np.full(len(blocks), 0.8)) for start in chain_starts(whitened, job)]
    run = run_until_converged(job, chain, starts, whitened.posterior, tune=tune, most_draws=_MAX_DRAWS)
    return run.estimate({"tune": tune, "blocks": len(blocks)})


def metropolis_chain(
    logp: Callable[[np.ndarray], float],
    blocks: list[np.ndarray],
    start: tuple[np.ndarray, np.ndarray],
    leg: Leg,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, tuple[np.ndarray, np.ndarray]]:
    """Sweeps over the blocks. A chain's state is its point and each block's step, which warm-up tunes.

    A proposal is √(1 − step²) z + step × noise: a random walk for a small step, and a fresh draw at one.
    """
    rng, z, steps = np.random.default_rng(leg.seed), start[0].copy(), start[1]
    tune, draws = leg.tune, leg.draws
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
    return xr.Dataset({"z": (("draw", "coordinate"), kept[:, :-2]), **columns}), (z, steps)
