from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import mortzoo as mz
from mortzoo.ppc.laws import Binomial, Counts, LogNormal
from tests.causes import cause_fit, expected_deaths
from tests.checked import book, conjugate_fit, own_fit


def assert_between(residuals, lower, upper):
    chance = special.ndtr(np.asarray(residuals))
    assert np.all((chance > lower - 1e-9) & (chance < upper + 1e-9))


def test_negative_binomial_residuals_are_their_formulas(small, small_fit):
    deaths = small.deaths.values
    mean = (small_fit.rates.mean(("chain", "draw")) * small.exposure).values
    size = 1 / float(small_fit.posterior.dispersion.mean())
    law = stats.nbinom(size, size / (size + mean))
    half = deaths * np.log(deaths / mean) - (deaths + size) * np.log((deaths + size) / (mean + size))
    np.testing.assert_allclose(mz.residuals(small_fit, "pearson"), (deaths - mean) / law.std())
    np.testing.assert_allclose(
        mz.residuals(small_fit, "deviance"), np.sign(deaths - mean) * np.sqrt(2 * half), atol=1e-6
    )
    assert_between(mz.residuals(small_fit), law.cdf(deaths - 1), law.cdf(deaths))


def test_fractional_zero_and_missing_deaths():
    data = book(exposure=200.0)
    data.deaths[0, :4] = [2.5, 0, np.nan, 0.25]
    with pytest.warns(mz.MortzooWarning, match="left out"):
        fit = conjugate_fit(data)
    deaths, mean = data.deaths.values, (fit.rates.mean(("chain", "draw")) * data.exposure).values
    deviance = 2 * (special.xlogy(deaths, deaths / mean) - deaths + mean)
    np.testing.assert_allclose(mz.residuals(fit, "deviance"), np.sign(deaths - mean) * np.sqrt(deviance))
    np.testing.assert_allclose(mz.residuals(fit, "pearson"), (deaths - mean) / np.sqrt(mean))
    quantile = mz.residuals(fit)
    assert (quantile.isnull() == data.deaths.isnull()).all()
    assert_between(quantile[0, 0], *special.gammaincc([2.5, 3.5], mean[0, 0]))
    assert quantile.equals(mz.residuals(fit))
    assert not quantile.equals(mz.residuals(fit, seed=5))


@pytest.mark.parametrize(
    ("kind", "parameter", "truth"),
    [
        (Counts, 0.0, stats.poisson(0.3)),
        (Counts, 0.5, stats.nbinom(2, 0.4)),
        (Counts, 1e-12, stats.poisson(1e4)),
        (Binomial, 4.0, stats.binom(4, 0.6)),
        (LogNormal, 0.8, stats.lognorm(0.8)),
    ],
)
def test_quantile_residuals_are_standard_normal_under_each_law(kind, parameter, truth):
    rng = np.random.default_rng(0)
    deaths = 1.0 * truth.rvs(20_000, random_state=rng)
    deaths[deaths < 0.5] = 0
    law = kind(np.full((1, deaths.size), truth.mean()), np.full((1, deaths.size), parameter))
    assert stats.kstest(law.quantile_residual(deaths, rng)[0], "norm").pvalue > 0.001
    assert law.variance()[0, 0] == pytest.approx(truth.var())


def test_far_cells_keep_finite_residuals_in_order():
    deaths = np.array([0.0, 5000, 9000, 11_000, 13_000, 15_000, 90_000])
    law = Counts(np.full((1, 7), 1e4), np.zeros((1, 7)))
    deviance = np.sign(deaths - 1e4) * np.sqrt(2 * (special.xlogy(deaths, deaths / 1e4) - deaths + 1e4))
    np.testing.assert_allclose(
        law.quantile_residual(deaths, np.random.default_rng(0))[0], deviance, rtol=2e-3
    )


def test_causes_are_judged_given_their_risk_factors():
    fit = cause_fit("map")
    point = fit.posterior.isel(chain=0, draw=0, drop=True)
    mean, variance = expected_deaths(point, fit.data), point.risk_sd**2
    mean *= (1 + variance * fit.data.deaths.sum(("age", "sex"))) / (1 + variance * mean.sum(("age", "sex")))
    np.testing.assert_allclose(mz.residuals(fit, "pearson"), (fit.data.deaths - mean) / mean**0.5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
def test_a_users_own_graph_is_served_or_refused_with_a_reason():
    data = book()
    counted, normal = own_fit(data), own_fit(data, "Normal")
    mean = counted.rates.mean(("chain", "draw")) * data.exposure
    np.testing.assert_allclose(mz.residuals(counted, "pearson"), (data.deaths - mean) / np.sqrt(mean))
    chance = special.ndtr((data.deaths - normal.rates * data.exposure) / 5).mean(("chain", "draw"))
    np.testing.assert_allclose(special.ndtr(mz.residuals(normal)), chance)
    assert mz.check(normal).p_value.notna().all()
    with pytest.raises(mz.InputError, match="Deviance residuals need a Poisson"):
        mz.residuals(normal, "deviance")
    unrelated = replace(counted, data=counted.data * 2)
    vars(unrelated)["graph"] = counted.graph
    with pytest.raises(mz.InputError, match="cannot be matched to the cells"):
        mz.residuals(unrelated)
    with pytest.raises(mz.InputError, match="Valid: quantile, deviance, pearson"):
        mz.residuals(counted, "raw")
