import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.models.portfolio.reference import reference_rates
from mortzoo.risk.experience.credibility import credibility
from tests.books import POPULATION, QUIET, TABLE, book, fit, totals

MODEL = mz.PoissonGamma(nu=10)


@pytest.fixture(scope="module")
def population_fit():
    data = mz.simulate(ages=range(60, 68), years=range(2000, 2013), dispersion=0.01)
    with pytest.warns(mz.ConvergenceWarning):
        return mz.fit(mz.LeeCarter(likelihood="negbin_by_age"), data, chains=1, draws=100, tune=100, **QUIET)


def benchmark(result, horizon):
    return mz.forecast(result, horizon).rate / result.posterior.theta


def test_every_kind_of_table_gives_the_rates_in_the_portfolios_cells():
    data = book().assign_coords(sex="male")
    own = TABLE.sel(age=data.age, year=data.year)
    sexes = xr.concat([TABLE / 2, TABLE], xr.DataArray(["female", "male"], dims="sex"))
    draws = xr.concat([0.5 * TABLE, 1.5 * TABLE], "draw")
    for reference in (TABLE, TABLE.T[::-1, ::-1], POPULATION[["rate"]], sexes, draws):
        np.testing.assert_allclose(reference_rates(reference, data), own)
    crude = (POPULATION.deaths / POPULATION.exposure).sel(age=data.age, year=data.year)
    np.testing.assert_allclose(reference_rates(POPULATION, data), crude)
    np.testing.assert_allclose(reference_rates(TABLE.sel(year=2005), data), own[:, [0] * 6])


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (None, "needs a reference"),
        (TABLE.values, "not ndarray"),
        (TABLE.sel(age=slice(0, 65)), "no rate at age 66, year 2005 and in 11 more"),
        (TABLE.sel(year=slice(2006, None)), "no rate at age 60, year 2005"),
        (TABLE.where((TABLE.age != 61) | (TABLE.year != 2007), 0), "zero at age 61, year 2007"),
        (-TABLE, "negative or infinite at age 60"),
        (TABLE.expand_dims(sex=["female", "male"]), "2 values of sex"),
        (TABLE.assign_coords(age_width=5 * TABLE.age_width), "age 60 is 1 years wide in the portfolio and 5"),
        (TABLE[[10, 10, 11]], "age 60 twice"),
    ],
)
def test_a_bad_reference_is_refused_by_name(reference, message):
    with pytest.raises(mz.InputError, match=message):
        fit(MODEL, reference=reference)


def test_a_forecast_uses_a_tables_later_years_and_then_holds_its_last():
    result = fit(MODEL)
    with pytest.warns(mz.MortzooWarning, match="ends in 2015"):
        used = benchmark(result, 7)
    wanted = TABLE.sel(age=used.age, year=[2011, 2012, 2013, 2014, 2015, 2015, 2015])
    np.testing.assert_allclose(used, np.broadcast_to(wanted, used.shape))


def test_a_fit_gives_its_mean_then_its_fitted_draws_then_its_projection(population_fit, tmp_path):
    result, rates = fit(MODEL, reference=population_fit), population_fit.rates
    plugged = fit(MODEL, reference=rates.mean(("chain", "draw")))
    xr.testing.assert_allclose(result.moments, plugged.moments)
    used = benchmark(result, 12).sel(age=65)
    quartiles = [0.25, 0.5, 0.75]
    assert used.sel(year=2012).std() == pytest.approx(rates.sel(age=65, year=2012).std().item())
    many = xr.concat([mz.forecast(population_fit, 10, seed=seed).rate for seed in range(8)], "chain")
    wanted = many.sel(age=65, year=2022).quantile(quartiles)
    np.testing.assert_allclose(used.sel(year=2022).quantile(quartiles), wanted, rtol=0.03)
    result.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(benchmark(mz.load(tmp_path / "fit.nc"), 12).sel(age=65), used)


def test_nu_can_come_from_a_fits_dispersions(population_fit):
    result = fit(mz.PoissonGamma(nu="dispersion"), reference=population_fit)
    nu = 1 / population_fit.posterior.dispersion.mean(("chain", "draw"))
    expected = (book().exposure * population_fit.rates.mean(("chain", "draw"))).sum("year")
    np.testing.assert_allclose(result.moments.theta_mean, (nu + totals(book())[0]) / (nu + expected))
    np.testing.assert_allclose(credibility(result).weight, expected / (nu + expected))
    np.testing.assert_allclose(result.graph["nu"].eval(mode="FAST_COMPILE"), nu)
    with pytest.raises(mz.InputError, match="one dispersion"):
        fit(mz.PoissonGamma(nu="dispersion", by_age=False), reference=population_fit)
    with pytest.raises(mz.InputError, match="negbin"):
        fit(mz.PoissonGamma(nu="dispersion"))
