"""The density of a factor, the higher moments of claims, and the quantiles that are matched to them."""

from dataclasses import replace
from math import factorial

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special, stats

import mortzoo as mz
from mortzoo.inference.portfolio.arg_filter import ArgPosterior
from mortzoo.risk.experience.pearson import pearson_quantile
from tests.books import TABLE, book, fit, totals

ARG = mz.AutoregressiveGamma(nu=6, rho=0.85)
NEXT_YEAR = 300 * TABLE.sel(year=2011, age=slice(60, 67)).values
LEVELS = np.array([1e-4, 0.05, 0.5, 0.9, 0.995, 1 - 1e-6])


@pytest.mark.parametrize(
    ("nu", "rho"),
    [
        (6, 0.85),
        *(pytest.param(*own, marks=pytest.mark.reproduce) for own in [(50, 0.95), (0.7, 0.5), (6, 0)]),
    ],
)
def test_the_density_matches_quadrature(nu, rho):
    data, ages = book([60, 61, 64], lives=1000.0), [57, 60, 61, 63, 64]
    grid = np.linspace(*((-30, 4, 900) if nu < 1 else (-5, 2, 400)))
    theta, step = np.exp(grid), grid[1] - grid[0]
    known = dict(zip([60, 61, 64], zip(*totals(data), strict=True), strict=True))
    seen = [stats.poisson.pmf(known[x][0], known[x][1] * theta) if x in known else 1 for x in ages]
    rates = [2 * nu / (1 - rho**gap) for gap in np.diff(ages)]
    moves = [r * stats.ncx2.pdf(r * theta, 2 * nu, (r - 2 * nu) * theta[:, None]) for r in rates]
    before, after = [stats.gamma.pdf(theta, nu, scale=1 / nu) * seen[0]], [np.ones(theta.size)]
    for x in range(4):
        before.append((before[-1] * theta * step) @ moves[x] * seen[x + 1])
        after.insert(0, moves[3 - x] @ (seen[4 - x] * after[0] * theta * step))
    exact = np.array(before) * after
    exact /= exact @ (theta * step)[:, None]
    result = fit(mz.AutoregressiveGamma(nu=nu, rho=rho), data, draws=4)
    found = mz.portfolio_factors(result, ages[::-1], density_at=theta).theta_density.sel(age=ages)
    np.testing.assert_allclose(found * theta, exact * theta, atol=1e-8)


@pytest.mark.parametrize("by_age", [True, False])
def test_conjugate_factors_have_gamma_densities(by_age):
    values, (deaths, expected) = [0, 0.6, 1.3], totals(book())
    own = (deaths[2], expected[2]) if by_age else (deaths.sum(), expected.sum())
    laws = [stats.gamma(6 + d, scale=1 / (6 + e)) for d, e in (own, (0, 0) if by_age else own)]
    result = fit(mz.PoissonGamma(nu=6, by_age=by_age), draws=4)
    found = mz.portfolio_factors(result, [62, 80], density_at=values).theta_density
    np.testing.assert_allclose(found, [law.pdf(values) for law in laws])
    with pytest.raises(mz.InputError, match="none of them negative"):
        mz.portfolio_factors(result, density_at=[-1])
    with pytest.raises(mz.InputError, match="needs a fit by method='exact'"):
        mz.portfolio_factors(replace(result, method="nuts"), density_at=[1])


def test_one_factor_gives_the_negative_binomials_shape():
    deaths, expected = (total.sum() for total in totals(book()))
    law = stats.nbinom(6 + deaths, (6 + expected) / (6 + expected + NEXT_YEAR.sum()))
    claims = mz.predict_claims(fit(mz.PoissonGamma(nu=6, by_age=False), draws=500), amount=1000)
    assert (claims.skewness(), claims.kurtosis()) == pytest.approx(law.stats("sk"))
    np.testing.assert_allclose(claims.matched_quantile(LEVELS[1:]), 1000 * law.ppf(LEVELS[1:]), atol=550)


def test_cumulants_are_the_derivatives_of_the_marginal_likelihood():
    # E exp(Σ u·theta) is the evidence with u fewer deaths expected, over the evidence itself.
    data, amount, sd = book(lives=50.0), np.linspace(1, 3, 8), np.linspace(2, 0.5, 8)
    (deaths, expected), t = totals(data), 0.012 * np.cos(np.pi * (np.arange(15) + 0.5) / 15)
    u = NEXT_YEAR * ((1 - t[:, None] * sd**2 / amount) ** -((amount / sd) ** 2) - 1)
    logs = [ArgPosterior(6, 0.85, data.age.values, deaths, expected - own).log_evidence for own in u]
    curve = np.polynomial.Polynomial.fit(t, logs, 9).convert().coef
    first, second, third, fourth = (factorial(k) * curve[k] for k in range(1, 5))
    claims = mz.predict_claims(fit(ARG, data, draws=4), 300, amount=amount, amount_sd=sd, scenarios=8)
    found = claims.mean(), claims.var(), claims.skewness(), claims.kurtosis()
    assert found == pytest.approx((first, second, third / second**1.5, fourth / second**2), rel=1e-5)


