from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mortzoo as mz
from mortzoo.risk.capital.liabilities import best_estimate
from mortzoo.risk.capital.outlook import Outlook
from mortzoo.risk.capital.payments import payment_laws, portfolio_loss
from mortzoo.risk.capital.requirement import capital_requirement

CAUSES = ["cancer", "heart", "other"]
LEVELS = np.array([0.005, 0.1, 0.5, 0.9, 0.995])


@pytest.fixture(scope="module")
def by_cause():
    """Simulated deaths in five-year groups with an open last one."""
    rng = np.random.default_rng(2)
    age, year = np.arange(60, 90, 5), np.arange(2000, 2015)
    rate = np.exp(-10 + 0.095 * age[:, None, None, None] + [[[-0.3]], [[0]]] - 0.015 * (year - 2000))
    share = rng.dirichlet([8, 8, 8], (6, 2))[..., None] * rng.gamma(100, 0.01, (3, 15))
    coords = {"age": age, "sex": ["female", "male"], "cause": CAUSES, "year": year}
    deaths = xr.DataArray(rng.poisson(1e5 * rate * share).astype(float), coords)
    data = xr.Dataset({"deaths": deaths, "exposure": xr.full_like(deaths.isel(cause=0, drop=True), 1e5)})
    return data.assign_coords(age_width=("age", [5, 5, 5, 5, 5, np.inf]))


@pytest.fixture(scope="module")
def cause_fit(by_cause):
    return mz.fit(mz.CauseOfDeath(idiosyncratic="other"), by_cause, method="mle", seed=1, progress=False)


def paths(fit, book, years, draws, year=None):
    """The very paths of rates that the figures rest on."""
    return xr.concat([block.rate for block in Outlook(fit, book, year, draws, None).forecasts(years)], "draw")


def assert_same_law(law, sample):
    """The sample's distribution function at the law's quantiles, to within four standard errors."""
    assert law.std() == pytest.approx(sample.std(), rel=0.01)
    points, error = law.quantile(LEVELS), 4 * np.sqrt(LEVELS * (1 - LEVELS) / len(sample))
    assert np.all((sample[:, None] <= points + law.unit).mean(axis=0) >= LEVELS - error)
    assert np.all((sample[:, None] < points - law.unit).mean(axis=0) <= LEVELS + error)


@pytest.mark.parametrize("product", ["insurance", "annuity"])
def test_identical_lives_give_poisson_laws_and_their_mixture(small_poisson_fit, product):
    book = pd.DataFrame({"age": [83], "amount": [1000], "count": [2000], "product": [product]})
    deaths = -2000 * np.expm1(-paths(small_poisson_fit, book, 1, 50, 2015).sel(age=83).values)
    central, mixed = payment_laws(small_poisson_fit, book, 2015, None, True, 50, None)
    for law, means in ((central, deaths.mean(keepdims=True)), (mixed, deaths)):
        count = law.losses / 1000 if product == "insurance" else 2000 - law.losses / 1000
        assert_allclose(law.pmf, stats.poisson.pmf(count, means).mean(axis=0), atol=1e-13)


def test_parameter_risk_has_the_variance_of_forecast_deaths(small_fit):
    # The negative binomial's shocks are in forecast deaths but not in the forecast's rate.
    book = pd.DataFrame({"age": [80], "amount": [1], "count": [50_000]})
    central, mixed = payment_laws(small_fit, book, None, None, True, 1000, None)
    deaths = mz.forecast(small_fit, 1, exposure=50_000).deaths.sel(age=80)
    scale = central.mean() / float(deaths.mean())
    assert mixed.mean() == pytest.approx(central.mean())
    assert mixed.var() - central.var() == pytest.approx(
        scale**2 * float(deaths.var() - deaths.mean()), rel=0.2
    )


@pytest.mark.parametrize("factors", ["by_cause", "common"])
def test_causes_follow_their_factors(cause_fit, by_cause, factors):
    model = mz.CauseOfDeath(idiosyncratic="other", factors=factors)
    fit = cause_fit if model == cause_fit.model else mz.fit(model, by_cause, method="mle", progress=False)
    book = pd.DataFrame(
        {"age": [72, 72, 72], "sex": ["f", "m", "m"], "amount": [3, 1, 2], "count": 500, "group": list("abb")}
    )
    future = mz.forecast(fit, 2, paths=1).isel(chain=0, draw=0, year=1).sel(sex=["female", "male", "male"])
    rate = 500 * mz.insurance_value(future.rate, 72, "period", interest=0, term=1).values
    weight = future.weight.sel(age=70).values
    merge = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]] if factors == "by_cause" else [[0, 1], [0, 1], [1, 0]])
    variances = future.risk_variance.values[: merge.shape[1] - 1]
    exact = mz.loss_distribution(rate, book.amount, weight @ merge, variances)

    law = portfolio_loss(fit, book, year=2016, draws=2)
    assert_allclose(law.quantile(LEVELS), exact.quantile(LEVELS))
    assert law.var() == pytest.approx(exact.var())
    table = law.contributions(0.99)
    assert (list(table.index), list(table.columns)) == (["a", "b"], CAUSES)
    assert_allclose(table.values @ merge, exact.contributions(0.99, groups=book.group), rtol=1e-8)
    if factors == "common":
        assert table.cancer["a"] / table.heart["a"] == pytest.approx(weight[0, 0] / weight[0, 1])

    name = "cancer" if factors == "by_cause" else "common"
    scenario = law.given({name: 0}).given({name: 0.75})
    assert scenario.expected_shortfall(0.99) == pytest.approx(exact.given({1: 0.75}).expected_shortfall(0.99))


