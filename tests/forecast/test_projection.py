import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortzoo as mz


@pytest.mark.parametrize("horizon", [1, 25])
def test_each_draw_goes_on_as_its_own_random_walk(small_fit, horizon):
    posterior, rate = small_fit.posterior, mz.forecast(small_fit, horizon, seed=1).rate
    assert rate.dims == ("chain", "draw", "age", "year")
    assert rate.year.values.tolist() == list(range(2012, 2012 + horizon))
    kappa = (np.log(rate) - posterior.alpha) / posterior.beta
    assert (kappa.max("age") - kappa.min("age")).max() < 1e-6
    moved = kappa.isel(age=0, year=-1) - posterior.kappa.isel(year=-1) - horizon * posterior.drift
    assert stats.kstest((moved / posterior.sigma / np.sqrt(horizon)).values.ravel(), "norm").pvalue > 1e-3


def test_a_seed_fixes_the_paths_whatever_else_is_asked(small_fit):
    short = mz.forecast(small_fit, 3, seed=4).rate
    assert short.equals(mz.forecast(small_fit, 9, seed=4, exposure=10).rate.isel(year=slice(3)))
    assert not short.equals(mz.forecast(small_fit, 3, seed=5).rate)


def test_deaths_follow_the_likelihood(small, small_fit):
    by_age = small.exposure.sel(year=2011)
    future = mz.forecast(small_fit, 5, exposure=by_age, seed=1)
    mean = future.rate * future.exposure
    standardised = (future.deaths - mean) / np.sqrt(mean + small_fit.posterior.dispersion * mean**2)
    assert standardised.mean() == pytest.approx(0, abs=0.01)
    assert standardised.std() == pytest.approx(1, abs=0.01)
    for form in (by_age.values, by_age.to_series()[::-1], by_age.to_series().to_dict(), future.exposure):
        assert mz.forecast(small_fit, 5, exposure=form, seed=1).deaths.equals(future.deaths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 10**9}, "from 1 to 500"),
        ({"exposure": [1, 2]}, "2 values of age, not 10"),
        ({"exposure": -1}, "negative .* at age 80, year 2012"),
        ({"exposure": pd.Series({80: 1.0})}, "lacks age 81"),
    ],
)
def test_bad_arguments_are_named(small_fit, options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.forecast(small_fit, **options)
