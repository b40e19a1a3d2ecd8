"""The priors in force in a model, and how each kind becomes a variable."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogTransform
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.distributions.prior import Dims, Prior, as_numbers, parse_prior, show
from mortzoo.models.core.evaluation import evaluate_constants


@dataclass(frozen=True)
class UnsavedPrior:
    """What a saved fit keeps of a prior that was code: enough to use the draws, but not to fit again."""

    description: str

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        return pm.Flat(name, dims=dims)

    def __repr__(self) -> str:
        return self.description


class Priors(Mapping[str, Any]):
    """Every prior of a model by name: the defaults, overlaid with the `edited` ones."""

    def __init__(self, defaults: Mapping[str, Any], edited: Mapping[str, Any] | None) -> None:
        # Carrying only the edits lets dataclasses.replace change an option and get that option's defaults.
        edited = edited.edited if isinstance(edited, Priors) else {} if edited is None else edited
        if not isinstance(edited, Mapping):
            raise InputError("`priors` must map names to priors, as in {'drift': mz.Prior('Normal', 0, 1)}.")
        for name in edited:
            require_choice("prior", name, defaults)
        self.edited: dict[str, Any] = {name: _accepted(name, prior) for name, prior in edited.items()}
        self._all = dict(defaults) | self.edited

    def __getitem__(self, name: str) -> Any:
        return self._all[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __hash__(self) -> int:
        return hash(tuple(self._all))

    def __repr__(self) -> str:
        return "\n".join(f"{name} {'=' if is_fixed(p) else '~'} {show(p)}" for name, p in self._all.items())


def is_fixed(prior: Any) -> bool:
    return isinstance(prior, int | float | tuple)


def _accepted(name: str, prior: Any) -> Any:
    if isinstance(prior, str):
        prior = parse_prior(prior)
    if hasattr(prior, "create_variable") or callable(prior):
        return prior
    fixed = as_numbers(f"prior for {name}", prior)
    return tuple(fixed.tolist()) if isinstance(fixed, np.ndarray) else float(fixed)


def create_variable(prior: Any, name: str, dims: Dims) -> TensorVariable:
    """Add a variable called `name` to the current graph, from any accepted kind of prior."""
    graph = pm.modelcontext(None)
    axes = (dims,) if isinstance(dims, str) else dims or ()
    shape = tuple(len(graph.coords[axis]) for axis in axes)
    try:
        if isinstance(prior, Prior):
            variable = prior.create_variable(name, dims)
        elif is_fixed(prior):
            variable = np.broadcast_to(np.asarray(prior, dtype=float), shape).copy()
        elif hasattr(prior, "create_variable"):
            variable = prior.create_variable(name)
        else:
            variable = prior(name, dims)
        if name not in graph.named_vars:
            variable = pm.Deterministic(name, pt.broadcast_to(variable, shape), dims=dims)
        if variable is not graph[name]:
            raise ValueError(f"it must return the variable that it calls {name!r}")
        if variable.ndim != len(shape):
            raise ValueError(f"it has {variable.ndim} axes; give it dims={dims!r}")
        return pt.specify_shape(pt.as_tensor(variable, allow_xtensor_conversion=True), shape)
    except (TypeError, ValueError, AssertionError, NotImplementedError) as error:
        wanted = " and ".join(f"{size} values of {axis}" for axis, size in zip(axes, shape, strict=True))
        raise InputError(
            f"The prior {show(prior)} cannot serve for {name} ({wanted or 'one number'}): {error}"
        ) from error


def support(prior: Any, name: str) -> tuple[float, float] | None:
    """The bounds of a variable of the current graph, where its prior makes them plain."""
    graph = pm.modelcontext(None)
    variable = graph[name]
    if is_fixed(prior):
        return np.min(prior), np.max(prior)
    if not isinstance(prior, Prior):
        return None
    transform = graph.rvs_to_transforms.get(variable)
    if isinstance(transform, IntervalTransform):
        lower, upper = (
            end if bound is None else evaluate_constants(graph, pt.as_tensor(bound), otherwise=0)
            for bound, end in zip(transform.args_fn(*variable.owner.inputs), (-np.inf, np.inf), strict=True)
        )
        return np.min(lower), np.max(upper)
    if transform is None and variable.dtype.startswith("float") and "Mixture" not in prior.name:
        return -np.inf, np.inf
    return (0, np.inf) if isinstance(transform, LogTransform) else None


def require_range(prior: Any, name: str, positive: bool, correlation: bool) -> None:
    """Refuse a prior that plainly puts weight on negative values, or for a correlation outside (−1, 1)."""
    bounds = support(prior, name) if positive or correlation else None
    if bounds and positive and bounds[0] < 0:
        raise InputError(
            f"{name} must be positive, but its prior {show(prior)} allows negative values. "
            "Try HalfNormal, Gamma, LogNormal or TruncatedNormal with lower=0."
        )
    reach = np.abs(bounds).max() if bounds and correlation else 0
    if reach > 1 or (reach == 1 and is_fixed(prior)):
        raise InputError(
            f"{name} must lie strictly between -1 and 1, but its prior {show(prior)} allows other values. "
            "Try Uniform(-1, 1), Beta, or TruncatedNormal with both bounds."
        )


def edited_priors(model: Any) -> dict[str, Any]:
    """The priors that a model was given in place of its defaults."""
    return dict(getattr(model.priors, "edited", {}))
