"""One chain of nutpie's NUTS (Hoffman and Gelman 2014) on any of our coordinates, with a watch on its warm-up."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mortzoo.inference.geometry.coordinates import Coordinates
from mortzoo.inference.samplers.convergence import Leg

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
    budget: Budget | None,
    start: np.ndarray,
    leg: Leg,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, np.ndarray]:
    """The trace after warm-up, and its last point. `options` are nutpie's."""
    import nutpie.compiled_pyfunc
    import pyarrow as pa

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
        draws=leg.draws,
        tune=leg.tune,
        chains=1,
        cores=1,
        seed=int(leg.seed.generate_state(1)[0]),
        return_raw_trace=True,  # nutpie's own conversion would take a fifth of a short chain
        progress_bar=False,
        progress_callback=lambda chains: report(chains[0].finished_draws),
        blocking=False,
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
    z = pa.array(points.column("z")).flatten().to_numpy().reshape(leg.tune + leg.draws, -1)
    columns = {ours: ("draw", np.asarray(pa.array(stats.column(theirs)))) for ours, theirs in _STATS.items()}
    trace = xr.Dataset({"z": (("draw", "coordinate"), z), **columns})
    return trace.isel(draw=slice(leg.tune, None)), z[-1].copy()
