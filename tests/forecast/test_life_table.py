import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import exp1

from mortzoo import InputError, MortzooWarning
from mortzoo.forecast import tables
from mortzoo.forecast.life_table import life_expectancy, life_table

LEVEL, SLOPE = 3e-5, 0.1
ABRIDGED = np.array([0, 1, *range(5, 115, 5)])


def on_ages(values, ages, widths=None):
    coords = {"age": ages} if widths is None else {"age": ages, "age_width": ("age", widths)}
    return xr.DataArray(np.broadcast_to(values, len(ages)).copy(), coords, "age")


def gompertz_expectancy(age, level=LEVEL, slope=SLOPE):
    scaled = level / slope * np.exp(slope * age)
    return np.exp(scaled) * exp1(scaled) / slope


def gompertz_survival(age):
    return np.exp(-LEVEL / SLOPE * np.expm1(SLOPE * age))


def central_rates(survival, ages, widths):
    pairs = zip(ages, np.minimum(ages + widths, 200), strict=True)
    rates = [(survival(low) - survival(high)) / quad(survival, low, high)[0] for low, high in pairs]
    return on_ages(rates, ages, widths)


def improving(ages, years, pace=0.02):
    age, year = (xr.DataArray(v, {name: v}) for name, v in [("age", ages), ("year", years)])
    return LEVEL * np.exp(SLOPE * (age + 0.5) - pace * (year + 0.5 - years[0]))


@given(
    force=st.floats(1e-3, 3),
    ages=st.sampled_from([np.arange(90), np.arange(100), np.arange(131), ABRIDGED]),
    age=st.sampled_from([0, 1, 65, 67]),
    kind=st.sampled_from(["period", "cohort"]),
    closure=st.sampled_from(["kannisto", "constant"]),
)
def test_constant_force_gives_its_reciprocal(force, ages, age, kind, closure):
    rate = on_ages(force, ages).expand_dims(year=np.arange(2000, 2135))
    np.testing.assert_allclose(life_expectancy(rate, age, kind, closure=closure), 1 / force, rtol=1e-11)


@pytest.mark.parametrize("age", [0, 40, 65, 85])
def test_gompertz_closed_form_by_single_years(age):
    # A force held constant through each year of age omits slope·m²/12 of that year's hazard, which
    # lengthens life, and places deaths slope/12 too early in the year, which shortens it.
    def omitted(x):
        return gompertz_survival(x) * gompertz_expectancy(x) * SLOPE * (LEVEL * np.exp(SLOPE * x)) ** 2 / 12

    known_error = quad(omitted, age, 120)[0] / gompertz_survival(age) - SLOPE / 12
    rate = central_rates(gompertz_survival, np.arange(111), np.append(np.ones(110), np.inf))
    assert abs(known_error) < 0.005
    assert life_expectancy(rate, age) == pytest.approx(gompertz_expectancy(age) + known_error, abs=5e-4)


@pytest.mark.parametrize("age", [0, 40, 65, 67, 85])
def test_gompertz_closed_form_by_abridged_ages(age):
    rate = central_rates(gompertz_survival, ABRIDGED, np.append(np.diff(ABRIDGED), np.inf))
    assert life_expectancy(rate, age) == pytest.approx(gompertz_expectancy(age), abs=0.012)


@pytest.mark.parametrize("ages", [np.arange(50, 126), np.arange(50, 126, 5)])
def test_cohort_under_steady_improvement_is_gompertz_with_a_gentler_slope(ages):
    width = ages[1] - ages[0]
    rate = improving(np.arange(50, ages[-1] + width), np.arange(2000, 2070))
    if width > 1:
        table = life_table(rate).sel(age=rate.age).coarsen(age=width, coord_func="min").sum()
        rate = (table.dx / table.Lx).drop_vars("age_width")
    found = life_expectancy(rate, 65, "cohort")
    assert found.year.values.tolist() == list(range(2000, 2070 - (ages[-1] + width - 66)))
    level = LEVEL * np.exp(0.02 * (65 - (found.year - 2000)))
    np.testing.assert_allclose(found, gompertz_expectancy(65, level, SLOPE - 0.02), atol=0.015)


@pytest.mark.parametrize("last", [79, 89, 99])
def test_closure_recovers_kannisto_law(last):
    def survival(age):
        return (1 + 2e-5 * np.exp(0.11 * age)) ** (-1 / 0.11)

    rate = central_rates(survival, np.arange(55, last + 1), np.ones(last - 54))
    found = life_expectancy(rate, 65)
    assert found == pytest.approx(quad(survival, 65, 200)[0] / survival(65), abs=0.005)
    assert f"Kannisto law from age {last + 1}" in found.attrs["closure"]
    assert life_expectancy(rate, 65, closure="constant") > found


