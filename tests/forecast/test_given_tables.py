"""Tables are taken at their word: q comes back, q = 1 ends them, and crude rates are closed by their deaths."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

import mortzoo as mz

CLOSING = pd.DataFrame({"age": range(85, 101), "qx": [*np.arange(10, 40, 2) / 100, 1]})


def table_of(bounds, q):
    labels = [f"{low}-{high - 1}" if high > low + 1 else low for low, high in pairwise(bounds)]
    return mz.read(pd.DataFrame({"age": labels, "qx": q}))


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
@given(
    st.sampled_from([range(101), range(0, 101, 5), [0, 1, *range(5, 101, 5)], range(60, 101, 10)]),
    st.integers(0, 1000),
)
def test_q_comes_back(bounds, seed):
    q = np.sort(np.random.default_rng(seed).uniform(0, 0.95, len(bounds) - 1))
    q[0] = np.random.default_rng(seed).uniform(0, 0.3)
    rate = table_of(list(bounds), q)
    table = mz.life_table(rate).sel(age=rate.age)
    np.testing.assert_allclose(table.qx, q, rtol=1e-10)
    assert ((table.ax > 0) & (table.ax < table.age_width)).all()
    cohort = mz.life_table(rate.expand_dims(year=range(2000, 2101)), kind="cohort").isel(year=0)
    np.testing.assert_allclose(cohort.lx.sel(age=rate.age), table.lx, rtol=1e-9)


def test_an_abridged_table_and_its_infants():
    table = mz.life_table(table_of(range(70, 96, 5), [0.15, 0.25, 0.4, 0.6, 0.8]))
    assert (table.qx.sel(age=85), table.lx.sel(age=95)) == pytest.approx((0.6, 3060))
    infants = mz.life_table(table_of([0, 1, 2], [0.1, 0.001]), closure="constant")
    assert (infants.qx[0], infants.ax[0]) == pytest.approx((0.1, 0.3066), abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_closing_q_ends_the_table():
    read = mz.read(CLOSING)
    with np.errstate(divide="ignore"):
        by_hand = xr.DataArray(-np.log1p(-CLOSING.qx.values), {"age": CLOSING.age.values})
    for rate in (read, by_hand):
        assert mz.annuity_value(rate, 99, "period", interest=0.03) == pytest.approx(0.62 / 1.03)
        assert mz.insurance_value(rate, 100, "period", interest=0.03) == pytest.approx(1 / 1.03)
        table = mz.life_table(rate)
        assert (table.age[-1], table.qx[-1], table.ex[-1]) == (100, 1, 0.5)
        book = pd.DataFrame({"age": [99, 100], "amount": 1, "product": "annuity"})
        assert mz.best_estimate(rate, book, interest=0.03).tolist() == pytest.approx([0.62 / 1.03, 0])


def test_each_sex_closes_at_its_own_age_and_an_open_group_does_not_close():
    men = [*CLOSING.qx[:-2], 1, None]
    rate = mz.read(CLOSING.rename(columns={"qx": "female qx"}).assign(**{"male qx": men}))
    assert mz.annuity_value(rate, 98, "period", interest=0).values == pytest.approx(
        [0.64 + 0.64 * 0.62, 0.64]
    )
    assert mz.life_table(mz.read(CLOSING.assign(age=[*range(85, 100), "100+"]))).ex.sel(age=100) > 1.5


def test_a_first_group_of_five_years():
    """Of 100,000 born, 17,276 die before five, and the hazard that made these figures is known."""
    rate = xr.DataArray([172_762.4 / 4_268_134.91, 0.003, 0.0023], {"age": [0, 5, 10]})
    assert mz.life_table(rate, closure="constant").qx[0] == pytest.approx(0.1728, rel=0.005)
    alive = [mz.insurance_value(rate, 0, "period", interest=0, term=years) for years in (1, 5)]
    assert (alive[0] / alive[1], alive[1]) == pytest.approx((0.7, 0.1728), rel=0.03)
    with pytest.warns(mz.MortzooWarning, match="first group is 0-14"):
        mz.life_expectancy(rate.assign_coords(age=[0, 15, 30]), closure="constant")


def test_an_open_group_is_split_by_the_law_that_made_it():
    ages = np.arange(60, 121)
    single = xr.DataArray(expit(-11.5 + 0.11 * (ages + 0.5)), {"age": ages})
    top = 1 / mz.life_expectancy(single, 85).item()
    grouped = (
        single.where(single.age < 85, top)
        .sel(age=slice(85))
        .assign_coords(age_width=("age", [*[1] * 25, np.inf]))
    )
    for age in (85, 90, 95.5, 99):
        with pytest.warns(mz.MortzooWarning, match=r"open group 85\+"):
            found = mz.annuity_value(grouped, age, "period", interest=0.02)
        assert found == pytest.approx(mz.annuity_value(single, age, "period", interest=0.02).item(), rel=1e-3)
    assert mz.life_expectancy(grouped, 85) == pytest.approx(1 / top)


def poisson_rate_at_100(data):
    old = data.sel(age=slice(80, None))
    x, deaths, exposure = old.age.values - 89.5, old.deaths.values, old.exposure.values

    def loss(line):
        return exposure @ (rate := expit(line[0] + line[1] * x)) - deaths @ np.log(rate)

    return expit(minimize(loss, [-1, 0.1], method="Nelder-Mead", tol=1e-9).x @ [1, 10.5])


def assert_closed_by_deaths(data):
    expected = np.array([poisson_rate_at_100(data.sel(year=year)) for year in data.year])
    np.testing.assert_allclose(mz.life_table(data).mx.sel(age=100), expected, rtol=1e-5)
    assert "exposure" not in mz.life_table(data).coords
    future = (data.deaths / data.exposure).isel(year=[0]).assign_coords(year=[int(data.year[-1]) + 1])
    np.testing.assert_allclose(
        mz.life_table(mz.join_rates(data, future)).mx.sel(age=100)[:-1], expected, rtol=1e-5
    )
    # Without the deaths, the table's own survivors give nearly the same weights.
    np.testing.assert_allclose(
        mz.life_table(data.deaths / data.exposure).mx.sel(age=100), expected, rtol=0.15
    )


def test_crude_rates_are_closed_by_their_deaths():
    rate = expit(-11 + 0.11 * np.arange(70, 100))
    exposure = xr.DataArray(600 * np.exp(-rate.cumsum()), {"age": range(70, 100)}).expand_dims(
        year=range(6), axis=1
    )
    deaths = exposure.copy(data=np.random.default_rng(1).poisson(rate[:, None] * exposure))
    assert (deaths == 0).any()
    assert_closed_by_deaths(xr.Dataset({"deaths": deaths, "exposure": exposure}))


def test_luxembourg_is_closed_by_its_deaths(shared_data):
    data = mz.read(*(shared_data / f"raw/hmd/LUX.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")))
    assert_closed_by_deaths(data.sel(sex="male", age=slice(60, 99), year=slice(1990, 2014)))


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
@pytest.mark.parametrize("oldest", [90, 99])
def test_ages_without_deaths_in_a_thin_portfolio_do_not_spoil_its_closure(shared_data, oldest):
    lives, nation = (
        mz.read(shared_data / "tidy" / f"{name}_male_1947_2005.csv")
        .squeeze()
        .sel(age=slice(40, oldest), year=slice(2000))
        for name in ("cmi_assured", "ew")
    )
    lives = lives.sel(year=slice(1990, None))
    deaths = lives.deaths.copy(data=np.random.default_rng(0).binomial(lives.deaths.astype(int), 0.001))
    fit = mz.fit(mz.TwoStep(), lives.assign(deaths=deaths, exposure=lives.exposure / 1000), reference=nation)
    assert (fit.posterior.theta.sel(age=slice(80, None)) == 0).any()
    assert mz.life_expectancy(fit.rates, 65)[0, 0, -1] == pytest.approx(19, abs=1)


def test_a_placeholder_is_no_rate():
    rate = xr.DataArray(expit(-11 + 0.11 * np.arange(65, 91)), {"age": range(65, 91)})
    spoiled = rate.where(~rate.age.isin([84, 90]), 1e-300)
    assert 0 < mz.life_expectancy(spoiled, 65) - mz.life_expectancy(rate, 65) < 1
    with pytest.warns(mz.MortzooWarning, match="the last is zero"):
        assert np.isnan(mz.life_expectancy(spoiled, 65, closure="constant"))


@pytest.mark.reproduce
def test_dutch_annuities_inside_an_open_group(shared_data):
    data = mz.read(*(shared_data / f"raw/hmd/NLD.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")))
    data = mz.set_open_age(data.sel(sex="male", age=slice(60, None), year=slice(1990, 2019)), 85)
    book = pd.DataFrame({"age": [85, 90, 95, 99], "amount": 1, "product": "annuity"})
    with pytest.warns(mz.MortzooWarning, match=r"open group 85\+"):
        found = mz.best_estimate(mz.fit(mz.LeeCarter(), data, seed=1, progress=False), book, interest=0.02)
    np.testing.assert_allclose(found, [4.82, 3.10, 2.00, 1.40], rtol=0.25)


def test_an_improvement_scale_runs_both_ways_and_holds_its_last_year(tmp_path):
    rows = "".join(f"{age},2%,-1%,{age / 100}%\n" for age in range(85, 101))
    (tmp_path / "scale.csv").write_text(f"Improvement in death rates\nage,2020,2021,2022\n{rows}")
    rate = mz.apply_improvement_scale(CLOSING, tmp_path / "scale.csv", 2020, range(2019, 2025))
    expected = 0.2 * np.array([1 / 0.98, 1, 1.01, *1.01 * 0.991 ** np.arange(1, 4)])
    np.testing.assert_allclose(mz.life_table(rate).qx.sel(age=90), expected)
    assert (mz.life_table(rate).qx.sel(age=100) == 1).all()
    flat = mz.apply_improvement_scale(CLOSING, 0.01, 2020)
    assert mz.life_table(flat).qx.sel(age=90, year=2030) == pytest.approx(0.2 * 0.99**10)
    for scale, years, problem in [(1.5, None, "as 0.015"), (tmp_path / "scale.csv", [2018], "lacks 2019")]:
        with pytest.raises(mz.InputError, match=problem):
            mz.apply_improvement_scale(CLOSING, scale, 2020, years)


def test_pri_2012_with_mp_2020_against_the_files_own_numbers(shared_data):
    from defusedxml import ElementTree

    base, scale = (shared_data / f"raw/xtbml-more/t{number}.xml" for number in (3534, 3610))
    q = {int(y.get("t")): float(y.text) for y in ElementTree.parse(base).iter("Y")}
    axes = ElementTree.parse(scale).findall("Table/Values/Axis")
    f = {(int(axis.get("t")), int(y.get("t"))): float(y.text) for axis in axes for y in axis.iter("Y")}
    dying = [
        q[65 + k] * np.prod([1 - f[65 + k, min(t, 2036)] for t in range(2013, 2026 + k)]) for k in range(55)
    ]
    expected = np.cumprod(1 - np.array(dying)) @ 1.04 ** -np.arange(1.0, 56)
    rate = mz.apply_improvement_scale(base, scale, 2012)
    assert mz.annuity_value(rate, 65, interest=0.04).sel(year=2025) == pytest.approx(expected, rel=1e-10)
    book = pd.DataFrame({"age": [65], "amount": 1, "product": "annuity"})
    assert mz.best_estimate(rate, book, interest=0.04, year=2025)[0] == pytest.approx(expected, rel=1e-9)
    with pytest.raises(mz.InputError, match="apply_improvement_scale"):
        mz.read(scale)
    with pytest.raises(mz.InputError, match="not of yearly improvements"):
        mz.apply_improvement_scale(base, base, 2012)
