import numpy as np
import pymc as pm
import pytest
from scipy import stats

from mortzoo.distributions.log_gamma import LogGamma
from mortzoo.distributions.log_normal_chain import LogNormalChain

PLACES = np.array([0, 1, 2, 5])


@pytest.mark.parametrize("shape", [1e-4, 0.5, 30])
def test_log_gamma_matches_scipy_where_the_gamma_underflows_too(shape):
    law = stats.loggamma(shape, loc=-np.log(0.01))
    draws = pm.draw(LogGamma.dist(shape, 0.01, size=4000), random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest(draws, law.cdf).pvalue > 0.001
    logp = pm.logp(LogGamma.dist(shape, 0.01), draws[:5]).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(logp, law.logpdf(draws[:5]), rtol=1e-6)


@pytest.mark.parametrize("rho", [-0.5, 0.9])
def test_the_chain_is_the_papers_multivariate_log_normal(rho):
    law = stats.multivariate_normal(np.full(4, -0.18), 0.36 * rho ** abs(PLACES - PLACES[:, None]))
    draws = pm.draw(LogNormalChain.dist(0.6, rho, PLACES, size=40_000), random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(draws.mean(axis=0), 1, atol=0.015)
    np.testing.assert_allclose(np.cov(np.log(draws).T), law.cov, atol=0.01)
    logp, logs = pm.logp(LogNormalChain.dist(0.6, rho, PLACES), draws[:5]), np.log(draws[:5])
    np.testing.assert_allclose(logp.eval(mode="FAST_COMPILE"), law.logpdf(logs) - logs.sum(axis=1), rtol=1e-6)