@pytest.mark.parametrize("grouped", [False, True])
def test_best_estimates_are_the_mean_annuity_and_insurance_values(small_fit, cause_fit, grouped):
    fit, ages = (cause_fit, [60, 67, 67, 84, 85, 72]) if grouped else (small_fit, [80, 83, 83, 89, 86, 81])
    book = pd.DataFrame(
        {
            "age": ages,
            "sex": list("mmfmfm") if grouped else "m",
            "product": ["annuity", "term", "annuity", "annuity", "whole life", "term"],
            "term": [None, 4, 30, None, None, 1],
            "deferred": [0, 2, 1, 0, 0, 0],
            "amount": 10,
            "count": 3,
        }
    )
    curve, rate = np.linspace(0.01, 0.04, 200), paths(fit, book, 30, 20)
    for row, found in zip(book.itertuples(), best_estimate(fit, book, interest=curve, draws=20), strict=True):
        value = mz.annuity_value if row.product == "annuity" else mz.insurance_value
        own = rate.sel(sex={"m": "male", "f": "female"}[row.sex]) if grouped else rate
        term = None if np.isnan(row.term) else int(row.term)
        each = value(own, row.age, interest=curve, term=term, deferred=row.deferred).isel(year=0)
        assert found == pytest.approx(30 * float(each.mean()), rel=1e-9)


def test_a_constant_force_in_an_open_group_gives_the_geometric_annuity_and_a_short_curve_warns(cause_fit):
    book = pd.DataFrame({"age": [99], "sex": ["m"], "amount": [1], "product": ["annuity"]})
    step = np.exp(-mz.forecast(cause_fit, 1, paths=1).rate.sel(age=85, sex="male").item()) / 1.03
    with (
        pytest.warns(mz.MortzooWarning, match="curve ends at 2 years"),
        pytest.warns(mz.MortzooWarning, match="far out"),
    ):
        found = best_estimate(cause_fit, book, interest=[0.03, 0.03], draws=2, closure="constant")
    assert found[0] == pytest.approx(step / (1 - step))


def test_one_year_cover_needs_the_poisson_quantile_less_its_mean(small_poisson_fit):
    book = pd.DataFrame({"age": [80], "amount": [1250], "count": [100], "term": [1]})
    mean = -100 * np.expm1(-paths(small_poisson_fit, book, 1, 20).sel(age=80).values)
    capital = capital_requirement(small_poisson_fit, book, interest=0.25, draws=20)
    assert capital.best_estimate == pytest.approx(1000 * mean.mean())
    assert capital.without_parameter_risk == pytest.approx(
        1000 * (stats.poisson.ppf(0.995, mean.mean()) - mean.mean())
    )
    counts = np.rint(capital.law.losses / 1000 + mean.mean())
    assert_allclose(capital.law.pmf, stats.poisson.pmf(counts, mean).mean(axis=0), atol=1e-13)


