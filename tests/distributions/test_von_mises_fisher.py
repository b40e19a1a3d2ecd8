import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import mortzoo as mz
from mortzoo.distributions.bessel import log_scaled_bessel
from mortzoo.distributions.sphere import HemisphereTransform, PolarTransform
from mortzoo.models.core.evaluation import numpy_function
from tests.support import numerical_gradient

DIMENSIONS = [2, 3, 7, 50, 200]
CONCENTRATIONS = [0, 1e-8, 0.01, 1, 25, 700, 1e4, 1e6]


def unit(rng, dimension):
    vector = rng.normal(size=dimension)
    return vector / np.linalg.norm(vector)


def exact_logp(x, mu, concentration):
    half = mpmath.mpf(len(x)) / 2
    if concentration == 0:
        return float(mpmath.loggamma(half) - mpmath.log(2) - half * mpmath.log(mpmath.pi))
    with mpmath.workdps(40):
        constant = concentration ** (half - 1) / (
            (2 * mpmath.pi) ** half * mpmath.besseli(half - 1, concentration)
        )
        return float(mpmath.log(constant) + concentration * mpmath.fdot(mu, x))


@pytest.fixture(scope="module")
def density():
    x, mu, concentration = pt.dvector(), pt.dvector(), pt.dscalar()
    logp = pm.logp(mz.VonMisesFisher.dist(mu, concentration), x)
    return numpy_function([x, mu, concentration], [logp, *pt.grad(logp, [x, concentration])])


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_density_and_gradient(density, dimension):
    rng = np.random.default_rng(dimension)
    compared_with_scipy = 0
    for concentration in CONCENTRATIONS:
        mu = unit(rng, dimension)
        x = mu + unit(rng, dimension) * 0.9 / np.sqrt(1 + concentration)
        x /= np.linalg.norm(x)
        logp, by_x, by_concentration = density(x, mu, concentration)
        assert logp == pytest.approx(exact_logp(x, mu, concentration), abs=1e-9)
        constant = pm.logp(mz.VonMisesFisher.dist(mu, concentration), x)
        assert numpy_function([], [constant])()[0] == pytest.approx(logp, abs=1e-9)

        order = dimension / 2
        length = concentration and float(
            mpmath.besseli(order, concentration) / mpmath.besseli(order - 1, concentration)
        )
        assert by_concentration == pytest.approx(mu @ x - length, abs=1e-10)
        np.testing.assert_allclose(by_x, concentration * mu)
        # SciPy refuses a concentration of zero, and its Bessel function underflows near it.
        if concentration and special.ive(order - 1, concentration) > 1e-300:
            assert logp == pytest.approx(stats.vonmises_fisher(mu, concentration).logpdf(x), abs=1e-8)
            compared_with_scipy += 1
    assert compared_with_scipy >= 5


def test_bessel_of_any_order():
    orders, x = np.array([-0.9, -0.5, 0, 0.3, 4, 49, 500])[:, None], np.array([1e-6, 0.5, 9, 80, 3000])
    exact = np.vectorize(lambda v, z: float(mpmath.log(mpmath.besseli(v, z)) - v * mpmath.log(z) - z))
    np.testing.assert_allclose(log_scaled_bessel(orders, x), exact(orders, x), atol=1e-10)


def test_invalid_values(density):
    mu = np.array([1.0, 0, 0])
    assert density(2 * mu, mu, 1.0)[0] == -np.inf
    with pytest.raises(ParameterValueError), np.errstate(all="ignore"):
        density(mu, mu, -1.0)
    with pytest.raises(mz.InputError, match="two or more"):
        mz.VonMisesFisher.dist(np.ones(1), 1)


@pytest.mark.parametrize(
    ("dimension", "concentration"), [(2, 0.5), (3, 0), (5, 8), (200, 0.01), (200, 300), (4, 1e6)]
)
def test_draws_follow_scipys(dimension, concentration):
    rng = np.random.default_rng(1)
    mu, other = unit(rng, dimension), unit(rng, dimension)
    ours = pm.draw(
        mz.VonMisesFisher.dist(3 * mu, concentration, size=4000), random_seed=2, mode="FAST_COMPILE"
    )
    law = stats.vonmises_fisher(mu, concentration) if concentration else stats.uniform_direction(dimension)
    theirs = law.rvs(size=4000, random_state=rng)
    np.testing.assert_allclose(np.linalg.norm(ours, axis=1), 1)
    for direction in (mu, other):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-4


def test_parameters_broadcast():
    draws = pm.draw(
        mz.VonMisesFisher.dist(np.eye(3), np.array([[1e6], [1e5]])), random_seed=1, mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(draws, np.broadcast_to(np.eye(3), (2, 3, 3)), atol=0.03)


@pytest.mark.parametrize("centre", [[1, 0], [-1, 0, 0], [1, 1, 1, 1, 1], [0, -2, 1]])
@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("chart", [mz.SphereTransform, HemisphereTransform])
def test_transform_inverts_and_has_the_jacobian_of_its_map(centre, polar, chart):
    transform = PolarTransform(chart(centre)) if polar else chart(centre)
    free = pt.dvector()
    point = transform.backward(free)
    function = numpy_function([free], [point, transform.forward(point), transform.log_jac_det(free)])
    y = np.random.default_rng(0).normal(size=len(centre) - 1 + polar)
    _, back, log_jacobian = function(y)
    jacobian = numerical_gradient(lambda y: function(y)[0], y)
    np.testing.assert_allclose(back, y)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian @ jacobian.T)[1] / 2, abs=1e-7)
    np.testing.assert_allclose(function(0 * y)[0], centre / np.linalg.norm(centre), atol=1e-15)


def test_in_a_users_own_model_it_gives_the_conjugate_posterior():
    observed = stats.vonmises_fisher([0, 0.6, 0.8], 4).rvs(5, random_state=1)
    prior_mean = np.array([1.0, 0, 0])
    with pm.Model(coords={"axis": list("xyz")}):
        direction = mz.VonMisesFisher("direction", mu=prior_mean, concentration=2, dims="axis")
        mz.VonMisesFisher("seen", mu=direction, concentration=4, observed=observed)
        draws = pm.sample(2000, chains=2, random_seed=1, progressbar=False).posterior["direction"]
    resultant = 2 * prior_mean + 4 * observed.sum(axis=0)
    strength = np.linalg.norm(resultant)
    expected = resultant / strength * (1 / np.tanh(strength) - 1 / strength)
    np.testing.assert_allclose(draws.mean(("chain", "draw")), expected, atol=0.02)
