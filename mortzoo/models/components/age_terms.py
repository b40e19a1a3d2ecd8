"""Terms that run over age: loadings under each constraint, and the last observed rates."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.data.grid import refuse_cells, usable
from mortzoo.distributions.prior import Prior
from mortzoo.distributions.sphere import HemisphereTransform, PolarTransform, SphereTransform
from mortzoo.distributions.subspace import SubspaceTransform
from mortzoo.models.core import Model, axis, declare
from mortzoo.models.core.notes import replace_transform

SMOOTH_IS_SINGLE = "The smoothing prior is for a single term: drop either smooth or terms."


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
    prior = model.priors.get(name)
    if isinstance(prior, Prior) and prior.name == "VonMisesFisher" and constraint == "sphere":
        return _direction(model, name, None, frame)
    raw = _direction(model, name, f"{name}_raw", frame)
    lean = raw.sum() if frame is None else (raw * frame[0]).sum()
    size = pt.sqrt(pt.sqr(raw).sum()) * pt.sign(lean) if constraint == "sphere" else raw.sum()
    return pm.Deterministic(name, pt.specify_shape(raw / size, ages), dims="age")


def _direction(
    model: Model, name: str, working: str | None, frame: np.ndarray | None = None, *, half: bool = True
) -> TensorVariable:
    """A vector over age of which only the direction matters, sampled on the `half` sphere that fixes its sign."""
    graph = pm.modelcontext(None)
    raw = model.prior(name, "age", working=working)
    variable = graph[working or name]
    if variable in graph.free_RVs and variable.ndim == 1 and variable.dtype == "float64":
        transform = graph.rvs_to_transforms[variable]
        if transform is None or isinstance(transform, SphereTransform):
            centre = np.ones(axis("age").size)
            if frame is not None:
                centre = SubspaceTransform(frame[1:]).coordinates(frame[0])
            # A later term that the data hardly see roams over its whole hemisphere.
            chart = SphereTransform(centre, half=half) if frame is None else HemisphereTransform(centre)
            own = PolarTransform(chart) if transform is None else chart
            replace_transform(graph, variable, own if frame is None else SubspaceTransform(frame[1:], own))
        elif frame is not None:
            raise InputError(f"With several terms, the prior for {name} must allow values of either sign.")
    return raw


def loadings_by_group(model: Model, name: str, group: str) -> TensorVariable:
    """Loadings of unit length on (group, age), each group's drawn from the one prior."""
    raw = pt.stack([_direction(model, name, f"{name}_{i}_raw") for i in range(axis(group).size)])
    size = pt.sqrt(pt.sqr(raw).sum(axis=1)) * pt.sign(raw.sum(axis=1))
    return pm.Deterministic(name, raw / size[:, None], dims=(group, "age"))


def loadings_of_either_sign(model: Model, name: str, starts: np.ndarray) -> TensorVariable:
    """Loadings of unit length on the model's axes but year, whose search begins at the rows of `starts`.

    A deviation may rise at some ages as much as it falls at others, and a rule for the sign of the sum would then be a
    wall through its posterior. The start and the prior's lean choose between the two signs instead.
    """
    graph, rows = pm.modelcontext(None), []
    _count_ages(model, 2)
    for i, start in enumerate(starts):
        raw = _direction(model, name, f"{name}_{i}_raw", half=False)
        rows.append(raw / pt.sqrt(pt.sqr(raw).sum()))
        transform = graph.rvs_to_transforms.get(variable := graph[f"{name}_{i}_raw"])
        if isinstance(transform, SphereTransform | PolarTransform):
            graph.set_initval(variable, start)
    return pm.Deterministic(name, pt.stack(rows) if len(model.dims) > 2 else rows[0], dims=model.dims[:-1])


def smooth_loadings(model: Model, name: str, constraint: str) -> TensorVariable:
    """Loadings in proportion to a curve of mean one whose second differences are Normal(0, `roughness`)."""
    ages = _count_ages(model, 3)
    pm.modelcontext(None).add_coord("age_step", axis("age")[1:-1])
    bends = pm.Normal(f"{name}_step", 0, model.prior("roughness", positive=True), dims="age_step")
    wiggle = pt.concatenate([pt.zeros(2), pt.cumsum(pt.cumsum(declare(bends, working=True)))])
    line = np.linspace(-0.5, 0.5, ages)
    wiggle -= wiggle.mean() + line * (wiggle * line).sum() / (line @ line)
    curve = 1 + model.prior("tilt") * line + wiggle
    size = pt.sqrt(pt.sqr(curve).sum()) if constraint == "sphere" else ages
    return declare(pm.Deterministic(name, pt.specify_shape(curve / size, ages), dims="age"), smooth=True)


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


def several_loadings(model: Model, names: Sequence[str], constraint: str) -> list[TensorVariable]:
    """Loadings for each of several terms. `constraint` sizes the first, and the others have unit length.

    Any mixing of the terms gives the same rates. Making each loading orthogonal to every leading pattern
    of the data but its own picks one mixture, and leaves the period indices free to follow any dynamics.
    """
    frame = leading_patterns(model.fitted_data(), len(names))
    sizes = [constraint, *["sphere"] * (len(names) - 1)]
    return [loadings(model, names[i], size, np.roll(frame, -i, 0)) for i, size in enumerate(sizes)]


def last_observed_log_rate(model: Model, name: str) -> TensorVariable:
    """The crude rates of the last year, on the scale of the predictor, as a fixed age term."""
    if "pooled_years" in model.fitted_data().coords:
        raise InputError(
            "The jump-off constraint takes the last year's rates, which data by periods do not give. Use another, and "
            "forecast with jump_off='observed'."
        )
    last, link = model.fitted_data().isel(year=[-1]), model.likelihoods[model.likelihood].link
    advice = "The jump-off constraint takes the log of that year's rates: drop those ages or use another."
    refuse_cells(~((last.deaths > 0) & (last.exposure > 0)), "No deaths", advice)
    level = pt.as_tensor(link((last.deaths / last.exposure).values[:, 0]))
    return declare(pm.Deterministic(name, level, dims="age"), jump_off=True)
