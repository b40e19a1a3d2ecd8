"""Observe deaths by cause: the plain distribution, the fused kernel under it, and the unit that LOO scores."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo.distributions.cause_deaths import RateBinomialDeaths, SharedFactorDeaths, block_logp
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.kernels.causes import CauseLikelihood, laplace_log_cdf
from mortzoo.models.causes.layout import CauseLayout
from mortzoo.models.core.notes import notes, observe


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


def observe_causes(
    layout: CauseLayout, terms: CauseTerms, risk_sd: Any, factor: Any, *, binomial: bool
) -> None:
    """`risk_sd` is on the factors, and `factor` on (factor, year) unless it is integrated out."""
    noted, count, years = notes(), len(layout.factors), layout.deaths.shape[-1]
    # One more factor, which is always one, serves the causes that have none.
    explicit = factor is not None
    log_factor = pt.concatenate(
        [pt.log(factor) if explicit else np.zeros((count, years)), np.zeros((1, years))]
    )
    log_variance = pt.concatenate([np.full(count, -np.inf) if explicit else 2 * pt.log(risk_sd), [-np.inf]])
    kernel, data = CauseLikelihood(binomial), (layout.deaths, layout.exposure)
    arguments = (terms.predictor, terms.u, terms.v, terms.weight_time, log_factor, log_variance, layout.loads)
    noted.fused["deaths"] = kernel(*arguments, *data)[0] + kernel.constant(*data)

    if "cause" not in noted.data.dims and not count:
        poisson = LIKELIHOODS["poisson"]
        family = replace(poisson, distribution=RateBinomialDeaths) if binomial else poisson
        observe("deaths", family, terms.log_rate().reshape((*layout.shape, years)), noted.data)
        if binomial:  # the family's kernel is the Poisson's
            del noted.observations["deaths"]
        return

    # A year without data is no block: its score would be a constant, which ArviZ's LOO cannot take.
    seen = np.flatnonzero(layout.exposure.any(axis=(0, 1)))
    year = "year" if seen.size == years else "observed_year"
    pm.modelcontext(None).add_coord(year, noted.data.year.values[seen])

    def in_blocks(values: Any) -> Any:
        blocks = values.transpose(1, 2, 0).reshape((layout.causes.size, years, *layout.shape))
        return blocks if seen.size == years else blocks[:, seen]

    deaths, exposure, log_rate = *map(in_blocks, data), terms.log_cause_rate()
    variance = pt.concatenate([pt.sqr(risk_sd), [0.0]])[layout.loads][:, None]
    sharing = layout.loads == layout.loads[:, None]
    SharedFactorDeaths(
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
    noted.scored["deaths"] = block_logp(deaths, in_blocks(log_rate), exposure, variance, others)
    noted.unit = "(cause, year) block"
