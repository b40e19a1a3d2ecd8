import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq

from mortzoo import InputError, MortzooWarning
from mortzoo.forecast import tables
from mortzoo.risk.annuities.book import annuity_book
from mortzoo.risk.annuities.indexed import indexed_annuity_value, indexed_start_annuity
from mortzoo.risk.annuities.model_average import average_over_models
from mortzoo.risk.annuities.values import annuity_value, insurance_value

AGES, YEARS = np.arange(65, 100), np.arange(2020, 2057)
V = 1 / 1.03


def constant(force, ages=AGES):
    force = xr.DataArray(force, dims=("draw",) * np.ndim(force))
    return force.expand_dims(age=ages, year=YEARS)


def random_rates(draws, sd=0.04):
    kappa = np.random.default_rng(1).normal(-0.015, sd, (draws, 1, len(YEARS))).cumsum(axis=-1)
    values = np.exp(-10.5 + 0.1 * AGES[:, None] + kappa)
    return xr.DataArray(values, {"age": AGES, "year": YEARS}, ("draw", "age", "year"))


def survival(rate, years=200):
    """Of the first cohort, holding the last rate: on (draw, 1..years)."""
    steps = np.minimum(np.arange(years), len(AGES) - 1)
    return np.exp(-rate.values[:, steps, steps].cumsum(axis=1))


@given(
    force=st.floats(0.03, 0.9),
    interest=st.floats(-0.01, 0.1),
    deferred=st.integers(0, 60),
    term=st.none() | st.integers(1, 80),
    ages=st.sampled_from([AGES, AGES[::5]]),
)
def test_constant_force_gives_geometric_series(force, interest, deferred, term, ages):
    ratio = np.exp(-force) / (1 + interest)
    due = ratio**deferred * (1 - ratio ** (term or np.inf)) / (1 - ratio)
    rate, terms = constant(force, ages), {"interest": interest, "deferred": deferred, "term": term}
    np.testing.assert_allclose(annuity_value(rate, timing="advance", **terms), due, atol=1e-10)
    np.testing.assert_allclose(annuity_value(rate, kind="period", **terms), due * ratio, atol=1e-10)
    insurance = due * -np.expm1(-force) / (1 + interest)
    np.testing.assert_allclose(insurance_value(rate, **terms), insurance, atol=1e-10)


def test_gompertz_cohort_on_a_curve():
    age, year = xr.DataArray(AGES, {"age": AGES}), xr.DataArray(YEARS, {"year": YEARS})
    rate = 0.01 * np.exp(0.1 * (age - 65) - 0.02 * (year - 2020)) * np.expm1(0.08) / 0.08
    k, spot = np.arange(1, 31), np.linspace(0.01, 0.04, 30)
    exact = np.exp(-0.01 / 0.08 * np.expm1(0.08 * k)) @ (1 + spot) ** -k
    found = annuity_value(rate, interest=pd.Series(spot, k), term=30)
    assert found.sel(year=2020) == pytest.approx(exact, rel=1e-12)


def test_a_term_needs_only_its_own_ages_and_years():
    rate = random_rates(3)
    short = annuity_value(rate[:, :10, :10], interest=0.03, term=10)
    np.testing.assert_allclose(short[:, 0], survival(rate, 10) @ V ** np.arange(1, 11))
    assert short.attrs["closure"] == "none needed"
    with pytest.raises(InputError, match="stop at age 74"):
        annuity_value(rate[:, :10], interest=0.03, term=11)


def test_a_short_curve_is_extended_aloud():
    with pytest.warns(MortzooWarning, match="curve ends at 5"):
        found = annuity_value(constant(0.05), interest=[0.03] * 5)
    np.testing.assert_allclose(found, annuity_value(constant(0.05), interest=0.03))


@pytest.mark.parametrize(
    ("interest", "message"),
    [
        (3, "between -1 and 1"),
        (np.nan, "between -1 and 1"),
        ("low", "annual rate"),
        ([0.97, 0.94, 0.9], "discount factors"),
        (pd.Series([0.01, 0.02], [1, 5]), "every maturity"),
        (-0.1, "finite value"),
    ],
)
def test_bad_interest(interest, message):
    with pytest.raises(InputError, match=message):
        annuity_value(constant(0.05), interest=interest)


