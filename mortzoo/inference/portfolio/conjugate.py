"""method="exact" for `PoissonGamma`: theta | data ~ Gamma(nu + deaths, nu + expected deaths)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from mortzoo.distributions.cumulants import compose, gamma_cumulants
from mortzoo.distributions.gamma_process import SMALLEST_FACTOR
from mortzoo.inference.method import Estimate, Job, serves
from mortzoo.inference.portfolio import closed_form
from mortzoo.kernels.gamma_ratio import log_gamma_ratio
from mortzoo.models.portfolio.factors import nu_from_dispersion
from mortzoo.models.portfolio.poisson_gamma import PoissonGamma


@dataclass(frozen=True)
class GammaPosterior:
    """Independent gamma factors, with the `density` and `cumulants` of an `ArgPosterior`."""

    mean: np.ndarray
    variance: np.ndarray

    def density(self, place: int, theta: np.ndarray) -> np.ndarray:
        scale = self.variance[place] / self.mean[place]
        return stats.gamma.pdf(theta, self.mean[place] / scale, scale=scale)

    def cumulants(self, given: np.ndarray) -> np.ndarray:
        return compose(gamma_cumulants(self.mean, self.variance / self.mean), given).sum(axis=1)


def pooled(model: PoissonGamma, book: closed_form.Experience) -> tuple[np.ndarray, np.ndarray]:
    """The deaths and expected deaths that bear on each factor."""
    if model.by_age:
        return book.deaths, book.expected
    return book.deaths.sum(keepdims=True), book.expected.sum(keepdims=True)


def log_evidence(nu: Any, deaths: np.ndarray, expected: np.ndarray) -> Any:
    """log E[Π θ^deaths · exp(−θ·expected)] under the prior, over the last axis."""
    return (log_gamma_ratio(deaths, nu) - (nu + deaths) * np.log1p(expected / nu)).sum(axis=-1)


@serves("exact", PoissonGamma)
def conjugate(job: Job[PoissonGamma]) -> Estimate:
    model = job.model
    model.require_gamma_factors("method='exact'")
    size = closed_form.draw_shape(job)
    book = closed_form.experience(model, job.data, job.reference)
    deaths, expected = pooled(model, book)
    values, chosen = closed_form.hyperparameters(model, lambda nu: log_evidence(nu, deaths, expected))
    nu = nu_from_dispersion(job.reference, book.ages, model.by_age) if model.from_dispersion else values["nu"]

    shape, rate = nu + deaths, nu + expected
    factors = np.random.default_rng(job.seed).standard_gamma(shape, (*size, shape.size)) / rate
    factors = np.maximum(factors, SMALLEST_FACTOR)
    owner = np.arange(book.ages.size) * bool(model.by_age)
    draws: dict = {"theta": (("age",), factors[..., owner])}
    if not model.by_age:
        draws["theta_raw"] = (), factors[..., 0]
    moments = closed_form.factor_moments(
        book.ages,
        (shape / rate)[owner],
        (shape / rate**2)[owner],
        np.diag(shape / rate**2)[np.ix_(owner, owner)],
        log_marginal_likelihood=log_evidence(nu, deaths, expected) + book.constant,
    )
    return closed_form.exact_estimate(
        job, closed_form.posterior_of(job, draws, nu=nu), moments, values, chosen
    )