def test_infants_who_die_do_so_early():
    table = life_table(on_ages([0.01, 0.02], [0, 1], [1, np.inf]))
    a0 = (0.14903 - 2.05527 * 0.01 + 0.14929 - 1.99545 * 0.01) / 2
    q0 = 0.01 / (1 + (1 - a0) * 0.01)
    np.testing.assert_allclose(table.ax, [a0, 50], atol=1e-4)
    np.testing.assert_allclose(table.qx, [q0, 1], rtol=1e-5)
    assert table.ex[0] == pytest.approx(1 - (1 - a0) * q0 + (1 - q0) * 50)


@pytest.mark.parametrize("ages", [np.arange(90), ABRIDGED[:-4]])
@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_columns_agree(ages, kind):
    rate = improving(ages, np.arange(2000, 2100)) * xr.DataArray([1, 1.3], {"sex": ["female", "male"]})
    table = life_table(rate, kind=kind)
    assert table.ex.dims == ("sex", "age", "year")
    assert np.isinf(table.age_width[-1])
    np.testing.assert_allclose(table.dx.sum("age"), 100_000)
    np.testing.assert_allclose(table.dx / table.Lx, table.mx)
    np.testing.assert_allclose(table.Lx[:, ::-1].cumsum("age")[:, ::-1], table.Tx)
    np.testing.assert_allclose(table.ex.sel(age=0), life_expectancy(rate, 0, kind))
    if kind == "period":
        np.testing.assert_allclose(table.ex.sel(age=65), life_expectancy(rate, 65))


def test_draws_are_independent_of_blocks_and_order(monkeypatch):
    noise = xr.DataArray(np.random.default_rng(0).lognormal(0, 0.2, (2, 5)), dims=("chain", "draw"))
    rate = improving(np.arange(60, 90), np.arange(2000, 2030)) * noise
    before = rate.copy()
    monkeypatch.setattr(tables, "BLOCK_CELLS", 3000)
    found = life_expectancy(rate.isel(age=slice(None, None, -1)), 65, "cohort")
    assert found.dims == ("chain", "draw", "year")
    np.testing.assert_allclose(found[1, 3], life_expectancy(rate.isel(chain=1, draw=3), 65, "cohort"))
    assert life_expectancy(rate.sel(year=2003), 65).year == 2003
    xr.testing.assert_identical(rate, before)


def test_missing_rates_spoil_only_their_own_table():
    rate = improving(np.arange(60, 90), np.arange(2000, 2003))
    rate.loc[70, 2001] = np.nan
    rate.loc[85, 2002] = 0
    with pytest.warns(MortzooWarning, match="1 of 3 life tables"):
        assert np.isnan(life_expectancy(rate, 65)).values.tolist() == [False, True, False]
    with pytest.warns(MortzooWarning, match="the last is zero"):
        assert np.isnan(life_expectancy(on_ages([0.1, 0], [60, 61], [1, np.inf]), 60))


def test_ages_that_nobody_reached_are_filled():
    ages = np.arange(60, 111)
    rate = on_ages(1 / (1 + np.exp(11 - 0.11 * ages)), ages, np.append(np.ones(50), np.inf))
    observed = rate.where(~rate.age.isin([104, 108, 109])).where(rate.age < 110, 0)
    np.testing.assert_allclose(life_table(observed, 100).mx, rate.sel(age=slice(100, None)))
    assert "from age 95" in life_expectancy(observed, 65).attrs["filled"]
    assert "filled" not in life_expectancy(rate, 65).attrs
    assert observed.isnull().sum() == 3


def test_rates_that_fall_with_age_are_not_continued_downwards():
    with pytest.warns(MortzooWarning, match="fall with age"):
        table = life_table(on_ages(np.linspace(0.3, 0.2, 10), np.arange(80, 90)))
    np.testing.assert_allclose(table.mx.sel(age=slice(90, None)), 0.25, atol=0.005)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.sel(age=slice(70)), {}, "stop at age 70"),
        (lambda r: r.sel(age=slice(97, None)), {"age": 97}, "too few"),
        (lambda r: r, {"kind": "cohort"}, "5 more years .horizon=35"),
        (lambda r: r.drop_sel(year=2010), {"kind": "cohort"}, "lack 2010"),
        (lambda r: r.sel(year=2010), {"kind": "cohort"}, "year dimension"),
        (lambda r: r, {"age": 0}, "cover ages 55-99"),
        (lambda r: r, {"age": 65.5}, "whole number"),
        (lambda r: r, {"kind": "cohorts"}, "Did you mean"),
        (lambda r: r.assign_coords(age_width=("age", np.ones(45))).drop_sel(age=70), {}, "every age"),
        (lambda r: r.drop_vars("age"), {}, "age coordinate"),
        (lambda r: r.to_dataset(name="rate"), {}, "not a Dataset"),
        (np.log, {}, "negative"),
    ],
)
def test_refusals(change, options, message):
    rate = improving(np.arange(55, 100), np.arange(2000, 2030))
    with pytest.raises(InputError, match=message):
        life_expectancy(change(rate), **{"age": 65, **options})
