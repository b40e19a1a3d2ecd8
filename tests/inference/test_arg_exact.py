import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mortzoo as mz
from mortzoo.inference.portfolio import arg_filter
from mortzoo.inference.portfolio.arg_filter import ArgPosterior
from mortzoo.kernels.count_chain import CountCovariance, CountDraws, CountMessages
from tests.books import TABLE, assert_moments, book, fit, totals


def quadrature(nu, rho, ages, deaths, expected, grid):
    """Evidence, means and covariances by the trapezium rule in log theta, with SciPy's transition density."""
    theta, step = np.exp(grid), grid[1] - grid[0]
    likelihood = np.exp(stats.poisson.logpmf(deaths[:, None], expected[:, None] * theta)) * theta * step
    moves = {}
    for gap in set(np.diff(ages)):
        rate = 2 * nu / (1 - rho**gap)
        moves[gap] = rate * stats.ncx2.pdf(rate * theta, 2 * nu, rate * rho**gap * theta[:, None])

    def integral(*powers):
        weight = stats.gamma.pdf(theta, nu, scale=1 / nu)
        for x in range(len(ages)):
            weight = weight @ moves[ages[x] - ages[x - 1]] if x else weight
            weight = weight * likelihood[x] * theta ** powers.count(x)
        return weight.sum()

    places, total = range(len(ages)), integral()
    mean = np.array([integral(x) for x in places]) / total
    second = np.array([[integral(x, y) for x in places] for y in places]) / total
    constant = (special.xlogy(deaths, expected) - special.gammaln(deaths + 1)).sum()
    return np.log(total) - constant, mean, second - np.outer(mean, mean)


