"""One chain of nutpie's NUTS (Hoffman and Gelman 2014) on any of our coordinates, with a watch on its warm-up."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mortzoo.inference.geometry.coordinates import Coordinates
from mortzoo.inference.samplers.convergence import Leg

#: A mass matrix learned in warm-up from draws and gradients: a diagonal, and the directions that it misses twofold.
LOW_RANK: dict[str, Any] = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 2.0}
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


@dataclass(frozen=True)
class Budget:
    """A chain stalls if its first `draws` take more than `gradients`. Counting, not timing, keeps a seed's draws."""

    draws: int
    gradients: float


class Stalled(Exception):
    """A chain ran out of its budget."""


class _Watched:
    def __init__(self, density: Coordinates, budget: Budget | None) -> None:
        self._density, self._left = density, budget.gradients if budget else np.inf
        self._watched_draws, self.stalled = budget.draws if budget else 0, False

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        self._left -= 1
        return self._density(z)

    def drawn(self, z: np.ndarray) -> dict[str, np.ndarray]:
        self._watched_draws -= 1
        self.stalled |= self._left < 0 <= self._watched_draws
        return {"z": z}


def nuts_chain(
    density: Coordinates,
    options: dict[str, Any],
    state: tuple[np.ndarray, Budget | None],
    leg: Leg,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, tuple[np.ndarray, None]]:
    """The trace after warm-up, and the state that a further leg goes on from. `options` are nutpie's."""
    import nutpie.compiled_pyfunc
    import pyarrow as pa

    start, budget = state
    watched = _Watched(density, budget)
    model = nutpie.compiled_pyfunc.from_pyfunc(
        density.size,
        lambda: watched,
        lambda *seeds: watched.drawn,
        [np.dtype("float64")],
        [(density.size,)],
        ["z"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    # A blocking call would swallow Ctrl-C and return a part of the chain.
    sampler = nutpie.sample(
        model,
        draws=leg.draws * leg.stride,
        tune=leg.tune,
        chains=1,
        cores=1,
        seed=int(leg.seed.generate_state(1)[0]),
        return_raw_trace=True,  # nutpie's own conversion would take a fifth of a short chain
        progress_bar=False,
        progress_callback=lambda chains: report(chains[0].finished_draws // leg.stride),
        blocking=False,
        # Each step follows a standard normal exactly, so only what the coordinates miss limits its length.
        exact_normal_trajectory=True,
        max_step_size=_LONGEST_STEP,
        **options,
    )
    try:
        result = None
        while result is None and not watched.stalled:
            with suppress(TimeoutError):
                result = sampler.wait(timeout=0.05)
        if watched.stalled or result is None:
            raise Stalled
    except BaseException:
        with suppress(ValueError):  # it has ended already
            sampler.cancel()
        raise
    [points], [stats] = result.get_arrow_trace()
    z = pa.array(points.column("z")).flatten().to_numpy().reshape(-1, density.size)
    columns = {ours: ("draw", np.asarray(pa.array(stats.column(theirs)))) for ours, theirs in _STATS.items()}
    trace = xr.Dataset({"z": (("draw", "coordinate"), z), **columns})
    return thinned(trace.isel(draw=slice(leg.tune, None)), leg.stride), (z[-1].copy(), None)


def thinned(trace: xr.Dataset, stride: int) -> xr.Dataset:
    """The last of each run of so many draws, which counts as divergent if any of them was."""
    diverging = trace.diverging.values.reshape(-1, stride).any(axis=1)
    return trace.isel(draw=slice(stride - 1, None, stride)).assign(diverging=("draw", diverging))
