"""A scenario for a population's deaths by cause, turned into the values of the factors that it suggests."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mortzoo._errors import InputError, require_choice, warn
from mortzoo.risk.capital.outlook import Deaths
from mortzoo.risk.loss.book import read_numbers


def factors_in(scenario: Any, deaths: Deaths, population: np.ndarray) -> dict[str, np.ndarray]:
    """Each draw's likeliest factors if the population's deaths are these multiples of those expected.

    `population` holds the expected deaths ρ on (draw, cause). With N the scenario's deaths and sums over the
    factor's causes, the mode is (σ⁻² − 1 + ΣN) / (σ⁻² + Σρ), equation 7 of Hirz, Schmock and Shevchenko (2017).
    """
    if not isinstance(scenario, Mapping):
        raise InputError(
            f"A scenario maps causes to multiples of their deaths, like {{'cancer': 0.75}}; got {scenario!r}."
        )
    multiple, follows, touched = np.ones(len(deaths.causes)), deaths.loading.argmax(axis=1), []
    for cause, value in scenario.items():
        require_choice("cause", cause, deaths.causes)
        at = deaths.causes.index(cause)
        if not follows[at]:
            raise InputError(
                f"The deaths from {cause!r} follow no risk factor, so a scenario cannot move them."
            )
        multiple[at] = read_numbers(f"The scenario for {cause!r}", value, axes=0)
        touched.append(follows[at])
    expected, supposed = (own @ deaths.loading for own in (population, population * multiple))
    variance = deaths.variances
    mode = np.maximum(1 - variance + variance * supposed, 0) / (1 + variance * expected)
    for factor in dict.fromkeys(touched):
        if (believed := np.mean(1 - 1 / (1 + variance * expected)[:, factor])) < 0.5:
            name = deaths.factors[factor]
            warn(
                f"The factor {name!r} varies so little that {1 - believed:.0%} of the scenario is put down to "
                f"chance, and it becomes {mode[:, factor].mean():.4f}. To set the factor itself, use `given`."
            )
    return {deaths.factors[factor]: mode[:, factor] for factor in touched}


def with_factors(deaths: Deaths, factors: Mapping[str, np.ndarray]) -> Deaths:
    """The year's mortality with these factors held at each draw's value."""
    levels, variances = np.ones_like(deaths.variances), deaths.variances.copy()
    for name, values in factors.items():
        levels[:, deaths.factors.index(name)], variances[:, deaths.factors.index(name)] = values, 0
    return replace(deaths, weights=deaths.weights * (levels @ deaths.loading.T)[:, None], variances=variances)