@pytest.mark.parametrize(
    ("nu", "rho", "deaths", "expected", "grid"),
    [
        (10, 0.9, [0, 3, 1, 7, 2], [1, 2.5, 4, 6, 5], (-5, 2, 350)),
        (50, 0.95, [0, 3, 1, 7, 2], [1, 2.5, 4, 6, 5], (-2, 1.2, 300)),
        (50, 0.95, [40, 90, 35, 300, 0], [100, 100, 100, 100, 50], (-2, 1.5, 300)),
        (3, 0.6, [3000, 0, 20, 1, 4], [1000, 2, 400, 1, 2], (-12, 3, 1200)),
        (0.5, 0.7, [2, 3, 2, 7, 2], [1, 2.5, 4, 6, 5], (-14, 4, 400)),
    ],
)
def test_the_filter_matches_quadrature(nu, rho, deaths, expected, grid):
    problem = nu, rho, np.array([60, 61, 62, 65, 66]), np.array(deaths, float), np.array(expected, float)
    law = ArgPosterior(*problem)
    computed = law.log_evidence, law.mean, law.covariance
    for ours, theirs in zip(computed, quadrature(*problem, np.linspace(*grid)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


@given(st.floats(0.05, 20), st.floats(0, 0.9), st.lists(st.integers(1, 6), max_size=40))
def test_without_data_the_posterior_is_the_prior(nu, rho, gaps):
    ages = np.cumsum([0, *gaps])
    law = ArgPosterior(nu, rho, ages, 0.0 * ages, 0.0 * ages)
    assert law.log_evidence == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(law.mean, 1, atol=1e-8)
    np.testing.assert_allclose(law.covariance * nu, rho ** abs(ages - ages[:, None]), atol=1e-8)


@pytest.mark.parametrize("nu", [0.4, 8])
def test_the_error_bound_holds_and_short_ranges_are_widened(nu, monkeypatch):
    problem = nu, 0.9, np.arange(6), np.array([80.0, 60, 75, 90, 50, 70]), np.full(6, 9.0)
    full = ArgPosterior(*problem)
    monkeypatch.setattr(arg_filter, "_DROP", 0.5)
    np.testing.assert_allclose(ArgPosterior(*problem).covariance, full.covariance, atol=1e-9)
    # A loose tolerance makes what is lost large enough to measure.
    monkeypatch.setattr(arg_filter, "TOLERANCE", 1e-6)
    lost = []
    for drop in range(1, 30, 2):
        monkeypatch.setattr(arg_filter, "_DROP", drop)
        short = ArgPosterior(*problem)
        lost.append(-np.expm1(short.log_evidence - full.log_evidence))
        assert lost[-1] - 1e-11 <= short.error_bound <= 1e-6
    assert max(lost) > 1e-10  # rounding is about 1e-12


def test_the_kernels_match_their_references():
    rng = np.random.default_rng(0)
    law = ArgPosterior(6, 0.85, np.arange(35), rng.poisson(2, 35).astype(float), np.full(35, 3.0))
    chain = (*law._chain, law._message)
    for kernel, inputs in (
        (CountMessages(), law._chain),
        (CountCovariance(), (*chain, law._probability, np.array(1000))),
        (CountCovariance(), (*chain, law._probability, np.array(1))),
        (CountDraws(), (*chain, rng.random((35, 50)))),
    ):
        for ours, theirs in zip(kernel.run(*inputs), kernel.reference(*inputs), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-7)


def test_the_draws_have_the_moments_and_the_range_is_reported():
    result = fit(mz.AutoregressiveGamma(nu=10, rho=0.9, latent_counts=True), draws=10_000)
    moments, count = result.moments, result.posterior["count"].rename(link="age")
    assert_moments(result.posterior.theta, moments.theta_mean, moments.theta_cov)
    np.testing.assert_array_equal(moments.theta_var, np.diag(moments.theta_cov))
    assert ((count >= moments.count_min) & (count <= moments.count_max)).all()
    assert 0 < moments.error_bound <= 1e-12
    assert str(int(moments.count_max.max())) in result.diagnostics.message


def test_no_correlation_is_the_conjugate_result():
    ours, conjugate = fit(mz.AutoregressiveGamma(nu=4, rho=0)).moments, fit(mz.PoissonGamma(nu=4)).moments
    deaths, expected = totals(book())
    np.testing.assert_allclose(ours.theta_mean, (4 + deaths) / (4 + expected), rtol=1e-12)
    for name in conjugate:
        np.testing.assert_allclose(ours[name], conjugate[name], rtol=1e-12)


def test_empirical_bayes_maximises_the_marginal_likelihood():
    data = book(range(50, 90), rates=TABLE * np.exp(0.5 * np.sin(TABLE.age / 2)))
    best = fit(mz.AutoregressiveGamma(), data)
    nu, rho = best.settings["nu"], best.settings["rho"]
    assert best.settings["empirical_bayes"] == ["nu", "rho"]
    for near in ((1.1 * nu, rho), (0.9 * nu, rho), (nu, rho + 0.02), (nu, rho - 0.02)):
        other = fit(mz.AutoregressiveGamma(nu=near[0], rho=near[1]), data)
        assert other.moments.log_marginal_likelihood < best.moments.log_marginal_likelihood


def test_empirical_bayes_warns_at_the_edge_of_its_range():
    with pytest.warns(mz.MortzooWarning, match="edge of what can be searched, nu=0.1"):
        fit(mz.AutoregressiveGamma(rho=0.5), book(rates=0 * TABLE))


@pytest.mark.parametrize(
    "options",
    [
        {"nu": 1000, "rho": 0.9999},
        {"nu": 1e12, "rho": 1 - 1e-12},
        {"nu": mz.Prior("Gamma", 5, 1), "rho": 0.5},
        {"priors": {"rho": "Beta(2, 2)"}},
        {"nu": 10, "rho": 0.5, "likelihood": "negbin"},
    ],
)
def test_what_cannot_be_exact_is_pointed_to_nuts(options):
    with pytest.raises(mz.InputError, match="method='nuts'"):
        fit(mz.AutoregressiveGamma(**options))
