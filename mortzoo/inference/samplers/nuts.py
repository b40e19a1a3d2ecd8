"""NUTS (Hoffman and Gelman 2014) on the whitened density, run until the convergence standard is met."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.inference.geometry.coordinates import chain_starts, whitened_posterior
from mortzoo.inference.geometry.whitening import Whitened
from mortzoo.inference.method import NUTS_TARGETS, Estimate, Job, serves
from mortzoo.inference.samplers.convergence import Leg, run_until_converged
from mortzoo.models.core import Model

_MAX_DRAWS, _TUNE = 8000, 300
# Three such steps just pass half a turn. Longer ones would mirror a draw, and never change its distance.
_LONGEST_STEP = 1.2
#: ArviZ's name -> nutpie's.
_STATS = {
    "diverging": "diverging",
    "lp": "logp",
    "energy": "energy",
    "energy_error": "energy_error",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
}


@serves("nuts", Model)
def nuts(job: Job, *, target_accept: float | None = None) -> Estimate:
    if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    import_module("nutpie")  # which is slow, so other methods never do it, and the chains inherit it
    whitened, tune = whitened_posterior(job), job.tune or _TUNE
    discarded: list[int] = []
    for target in NUTS_TARGETS if target_accept is None else (target_accept,):
        label = "Sampling again with smaller steps" if discarded else "Sampling"
        chain, starts = partial(_chain, whitened, target), chain_starts(whitened, job)
        run = run_until_converged(
            job, chain, starts, whitened.posterior, tune=tune, most_draws=_MAX_DRAWS, retune=True, label=label
        )
        discarded.append(run.divergences)
        if not run.divergences:
            break
    settings = {"tune": tune, "target_accept": target, "divergences_in_discarded_runs": discarded[:-1]}
    return run.estimate(settings)


def _chain(
    whitened: Whitened, target: float, start: np.ndarray, leg: Leg, report: Callable[[int], None]
) -> tuple[xr.Dataset, np.ndarray]:
    import nutpie.compiled_pyfunc
    import pyarrow as pa

    model = nutpie.compiled_pyfunc.from_pyfunc(
        whitened.size,
        lambda: whitened,
        lambda *seeds: lambda z: {"z": z},
        [np.dtype("float64")],
        [(whitened.size,)],
        ["z"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    # A blocking call would swallow Ctrl-C and return a part of the chain.
    sampler = nutpie.sample(
        model,
        draws=leg.draws,
        tune=leg.tune,
        chains=1,
        cores=1,
        seed=int(leg.seed.generate_state(1)[0]),
        target_accept=target,
        # Each step follows a standard normal exactly, so only what whitening missed limits its length.
        exact_normal_trajectory=True,
        max_step_size=_LONGEST_STEP,
        return_raw_trace=True,  # nutpie's own conversion would take a fifth of a short chain
        progress_bar=False,
        progress_callback=lambda chains: report(chains[0].finished_draws),
        blocking=False,
    )
    try:
        [points], [stats] = sampler.wait().get_arrow_trace()
    except BaseException:
        sampler.cancel()
        raise
    z = pa.array(points.column("z")).flatten().to_numpy().reshape(leg.tune + leg.draws, -1)
    columns = {ours: ("draw", np.asarray(pa.array(stats.column(theirs)))) for ours, theirs in _STATS.items()}
    trace = xr.Dataset({"z": (("draw", "coordinate"), z), **columns})
    return trace.isel(draw=slice(leg.tune, None)), z[-1].copy()
