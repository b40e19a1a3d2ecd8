import numpy as np
import pytest
from scipy import signal, stats

import mortzoo as mz
from mortzoo.forecast.arima_choice import select_arima
from mortzoo.forecast.first_year import select_first_year


@pytest.fixture(scope="module")
def point(small):
    return mz.fit(mz.LeeCarter(), small, method="mle")


def test_a_point_estimate_gives_many_paths_of_its_random_walk(point):
    rate, found = mz.forecast(point, 9, seed=1).rate, point.posterior.isel(chain=0, draw=0, drop=True)
    assert dict(rate.sizes) == {"chain": 1, "draw": 1000, "age": 10, "year": 9}
    kappa = ((np.log(rate) - found.alpha) / found.beta).isel(chain=0, age=0, year=-1)
    law = stats.norm(found.kappa[-1] + 9 * found.drift, 3 * found.sigma)
    assert stats.kstest(kappa, law.cdf).pvalue > 1e-3
    assert mz.life_expectancy(rate, 80).std("draw").min() > 0
    assert mz.forecast(point, 2, paths=7, exposure=100).deaths.shape == (1, 7, 10, 2)


def test_paths_thin_a_posterior(small_fit):
    assert mz.forecast(small_fit, 2, paths=40).rate.shape == (4, 10, 10, 2)
    with pytest.raises(mz.InputError, match="multiple of the fit's 4 chains"):
        mz.forecast(small_fit, 2, paths=41)


def test_an_observed_jump_off_applies_the_same_changes_to_crude_rates(small, point, small_fit):
    crude = (small.deaths / small.exposure).sel(year=2011, drop=True)
    for fit in (point, small_fit):
        fitted, observed = (
            mz.forecast(fit, 3, jump_off=kind, seed=1).rate for kind in ("fitted", "observed")
        )
        np.testing.assert_allclose(observed / crude, fitted / fit.rates.sel(year=2011).values[..., None])
        assert observed.coords.equals(fitted.coords)


def test_an_age_without_deaths_jumps_off_from_its_fitted_rate(small):
    deaths = small.deaths.where((small.age != 84) | (small.year != 2011), 0)
    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), small.assign(deaths=deaths), method="mle")
    with pytest.warns(mz.MortzooWarning, match="the first 84, have no deaths"):
        observed = mz.forecast(fit, 2, jump_off="observed").rate
    assert observed.sel(age=84).equals(mz.forecast(fit, 2).rate.sel(age=84))


@pytest.mark.reproduce
@pytest.mark.parametrize(("sex", "drift"), [("male", -1.40), ("female", -1.70)])
def test_the_dutch_index_is_the_published_arima(shared_data, sex, drift):
    data = mz.read(shared_data / "tidy/nld_1950_2009.csv").sel(sex=sex, age=slice(0, 99))
    table = select_arima(
        mz.fit(mz.LeeCarter(likelihood="poisson", constraint="jump_off"), data, method="mle")
    )
    assert table.index[0] == (0, 1, 3)
    assert table.drift.iloc[0] == pytest.approx(drift, abs=0.01)


def test_ljung_box_rejects_a_random_walk_for_correlated_steps():
    steps = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=150)) - 2
    table = select_arima(np.append(0, steps.cumsum()), "bic", max_p=1, max_q=1)
    assert table.index[0] == (1, 1, 0)
    walk = table.loc[0, 1, 0]
    assert not walk.passes
    assert walk.loglik == pytest.approx(stats.norm(steps.mean(), steps.std()).logpdf(steps).sum())
    with pytest.raises(mz.InputError, match="at least 11 years"):
        select_arima(steps[:6])


def test_arima_errors_are_those_of_large_samples():
    count = 1500
    steps = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).normal(0, 30, count)) - 200
    table = select_arima(steps.cumsum(), max_p=1, max_q=1)
    row, walk = table.loc[1, 1, 1], table.loc[0, 1, 0]
    ar, ma = row.ar1, row.ma1
    assert (ar, ma) == pytest.approx((0.6, 0.4), abs=0.08)
    # Box and Jenkins give these for ARMA(1, 1).
    errors = (1 + ar * ma) / (ar + ma) * np.sqrt((1 - np.array([ar, ma]) ** 2) / count)
    assert (row.ar1_se, row.ma1_se) == pytest.approx(errors, rel=0.05)
    assert row.drift_se == pytest.approx(row.sigma * (1 + ma) / (1 - ar) / count**0.5, rel=0.01)
    assert walk.drift_se == pytest.approx(stats.sem(steps[1:], ddof=0), rel=1e-3)
    assert walk[["ar1", "ar1_se", "ma1", "ma1_se"]].isna().all()


def test_an_arima_may_have_no_drift_and_a_unit_root_has_no_error():
    noise = np.random.default_rng(0).normal(size=200)
    table = select_arima((noise + 0.1).cumsum(), max_p=0, max_q=0, drift=False)
    law = stats.norm(0, np.sqrt(np.mean((noise[1:] + 0.1) ** 2)))
    assert table.aic.item() == pytest.approx(2 - 2 * law.logpdf(noise[1:] + 0.1).sum())
    assert table.drift.item() == 0
    row = select_arima(noise, max_p=0, max_q=1).loc[0, 1, 1]  # differenced once too often
    assert row.ma1 == pytest.approx(-1, abs=0.01)
    assert row[["ma1_se", "drift_se"]].isna().all()


def test_the_first_year_leaves_out_an_older_trend():
    data = mz.simulate(ages=range(60, 80), years=range(1960, 2000))
    rate = np.exp(data.alpha - 0.15 * data.beta * np.maximum(data.year - 1975, 0))
    data["deaths"] = data.deaths.copy(data=np.random.default_rng(0).poisson(rate * data.exposure))
    table = select_first_year(data, min_years=20)
    assert sorted(table.index) == list(range(1960, 1981))
    assert table.index[0] >= 1975
    assert table.ratio.loc[1975] == pytest.approx(1, abs=0.15)
    assert table.ratio.loc[1965] > 5
    with pytest.raises(mz.InputError, match="min_years=50"):
        select_first_year(data, min_years=50)
