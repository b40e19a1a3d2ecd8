import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import mortzoo as mz
from mortzoo.distributions.bessel_op import _COEFFICIENTS, ScaledBessel
from mortzoo.distributions.gamma_process import AutoregressiveGammaProcess, LatentCounts
from mortzoo.inference.compiler.density import Density
from mortzoo.kernels.bessel_counts import BesselCounts
from mortzoo.models.core.evaluation import NUMPY_MODE
from tests.books import assert_moments

GAPS = np.array([1.0, 3, 1])


def log_density(theta, nu, rho):
    rate = 2 * nu / (1 - rho**GAPS)
    moves = stats.ncx2.logpdf(rate * theta[1:], 2 * nu, rate * rho**GAPS * theta[:-1]) + np.log(rate)
    return stats.gamma.logpdf(theta[0], nu, scale=1 / nu) + moves.sum()


@pytest.mark.parametrize(("nu", "rho"), [(10, 0.9), (0.3, 0.5), (50, 0.99), (4, 0)])
def test_the_density_is_a_chain_of_noncentral_chi_squares(nu, rho):
    theta = np.array([0.8, 0.85, 1.1, 1.05])
    logp = pm.logp(AutoregressiveGammaProcess.dist(nu, rho, GAPS), theta).eval(mode=NUMPY_MODE)
    assert logp == pytest.approx(log_density(theta, nu, rho), abs=1e-9)


def test_the_gradient_reaches_nu_and_rho():
    with pm.Model() as graph:
        AutoregressiveGammaProcess("theta", pm.HalfFlat("nu"), pm.Uniform("rho"), GAPS)

    def independent(x):
        rho, root = special.expit(x[1]), 0.2 * np.logaddexp(0, x[2:])
        jacobian = x[0] + np.log(rho * (1 - rho)) + np.log(0.4 * root * special.expit(x[2:])).sum()
        return log_density(root**2, np.exp(x[0]), rho) + jacobian

    x = np.array([1.2, 0.8, -0.2, 2.1, 4.4, 5.3])
    logp, gradient = Density(graph)(x)
    assert logp == pytest.approx(independent(x))
    differences = [(independent(x + step) - independent(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(gradient, differences, atol=1e-6)


def test_summing_out_the_counts_gives_the_same_density():
    nu, rho, theta, counts = 3.0, 0.6, np.array([0.7, 1.4]), np.arange(80)[:, None]
    prior = pm.logp(LatentCounts.dist(nu, rho, [1.0], size=80), counts).eval(mode=NUMPY_MODE)
    joint = prior + stats.gamma.logpdf(theta, nu + counts, scale=(1 - rho) / nu).sum(axis=1)
    summed = pm.logp(AutoregressiveGammaProcess.dist(nu, rho, shape=2), theta).eval(mode=NUMPY_MODE)
    assert special.logsumexp(joint) == pytest.approx(summed, abs=1e-10)


def test_draws_have_gamma_margins_and_fading_correlation():
    draws = pm.draw(
        AutoregressiveGammaProcess.dist(3, 0.8, GAPS, size=20_000), random_seed=1, mode="FAST_COMPILE"
    )
    ages = np.cumsum([0, *GAPS])
    assert_moments(draws, np.ones(4), 0.8 ** abs(ages - ages[:, None]) / 3)
    assert stats.kstest(draws[:, -1], stats.gamma(3, scale=1 / 3).cdf).pvalue > 1e-3


def test_a_prior_can_name_it_and_takes_its_length_from_dims():
    with pm.Model(coords={"age": range(5)}):
        theta = mz.Prior("AutoregressiveGammaProcess", nu=10, rho=0.9).create_variable("theta", "age")
    assert pm.draw(theta, mode="FAST_COMPILE").shape == (5,)
    with pytest.raises(mz.InputError, match="needs its length"):
        AutoregressiveGammaProcess.dist(10, 0.9)


def test_the_bessel_kernel_matches_its_reference():
    grid = np.meshgrid([-0.9, 0, 3, 11.9, 12, 500], [0, 1e-8, 0.5, 11, 39.9, 40, 1e5])
    inputs = *(values.ravel() for values in grid), _COEFFICIENTS
    np.testing.assert_allclose(ScaledBessel().run(*inputs), ScaledBessel().reference(*inputs), 1e-11, 1e-10)


@pytest.mark.parametrize(("nu", "strength"), [(0.2, 0.0), (0.2, 0.1), (10, 30.0), (50, 9e5)])
def test_counts_are_quantiles_of_the_bessel_law(nu, strength):
    inputs = np.full(2000, nu), np.full(2000, strength), (np.arange(2000) + 0.5) / 2000
    [counts], root = BesselCounts().run(*inputs), strength**0.5
    np.testing.assert_array_equal(counts, BesselCounts().reference(*inputs)[0])
    mean = root and root * special.ive(nu, 2 * root) / special.ive(nu - 1, 2 * root)
    assert counts.mean() == pytest.approx(mean, abs=0.01)
