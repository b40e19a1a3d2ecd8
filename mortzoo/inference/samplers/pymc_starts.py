"""Where the chains of `pm.sample` begin.

PyMC moves each unconstrained coordinate of a start by up to 1. That is enough to leave a given start for another
mode, and it strands about half of Lee-Carter's chains with an index of the wrong sign. So given starts are held,
and so are the arrays of a graph with age loadings, and whatever would give absurd rates, from which warm-up may never
return. The rest is moved, to let the chains disagree.
"""

from collections.abc import Mapping
from itertools import chain as chained
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortzoo._errors import InputError, require_choice
from mortzoo.inference.method import Job
from mortzoo.inference.outside.plain_density import PlainDensity
from mortzoo.models.core import check_size, loadings

_TRIES = 20


def starting_options(
    job: Job, graph: pm.Model, options: Mapping[str, Any], only_nuts: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """The options that begin the chains at the model's `start_values`, and over those the user's `initvals`."""
    density, given = PlainDensity(graph), options.get("initvals")
    by_chain = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, list | tuple) and len(given) != job.chains:
        raise InputError(f"initvals holds {len(given)} starts for {job.chains} chains.")
    free = {rv.name for rv in graph.free_RVs}
    own = {name: value for name, value in job.model.start_values(job.data).items() if name in free}
    shapes = {name: value.shape for name, value in density.values(density.centre(own)).items()}
    starts = [own | _by_name(graph, values, shapes) for values in by_chain]
    centres = [density.centre(start) for start in starts]
    check_size("The posterior", job.chains * job.first_draws * sum(value.size for value in centres[0]))
    fragile = {rv.name for rv in graph.free_RVs if rv.ndim} if any(loadings(graph).values()) else set()
    fragile |= density.too_steep_to_jitter(centres[0]) if only_nuts else set()

    def sound(chain: int) -> dict[str, np.ndarray]:
        start, centre = starts[chain % len(starts)], centres[chain % len(starts)]
        tries = (density.jittered(centre, rng, {*start, *fragile}) for _ in range(_TRIES * only_nuts))
        for point in chained(tries, [centre]):
            if np.isfinite(density(point)):
                return density.values(point)
        # nutpie would crash the process.
        raise InputError(
            "The posterior has no finite density at the start. Check the priors, or give initvals."
        )

    first, sampler = sound(0), options["nuts_sampler"]
    if not (any(starts) or (fragile and only_nuts)):
        return {"initvals": None}
    if sampler == "pymc" and only_nuts and options.get("init", "auto") == "auto":
        return {"initvals": [first, *map(sound, range(1, job.chains))], "init": "adapt_diag"}
    if sampler == "pymc" or len(starts) > 1:
        values = [density.values(centre) for centre in centres]
        return {"initvals": values if len(values) > 1 else values[0]}
    held = {name: value for name, value in first.items() if name in starts[0] or name in fragile}
    if sampler == "nutpie":
        others = {rv for rv in graph.free_RVs if rv.name not in held}
        return {
            "initvals": held,
            "compile_kwargs": {"jitter_rvs": others} | options.get("compile_kwargs", {}),
        }
    return {"initvals": held, "nuts": {"jitter": False} | options.get("nuts", {})}


def _by_name(graph: pm.Model, values: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """A user's starts, whose keys may be variables of their own copy of the graph, or transformed names."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"initvals takes values by name, or one such dict a chain, not {values!r}.")
    transformed = {graph.rvs_to_values[rv].name: rv for rv in graph.free_RVs if graph.rvs_to_transforms[rv]}
    named = {}
    for key, value in (values or {}).items():
        name = str(getattr(key, "name", key))
        if (rv := transformed.get(name)) is not None:
            name, value = rv.name, graph.rvs_to_transforms[rv].backward(pt.as_tensor(value), *rv.owner.inputs)
        require_choice("free variable in initvals", name, shapes)
        if rv is None and not isinstance(value, str):  # which names one of PyMC's strategies
            if np.shape(value) not in ((), shapes[name]):
                raise InputError(
                    f"The start of {name} must have shape {shapes[name]}, not {np.shape(value)}."
                )
            value = np.broadcast_to(value, shapes[name]).copy()
        named[name] = value
    return named
