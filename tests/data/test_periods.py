"""Data by periods of several years fit, and forecast by single years."""

import io

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.testing import assert_identical

import mortzoo as mz
from mortzoo.data.export import csv_text, tidy_frame

pytestmark = pytest.mark.filterwarnings("ignore:The data are by periods")

AGES, YEARS = np.arange(60, 90, 5), np.arange(1960, 2020)


def true_rate(years):
    return np.exp(
        -4.5 + 0.09 * (AGES[:, None] - 60) - (0.025 - 0.0004 * (AGES[:, None] - 60)) * (years - 1990)
    )


def pooled(yearly, width=5):
    periods = yearly.coarsen(year=width, coord_func={"year": "min"}).sum()
    return periods.assign_coords(year_width=("year", np.full(periods.year.size, float(width))))


@pytest.fixture(scope="module")
def yearly():
    deaths, dims = np.random.default_rng(1).poisson(1e5 * true_rate(YEARS)) * 1.0, ("age", "year")
    return xr.Dataset(
        {"deaths": (dims, deaths), "exposure": (dims, np.full(deaths.shape, 1e5))},
        {"age": AGES, "year": YEARS, "age_width": ("age", [5.0] * 6)},
    )


def test_periods_read_back(yearly):
    periods = pooled(yearly).drop_attrs()
    assert_identical(mz.read(io.StringIO(csv_text(tidy_frame(periods)))), periods)
    starts = io.StringIO(csv_text(tidy_frame(periods.drop_vars("year_width"))))
    assert_identical(mz.read(starts, units={"year": 5}), periods)


@pytest.mark.parametrize("method", ["nuts", "mle"])
def test_the_forecast_follows_the_yearly_truth(method, yearly, tmp_path):
    with pytest.warns(mz.MortzooWarning, match="periods of up to 5 years"):
        fit = mz.fit(
            mz.LeeCarter(likelihood="poisson"), pooled(yearly), method=method, seed=1, progress=False
        )
    fit.save(tmp_path / "fit.nc")
    for jump_off in ("fitted", "observed"):
        rate = mz.forecast(mz.load(tmp_path / "fit.nc"), 20, jump_off=jump_off).rate
        assert list(rate.year) == list(range(2020, 2040))
        # A period placed at its first year would be 5% off at age 60.
        assert_allclose(rate.median(("chain", "draw")), true_rate(rate.year.values), rtol=0.025)


def test_a_portfolio_s_two_step_forecast_is_as_wide_as_from_single_years():
    widths = []
    for seed in range(6):
        nation = mz.simulate(ages=range(60, 70), years=YEARS, dispersion=0, seed=seed)[["deaths", "exposure"]]
        for own in (nation, pooled(nation)):
            fit = mz.fit(
                mz.TwoStep(), own.sel(year=slice(2000, None)) / 100, reference=own, seed=1, progress=False
            )
            widths.append(np.log(mz.forecast(fit, 10).rate.isel(age=5, year=-1)).std().item())
    # Averaging a walk over five years leaves √(17/25) = 0.82 of its steps' size.
    assert 0.65 < np.mean(widths[1::2]) / np.mean(widths[::2]) < 1


def test_each_year_takes_its_period_s_rates(yearly):
    periods = pooled(yearly)
    table = mz.life_table(periods)
    assert_allclose(table.sel(year=1993).to_dataarray(), table.sel(year=1990).to_dataarray())
    fit = mz.fit(
        mz.PoissonGamma(), yearly.sel(year=slice(2011, None)), reference=periods, seed=1, progress=False
    )
    assert_allclose(
        fit.rates.mean(("chain", "draw", "year")), true_rate(np.arange(2011, 2020)).mean(axis=1), rtol=0.03
    )


def test_leaving_out_a_year_leaves_out_its_period(yearly):
    kept = mz.LeeCarter(leave_out=[2015]).prepare_data(pooled(yearly))
    assert kept.deaths.sum() == yearly.deaths.sel(year=slice(2014)).sum()


def test_li_lee_s_own_indices_are_pinned_in_the_years_that_have_data(yearly):
    graph = mz.LiLee().build(pooled(yearly).expand_dims(sex=["female", "male"]))
    own = pm.draw(graph["own_kappa"], random_seed=1, mode="FAST_COMPILE")[:, 2::5]
    assert_allclose([*own.mean(axis=1), np.polyfit(range(12), own.T, 1)[0].sum()], 0, atol=1e-9)


def test_what_periods_cannot_show_is_refused(yearly):
    for model in (mz.LeeCarter(dynamics="shocks"), mz.LeeCarter(constraint="jump_off")):
        with pytest.raises(mz.InputError, match="periods"):
            model.build(pooled(yearly))
    with pytest.raises(mz.InputError, match="same periods"):
        mz.fit(mz.TwoStep(), pooled(yearly) / 100, reference=yearly)


@pytest.mark.reproduce
@pytest.mark.parametrize("model", [mz.CBD(), mz.APC(), mz.RenshawHaberman(), mz.GaussianProcess()], ids=repr)
def test_other_models_agree_with_their_fits_to_single_years(model):
    data = mz.group_ages(mz.simulate(ages=range(60, 90), years=YEARS, seed=1), 5)
    one, other = (
        np.log(mz.forecast(mz.fit(model, own, seed=1, progress=False), 10).rate.isel(year=-1))
        for own in (data, pooled(data))
    )
    draws = ("chain", "draw")
    assert (abs(one.mean(draws) - other.mean(draws)) < one.std(draws)).all()
