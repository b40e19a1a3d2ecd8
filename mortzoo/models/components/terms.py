"""Age and period terms that models are declared from."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import refuse_cells, usable
from mortzoo.data.simulate import typical_log_rate
from mortzoo.distributions.prior import FromData, Prior
from mortzoo.distributions.sphere import PolarTransform, SphereTransform
from mortzoo.distributions.subspace import SubspaceTransform
from mortzoo.models.components.walks import Steps, declare_walks
from mortzoo.models.core.model import Model
from mortzoo.models.core.notes import axis, notes, replace_transform
from mortzoo.models.core.priors import create_variable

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
#: Loadings that wander from a line by about half their mean, and differ by about their mean from end to end.
SMOOTH_PRIORS = {
    "roughness": Prior(
        "LogNormal", mu=FromData("log(10 / ages^1.5)", lambda data: np.log(10 / data.age.size**1.5)), sigma=1
    ),
    "tilt": Prior("Normal", mu=0, sigma=1.5),
}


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


def index_priors(loadings: Sequence[Callable[[xr.Dataset], np.ndarray]]) -> dict[str, Prior]:
    """`trend_priors` for indices with these loadings. The first takes the trend, and the rest move less."""

    def in_units(main: float, other: float, signed: bool = False) -> FromData:
        def compute(data: xr.Dataset) -> np.ndarray:
            shapes = np.array([loading(data) for loading in loadings])
            size = np.sqrt(np.mean(shapes**2, axis=1))
            lean = shapes[0].mean() / size[0] if signed else 1
            return np.squeeze([main * lean, *[other] * (len(size) - 1)] / size)

        later = f", and {other} after the first," if len(loadings) > 1 else ""
        return FromData(f"{main}{later} in the log rate", compute)

    return {
        "drift": Prior("Normal", mu=in_units(-0.01, 0, signed=True), sigma=in_units(0.02, 0.01)),
        "sigma": Prior("Gamma", mu=in_units(0.04, 0.016), sigma=in_units(0.03, 0.012)),
    }


def _count_ages(model: Model, least: int) -> int:
    ages = axis("age").size
    if ages < least:
        least_text, held = ("two", "one") if least == 2 else (least, ages)
        raise InputError(
            f"{type(model).__name__} needs at least {least_text} ages, and the data hold {held}."
        )
    return ages


def loadings(model: Model, name: str, constraint: str, frame: np.ndarray | None = None) -> TensorVariable:
    """Age loadings with a positive sum, and of unit length ("sphere") or unit sum ("sum").

    The prior gives their direction, and the constraint their size. With a `frame` of orthonormal rows, they
    lean towards its first row instead of having a positive sum, and are orthogonal to the others.
    """
    ages = _count_ages(model, 2)
    prior = model._resolved_prior(name)
    raw_name = name if _is_direction(prior) and constraint == "sphere" else f"{name}_raw"
    raw = directed_variable(prior, raw_name, frame)
    if raw_name == name:
        return raw
    lean = raw.sum() if frame is None else (raw * frame[0]).sum()
    size = pt.sqrt(pt.sqr(raw).sum()) * pt.sign(lean) if constraint == "sphere" else raw.sum()
    return pm.Deterministic(name, pt.specify_shape(raw / size, ages), dims="age")


def _is_direction(prior: Any) -> bool:
    return isinstance(prior, Prior) and prior.name == "VonMisesFisher"


def directed_variable(prior: Any, name: str, frame: np.ndarray | None = None) -> TensorVariable:
    """A vector over age of which only the direction matters, sampled on the half sphere that fixes its sign."""
    graph = pm.modelcontext(None)
    raw = create_variable(prior, name, "age")
    variable = graph[name]
    if variable in graph.free_RVs and variable.ndim == 1 and variable.dtype == "float64":
        transform = graph.rvs_to_transforms[variable]
        if transform is None or isinstance(transform, SphereTransform):
            centre = np.ones(axis("age").size)
            if frame is not None:
                centre = SubspaceTransform(frame[1:]).coordinates(frame[0])
            chart = SphereTransform(centre, half=True)
            own = PolarTransform(chart) if transform is None else chart
            replace_transform(graph, variable, own if frame is None else SubspaceTransform(frame[1:], own))
        elif frame is not None:
            raise InputError(f"With several terms, the prior for {name} must allow values of either sign.")
    return raw


def loadings_by_group(model: Model, name: str, group: str) -> TensorVariable:
    """Loadings of unit length on (group, age), each group's drawn from the one prior."""
    prior = model._resolved_prior(name)
    raw = pt.stack([directed_variable(prior, f"{name}_{i}_raw") for i in range(axis(group).size)])
    size = pt.sqrt(pt.sqr(raw).sum(axis=1)) * pt.sign(raw.sum(axis=1))
    return pm.Deterministic(name, raw / size[:, None], dims=(group, "age"))


