"""The laws of age, against their formulas and SciPy, on simulated data."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mortzoo as mz
from tests.age_laws import AGES, FORCES, TRUTH, central_rates, chance_of_dying, poisson_maximum, simulated

pytestmark = pytest.mark.filterwarnings("error::mortzoo.MortzooWarning")
ADULTS, LIFE = simulated("gompertz", years=range(2015, 2020)), simulated("siler")


def rates_at(law, parameters, data, **options):
    model = mz.AgeLaw(law=law, priors=parameters, **options)
    return mz.prior_rates(model, data, draws=1).isel(chain=0, draw=0, year=0)


def estimate(law, data, **options):
    return mz.fit(mz.AgeLaw(law=law, likelihood="poisson"), data, method="mle", progress=False, **options)


@pytest.fixture(scope="module")
def pooled():
    return mz.fit(mz.AgeLaw(), ADULTS, draws=400, chains=2, cores=1, seed=1, progress=False)


@pytest.mark.parametrize("law", FORCES)
def test_a_rate_is_deaths_over_years_lived_in_any_group(law):
    first = AGES[law][0]
    starts = [first, first + 1, *range(first + 5, 95, 5), 95]
    data = mz.set_open_age(mz.group_ages(simulated(law), starts), 95)
    exact = central_rates(law, TRUTH[law], starts, np.diff([*starts, 150]), points=4001)
    np.testing.assert_allclose(rates_at(law, TRUTH[law], data), exact, rtol=2e-5)


@pytest.mark.parametrize("childhood", [2e-4, 2e-3, 0.06])
def test_a_life_table_gives_back_heligman_and_pollards_q_from_birth(childhood):
    parameters = TRUTH["heligman_pollard"] | {"A": childhood}
    table = mz.life_table(rates_at("heligman_pollard", parameters, LIFE))
    np.testing.assert_allclose(table.qx[:100], chance_of_dying(np.arange(100.0), **parameters), rtol=3e-4)


def test_heligman_and_pollards_groups_add_up_their_single_ages():
    parameters, starts = TRUTH["heligman_pollard"], [0, *range(5, 100, 5)]
    ages = np.arange(160.0)
    q = chance_of_dying(ages, **parameters)
    dying = q * np.cumprod([1, *(1 - q[:-1])])
    lived = dying[q < 1] / central_rates("heligman_pollard", parameters, ages[q < 1])
    rates = rates_at("heligman_pollard", parameters, mz.set_open_age(mz.group_ages(LIFE, starts), 95))
    np.testing.assert_allclose(
        rates, np.add.reduceat(dying, starts) / np.add.reduceat(lived, starts), rtol=2e-5
    )


@pytest.mark.parametrize("likelihood", mz.AgeLaw.likelihoods)
def test_the_parameters_mean_the_same_under_every_likelihood(likelihood):
    rates = rates_at("gompertz", TRUTH["gompertz"], ADULTS, likelihood=likelihood)
    np.testing.assert_allclose(rates, central_rates("gompertz", TRUTH["gompertz"], ADULTS.age), rtol=1e-5)


@pytest.mark.parametrize(
    "law", [pytest.param(law, marks=[pytest.mark.reproduce] * (law != "makeham")) for law in TRUTH]
)
def test_maximum_likelihood_agrees_with_scipy(law):
    data = simulated(law, lives=1_000_000)
    fit, (expected, loglik) = estimate(law, data), poisson_maximum(law, data, TRUTH[law])
    assert (fit.diagnostics.converged, fit.n_parameters) == (True, len(expected))
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert {name: fit.posterior[name].item() for name in expected} == pytest.approx(expected, rel=1e-3)


def test_a_constant_that_the_data_deny_is_estimated_as_zero():
    data = simulated("makeham", c=-1e-4)
    with pytest.warns(mz.MortzooWarning, match="end of a parameter's range, where c ="):
        fit = estimate("makeham", data)
    assert fit.loglik == pytest.approx(poisson_maximum("gompertz", data, TRUTH["gompertz"])[1], abs=0.01)
    assert (fit.posterior.c.item() < 1e-8, fit.n_parameters) == (True, 3)
    with pytest.raises(mz.InputError, match="c is too uncertain to follow a normal law"):
        estimate("makeham", data, bootstrap="parametric")


def test_years_are_pooled_however_they_come(pooled):
    period = ADULTS.sum("year").assign_coords(year=2015, year_width=5)
    expected, _ = poisson_maximum("gompertz", ADULTS, TRUTH["gompertz"])
    fit = estimate("gompertz", period)
    assert fit.posterior.b.item() == pytest.approx(expected["b"], rel=1e-5)
    assert abs(pooled.posterior.b.mean() - expected["b"]) < pooled.posterior.b.std() / 2
    with pytest.warns(mz.MortzooWarning, match="rates of 2015-2019 pooled"):
        assert mz.forecast(fit, 1).year.item() == 2020


def test_a_year_may_be_a_scalar_or_a_list_or_be_given_for_a_file_without_one():
    model, one = mz.AgeLaw(), ADULTS.sel(year=2019)
    text = one[["deaths", "exposure"]].to_dataframe()[["deaths", "exposure"]].to_csv()
    for data in (one, ADULTS.sel(year=[2019]), mz.read(io.StringIO(text), years=2019)):
        grid = model.prepare_data(data)
        assert grid.year.values.tolist() == [2019]
        np.testing.assert_array_equal(grid.deaths[:, 0], one.deaths)
    with pytest.warns(mz.MortzooWarning, match="totals of the period 2015-2019"):
        period = mz.read(io.StringIO(text), years=(2015, 2019))
    assert (period.year.item(), period.year_width.item()) == (2015, 5)
    with pytest.raises(mz.InputError, match=r"no year column.*--years 2019"):
        mz.read(io.StringIO(text))
    with pytest.raises(mz.InputError, match=r"assign_coords\(year="):
        model.build(ADULTS.sum("year"))


def test_a_forecast_holds_the_rates_and_says_so_as_capital_does(pooled):
    with pytest.warns(mz.MortzooWarning, match="no trend"):
        future = mz.forecast(pooled, 3)
    np.testing.assert_allclose(future.rate, pooled.rates[..., :3], rtol=1e-12)
    book = pd.DataFrame({"age": [90], "amount": 1, "product": "annuity", "count": 1000})
    with pytest.warns(mz.MortzooWarning, match="no trend"):
        mz.best_estimate(pooled, book, interest=0.03, draws=10)


def test_a_loaded_fit_keeps_its_priors(pooled, tmp_path):
    pooled.save(tmp_path / "fit.nc")
    assert mz.load(tmp_path / "fit.nc").model == mz.AgeLaw()


@pytest.mark.reproduce
def test_the_plots_of_one_year_run_over_age():
    fit = estimate("gompertz", ADULTS.sel(year=2019))
    points = mz.plot_residuals(fit, "pearson").axes[0].lines[-1].get_xydata()
    mean = (fit.rates * fit.data.exposure).values.ravel()
    np.testing.assert_allclose(points.T, [ADULTS.age, (fit.data.deaths[:, 0] - mean) / np.sqrt(mean)])
    assert len(mz.plot_prior_predictive(fit.model, fit.data, draws=20, seed=1).axes) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("law", "data", "message"),
    [
        ("siler", ADULTS, "childhood.*nothing of a1, b1"),
        ("heligman_pollard", ADULTS, "childhood.*nothing of A, B, C"),
        ("heligman_pollard", LIFE.drop_sel(age=range(12, 35)), "accident hump"),
        ("siler", LIFE.sel(age=slice(30)), "ageing.*nothing of a3, b3"),
        ("siler", LIFE.where(LIFE.age > 20), "childhood"),
        ("gompertz", ADULTS.sel(age=[70]), "2 parameters to learn"),
        ("gompertz", ADULTS.assign_coords(age_width=ADULTS.age_width / 2), "whole number of years"),
        ("weibull", ADULTS, "Unknown law 'weibull'"),
    ],
)
def test_ages_that_cannot_show_a_term_are_refused(law, data, message):
    with pytest.raises(mz.InputError, match=message):
        mz.AgeLaw(law=law).build(data)


def test_a_term_that_the_user_sets_needs_no_data():
    graph = mz.AgeLaw(law="siler", likelihood="poisson", priors={"a1": 0.02, "b1": 2}).build(ADULTS)
    assert {variable.name for variable in graph.free_RVs} == {"a2", "a3", "b3"}


@pytest.mark.parametrize(
    ("law", "data", "message"),
    [
        ("gompertz", LIFE, "describes adults, and these data start at age 0"),
        ("makeham", ADULTS.sel(age=slice(80, None)), "hides Makeham's constant"),
        ("gompertz", mz.set_open_age(ADULTS, 80), r"the group 80\+"),
    ],
)
def test_ages_that_suit_a_law_badly_are_warned_of(law, data, message):
    with pytest.warns(mz.MortzooWarning, match=message):
        mz.AgeLaw(law=law).build(data)
