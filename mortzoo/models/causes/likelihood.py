"""Observe deaths by cause: the plain distribution, the fused kernel under it, and the unit that LOO scores."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortzoo.distributions.cause_deaths import RateBinomialDeaths, SharedFactorDeaths, block_logp
from mortzoo.distributions.deaths import LARGEST_MEAN
from mortzoo.kernels.causes import CauseLikelihood
from mortzoo.models.causes.layout import CauseLayout
from mortzoo.models.causes.terms import CauseTerms
from mortzoo.models.core import Model, declare


def draw_counts(mean: np.ndarray, exposure: np.ndarray, rng: np.random.Generator, *, binomial: bool) -> Any:
    if not binomial:
        return rng.poisson(np.minimum(mean, LARGEST_MEAN))
    trials = np.maximum(np.ceil(exposure), 1)
    return rng.binomial(trials.astype("int64"), mean / trials)


#: The paper's binomial, whose trials are the central exposure and whose chance is the central rate.
RATE_BINOMIAL = replace(
    Model.likelihoods["poisson"],
    distribution=RateBinomialDeaths,
    simulate=lambda rng, rate, exposure: draw_counts(rate * exposure, exposure, rng, binomial=True),
    trials_a_death=0,
    fused=False,
)


def observe_causes(model: Model, layout: CauseLayout, terms: CauseTerms, risk_sd: Any, factor: Any) -> None:
    """`risk_sd` is on the factors, and `factor` on (factor, year) unless it is integrated out."""
    grid, count, years = model.fitted_data(), len(layout.factors), layout.deaths.shape[-1]
    # One more factor, which is always one, serves the causes that have none.
    explicit = factor is not None
    log_factor = pt.concatenate(
        [pt.log(factor) if explicit else np.zeros((count, years)), np.zeros((1, years))]
    )
    log_variance = pt.concatenate([np.full(count, -np.inf) if explicit else 2 * pt.log(risk_sd), [-np.inf]])
    kernel, data = CauseLikelihood(model.likelihood == "binomial"), (layout.deaths, layout.exposure)
    arguments = (terms.predictor, terms.u, terms.v, terms.weight_time, log_factor, log_variance, layout.loads)
    roles = {
        "total_logp": kernel(*arguments, *data)[0] + kernel.constant(*data),
        "likelihood": model.likelihood,
    }

    if "cause" not in grid.dims and not count:
        declare(model.observe(terms.log_rate().reshape((*layout.shape, years)), grid), **roles)
        return

    # A year without data is no block: its score would be a constant, which ArviZ's LOO cannot take.
    seen = np.flatnonzero(layout.exposure.any(axis=(0, 1)))
    year = "year" if seen.size == years else "observed_year"
    pm.modelcontext(None).add_coord(year, grid.year.values[seen])

    def in_blocks(values: Any) -> Any:
        blocks = values.transpose(1, 2, 0).reshape((layout.causes.size, years, *layout.shape))
        return blocks if seen.size == years else blocks[:, seen]

    deaths, exposure, log_rate = *map(in_blocks, data), terms.log_cause_rate()
    variance = pt.concatenate([pt.sqr(risk_sd), [0.0]])[layout.loads][:, None]
    sharing = layout.loads == layout.loads[:, None]
    observed = SharedFactorDeaths(
        "deaths",
        in_blocks(log_rate + log_factor[layout.loads] if explicit else log_rate),
        exposure,
        np.zeros((layout.causes.size, 1)) if explicit else variance,
        sharing.argmax(axis=1)[:, None],
        observed=deaths,
        dims=("cause", year, *layout.dims),
    )
    # A block that is left out takes its factor with it, except for what the other causes say about it.
    others = sharing & ~np.eye(layout.causes.size, dtype=bool) & (layout.loads < count)
    scored = block_logp(deaths, in_blocks(log_rate), exposure, variance, others)
    declare(observed, pointwise_logp=scored, unit="(cause, year) block", axes={year: "year"}, **roles)
