import mpmath
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from mortzoo.distributions.deaths import NegativeBinomialDeaths, PoissonDeaths
from mortzoo.kernels.bilinear import CellDensities, NegativeBinomialBilinear
from mortzoo.models.core.evaluation import numpy_function

DEATHS = np.array([0, 0.25, 1, 7.5, 130, 20_000.5])
EXPOSURE = np.array([3, 40, 90, 1000, 12_000, 2e6])
LOG_RATE = np.log(0.01)


def logp(distribution, deaths):
    return numpy_function([], [pm.logp(distribution, deaths)])()[0]


def test_whole_counts_match_scipy():
    deaths, mean = np.floor(DEATHS), EXPOSURE * 0.01
    np.testing.assert_allclose(
        logp(PoissonDeaths.dist(LOG_RATE, EXPOSURE), deaths), stats.poisson.logpmf(deaths, mean)
    )
    for dispersion in (0.003, 0.5):
        expected = stats.nbinom.logpmf(deaths, 1 / dispersion, 1 / (1 + dispersion * mean))
        np.testing.assert_allclose(
            logp(NegativeBinomialDeaths.dist(LOG_RATE, EXPOSURE, dispersion), deaths), expected
        )


@pytest.mark.parametrize("dispersion", [1e-30, 1e-12, 1 / 1.7e6, 1e-3, 1 / 12.001, 1 / 11.999, 3, 1e4])
def test_fractional_counts_are_exact_down_to_the_poisson_limit(dispersion):
    def exact(d, exposure):
        with mpmath.workdps(60):
            d, size, mean = mpmath.mpf(d), 1 / mpmath.mpf(dispersion), mpmath.mpf(exposure) / 100
            gammas = mpmath.loggamma(d + size) - mpmath.loggamma(size) - mpmath.loggamma(d + 1)
            return float(
                gammas + d * mpmath.log(mean / (mean + size)) + size * mpmath.log(size / (mean + size))
            )

    expected = [exact(*cell) for cell in zip(DEATHS, EXPOSURE, strict=True)]
    graph = logp(NegativeBinomialDeaths.dist(LOG_RATE, EXPOSURE, np.float64(dispersion)), DEATHS)
    kernel = NegativeBinomialBilinear()
    [native] = CellDensities(kernel).run([np.full(6, LOG_RATE)], [np.log(dispersion)], [DEATHS], [EXPOSURE])
    np.testing.assert_allclose(graph, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(native[0] + kernel.constant(DEATHS, EXPOSURE), expected, rtol=0, atol=1e-9)


def test_no_dispersion_is_poisson():
    np.testing.assert_allclose(
        logp(NegativeBinomialDeaths.dist(LOG_RATE, EXPOSURE, np.float64(0)), DEATHS),
        logp(PoissonDeaths.dist(LOG_RATE, EXPOSURE), DEATHS),
        atol=1e-9,
    )


def test_draws_have_the_stated_variance():
    law = NegativeBinomialDeaths.dist(LOG_RATE, 5000.0, 0.1, size=40_000)
    draws = pm.draw(law, random_seed=1, mode="FAST_COMPILE")
    assert draws.mean() == pytest.approx(50, rel=0.01)
    assert draws.var() == pytest.approx(50 + 0.1 * 50**2, rel=0.04)
