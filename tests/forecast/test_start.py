"""Every forecast checks its start, and stays quiet on data from the true model."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.forecast.odd_years import odd_runs

GRID = {"ages": range(50, 90), "years": range(1990, 2022)}


@pytest.fixture(scope="module")
def nation():
    return mz.simulate(population=2e7, dispersion=0.0005, seed=1, **GRID)[["deaths", "exposure"]]


def scaled(data, factors):
    return data.assign(deaths=data.deaths * pd.Series(factors).reindex(data.year, fill_value=1).values)


def quick(data, model=None, **options):
    return mz.fit(model or mz.LeeCarter(), data, **{"method": "mle", "seed": 1, "progress": False} | options)


def said(work, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(*arguments, **options)
    return [str(own.message) for own in caught if issubclass(own.category, mz.MortzooWarning)]


def runs(data):
    return [
        (run.years, run.excess > 0)
        for run in odd_runs(data.year.values, data.deaths.values, data.exposure.values)
    ]


@pytest.mark.parametrize(
    ("factors", "expected"),
    [
        ({2021: 1.15}, [([2021], True)]),
        ({2020: 1.18, 2021: 1.15}, [([2020, 2021], True)]),
        ({2020: 1.2}, [([2020], True)]),  # and the recovery is no shortfall
        ({2021: 0.8}, [([2021], False)]),
        ({2020: 0.85, 2021: 0.7}, [([2020, 2021], False)]),
        ({2021: 0.0}, [([2021], False)]),
        ({2019: 1.25, 2021: 0.6}, [([2019], True), ([2021], False)]),
        ({2016: 1.3}, []),
        ({1995: 2, 2021: 1.15}, [([2021], True)]),
    ],
)
def test_odd_last_years_are_named(nation, factors, expected):
    assert runs(scaled(nation, factors)) == expected


@pytest.mark.parametrize(("population", "years"), [(300, 30), (1e5, 6), (1e5, 40), (1e8, 12), (1e8, 50)])
def test_ordinary_years_are_hardly_ever_odd(population, years):
    grid = {"population": population, "ages": range(60, 90), "years": range(2000, 2000 + years)}
    assert sum(bool(runs(mz.simulate(seed=seed, **grid))) for seed in range(200)) <= 2


@pytest.mark.parametrize(("population", "dispersion"), [(2e4, 0), (5e6, 0.002), (2e8, 0), (2e8, 0.01)])
def test_the_true_model_is_not_warned_of(population, dispersion):
    for seed in range(3):
        fit = quick(mz.simulate(population=population, dispersion=dispersion, seed=seed, **GRID))
        assert said(mz.forecast, fit, 2, paths=50) == []


def test_a_shock_is_named_with_its_remedies_wherever_it_is_forecast(nation):
    hit = scaled(nation, {2020: 1.18, 2021: 1.15})
    fit = quick(hit)
    [message] = said(mz.forecast, fit, 2)
    assert all(
        word in message for word in ("2020, 2021", "shock", "leave_out=[2020, 2021]", 'dynamics="shocks"')
    )
    book = pd.DataFrame({"age": [70], "amount": [1000.0], "product": ["annuity"]})
    assert (
        said(mz.variance_split, fit, 2) == said(mz.life_expectancy_quantiles, fit, 65, horizon=2) == [message]
    )
    assert said(mz.best_estimate, fit, book, interest=0.02, draws=600).count(message) == 1
    early = np.round(nation.sel(year=slice(2012, 2016)) / 500)
    portfolio = quick(early, mz.PoissonGamma(nu=50), reference=fit, method="exact")
    assert "of the reference in 2020, 2021" in said(mz.forecast, portfolio, 2)[0]


@pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")
def test_the_remedies_end_the_warning(nation):
    hit, short = scaled(nation, {2021: 1.2}), {"method": "nuts", "draws": 100, "chains": 1}
    assert said(mz.forecast, quick(hit, mz.LeeCarter(leave_out=[2021]), **short), 2) == []
    passing = quick(hit, mz.LeeCarter(dynamics="shocks"), **short)
    assert said(mz.forecast, passing, 2) == []
    assert "2021" in said(mz.forecast, passing, 2, jump_off="observed")[0]


def test_a_start_away_from_the_data_is_measured(nation):
    """Ages 50-59 stop improving in 2010, which one index cannot follow."""
    stalled = np.exp(0.03 * (nation.year - 2010).clip(0) * (nation.age < 60))
    fit = quick(nation.assign(deaths=nation.deaths * stalled))
    [message] = said(mz.forecast, fit, 2)
    last = {"age": slice(50, 59), "year": slice(2019, None)}
    short = 1 - float((fit.rates * nation.exposure).sel(last).sum() / fit.data.deaths.sel(last).sum())
    assert f"starts {short:.0%} below the last observed rates at ages 50-59" in message
    assert "jump_off" in message
    assert "GaussianProcess" in message
    assert said(mz.forecast, fit, 2, jump_off="observed") == []


def test_a_forecast_that_leaps_from_its_own_fit_is_caught(nation):
    @dataclass(frozen=True, kw_only=True)
    class Leaping(mz.LeeCarter):
        def log_rate(self):
            return super().log_rate() + 0.3 * (np.array(pm.modelcontext(None).coords["year"]) > 2021)

    [message] = said(mz.forecast, quick(nation, Leaping(), method="laplace"), 2)
    assert "above the last observed rates" in message


def test_each_group_is_checked(nation):
    both = xr.concat([nation, scaled(nation, {2021: 0.7})], pd.Index(["female", "male"], name="sex"))
    messages = said(mz.forecast, quick(both, mz.LiLee()), 2)
    assert "below their earlier trend for male, which looks like incomplete reporting" in messages[0]


@pytest.mark.reproduce
def test_real_populations_are_warned_of(shared_data):
    from scripts.populations import hmd

    men = hmd("GBRTENW").sel(sex="male", age=slice(0, 94))
    assert "jump_off" in said(mz.forecast, quick(men.sel(year=slice(1950, 2019))), 2)[0]
    for country in ("BEL", "BGR", "GBRTENW", "LTU"):
        recent = hmd(country).sel(sex="male", age=slice(0, 94), year=slice(1990, 2020))
        assert runs(recent.transpose("age", "year")) == [([2020], True)], country
