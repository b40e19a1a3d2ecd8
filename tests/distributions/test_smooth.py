import numpy as np
import pymc as pm
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.distributions.smooth import SmoothLogNormal, SmoothNormal
from mortzoo.models.core.evaluation import numpy_function


def covariance(length, order, sigma=2.0, roughness=0.5):
    differences = np.diff(np.eye(length), order, axis=0)
    return np.linalg.inv(np.eye(length) / sigma**2 + differences.T @ differences / roughness**2)


@pytest.mark.parametrize(("length", "order"), [(6, 1), (6, 2), (6, 3), (2, 3)])
def test_the_density_is_the_multivariate_normal_of_the_penalty(length, order):
    value = np.random.default_rng(0).normal(size=(length, 2))
    exact = stats.multivariate_normal(np.full(length, 0.3), covariance(length, order)).logpdf(value.T).sum()
    normal, lognormal = (
        k.dist(0.3, 2, 0.5, order, shape=value.shape) for k in (SmoothNormal, SmoothLogNormal)
    )
    found = numpy_function([], [pm.logp(normal, value), pm.logp(lognormal, np.exp(value))])()
    np.testing.assert_allclose(found, [exact, exact - value.sum()])


def test_draws_have_its_covariance():
    count, wanted = 20_000, covariance(5, 2)
    draws = pm.draw(SmoothNormal.dist(1, 2, 0.5, 2, shape=(5, count)), random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(draws.mean(axis=1), 1, atol=4.5 * np.sqrt(wanted.max() / count))
    np.testing.assert_allclose(np.cov(draws), wanted, atol=4.5 * wanted.max() * np.sqrt(2 / count))


def test_an_order_above_three_is_refused():
    with pytest.raises(mz.InputError, match="from 1 to 3"):
        SmoothNormal.dist(0, 1, 1, order=4, shape=9)
