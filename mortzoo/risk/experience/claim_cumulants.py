"""The first four cumulants of a year's claims, by the law of total cumulance (Li and Lu 2018, section 4.3)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mortzoo.distributions.cumulants import compose, from_moments, gamma_cumulants, mixture
from mortzoo.inference.results.fit import Fit
from mortzoo.risk.experience.credibility import exact_law


class Book(NamedTuple):
    """By age: the exposure, the mean and sd of a claim, and the mean of the reference's rate."""

    ages: np.ndarray
    exposure: np.ndarray
    amount: np.ndarray
    amount_sd: np.ndarray
    benchmark: np.ndarray


def death_cumulants(fit: Fit, rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """On (4, draw, age), of deaths as the fit's likelihood draws them from each draw's rates."""
    likelihood, mean = fit.model.likelihoods[fit.model.likelihood], rates * exposure
    if likelihood.trials_a_death is not None:
        # A fraction of a life is a whole one that is there by chance.
        (part, whole), chance = np.modf(exposure / special.exprel(-rates)), -np.expm1(-rates)
        return whole * from_moments([chance] * 4) + from_moments([part * chance] * 4)
    if likelihood.overdispersed:
        return compose(gamma_cumulants(1, fit.posterior.dispersion.values.reshape(-1, 1)), [mean] * 4)
    return np.broadcast_to(mean, (4, *mean.shape))


def claim_cumulants(fit: Fit, book: Book, rates: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """From draws of the `rates`, and the same draws with the benchmark `fixed` at its mean."""
    scale = np.divide(book.amount_sd**2, book.amount, out=np.zeros(book.ages.size), where=book.amount > 0)
    a_claim = gamma_cumulants(book.amount, scale)

    def over(draws: np.ndarray) -> np.ndarray:
        given = compose(death_cumulants(fit, draws, book.exposure), a_claim).sum(axis=-1)
        return mixture(given, np.full(len(draws), 1 / len(draws)))

    if fit.method != "exact":
        return over(rates)
    law, places = exact_law(fit, book.ages)
    a_factor = compose([book.exposure * book.benchmark] * 4, a_claim)
    given = np.array([np.bincount(places, row, law.mean.size) for row in a_factor])
    # The draws serve only for what a varying benchmark adds.
    return law.cumulants(given) + (over(rates) - over(fixed))
