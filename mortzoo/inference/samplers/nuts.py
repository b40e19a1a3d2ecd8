"""NUTS on the whitened density, run until the convergence standard is met."""

from collections.abc import Callable
from functools import partial

import numpy as np
import nutpie
import pyarrow as pa
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from mortzoo._errors import InputError
from mortzoo.inference.diagnostics.standard import diagnose
from mortzoo.inference.geometry.coordinates import chain_starts, whitened_posterior
from mortzoo.inference.geometry.whitening import Whitened
from mortzoo.inference.method import NUTS_TARGETS, Estimate, Job
from mortzoo.inference.processes import run_chains

_DRAWS, _MAX_DRAWS, _TUNE = 1000, 8000, 300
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


def nuts(job: Job, *, target_accept: float | None = None) -> Estimate:
    if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    whitened = whitened_posterior(job, job.draws or _DRAWS)
    tune = job.tune or _TUNE
    targets = NUTS_TARGETS if target_accept is None else (target_accept,)

    def sample(starts: np.ndarray, draws: int, target: float, label: str) -> xr.Dataset:
        seeds = [int(seed.generate_state(1)[0]) for seed in job.seed.spawn(job.chains)]
        chains = [
            partial(_chain, whitened, *own, tune, draws, target) for own in zip(starts, seeds, strict=True)
        ]
        return xr.concat(
            run_chains(chains, tune + draws, cores=job.cores, label=label, progress=job.progress), "chain"
        )

    discarded: list[int] = []
    for target in targets:
        may_restart = target != targets[-1]
        label = "Sampling again with smaller steps" if discarded else "Sampling"
        run = sample(chain_starts(whitened, job), job.draws or _DRAWS, target, label)
        while not (may_restart and run.diverging.any()):
            posterior = whitened.density.posterior(whitened.unwhiten(run.z.values))
            diagnostics = diagnose(posterior, int(run.diverging.sum()), job.cores)
            draws = run.sizes["draw"]
            hopeless = diagnostics.divergences or (draws > _DRAWS and diagnostics.rhat_max > 1.2)
            if diagnostics.converged or job.draws or draws >= _MAX_DRAWS or hopeless:
                stats = run.drop_vars("z").assign_coords(chain=posterior.chain, draw=posterior.draw)
                settings = {"tune": tune, "target_accept": target, "divergences_in_discarded_runs": discarded}
                return Estimate({"posterior": posterior, "sample_stats": stats}, diagnostics, settings)
            run = xr.concat([run, sample(run.z.values[:, -1], draws, target, "Drawing more")], "draw")
        discarded.append(int(run.diverging.sum()))
    raise AssertionError("the last target always returns")


def _chain(
    whitened: Whitened,
    start: np.ndarray,
    seed: int,
    tune: int,
    draws: int,
    target: float,
    report: Callable[[int], None],
) -> xr.Dataset:
    def expand(z: np.ndarray) -> dict[str, np.ndarray]:
        return {"z": z}

    model = from_pyfunc(
        whitened.size,
        lambda: whitened,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(whitened.size,)],
        ["z"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    # A blocking call would swallow Ctrl-C and return a part of the chain.
    sampler = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        seed=seed,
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
    z = pa.array(points.column("z")).flatten().to_numpy().reshape(tune + draws, -1)
    columns = {ours: ("draw", np.asarray(pa.array(stats.column(theirs)))) for ours, theirs in _STATS.items()}
    return xr.Dataset({"z": (("draw", "coordinate"), z), **columns}).isel(draw=slice(tune, None))
