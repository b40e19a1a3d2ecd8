"""Period indices as walks with correlated steps: how they are declared, and how forecasts carry them on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.distributions.labelled import as_labelled, is_labelled
from mortzoo.distributions.parameter_axes import aligned
from mortzoo.distributions.series import ARMA, arma_innovations, lag_filter_values
from mortzoo.models.core import axis, declare, declared, named_behind
from mortzoo.models.core.evaluation import shape_of
from mortzoo.models.core.notes import Draws, notes

ZEROS = ("first", "last", "mean")


@dataclass(frozen=True)
class Steps:
    """The law of one index's yearly steps: ar(B)(step − drift − change in shock) = ma(B) innovation."""

    drift: Any
    #: The scale of the innovations.
    sigma: Any
    #: The vectors ar and ma, and the deviation of the step before the first. None leaves steps independent.
    arma: tuple[Any, Any, Any] | None = None
    #: A passing shock in each year, and the share of it that is left a year later.
    shock: tuple[Any, Any] | None = None
    #: Whether the steps of a forecast settle at the drift, whatever the past ones were.
    drift_is_trend: bool = True
    #: For how many first steps an index with an `arma` law stands still, because its data begin later.
    wait: int = 0

    def declare_units(self, index: str) -> None:
        for parameter in (self.drift, self.sigma):
            for measured in named_behind(None, parameter) if hasattr(parameter, "owner") else ():
                declare(pm.modelcontext(None)[measured], in_units_of=index)


def random_walk(
    name: str, drift: Any, sigma: Any, dims: str = "year", *, zero: str = "first"
) -> TensorVariable:
    """Declare a random walk with drift and normal steps in a model of your own. Forecasts carry it on.

    Parameters
    ----------
    name : str
        The name of the series.
    drift, sigma : float, array_like or tensor
        The mean and the standard deviation of a step. Each is one value, or one for each year after the
        first, and may be made from other time series.
    dims : str
        The axis along which it walks.
    zero : {"first", "last", "mean"}
        Whether the first value, the last value or the mean is held at zero.

    Returns
    -------
    pytensor.tensor.TensorVariable
        The series, with one value for each year.

    Examples
    --------
    >>> with mz.Model().new_graph(mz.simulate()):
    ...     kappa = mz.random_walk("kappa", drift=-0.01, sigma=0.02)

    `mz.Model` shows it in a whole model.
    """
    require_choice("zero", zero, ZEROS)
    law = Steps(_by_step(f"drift of {name}", drift, dims), _by_step(f"sigma of {name}", sigma, dims))
    return declare_walks({name: law}, zero, dims=dims)[0]


def _by_step(what: str, given: Any, dims: str) -> Any:
    """A walk's parameter, once it is seen to have one value, or one for each step."""
    graph, later = pm.modelcontext(None), tuple(axis(dims)[1:].tolist())
    if is_labelled(given):
        given = aligned(f"the {what}", "", as_labelled(what, given), (dims,), {dims: later})
    shape = shape_of(graph, pt.as_tensor(given))
    if shape not in ((), (1,), (len(later),)):
        raise InputError(
            f"The {what} must be one value, or one for each of the {len(later)} {dims}s after the first, but its "
            f"shape is {shape}. Work it out from `pm.modelcontext(None).coords[{dims!r}][1:]`, which in a "
            f"forecast runs on, or drop the first entry of a variable with dims={dims!r} by [1:]."
        )
    return given


def declare_walks(
    laws: dict[str, Steps],
    zero: str | Sequence[Any],
    *,
    factor: Sequence[Sequence[Any]] = ((1.0,),),
    nu: Any = None,
    dims: str = "year",
    mirrored: bool = False,
) -> list[TensorVariable]:
    """A path for each name. `zero` says what is held at zero, or else gives each path's first value.

    `factor` holds the rows of the Cholesky factor of the innovations' correlation. With `nu` they are
    multivariate Student-t. Each index is declared given those before it, so no matrix is ever inverted.
    If they are `mirrored`, every second path of a forecast has the opposite errors of the one before.
    """
    labels = axis(dims)
    if labels.size < 2:
        raise InputError(
            f"The random walk {next(iter(laws))} needs at least two values of {dims}, and the data hold one."
        )
    along = f"{dims}_step"
    pm.modelcontext(None).add_coord(along, labels[1:])
    paths: list[TensorVariable] = []
    earlier: list[TensorVariable] = []  # independent innovations of unit scale
    for (name, law), row in zip(laws.items(), factor, strict=True):
        shift = law.sigma * sum(map(pt.mul, row, earlier)) if earlier else 0.0
        scale = law.sigma * row[-1] if earlier else law.sigma
        if law.arma:
            (ar, ma, before), count = law.arma, labels.size - 1 - law.wait
            own_axis = f"later_{along}" if law.wait else along
            pm.modelcontext(None).add_coord(own_axis, labels[-count:])
            shift = shift + pt.zeros(labels.size - 1)
            shift = pt.specify_shape(shift[law.wait :] if law.wait else shift, count)
            steps = ARMA(f"{name}_step", shift, scale, ar, ma, law.drift, before, dims=own_axis)
            surprise = arma_innovations(steps, ar, ma, law.drift, before, size=count) - shift
        else:
            mean = law.drift + shift if earlier else law.drift
            mean = mean + law.shock[0][1:] - law.shock[0][:-1] if law.shock else mean
            steps = _independent_steps(f"{name}_step", mean, scale, nu, earlier, along)
            surprise = steps - mean
        earlier.append(_after(law.wait, surprise / scale))
        declare(steps, working=True, in_units_of=name)
        law.declare_units(name)
        walk = anchored(_after(law.wait, steps), zero if isinstance(zero, str) else zero[len(paths)])
        paths.append(pm.Deterministic(name, pt.specify_shape(walk, labels.size), dims=dims))
    carry_on(laws, paths, factor, nu, mirrored)
    return paths


