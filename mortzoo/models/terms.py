"""Age and period terms that models are declared from."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import UNSET
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import refuse_cells
from mortzoo.data.simulate import typical_log_rate
from mortzoo.distributions.prior import FromData, Prior
from mortzoo.distributions.sphere import PolarTransform, SphereTransform
from mortzoo.models.graph import axis, notes
from mortzoo.models.model import Model
from mortzoo.models.priors import create_variable

#: A log rate within a factor of about 7 of a stylised schedule.
LEVEL_PRIOR = Prior(
    "Normal", mu=FromData("typical log rate", lambda data: typical_log_rate(data.age)), sigma=1
)
#: Most ages move the same way: each loading is about 0.85 ± 0.55 times the equal one.
LOADING_PRIOR = Prior(
    "VonMisesFisher",
    mu=FromData("equal at every age", lambda data: np.ones(data.age.size)),
    concentration=FromData("3 × ages", lambda data: 3.0 * data.age.size),
)


def trend_priors(loadings: str | None) -> dict[str, Prior]:
    """Priors for a period index that moves a typical log rate by −1% ± 2% a year, with noise of about 4%.

    `loadings` is the constraint on the age loadings that multiply the index, which sets its units.
    """

    def in_units(value: float) -> Any:
        if loadings is None:
            return value
        power, unit = (0.5, "√ages") if loadings == "sphere" else (1, "ages")
        return FromData(f"{value} × {unit}", lambda data: value * data.age.size**power)

    return {
        "drift": Prior("Normal", mu=in_units(-0.01), sigma=in_units(0.02)),
        "sigma": Prior("Gamma", mu=in_units(0.04), sigma=in_units(0.03)),
    }


def loadings(model: Model, name: str, constraint: str) -> TensorVariable:
    """Age loadings with a positive sum, and of unit length ("sphere") or unit sum ("sum").

    The prior gives their direction, and the constraint their size.
    """
    ages = axis("age").size
    if ages < 2:
        raise InputError(f"{type(model).__name__} needs at least two ages, and the data hold one.")
    graph = pm.modelcontext(None)
    prior = model._resolved_prior(name)
    is_direction = isinstance(prior, Prior) and prior.name == "VonMisesFisher"
    raw_name = name if is_direction and constraint == "sphere" else f"{name}_raw"
    raw = create_variable(prior, raw_name, "age")

    variable = graph[raw_name]
    if variable in graph.free_RVs and variable.ndim == 1 and variable.dtype == "float64":
        chart, transform = SphereTransform(np.ones(ages), half=True), graph.rvs_to_transforms[variable]
        if transform is None or isinstance(transform, SphereTransform):
            del graph.values_to_rvs[graph.rvs_to_values[variable]]
            own = PolarTransform(chart) if transform is None else chart
            graph.create_value_var(variable, default_transform=own, transform=UNSET)
    if raw_name == name:
        return raw
    size = pt.sqrt(pt.sqr(raw).sum()) * pt.sign(raw.sum()) if constraint == "sphere" else raw.sum()
    return pm.Deterministic(name, raw / size, dims="age")


def random_walk(
    name: str, drift: Any, sigma: Any, dims: str = "year", *, zero: str = "first"
) -> TensorVariable:
    """A Gaussian random walk with drift, which forecasts carry on by themselves.

    `zero` says what is held at zero: the "first" value, the "last", or the "mean".
    """
    require_choice("zero", zero, ("first", "last", "mean"))
    labels = axis(dims)
    if labels.size < 2:
        raise InputError(
            f"The random walk {name} needs at least two values of {dims}, and the data hold one."
        )
    pm.modelcontext(None).add_coord(f"{dims}_step", labels[1:])
    steps = pm.Normal(f"{name}_step", drift, sigma, dims=f"{dims}_step")
    walk = pt.concatenate([pt.zeros(1), pt.cumsum(steps)])
    if zero != "first":
        walk -= walk[-1] if zero == "last" else walk.mean()
    path = pm.Deterministic(name, pt.specify_shape(walk, labels.size), dims=dims)

    def go_on(draws: Callable[[Any], np.ndarray], count: int, rng: np.random.Generator) -> np.ndarray:
        past = draws(path)
        # Drawn year by year, so that a longer horizon extends the same paths.
        future = draws(drift) + draws(sigma) * rng.standard_normal((count, len(past)))
        return np.hstack([past, past[:, -1:] + future.cumsum(axis=0).T])

    notes().continuations[name] = go_on
    return path


def last_observed_log_rate(name: str) -> TensorVariable:
    """The crude log rates of the last year, as a fixed age term."""
    last = notes().data.isel(year=[-1])
    advice = "The jump-off constraint takes the log of that year's rates: drop those ages or use another."
    refuse_cells(~((last.deaths > 0) & (last.exposure > 0)), "No deaths", advice)
    return pm.Deterministic(
        name, pt.as_tensor(np.log((last.deaths / last.exposure).values[:, 0])), dims="age"
    )
