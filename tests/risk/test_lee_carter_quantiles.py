from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.forecast.life_table import life_expectancy
from mortzoo.risk.annuities.book import annuity_book
from mortzoo.risk.annuities.lee_carter_quantiles import comonotonic_annuity, life_expectancy_quantiles
from mortzoo.risk.annuities.values import annuity_value

LEVELS = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]


def simulated(width, last_width):
    rng = np.random.default_rng(1)
    age, year = np.arange(60, 95, width), np.arange(2000, 2020)
    log_rate = -10.5 + 0.1 * age[:, None] + np.outer(2 - age / 60, rng.normal(-0.02, 0.03, 20).cumsum())
    deaths = xr.DataArray(rng.poisson(1e5 * np.exp(log_rate)).astype(float), {"age": age, "year": year})
    data = xr.Dataset({"deaths": deaths, "exposure": xr.full_like(deaths, 1e5)})
    return data.assign_coords(age_width=("age", [*[float(width)] * (len(age) - 1), last_width]))


@pytest.fixture(scope="module")
def abridged():
    return mz.fit(mz.LeeCarter(likelihood="poisson"), simulated(5, np.inf), seed=1)


@pytest.mark.parametrize("terms", [{}, {"age": 67, "deferred": 5, "term": 10, "timing": "advance"}])
def test_annuity_quantiles_match_a_forecast(abridged, terms):
    rate = mz.forecast(abridged, horizon=30, seed=1).rate
    values = annuity_value(rate, interest=0.03, **terms).sel(year=2023)
    found = comonotonic_annuity(abridged, interest=0.03, year=2023, **terms)
    np.testing.assert_allclose(found.quantile(LEVELS[1:-1]), values.quantile(LEVELS[1:-1]), rtol=0.005)
    assert found.var() == pytest.approx(float(values.var()), rel=0.1)
    fixed = comonotonic_annuity(abridged, interest=0.03, year=2023, parameter_uncertainty=False, **terms)
    assert fixed.var() < 0.9 * found.var()


@pytest.mark.reproduce
@pytest.mark.parametrize("terms", [{}, {"age": 67, "deferred": 5, "timing": "advance"}])
def test_indexed_quantiles_match_a_forecast(abridged, terms):
    rate = mz.forecast(abridged, horizon=30, seed=1).rate
    today, terms = (
        abridged.rates.sel(year=2019, drop=True).mean(("chain", "draw")),
        terms | {"interest": 0.03},
    )
    for reference in (None, today, 1.1 * rate.mean(("chain", "draw"))):
        contract = terms | {"floor": 0.95, "cap": 1.05, "reference": reference}
        values = mz.indexed_annuity_value(rate, **contract).sel(year=2023)
        found = comonotonic_annuity(abridged, year=2023, **contract)
        np.testing.assert_allclose(found.quantile(LEVELS[1:-1]), values.quantile(LEVELS[1:-1]), rtol=0.005)


@pytest.mark.parametrize("terms", [{}, {"age": 67, "deferred": 5, "term": 12, "timing": "advance"}])
def test_an_index_without_limits_costs_what_the_reference_does(abridged, terms):
    today, terms = abridged.rates.isel(chain=0, draw=0, year=-1, drop=True), terms | {"interest": 0.03}
    fixed = comonotonic_annuity(abridged, reference=today, **terms)
    price = annuity_value(today.expand_dims(year=np.arange(2020, 2050)), **terms).sel(year=2020)
    assert fixed.quantile(0.99) == pytest.approx(float(price))


def test_a_contract_needs_limits_in_order_and_one_whole_table(abridged):
    table = abridged.rates.mean(("chain", "draw"))
    for terms, message in [
        ({"floor": 1.2, "cap": 0.8}, "floor <= cap"),
        ({"cap": "1.2"}, "floor <= cap"),
        ({"reference": abridged.rates}, "one table of rates"),
        ({"reference": table}, "lacks year 2020"),
        ({"reference": table.isel(year=-1).where(table.age != 70)}, "lacks a rate"),
    ]:
        with pytest.raises(mz.InputError, match=message):
            comonotonic_annuity(abridged, interest=0.03, **terms)


def test_life_expectancy_quantiles_match_a_forecast(abridged):
    drawn = life_expectancy(mz.forecast(abridged, horizon=20, seed=1).rate, 65)
    found = life_expectancy_quantiles(abridged, horizon=20, p=[0.1, 0.5, 0.9])
    assert found.dims == ("quantile", "year")
    share = (drawn <= found).mean(("chain", "draw"))
    assert share.sizes["year"] == 20
    assert abs(share - found["quantile"]).max() < 0.03


def test_refusals(abridged):
    with pytest.raises(mz.InputError, match="at least 2020"):
        comonotonic_annuity(abridged, interest=0.03, year=2019)
    with pytest.raises(mz.InputError, match="need a Lee-Carter fit"):
        comonotonic_annuity(abridged.rates, interest=0.03)

    class Bent(mz.LeeCarter):
        def log_rate(self):
            return 1.01 * super().log_rate()

    with pytest.raises(mz.InputError, match="Gaussian random walk"):
        comonotonic_annuity(replace(abridged, model=Bent(likelihood="poisson")), interest=0.03)


@pytest.mark.reproduce
def test_belgian_men(shared_data):
    folder = shared_data / "raw" / "hmd"
    data = mz.read(folder / "BEL.Deaths_1x1.txt", exposures=folder / "BEL.Exposures_1x1.txt")
    fit = mz.fit(mz.LeeCarter(), data.sel(sex="male", age=slice(60, 99), year=slice(1974, 2005)), seed=1)
    rate = xr.concat([mz.forecast(fit, horizon=35, seed=seed).rate for seed in range(5)], "sample")
    simulated_quantiles = annuity_value(rate, interest=0.03).quantile(LEVELS).values
    lower, upper = (comonotonic_annuity(fit, interest=0.03, bound=bound) for bound in ("lower", "upper"))
    print("\nMonte Carlo", simulated_quantiles.round(3))
    for name, law in [("lower", lower), ("upper", upper)]:
        print(name, law.quantile(LEVELS).round(3), abs(law.quantile(LEVELS) / simulated_quantiles - 1).max())
    np.testing.assert_allclose(lower.quantile(LEVELS), simulated_quantiles, rtol=0.005)
    assert upper.expected_shortfall(0.99) > lower.expected_shortfall(0.99)
    contract = {"interest": 0.03, "floor": 0.95, "cap": 1.05}
    indexed = mz.indexed_annuity_value(rate, **contract).quantile(LEVELS).values
    print("Indexed, Monte Carlo", indexed.round(3))
    for bound, tolerance in (("lower", 0.005), ("upper", 0.015)):
        found = comonotonic_annuity(fit, bound=bound, **contract).quantile(LEVELS)
        print(bound, found.round(3), abs(found / indexed - 1).max())
        np.testing.assert_allclose(found, indexed, rtol=tolerance)
    for margins in ("stochastic", "deterministic"):
        dependent, independent = (
            annuity_book(rate, 1000, interest=0.03, lifetimes=lifetimes, margins=margins, seed=1)
            for lifetimes in ("dependent", "independent")
        )
        print(
            margins, "TVaR 99.5%", dependent.expected_shortfall(0.995), independent.expected_shortfall(0.995)
        )
        assert dependent.mean() == pytest.approx(independent.mean())
        assert (dependent.expected_shortfall(LEVELS) >= independent.expected_shortfall(LEVELS)).all()