@pytest.mark.parametrize(("floor", "cap"), [(1, 1), (0.9, 1.05), (0, np.inf)])
@pytest.mark.parametrize(("deferred", "index_years"), [(0, None), (15, 15)])
def test_indexed_amount_against_its_definition(floor, cap, deferred, index_years, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_CELLS", 4000)
    rate, k = random_rates(8), np.arange(1, 201)
    alive, promised = survival(rate), survival(np.exp(np.log(rate).mean("draw")).expand_dims("draw"))
    index = np.clip(promised / alive, floor, cap)[:, np.minimum(k, index_years or 200) - 1]
    terms = {"floor": floor, "cap": cap, "deferred": deferred, "index_years": index_years}
    found = indexed_annuity_value(rate, interest=0.03, closure="constant", **terms)
    np.testing.assert_allclose(found[:, 0], (index * alive * (k > deferred)) @ V**k, rtol=1e-9)


def test_an_unbounded_index_costs_what_the_reference_table_does():
    table = random_rates(1).isel(draw=0, year=0)
    found = indexed_annuity_value(random_rates(4), interest=0.03, reference=table)
    np.testing.assert_allclose(found, float(annuity_value(table, kind="period", interest=0.03)))
    with pytest.raises(InputError, match="lacks age 90"):
        indexed_annuity_value(random_rates(4), interest=0.03, reference=table.sel(age=slice(89)))


def test_life_expectancy_as_the_index(monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_CELLS", 2000)
    # Level in age, so that each year's life expectancy is 1/m.
    rate = random_rates(4).sel(age=85, drop=True).expand_dims(age=AGES, axis=1)
    terms = {"reference": constant(0.12), "floor": 0.8, "cap": 1.1, "closure": "constant"}
    found = indexed_annuity_value(rate, interest=0.03, index="life_expectancy", **terms)
    later = rate[..., 2:]
    index = np.clip(later.values[:, 0, np.minimum(np.arange(200), 34)] / 0.12, 0.8, 1.1)
    np.testing.assert_allclose(found[:, 2], (index * survival(later)) @ V ** np.arange(1, 201), rtol=1e-8)


def test_starting_age_moves_until_life_expectancy_meets_the_reference():
    # Gompertz mortality times exp(-0.1·d) is the same table d years younger.
    ages, shifts = np.arange(65, 125), xr.DataArray([-2, 0, 1.5, 3, 9], dims="draw")
    reference = xr.DataArray(np.exp(-10.5 + 0.1 * ages), {"age": ages})
    rate = (reference * np.exp(-0.1 * shifts)).expand_dims(year=np.arange(2020, 2081))
    found = indexed_start_annuity(rate, interest=0.03, starting_age=80, reference=reference)
    np.testing.assert_allclose(found.starting_age[:, 1], [80, 80, 81.5, 83, 85], atol=0.02)
    fixed = [annuity_value(rate, interest=0.03, deferred=d, timing="advance") for d in range(15, 21)]
    delays = found.starting_age[:, 1].values - 80
    expected = [np.interp(delay, range(6), [a[i, 1] for a in fixed]) for i, delay in enumerate(delays)]
    np.testing.assert_allclose(found.value[:, 1], expected)


def test_book_of_pure_endowments_is_a_mixture_of_binomials():
    forces, terms = np.array([0.02, 0.05]), {"interest": 0, "deferred": 9, "term": 1, "seed": 1}
    book = annuity_book(constant(forces), 50, **terms)
    counts = np.arange(51)
    pmf = stats.binom.pmf(counts[:, None], 50, np.exp(-10 * forces)).mean(axis=1)
    law = stats.rv_discrete(values=(counts, pmf))
    assert (book.mean(), book.var()) == pytest.approx((law.mean(), law.var()))
    np.testing.assert_array_equal(book.quantile([0.1, 0.9]), law.ppf([0.1, 0.9]))
    assert book.expected_shortfall(0.9) == pytest.approx(law.ppf(np.linspace(0.9, 1, 9999)[:-1]).mean(), 2e-3)


@pytest.mark.parametrize("lifetimes", ["dependent", "independent"])
@pytest.mark.parametrize("margins", ["stochastic", "deterministic"])
def test_book_against_lifetimes_drawn_one_by_one(lifetimes, margins):
    forces, n, books, rng = np.array([0.04, 0.08, 0.3]), 20, 60_000, np.random.default_rng(2)
    ages = rng.exponential(size=(books, n)) / rng.choice(
        forces, (books, 1 if lifetimes == "dependent" else n)
    )
    if margins == "deterministic":
        ages = -np.log(np.exp(-ages[..., None] * forces).mean(axis=-1)) / stats.gmean(forces)
    costs = ((1 - V ** np.floor(ages)) / 0.03).sum(axis=1)
    book = annuity_book(
        constant(forces), n, interest=0.03, lifetimes=lifetimes, margins=margins, simulations=20_000, seed=3
    )
    assert book.mean() == pytest.approx(costs.mean(), abs=4 * costs.std() / books**0.5)
    assert book.var() == pytest.approx(costs.var(), rel=0.025)
    assert stats.ks_2samp(book.values, costs).pvalue > 0.001
    assert book.expected_shortfall(0.95) == pytest.approx(np.sort(costs)[-books // 20 :].mean(), rel=0.01)


def test_cost_per_policy_tends_to_the_annuity_given_the_rates():
    rate = random_rates(200)
    values = annuity_value(rate, interest=0.03)[:, 0].values
    book = annuity_book(rate, 10**10, interest=0.03, simulations=1000, seed=1)
    assert book.systematic_var == pytest.approx(values.var() * 1e20)
    assert book.quantile(0.95) / 1e10 == pytest.approx(np.sort(values)[189], rel=1e-4)
    assert book.expected_shortfall(0.95) / 1e10 == pytest.approx(np.sort(values)[190:].mean(), rel=1e-4)


def test_changing_the_copula_keeps_the_mean_within_a_term():
    rate, terms = random_rates(50, sd=0.1), {"interest": 0.03, "term": 20}
    book = annuity_book(rate, 7, margins="deterministic", simulations=1, **terms)
    assert book.mean() == pytest.approx(
        7 * float(annuity_value(np.exp(np.log(rate).mean("draw")), **terms)[0])
    )


def test_book_refusals():
    with pytest.raises(InputError, match=r"sel\(sex"):
        annuity_book(constant(0.1).expand_dims(sex=["female", "male"]), 5, interest=0)
    with pytest.raises(InputError, match="between 0 and 1"):
        annuity_book(constant(0.1), 5, interest=0, simulations=10).quantile(99.5)


def test_model_average_is_the_mixture():
    grid = {size: stats.norm.ppf((np.arange(size) + 0.5) / size) for size in (4000, 9000)}
    prices = {"a": xr.DataArray(10 + grid[4000], dims="draw"), "b": 12 + 0.5 * grid[9000]}
    average = average_over_models(prices, criterion={"b": 50_000 + 2 * np.log(3), "a": 50_000})
    assert average.models.weight.tolist() == pytest.approx([0.75, 0.25])
    assert (average.mean(), average.between_var) == pytest.approx((10.5, 0.75))
    assert (average.within_var, average.var()) == pytest.approx((0.8125, 1.5625), rel=1e-3)
    exact = brentq(lambda x: np.dot([0.75, 0.25], stats.norm.cdf(x, [10, 12], [1, 0.5])) - 0.9, 5, 20)
    assert average.quantile(0.9) == pytest.approx(exact, abs=2e-3)
    assert average_over_models(prices, weights=pd.Series({"b": 1, "a": 3})).mean() == pytest.approx(10.5)


@pytest.mark.parametrize(
    ("price", "options", "message"),
    [
        (1.0, {}, "either"),
        (1.0, {"weights": {"b": 1}}, "weights for"),
        (1.0, {"weights": {"a": -1}}, "negative"),
        (np.nan, {"weights": {"a": 1}}, "missing"),
        (xr.DataArray([1, 2], dims="year"), {"weights": {"a": 1}}, "varies by year"),
    ],
)
def test_model_average_refusals(price, options, message):
    with pytest.raises(InputError, match=message):
        average_over_models({"a": price}, **options)
