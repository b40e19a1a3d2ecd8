"""From a law of age to the central rates of the data's age groups: deaths over years lived, in the law's life table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo.data.grid import age_widths
from mortzoo.distributions.lifetime import Schedule

#: (x, t) -> the integral of the force of mortality from age x to x + t.
type Hazard = Callable[[np.ndarray, Any], TensorVariable]
#: x -> q / (1 − q) for the year of age from x.
type Odds = Callable[[np.ndarray], TensorVariable]

#: An open group is followed by single years up to this age, and then has a constant force.
_LAST_AGE = 130
#: Nobody outlives such a hazard, and a greater one would only underflow.
_FATAL = 500.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_INFANT_HAZARDS = np.linspace(0, 1, 65) ** 2


def exponential(a: Any, b: Any, x: np.ndarray, t: Any) -> TensorVariable:
    """The integral of a exp(b x) from x to x + t."""
    return pt.exp(pt.log(a) + b * x) * (pt.expm1(b * t) / b)


def logistic(a: Any, b: Any, x: np.ndarray, t: Any) -> TensorVariable:
    """The integral of a exp(b x) / (1 + a exp(b x)) from x to x + t."""
    return pt.log1p(pt.sigmoid(pt.log(a) + b * x) * pt.expm1(b * t)) / b


def rates_of_force(hazard: Hazard, data: xr.Dataset) -> TensorVariable:
    """The years lived at each age come from the three-point Gauss-Legendre rule."""
    ages, group = _single_ages(data)
    whole, times = hazard(ages, 1.0), (_NODES[:, None] + 1) / 2

    def lived(so_far: TensorVariable) -> TensorVariable:
        return (_WEIGHTS[:, None] * pt.exp(-pt.minimum(so_far, _FATAL))).sum(axis=0)

    # Under a constant force the rate is the hazard. Taking the ratio to that case cancels most of the rule's error.
    return _by_group(whole, whole * lived(whole * times) / lived(hazard(ages, times)), group, data)


def rates_of_odds(odds: Odds, data: xr.Dataset) -> TensorVariable:
    """Each single age's rate is the one from which our life tables give that q back."""
    ages, group = _single_ages(data)
    hazard = rate = pt.log1p(odds(ages))
    if ages[0] == 0:
        rate = hazard * (1 + (ages == 0) * _infant_excess(hazard[0]))
    return _by_group(hazard, rate, group, data)


def _infant_excess(hazard: TensorVariable) -> TensorVariable:
    """Infants die early in the year, so their rate exceeds their hazard by this share. It is interpolated."""
    knots, steps = _INFANT_HAZARDS, np.diff(_INFANT_HAZARDS)
    rates = Schedule.from_forces(np.zeros(1), np.ones(1), knots[None, 1:]).rate[0]
    slopes = np.diff(rates / knots[1:] - 1, prepend=0) / steps
    return (slopes * pt.clip(hazard - knots[:-1], 0, steps)).sum()


def _single_ages(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Every year of age that the groups cover, and the position of its group."""
    starts, widths = data.age.values, age_widths(data)
    counts = np.where(np.isinf(widths), np.maximum(_LAST_AGE + 1 - starts, 1), widths).astype(int)
    ages = np.concatenate([start + np.arange(count) for start, count in zip(starts, counts, strict=True)])
    return ages.astype(float), np.repeat(np.arange(starts.size), counts)


def _by_group(
    hazard: TensorVariable, rate: TensorVariable, group: np.ndarray, data: xr.Dataset
) -> TensorVariable:
    """The mean of the single ages' rates, weighted by the years lived at each."""
    single = int(np.argmax(np.append(np.bincount(group) > 1, True)))
    if single == group.size:
        return rate
    group, hazard, own = group[single:] - single, pt.minimum(hazard[single:], _FATAL), rate[single:]
    member = 1.0 * (np.arange(group[-1] + 1)[:, None] == group)
    earlier = np.tril(member.T @ member, -1)
    is_open = (np.arange(group.size) == group.size - 1) & np.isinf(age_widths(data)[-1])
    dying = pt.exp(-pt.dot(earlier, hazard)) * (1 - (1.0 - is_open) * pt.exp(-hazard))
    return pt.concatenate([rate[:single], pt.dot(member, dying) / pt.dot(member, dying / own)])
