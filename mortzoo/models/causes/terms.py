"""The systematic part of the cause-of-death model, and the constraints that identify it."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo.kernels.causes import laplace_log_cdf
from mortzoo.models.causes.layout import CauseLayout
from mortzoo.models.core import Model, axis, is_fixed


@dataclass(frozen=True)
class CauseTerms:
    """The systematic part of the model, with ages and sexes flattened into groups."""

    #: On (group, year): the trend of the rates, and the argument of their link.
    rate_time: TensorVariable
    predictor: TensorVariable
    #: On (group, cause).
    u: TensorVariable
    v: TensorVariable
    #: On (cause, year).
    weight_time: TensorVariable

    def log_rate(self) -> TensorVariable:
        return laplace_log_cdf(self.predictor, pt)

    def log_weight(self) -> TensorVariable:
        """On (group, cause, year)."""
        score = self.u[:, :, None] + self.v[:, :, None] * self.weight_time
        return pt.special.log_softmax(score, axis=1)

    def log_cause_rate(self) -> TensorVariable:
        return self.log_rate()[:, None] + self.log_weight()


def from_baseline(model: Model, name: str, layout: CauseLayout) -> TensorVariable:
    """A term of the weights, which is zero for the baseline cause."""
    free = model.prior(name, (*layout.dims, "other_cause"), working=f"{name}_raw")
    parts = [free[..., : layout.baseline], np.zeros((*layout.shape, 1)), free[..., layout.baseline :]]
    return pm.Deterministic(name, pt.concatenate(parts, axis=-1), dims=(*layout.dims, "cause"))


def cohort_effect(model: Model, name: str) -> TensorVariable:
    """Its level and linear trend belong to alpha and beta, and are taken out unless it is fixed."""
    gamma = model.prior(name, "cohort", working=f"{name}_raw")
    if not is_fixed(model.priors[name]):
        line = np.linspace(-1, 1, axis("cohort").size)
        gamma = gamma - gamma.mean() - line * (gamma * line).sum() / (line @ line)
    return pm.Deterministic(name, gamma, dims="cohort")


def cohorts(data: xr.Dataset) -> np.ndarray:
    """The years of birth in the data. An age group goes by its lower bound."""
    return np.arange(int(data.year[0] - data.age[-1]), int(data.year[-1] - data.age[0]) + 1)


def cohort_positions(data: xr.Dataset, years: np.ndarray) -> np.ndarray:
    """The place among the `cohorts`, or after them, of each (group, year)."""
    return years - data.age.values.repeat(data.sizes.get("sex", 1))[:, None] - cohorts(data)[0]
