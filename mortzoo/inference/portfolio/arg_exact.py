"""method="exact" for `AutoregressiveGamma`."""

import numpy as np

from mortzoo.inference.method import Estimate, Job, serves
from mortzoo.inference.portfolio import closed_form
from mortzoo.inference.portfolio.arg_filter import ArgPosterior, TooLarge
from mortzoo.inference.results.deferred import deferred
from mortzoo.models.portfolio.autoregressive_gamma import AutoregressiveGamma

# Empirical Bayes sums some fifty times over, so it keeps to smaller ranges than one fit may.
_SEARCH_PAIRS = 40_000_000


@serves("exact", AutoregressiveGamma)
def arg_exact(job: Job[AutoregressiveGamma]) -> Estimate:
    job.model.require_gamma_factors("method='exact'")
    shape = closed_form.draw_shape(job)
    book = closed_form.experience(job.model, job.data, job.reference)

    def log_evidence(nu: float, rho: float) -> float:
        try:
            return ArgPosterior(nu, rho, book.ages, book.deaths, book.expected, _SEARCH_PAIRS).log_evidence
        except TooLarge:
            return -np.inf

    values, chosen = closed_form.hyperparameters(job.model, log_evidence)
    law = ArgPosterior(values["nu"], values["rho"], book.ages, book.deaths, book.expected)
    theta, counts = law.draw(shape[0] * shape[1], np.random.default_rng(job.seed))
    draws: dict = {"theta": (("age",), theta.reshape(*shape, -1))}
    if job.model.latent_counts and counts.size:
        draws["count"] = ("link",), counts.reshape(*shape, -1)
    moments = closed_form.factor_moments(
        book.ages,
        law.mean,
        law.variance,
        deferred(("age", "other_age"), (len(book.ages),) * 2, lambda: law.covariance),  # the dearest part
        log_marginal_likelihood=law.log_evidence + book.constant,
        count_min=("age", law.low[1:]),
        count_max=("age", law.high[1:]),
        error_bound=law.error_bound,
    )
    note = (
        f" Latent counts were summed within {min(law.low[1:-1], default=0):,}-{law.high.max():,}, "
        f"which leaves out a probability of at most {law.error_bound:.1g}."
    )
    posterior = closed_form.posterior_of(job, draws, **values)
    return closed_form.exact_estimate(job, posterior, moments, values, chosen, note)
