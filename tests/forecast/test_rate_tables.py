import numpy as np
import pytest
import xarray as xr

from mortzoo import InputError, MortzooWarning
from mortzoo.forecast.life_table import life_expectancy
from mortzoo.forecast.rate_tables import apply_reduction_factors, join_rates, reduction_factors

AGE = xr.DataArray(np.arange(60, 90), {"age": np.arange(60, 90), "age_width": ("age", np.ones(30))}, "age")
BETA = 0.03 - (AGE - 60) / 2000
KAPPA = xr.DataArray(
    np.random.default_rng(0).normal(-1, 1, (2, 3, 40)).cumsum(axis=-1),
    {"chain": [0, 1], "draw": [0, 1, 2], "year": np.arange(2000, 2040)},
)
RATE = np.exp(-10 + 0.09 * AGE + BETA * KAPPA).transpose("chain", "draw", "age", "year")
PAST, FUTURE = RATE.sel(year=slice(2019)), RATE.sel(year=slice(2020, None))


def test_fitted_years_continue_draw_by_draw():
    joined = join_rates(PAST, FUTURE.to_dataset(name="rate"))
    xr.testing.assert_equal(joined, RATE)
    assert life_expectancy(joined, 65, "cohort").year.values.tolist() == list(range(2000, 2016))


def test_observed_years_are_shared_by_all_draws_and_cut_to_the_forecast_ages():
    observed = PAST.isel(chain=0, draw=1, drop=True)
    data = xr.Dataset({"deaths": observed * 500, "exposure": xr.full_like(observed, 500)})
    joined = join_rates(data.assign_coords(sex="male"), FUTURE.sel(age=slice(65, None)))
    assert joined.dims == RATE.dims
    np.testing.assert_allclose(joined[1, 2, :, :20], observed[5:])
    np.testing.assert_array_equal(joined[..., 20:], FUTURE[:, :, 5:])


@pytest.mark.parametrize(
    ("past", "message"),
    [
        (PAST.sel(year=slice(2015)), "must start in 2016"),
        (RATE, "must start in 2040"),
        (PAST.sel(age=slice(80)), "lacks age 81"),
        (PAST.isel(draw=[0, 1]), "its own forecast"),
        (PAST.expand_dims(sex=["male"]), "Select one sex"),
        (PAST.assign_coords(age_width=("age", [*np.ones(29), np.inf])), "widths"),
    ],
)
def test_pieces_that_do_not_meet_are_refused(past, message):
    with pytest.raises(InputError, match=message):
        join_rates(past, FUTURE)


def test_reduction_factors_of_lee_carter():
    expected = np.exp(BETA * (KAPPA.sel(year=slice(2019, None)) - KAPPA.sel(year=2019, drop=True)))
    xr.testing.assert_allclose(reduction_factors(RATE, 2019), expected.transpose(*RATE.dims))
    with pytest.raises(InputError, match="join_rates"):
        reduction_factors(FUTURE, 2019)


def test_base_table_keeps_its_own_ages():
    factors = reduction_factors(RATE, 2019)
    base = xr.DataArray(np.linspace(0.01, 0.5, 45), {"age": np.arange(55, 100)})
    with pytest.warns(MortzooWarning, match="15 ages"):
        rate = apply_reduction_factors(base, factors)
    assert rate.dims == RATE.dims
    for age, source in [(55, 60), (70, 70), (99, 89)]:
        np.testing.assert_allclose(rate.sel(age=age), factors.sel(age=source) * base.sel(age=age))
    with pytest.raises(InputError, match="table of 2010"):
        apply_reduction_factors(base.assign_coords(year=2010), factors)


def test_single_ages_take_the_factor_of_their_group():
    factors = reduction_factors(RATE[:, :, ::5].drop_vars("age_width"), 2019)
    rate = apply_reduction_factors(xr.ones_like(AGE), factors)
    np.testing.assert_allclose(rate.sel(age=74), factors.sel(age=70))
    assert (rate.age_width == 1).all()
