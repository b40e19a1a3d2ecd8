"""A book's Bernoulli deaths, scenarios by cause and asset term."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mortzoo as mz
from mortzoo.risk.capital.outlook import Outlook
from tests.causes import cause_fit

Q = 0.2
TABLE = xr.DataArray(np.full(30, -np.log1p(-Q)), coords={"age": np.arange(70, 100)})
LIVES = pd.DataFrame({"age": [70], "sex": ["male"], "amount": [1], "count": [500]})
one_table = pytest.mark.filterwarnings("ignore:The rates are one table")


@one_table
def test_bernoulli_capital_of_a_mixed_book_matches_every_outcome_listed():
    book = pd.DataFrame(
        {"age": 80, "amount": [100, 10], "product": ["insurance", "annuity"], "term": 2, "count": [2, 3]}
    )
    capital = mz.capital_requirement(TABLE, book, interest=0, deaths="bernoulli", p=0.9)
    outcomes = {}
    for insured, annuitants in product(range(3), range(4)):
        loss = 100 * (insured + (2 - insured) * Q) + 10 * (3 - annuitants) * (2 - Q) - capital.best_estimate
        outcomes[round(loss, 6)] = stats.binom.pmf(insured, 2, Q) * stats.binom.pmf(annuitants, 3, Q)
    for law in (capital.central_law, capital.law):
        assert_allclose(law.pmf, [outcomes.get(round(loss, 6), 0) for loss in law.losses], atol=1e-12)
        assert law.pmf.sum() == pytest.approx(1)


def test_a_couples_policy_pays_once():
    book = pd.DataFrame({"age": [80], "second_age": [75], "joint": ["yes"], "amount": [7]})
    law = mz.portfolio_loss(TABLE, book, deaths="bernoulli")
    assert_allclose([law.losses, law.pmf], [[0, 7], [(1 - Q) ** 2, 1 - (1 - Q) ** 2]])


def test_bernoulli_deaths_with_parameter_risk_are_a_mixture_of_binomials():
    chance = np.linspace(0.1, 0.3, 20)
    rates = xr.DataArray(-np.log1p(-chance), dims="draw") * xr.ones_like(TABLE)
    law = mz.portfolio_loss(rates, LIVES.assign(product="annuity"), parameter_risk=True, deaths="bernoulli")
    direct = stats.binom.cdf(law.losses, 500, 1 - chance[:, None]).mean(axis=0)
    assert abs(law.pmf.cumsum() - direct).max() < 1.95 / 100_000**0.5  # Kolmogorov's bound at 0.1%


@pytest.mark.reproduce
def test_bernoulli_capital_differs_from_poisson_only_by_the_second_deaths(small_poisson_fit):
    book = pd.DataFrame({"age": [82], "amount": [1000], "product": "annuity", "term": 5, "count": [3000]})
    poisson, bernoulli = (
        mz.capital_requirement(small_poisson_fit, book, interest=0.02, draws=100, deaths=deaths)
        for deaths in ("poisson", "bernoulli")
    )
    q = Outlook(small_poisson_fit, book, None, 100, None).deaths().chance.mean()
    assert bernoulli.central_law.var() == pytest.approx((1 - q) * poisson.central_law.var(), rel=1e-3)
    assert bernoulli.law.var() == pytest.approx(poisson.law.var() - q * poisson.central_law.var(), rel=0.015)
    assert abs(bernoulli.law.mean()) < 4 * bernoulli.law.std() / 100_000**0.5


def test_bernoulli_deaths_by_cause_keep_the_factors_variance():
    fit = cause_fit("mle")
    poisson, bernoulli = (
        mz.portfolio_loss(fit, LIVES, draws=2, deaths=kind) for kind in ("poisson", "bernoulli")
    )
    for one, other in ((poisson, bernoulli), (poisson.given({"heart": 2}), bernoulli.given({"heart": 2}))):
        # Given the factors, the variance is lower by n q².
        lower = (one.var() - one.mean() + one.mean() ** 2) / 500
        assert [other.mean(), other.var()] == pytest.approx([one.mean(), one.var() - lower], rel=0.015)
    assert bernoulli.standard_error(0.99, "expected_shortfall") > 0


@pytest.mark.filterwarnings("ignore:The fit is a point estimate")
@pytest.mark.parametrize("options", [{}, pytest.param({"factors": "common"}, marks=pytest.mark.reproduce)])
def test_a_scenario_becomes_the_mode_of_its_factor(options):
    fit = cause_fit("mle", **options)
    future = mz.forecast(fit, 1, paths=1).squeeze()
    expected = (future.rate * future.weight * 40_000).sum(["age", "sex"]).values
    own, variance = ([0, 1] if options else [1]), float(future.risk_variance.sel(cause="heart"))
    deaths = (expected * [1, 0.75, 1])[own].sum()

    def against(factor):
        likelihood = deaths * np.log(factor) - factor * expected[own].sum()
        return -likelihood - stats.gamma.logpdf(factor, 1 / variance, scale=variance)

    mode = optimize.minimize_scalar(against, bounds=(0.5, 1), options={"xatol": 1e-8}).x
    law, mixed = (
        mz.portfolio_loss(fit, LIVES, draws=2, scenario={"heart": 0.75}, parameter_risk=risk)
        for risk in (False, True)
    )
    assert law.fixed_factors == pytest.approx({"common" if options else "heart": mode}, abs=1e-5)
    assert law.total_variation(mz.portfolio_loss(fit, LIVES, draws=2).given(law.fixed_factors)) < 1e-12
    assert law.total_variation(mixed) < 1e-12


@one_table
@pytest.mark.parametrize("deaths", ["poisson", "bernoulli"])
def test_the_asset_term_shifts_both_laws(deaths):
    options = {"interest": [0.03, 0.04], "deaths": deaths}
    plain = mz.capital_requirement(TABLE, LIVES.assign(term=2), **options)
    bond = mz.capital_requirement(TABLE, LIVES.assign(term=2), assets=1000, coupon=0.01, **options)
    term = 1000 - 1010 / 1.03
    assert [bond.asset_term, bond.law.mean(), bond.central_law.mean()] == pytest.approx([term] * 3)
    assert bond.with_parameter_risk == pytest.approx(plain.with_parameter_risk + term)
    if deaths == "poisson":
        table = bond.central_law.contributions(0.99)
        assert table.loc["assets", "assets"] == pytest.approx(term)
        assert table.values.sum() == pytest.approx(plain.central_law.expected_shortfall(0.99) + term)


def test_bad_options_are_refused():
    for call, problem in (
        (lambda: mz.portfolio_loss(TABLE, LIVES.assign(count=2.5), deaths="bernoulli"), "whole lives"),
        (lambda: mz.portfolio_loss(TABLE, LIVES, deaths="bernoulli").contributions(0.9), "have none"),
        (lambda: mz.portfolio_loss(TABLE, LIVES, scenario={"heart": 0.75}), "have risk factors"),
        (
            lambda: mz.portfolio_loss(cause_fit("mle"), LIVES, draws=2, scenario={"other": 2}),
            "no risk factor",
        ),
        (lambda: mz.capital_requirement(TABLE, LIVES, interest=0, assets=5), "go together"),
        (lambda: mz.capital_requirement(TABLE, LIVES, interest=0, assets=5, coupon=3), "such as 0.03"),
    ):
        with pytest.raises(mz.InputError, match=problem):
            call()
