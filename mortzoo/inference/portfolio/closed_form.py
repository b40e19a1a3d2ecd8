"""What the exact methods for portfolio factors share: the data's totals, empirical Bayes and the result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, special

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import report_dropped
from mortzoo.inference.diagnostics.standard import Diagnostics
from mortzoo.inference.method import Estimate, Job
from mortzoo.models.core import Model, edited_priors
from mortzoo.models.portfolio.factors import FactorModel
from mortzoo.models.portfolio.reference import reference_rates, totals

_MAX_VALUES = 200_000_000
#: Hyperparameter -> (to the scale of the search, back from it, the first guess, the range searched).
_SEARCH = {
    "nu": (np.log, np.exp, 10.0, (0.1, 10_000.0)),
    "rho": (special.logit, special.expit, 0.8, (0.001, 0.999)),
}


@dataclass(frozen=True)
class Experience:
    """All that a Poisson likelihood says about factors by age."""

    ages: np.ndarray
    deaths: np.ndarray
    expected: np.ndarray
    #: The part of the log likelihood that is free of the factors.
    constant: float


def experience(model: Model, data: xr.Dataset, reference: Any) -> Experience:
    if model.likelihood != "poisson":
        raise InputError(
            f"This method needs likelihood='poisson'. For {model.likelihood!r} use method='nuts'."
        )
    rates = reference_rates(reference, data)
    died = data.deaths.values * data.exposure.values > 0
    deaths, expected = data.deaths.values[died], (data.exposure.values * rates.values)[died]
    constant = deaths @ np.log(expected) - special.gammaln(deaths + 1).sum()
    return Experience(data.age.values, *totals(data, rates), float(constant))


def hyperparameters(
    model: FactorModel, log_evidence: Callable[..., float]
) -> tuple[dict[str, float], list[str]]:
    """Their values, and the names of those that were left open and so maximise the marginal likelihood."""
    names = [name for name in model.priors if name != "theta"]
    given = {name: value for name in names if (value := model.fixed_value(name)) is not None}
    free = [name for name in names if name not in given]
    for name in free:
        if name in edited_priors(model) or getattr(model, name) is not None:
            raise InputError(
                f"method='exact' cannot average over a prior for {name}. Use method='nuts', give {name} as a "
                "number, or leave it out to have it chosen by empirical Bayes."
            )
    if not free:
        return given, free

    def values(point: np.ndarray) -> dict[str, float]:
        return given | {name: float(_SEARCH[name][1](x)) for name, x in zip(free, point, strict=True)}

    def loss(point: np.ndarray) -> float:
        return -log_evidence(**values(point))

    start = np.array([_SEARCH[name][0](_SEARCH[name][2]) for name in free])
    bounds = np.array([_SEARCH[name][0](_SEARCH[name][3]) for name in free])
    simplex = np.vstack([start, start - np.eye(len(free))])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.001}
    with np.errstate(invalid="ignore"):
        best = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options).x
    for name, x, ends, step in zip(free, best, bounds, 0.1 * np.eye(len(free)), strict=True):
        if abs(x - ends).min() < 0.05 or np.isinf(loss(best + step)):
            warn(
                f"The marginal likelihood is highest at the edge of what can be searched, {name}="
                f"{values(best)[name]:.4g}, so the intervals may be far too narrow. Prefer method='nuts'."
            )
    return values(best), free


def draw_shape(job: Job) -> tuple[int, int]:
    shape = job.chains, job.first_draws
    if shape[0] * shape[1] * job.data.sizes["age"] > _MAX_VALUES:
        raise InputError(f"Chains × draws × ages is past the limit of {_MAX_VALUES:,}. Ask for fewer draws.")
    return shape


def posterior_of(
    job: Job, variables: dict[str, tuple[tuple[str, ...], np.ndarray]], **fixed: Any
) -> xr.Dataset:
    """Draws, each with its dims after chain and draw, beside the hyperparameters that were held fixed."""
    shape, ages = variables["theta"][1].shape[:2], job.data.age.values
    constants = {
        name: (("age",) * np.ndim(value), np.full((*shape, *np.shape(value)), value))
        for name, value in fixed.items()
    }
    labels = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "age": ages}
    labels |= {"link": ages[:-1]} if "count" in variables else {}
    draws = {
        name: (("chain", "draw", *dims), values) for name, (dims, values) in (variables | constants).items()
    }
    return xr.Dataset(draws, labels)


def factor_moments(
    ages: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    covariance: np.ndarray | xr.Variable,
    **more: Any,
) -> xr.Dataset:
    moments = {
        "theta_mean": ("age", mean),
        "theta_var": ("age", variance),
        "theta_cov": covariance
        if isinstance(covariance, xr.Variable)
        else (("age", "other_age"), covariance),
    }
    return xr.Dataset(moments | more, {"age": ages, "other_age": ages})


def exact_estimate(
    job: Job,
    posterior: xr.Dataset,
    moments: xr.Dataset,
    values: dict[str, float],
    chosen: list[str],
    note: str = "",
) -> Estimate:
    """Independent draws have an R-hat of one and count in full, so nothing is estimated from them."""
    report_dropped(job.data)
    count = float(posterior.sizes["chain"] * posterior.sizes["draw"])
    message = f"Exact: the draws are independent.{note}"
    if chosen:
        message += f" Empirical Bayes chose {' and '.join(f'{name}={values[name]:.4g}' for name in chosen)}."
    diagnostics = Diagnostics(1.0, count, count, 0, True, message)
    groups = {"posterior": posterior, "moments": moments}
    given = {name: value for name, value in values.items() if name not in chosen}
    return Estimate(groups, diagnostics, values | {"empirical_bayes": chosen}, given)