def assert_shape_of_its_scenarios(claims):
    z = ((claims._values - claims.mean()) / claims.var() ** 0.5)[:, None]
    powers, expected = z ** np.arange(1, 5), [0, 1, claims.skewness(), 3 + claims.kurtosis()]
    assert (abs(powers.mean(axis=0) - expected) < 5 * powers.std(axis=0) / len(z) ** 0.5).all()


def test_a_stochastic_benchmark_adds_skewness():
    shocks = xr.DataArray(np.random.default_rng(0).lognormal(0, 0.3, 500), dims="draw")
    result = fit(ARG, reference=TABLE * shocks, draws=25_000)
    claims, fixed = (mz.predict_claims(result, 3000, benchmark=kind) for kind in ("stochastic", "fixed"))
    assert_shape_of_its_scenarios(claims)
    assert claims.skewness() > 2 * fixed.skewness()


def with_draws(model, **draws):
    """A fit of the relational model with two lines, whose posterior is the given draws."""
    size = len(draws["level"])
    draws = {"age_slope": np.zeros(size), "reference_slope": np.ones(size)} | draws
    posterior = xr.Dataset({name: (("chain", "draw"), [own]) for name, own in draws.items()})
    groups = {"posterior": posterior.assign_coords(chain=[0], draw=range(size))}
    return replace(fit(ARG, draws=4), model=model, method="nuts", _groups=groups)


@pytest.mark.parametrize("likelihood", ["poisson", "negbin", "binomial"])
def test_each_likelihood_gives_the_moments_of_its_mixture(likelihood):
    level, phi, counts = np.array([1.0, 1.5, 2.2]), np.array([0.1, 0.02, 0.3]), np.arange(600)[:, None]
    rate = np.exp(level) * TABLE.sel(year=2011, age=85).item()
    (part, whole), q = np.modf(20 * rate / -np.expm1(-rate)), -np.expm1(-rate)
    pmf = {
        "poisson": stats.poisson.pmf(counts, 20 * rate),
        "negbin": stats.nbinom.pmf(counts, 1 / phi, 1 / (1 + phi * 20 * rate)),
        "binomial": (1 - part) * stats.binom.pmf(counts, whole, q)
        + part * stats.binom.pmf(counts, whole + 1, q),
    }[likelihood].mean(axis=1)
    result = with_draws(mz.Relational(knots=2, likelihood=likelihood), level=level, dispersion=phi)
    claims = mz.predict_claims(result, {85: 20}, scenarios=6000)
    found = claims.mean(), claims.var(), claims.skewness(), claims.kurtosis()
    assert found == pytest.approx(stats.rv_discrete(values=(counts.ravel(), pmf)).stats(moments="mvsk"))
    assert_shape_of_its_scenarios(claims)


def test_what_has_no_shape_is_refused_and_a_poor_match_is_warned_of():
    result = fit(ARG, draws=500)
    with pytest.raises(mz.InputError, match="Every amount is zero"):
        mz.predict_claims(result, amount=0, scenarios=10).skewness()
    with pytest.raises(mz.InputError, match="whole deaths"):
        mz.predict_claims(with_draws(mz.Relational(knots=2, likelihood="normal"), level=[0.0]))
    lumpy = mz.predict_claims(result, {60: 1000, 61: 1}, amount={60: 1, 61: 1000}, scenarios=20_000)
    with pytest.warns(mz.MortzooWarning, match="describe these claims poorly"):
        lumpy.matched_quantile([0.98, 0.99, 0.995])


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(),
        stats.uniform(),
        stats.beta(2, 7),
        stats.beta(7, 0.4),
        stats.beta(3e4, 1e5),
        stats.gamma(3),
        stats.betaprime(3, 12),
        stats.invgamma(9),
        stats.invgamma(900),
        stats.t(7),
        stats.t(1e5),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_pearsons_curves_include_the_usual_laws(law):
    found = pearson_quantile(LEVELS, *map(float, law.stats("sk")))
    np.testing.assert_allclose(found, (law.ppf(LEVELS) - law.mean()) / law.std(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("skewness", "kurtosis"), [(0.5, 1), (-1, 3), (0.01, 0.001)])
def test_a_curve_without_a_usual_name_has_the_moments_asked_for(skewness, kurtosis):
    logit = np.linspace(-25, 25, 2001)
    p = special.expit(logit)
    x = pearson_quantile(p, skewness, kurtosis)
    moments = [integrate.trapezoid(x**power * p * (1 - p), logit) for power in range(1, 5)]
    assert moments == pytest.approx([0, 1, skewness, 3 + kurtosis], abs=1e-3)