def _after(wait: int, steps: TensorVariable) -> TensorVariable:
    return pt.concatenate([pt.zeros(wait), steps]) if wait else steps


def carry_on(
    laws: dict[str, Steps],
    paths: Sequence[TensorVariable],
    factor: Sequence[Sequence[Any]] = ((1.0,),),
    nu: Any = None,
    mirrored: bool = False,
) -> None:
    """Declare that in a forecast the paths go on under these laws."""

    def futures(draws: Draws, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        pasts = [draws(path) for path in paths]
        noises = correlated_noise(draws, factor, nu, (count, len(pasts[0])), rng)
        for noise in noises if mirrored else ():
            noise[1::2] = -noise[:-1:2]
        each = zip(laws.values(), pasts, noises, strict=True)
        return [_future_steps(law, draws, past, noise, rng) for law, past, noise in each]

    go_on_together(paths, futures)
    for name, law in laws.items():
        notes().laws[name] = [pt.as_tensor(law.drift), pt.as_tensor(law.sigma)]
        notes().walks[name] = law


def go_on_together(
    paths: Sequence[TensorVariable], futures: Callable[[Draws, int, np.random.Generator], list[np.ndarray]]
) -> None:
    """Declare that in a forecast the paths take so many more steps, on (draw, step), from `futures`."""
    # The first path to be asked works out all of them.
    waiting: dict[str, np.ndarray] = {}

    graph = pm.modelcontext(None)
    # How much of a stream one walk uses depends on the horizon, so any later walk needs a stream of its own.
    is_first = not declared(graph, "goes_on")

    def go_on(name: str, draws: Draws, horizon: int, rng: np.random.Generator) -> np.ndarray:
        if name not in waiting:
            pasts, rng = {path.name: draws(path) for path in paths}, rng if is_first else rng.spawn(1)[0]
            [along] = graph.named_vars_to_dims[name]
            count = horizon if along == "year" else len(graph.coords[along]) - pasts[name].shape[1]
            if not count:  # a walk over age, say
                return pasts[name]
            for (key, past), steps in zip(pasts.items(), futures(draws, count, rng), strict=True):
                waiting[key] = np.hstack([past, past[:, -1:] + steps.cumsum(axis=1)])
        return waiting.pop(name)

    for path in paths:
        declare(path, goes_on=partial(go_on, path.name))


def _independent_steps(name: str, mean: Any, scale: Any, nu: Any, earlier: list, dims: str) -> TensorVariable:
    if nu is None:
        return pm.Normal(name, mean, scale, dims=dims)
    if earlier:  # a large step in one index widens the others
        scale = scale * pt.sqrt((nu + sum(map(pt.sqr, earlier))) / (nu + len(earlier)))
    return pm.StudentT(name, nu=nu + len(earlier), mu=mean, sigma=scale, dims=dims)


def anchored(steps: TensorVariable, zero: Any) -> TensorVariable:
    walk = pt.concatenate([pt.zeros(1), pt.cumsum(steps)])
    if not isinstance(zero, str):
        return zero + walk
    return walk if zero == "first" else walk - (walk[-1] if zero == "last" else walk.mean())


def correlated_noise(
    draws: Draws, factor: Sequence[Sequence[Any]], nu: Any, shape: tuple[int, int], rng: np.random.Generator
) -> list[np.ndarray]:
    """Each index's innovations at unit scale, on (draw, year)."""
    # Drawn year by year, and each kind from its own stream, so that a longer horizon extends the same paths.
    noise = rng.standard_normal((*shape, len(factor)))
    if nu is not None:
        freedom = draws(nu)
        noise *= np.sqrt(freedom / rng.spawn(1)[0].chisquare(freedom, shape))[..., None]
    mixed = [sum(draws(weight) * noise[..., j] for j, weight in enumerate(row)) for row in factor[1:]]
    return [np.transpose(own) for own in (noise[..., 0], *mixed)]


def _future_steps(
    law: Steps, draws: Draws, past: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    count = noise.shape[1]
    drift, sigma = (
        draws.ahead(given)[:, -count:] if pt.as_tensor(given).ndim else draws(given)[:, None]
        for given in (law.drift, law.sigma)
    )
    deviations = sigma * noise
    if law.arma:
        ar, ma, before = map(draws, law.arma)
        seen = lag_filter_values(np.column_stack([before, np.diff(past[:, law.wait :]) - drift]), ar, ma)
        deviations = lag_filter_values(np.hstack([seen, deviations]), ma, ar)[:, -count:]
    if law.shock:
        shock, persistence = map(draws, law.shock)
        fading = shock[:, -1:] * persistence[:, None] ** np.arange(1, count + 1)
        # The law of the jumps has no variance, and would now and then give absurd rates. Past shocks recur.
        chosen = rng.spawn(1)[0].integers(shock.shape[1], size=(count, len(past))).T
        future = fading + np.take_along_axis(shock, chosen, axis=1)
        deviations = deviations + np.diff(future, prepend=shock[:, -1:])
    return drift + deviations
