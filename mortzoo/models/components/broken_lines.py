"""Period indices as broken lines plus noise (Sweeting 2011), and their future."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.two_normals import TwoNormals
from mortzoo.models.components.walks import Steps, anchored, correlated_noise, go_on_together
from mortzoo.models.core import Model, axis, declare, support
from mortzoo.models.core.notes import Draws


def declare_broken_lines(
    model: Model, laws: dict[str, Steps], zero: str | Sequence[Any], factor: Sequence[Sequence[Any]]
) -> list[TensorVariable]:
    """A path for each name. Its `drift` is its first slope, and its `sigma` the sd of its noise."""
    graph, years = pm.modelcontext(None), axis("year")
    if years.size < 3:
        raise InputError(f"A trend can change only over three years or more, and the data hold {years.size}.")
    graph.add_coords({"year_step": years[1:], "year_turn": years[1:-1]})
    chance, scale, calm = (model.prior(f"change_{own}", positive=True) for own in ("chance", "scale", "calm"))
    for name in ("change_chance", "change_calm"):
        if (support(model.priors[name], name) or (0, 0))[1] > 1:
            raise InputError(f"{name} is a share, so its prior must lie between 0 and 1, as a Beta does.")
    paths, ends, earlier = [], [], list[TensorVariable]()
    for i, ((name, law), row) in enumerate(zip(laws.items(), factor, strict=True)):
        change = TwoNormals(f"{name}_change", chance, scale * law.sigma, calm * scale * law.sigma, dims="year_turn")
        slope = law.drift + pt.concatenate([pt.zeros(1), pt.cumsum(change)])
        slope = pm.Deterministic(f"{name}_slope", slope, dims="year_step")
        shift, spread = law.sigma * sum(map(pt.mul, row, earlier)) if earlier else 0.0, law.sigma * row[-1]
        noise = pm.Normal(f"{name}_noise", shift, spread, dims="year")
        earlier.append((noise - shift) / spread)
        for variable in (change, noise):
            declare(variable, in_units_of=name)
        law.declare_units(name)
        path = anchored(slope + noise[1:] - noise[:-1], zero if isinstance(zero, str) else zero[i])
        paths.append(pm.Deterministic(name, pt.specify_shape(path, years.size), dims="year"))
        ends.append((slope, noise))

    def futures(draws: Draws, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        shape, found = (count, len(draws(paths[0]))), []
        noises = correlated_noise(draws, factor, None, shape, rng)
        for law, (slope, noise), own, stream in zip(laws.values(), ends, noises, rng.spawn(len(laws)), strict=True):
            size = np.where(stream.random(shape) < draws(chance), 1, draws(calm)) * draws(scale * law.sigma)
            slopes = draws(slope)[:, -1:] + (size * stream.spawn(1)[0].standard_normal(shape)).T.cumsum(axis=1)
            found.append(slopes + np.diff(draws(law.sigma)[:, None] * own, prepend=draws(noise)[:, -1:]))
        return found

    go_on_together(paths, futures)
    return paths