def smooth_loadings(model: Model, name: str, constraint: str) -> TensorVariable:
    """Loadings in proportion to a curve of mean one whose second differences are Normal(0, `roughness`)."""
    ages = _count_ages(model, 3)
    pm.modelcontext(None).add_coord("age_step", axis("age")[1:-1])
    bends = pm.Normal(f"{name}_step", 0, model.prior("roughness", positive=True), dims="age_step")
    wiggle = pt.concatenate([pt.zeros(2), pt.cumsum(pt.cumsum(bends))])
    line = np.linspace(-0.5, 0.5, ages)
    wiggle -= wiggle.mean() + line * (wiggle * line).sum() / (line @ line)
    curve = 1 + model.prior("tilt") * line + wiggle
    size = pt.sqrt(pt.sqr(curve).sum()) if constraint == "sphere" else ages
    return pm.Deterministic(name, pt.specify_shape(curve / size, ages), dims="age")


def leading_patterns(data: xr.Dataset, count: int) -> np.ndarray:
    """The main age patterns of change in the crude log rates, as orthonormal rows with positive sums."""
    if count >= min(data.deaths.shape):
        raise InputError(
            f"{count} terms need more than {count} ages and years, and the data hold "
            f"{data.age.size} and {data.year.size}."
        )
    used = usable(data).values
    deaths = np.ma.array(data.deaths.values, mask=~used).filled(0) + 0.5
    crude = np.ma.array(np.log(deaths / np.where(used, data.exposure.values, 1)), mask=~used)
    # An age counts for as much as its rates can be trusted, which is never to better than 3%.
    noise = np.sqrt(1 / deaths.mean(axis=1, keepdims=True) + 0.001)
    change = (crude - crude.mean(axis=1, keepdims=True)).filled(0) / noise
    patterns = np.linalg.qr(noise * np.linalg.svd(change, full_matrices=False)[0][:, :count])[0].T
    return patterns * np.where(patterns.sum(axis=1, keepdims=True) < 0, -1, 1)


def several_loadings(model: Model, count: int, constraint: str) -> list[TensorVariable]:
    """beta1, beta2 and so on. `constraint` sizes the first, and the others have unit length.

    Any mixing of the terms gives the same rates. Making each loading orthogonal to every leading pattern
    of the data but its own picks one mixture, and leaves the period indices free to follow any dynamics.
    """
    frame = leading_patterns(notes().data, count)
    sizes = [constraint, *["sphere"] * (count - 1)]
    return [loadings(model, f"beta{i + 1}", size, np.roll(frame, -i, 0)) for i, size in enumerate(sizes)]


def several_term_priors(count: int, constraint: str) -> dict[str, Prior]:
    """Priors for `several_loadings` and their indices. Later loadings are uniform; `mu` is only their start."""

    def uniform(i: int) -> Prior:
        # Rounded, so that a saved fit finds the same prior whatever the last bits of the SVD.
        pattern = FromData(f"pattern {i + 1}", lambda data: leading_patterns(data, count)[i].round(6))
        return Prior("VonMisesFisher", mu=pattern, concentration=0)

    def equal(power: float) -> Callable[[xr.Dataset], np.ndarray]:
        return lambda data: np.full(data.age.size, data.age.size**-power)

    shapes = [equal(0.5 if constraint == "sphere" else 1.0), *[equal(0.5)] * (count - 1)]
    later = {f"beta{i + 1}": uniform(i) for i in range(1, count)}
    return {"beta1": LOADING_PRIOR, **later, **index_priors(shapes)}


def random_walk(
    name: str, drift: Any, sigma: Any, dims: str = "year", *, zero: str = "first"
) -> TensorVariable:
    """A Gaussian random walk with drift, which forecasts carry on by themselves.

    `zero` says what is held at zero: the "first" value, the "last", or the "mean".
    """
    require_choice("zero", zero, ("first", "last", "mean"))
    return declare_walks({name: Steps(drift, sigma)}, zero, dims=dims)[0]


def last_observed_log_rate(name: str, link: Callable[[Any], Any] = np.log) -> TensorVariable:
    """The crude rates of the last year, on the scale of the predictor, as a fixed age term."""
    last = notes().data.isel(year=[-1])
    advice = "The jump-off constraint takes the log of that year's rates: drop those ages or use another."
    refuse_cells(~((last.deaths > 0) & (last.exposure > 0)), "No deaths", advice)
    return pm.Deterministic(name, pt.as_tensor(link((last.deaths / last.exposure).values[:, 0])), dims="age")