def test_capital_of_a_mixed_book_matches_simulation_by_cause(cause_fit):
    book = pd.DataFrame(
        {
            "age": [62, 85, 70, 66],
            "sex": list("mfmf"),
            "product": ["term", "annuity", "annuity", "term"],
            "term": [10, None, None, 5],
            "deferred": [0, 0, 3, 1],
            "amount": [900, 100, 70, 2000],
            "count": [2000, 500, 900, 300],
        }
    )
    with pytest.warns(mz.MortzooWarning, match="point estimate"):
        capital = capital_requirement(cause_fit, book, interest=0.03, draws=2)
    future = mz.forecast(cause_fit, 30, paths=1).isel(chain=0, draw=0)
    rng, loss = np.random.default_rng(0), np.zeros(200_000)
    variance = future.risk_variance.isel(year=0).values.clip(1e-20)
    factor = rng.gamma(1 / variance, variance, (len(loss), 3))
    for row in book.itertuples():
        own = future.sel(sex={"m": "male", "f": "female"}[row.sex])
        value = mz.annuity_value if row.product == "annuity" else mz.insurance_value
        term = None if np.isnan(row.term) else int(row.term)
        today = value(own.rate, row.age, interest=0.03, term=term, deferred=row.deferred)[0].item()
        chance = mz.insurance_value(own.rate, row.age, interest=0, term=1)[0].item()
        on_death = (row.product == "term" and not row.deferred) / 1.03
        on_survival = (today - chance * on_death) / (1 - chance)
        deaths = rng.poisson(row.count * chance * factor @ own.weight.sel(age=row.age // 5 * 5).values[:, 0])
        loss += row.amount * (deaths * on_death + (row.count - deaths) * on_survival - row.count * today)
    assert_same_law(capital.central_law, loss)
    assert_same_law(capital.law, loss)
    table = capital.central_law.contributions(0.995, "quantile")
    assert table.values.sum() == pytest.approx(capital.without_parameter_risk)


def test_capital_counts_parameters_and_one_year_of_the_trend(small_poisson_fit):
    """Against a nested simulation, in which the shocks after the first year are averaged out."""
    book = pd.DataFrame({"age": [80], "amount": [1], "count": [20_000], "term": [10], "product": ["annuity"]})
    capital = capital_requirement(small_poisson_fit, book, interest=0.02, draws=1000)
    draws = small_poisson_fit.posterior.stack(sample=("chain", "draw")).transpose(..., "sample")
    rng, duration = np.random.default_rng(0), np.arange(1, 11)[:, None]
    shocks = rng.standard_normal((30, 10, draws.sizes["sample"]))
    shocks[:, 0] = shocks[0, 0]
    kappa = draws.kappa.values[-1] + (draws.drift.values + draws.sigma.values * shocks).cumsum(axis=1)
    alive = np.exp(-np.exp(draws.alpha.values + draws.beta.values * kappa).cumsum(axis=1))
    by_path = 20_000 * (alive / 1.02**duration).sum(axis=1)
    known = by_path.mean(axis=0).var() - by_path.var(axis=0, ddof=1).mean() / 30
    # Counting the whole path would be far too much.
    assert by_path.var() > 1.5 * known
    assert capital.law.var() - capital.central_law.var() == pytest.approx(known, rel=0.2)
    assert capital.best_estimate == pytest.approx(by_path.mean(), abs=4 * by_path.std() / np.sqrt(1000))
    assert abs(capital.law.mean()) < 1e-6
    assert capital.with_parameter_risk > capital.without_parameter_risk > 0


def test_a_point_estimate_keeps_the_risk_of_its_first_shock(small):
    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), small, method="mle", seed=1, progress=False)
    book = pd.DataFrame({"age": [80], "amount": [1], "count": [20_000], "term": [10], "product": ["annuity"]})
    with pytest.warns(mz.MortzooWarning, match="point estimate"):
        capital = capital_requirement(fit, book, interest=0, draws=500)
    alpha, beta, kappa, drift, sigma = (
        fit.posterior[name].values[0, 0] for name in ("alpha", "beta", "kappa", "drift", "sigma")
    )
    up, down = (
        20_000 * np.exp(-np.exp(alpha + beta * (kappa[-1] + shock + drift * np.arange(1, 11))).cumsum()).sum()
        for shock in (sigma, -sigma)
    )
    assert np.sqrt(capital.law.var() - capital.central_law.var()) == pytest.approx((down - up) / 2, rel=0.12)


def test_policies_that_the_fit_does_not_cover_are_refused(small_fit, cause_fit):
    men = replace(small_fit, data=small_fit.data.assign_coords(sex="male"))
    book = pd.DataFrame({"age": [80, 85, 89], "sex": ["m", "f", "m"], "amount": 1}, index=[7, 8, 9])
    for fit, policies, problem in [
        (men, book, "row 8: sex female is not in the fit, which covers male"),
        (
            men,
            book.assign(age=[80, 79, 90]),
            r"row 8 \(2 such rows\): age 79 is outside the fit's ages, 80-89",
        ),
        (cause_fit, book.drop(columns="sex"), "policies need a sex"),
        (cause_fit, book.assign(sex="unisex"), "row 7.*sex total is not in the fit"),
    ]:
        with pytest.raises(mz.InputError, match=problem):
            portfolio_loss(fit, policies, draws=2)
    with pytest.warns(mz.MortzooWarning, match="differ by sex and the fit does not"):
        portfolio_loss(small_fit, book, draws=2)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"year": 2011}, "forecast year, 2012 to"),
        ({"unit": 0}, "positive number"),
        ({"draws": 1}, "draws must be"),
        ({"unit": 1, "draws": 2}, "Try unit="),
    ],
)
def test_bad_options(small_fit, options, problem):
    with pytest.raises(mz.InputError, match=problem):
        portfolio_loss(small_fit, pd.DataFrame({"age": [80, 81], "amount": [1e9, 1e9 + 1]}), **options)


def test_a_book_that_pays_nothing_this_year(small_fit):
    book = pd.DataFrame({"age": [80, 81], "amount": [0, 5], "deferred": [0, 1]})
    central, mixed = payment_laws(small_fit, book, None, None, True, 2, None)
    assert central.quantile(0.995) == mixed.quantile(0.995) == central.contributions(0.995).values.sum() == 0
