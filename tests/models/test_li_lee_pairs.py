"""Li-Lee on data that vary by both population and sex."""

import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.ppc.backtest.plan import plan

LABELS = {"population": ["BE", "AT", "NL"], "sex": ["female", "male"]}
NAMES = [f"{population} {sex}" for population in LABELS["population"] for sex in LABELS["sex"]]
PARTS = [mz.simulate(ages=range(70, 76), years=range(2008, 2020), seed=seed) for seed in range(6)]
PARTS = [part.assign(exposure=part.exposure * (1 + number / 4)) for number, part in enumerate(PARTS)]
FLAT = xr.concat(PARTS, "population").assign_coords(population=NAMES)
PAIRS = xr.concat([xr.concat(PARTS[i : i + 2], "sex") for i in (0, 2, 4)], "population").assign_coords(LABELS)
PAIRS = PAIRS.transpose("age", "year", "sex", "population")


@pytest.fixture(scope="module")
def fits():
    return [mz.fit(mz.LiLee(), data, method="mle", seed=1, progress=False) for data in (PAIRS, FLAT)]


def test_pairs_give_what_the_same_groups_give_on_one_axis(fits):
    pairs, flat = fits
    assert pairs.posterior.group.values.tolist() == NAMES
    assert pairs.loglik == pytest.approx(flat.loglik, abs=1e-3)
    future, flat_future = (mz.forecast(fit, 5, paths=8).rate for fit in fits)
    for name in NAMES:
        place = dict(zip(LABELS, name.split(), strict=True))
        np.testing.assert_allclose(pairs.rates.sel(place), flat.rates.sel(population=name), rtol=1e-3)
        np.testing.assert_allclose(future.sel(place), flat_future.sel(population=name), rtol=1e-3)


def test_pairs_are_saved_and_drawn(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    fit = mz.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(fit.rates, fits[0].rates)
    future = mz.forecast(fit, 5, paths=8, jump_off="observed", exposure=1000)
    assert {"population", "sex"} <= set(mz.life_expectancy(future.rate, 70, closure="constant").dims)
    assert mz.plot_forecast(fit, future.sel(population="AT", sex="male")).axes
    assert "own_rho[AT male]" in fit.summary().index


@pytest.mark.parametrize(("over", "fits_an_origin"), [(None, 2), ("sex", 3), ("both", 1)])
def test_a_backtest_joins_both_axes_only_when_told(over, fits_an_origin):
    assert len(plan([mz.LiLee(over=over)], PAIRS, None, 1, 2, {})) == fits_an_origin


@pytest.mark.parametrize(
    ("over", "data", "message"),
    [
        (None, PAIRS.assign_coords(sex=["male", "total"]), "each death twice"),
        (None, PAIRS.where((PAIRS.population != "AT") | (PAIRS.sex != "male")), "no data for AT male"),
        ("both", PAIRS.sel(sex="male"), "values of population and of sex"),
        ("population", PAIRS, "2 values of sex"),
    ],
)
def test_refusals(over, data, message):
    with pytest.raises(mz.InputError, match=message):
        mz.LiLee(over=over).build(data)
