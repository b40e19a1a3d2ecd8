import numpy as np
import pytest
from scipy import special, stats

import mortzoo as mz
from mortzoo.inference.causes.growth import best_growth
from mortzoo.inference.samplers.block_metropolis import metropolis_chain
from mortzoo.inference.samplers.convergence import Leg
from tests.causes import assert_same_fit, block_log_likelihoods, cause_fit, expected_deaths, simulate_causes

MODEL = mz.CauseOfDeath(idiosyncratic="other")


def totals(fit):
    """The observed and expected deaths of each block of the two causes that have a factor."""
    expected = expected_deaths(fit.posterior.squeeze(), fit.data)
    return (values.sum(["age", "sex"]).values[:2] for values in (fit.data.deaths, expected))


def test_gibbs_agrees_with_nuts():
    fit = cause_fit("gibbs")
    assert fit.diagnostics.converged
    assert_same_fit(fit, cause_fit())


def test_the_metropolis_moves_keep_a_skewed_law():
    def logp(z):  # the logs of Gamma(3) variables
        return (3 * z - np.exp(z)).sum()

    blocks, seed = [np.array([0, 1]), np.array([2])], np.random.SeedSequence(0)
    run, _ = metropolis_chain(
        logp, blocks, (np.zeros(3), np.ones(2)), Leg(seed, 200, 12_000, 1), lambda done: None
    )
    for draws in run.z.values[::20].T:
        assert stats.kstest(np.exp(draws), stats.gamma(3).cdf).pvalue > 0.001


def test_maximum_likelihood_is_a_maximum_of_the_papers_likelihood():
    fit = cause_fit("mle")
    point = fit.posterior.squeeze()
    assert fit.diagnostics.converged
    assert fit.loglik == pytest.approx(block_log_likelihoods(point, fit.data).sum(), abs=1e-7)
    assert fit.n_parameters == 6 * (2 + 2 * 2) + 2
    rng = np.random.default_rng(0)
    for name in ("alpha", "beta", "u", "v", "risk_sd"):
        move = 1e-4 * rng.normal(size=point[name].shape) * (point[name] != 0)
        for moved in (point[name] + move, point[name] - move):
            assert block_log_likelihoods(point.assign({name: moved}), fit.data).sum() < fit.loglik
    size, (observed, expected) = point.risk_sd.values[:2, None] ** -2, totals(fit)
    np.testing.assert_allclose(point.risk_factor[:2], (size + observed) / (size + expected))


def test_maximum_likelihood_takes_a_variance_to_zero_and_a_cause_without_deaths():
    data = simulate_causes()
    data["deaths"] = data.exposure * data.rate * data.weight
    data.deaths[0, 0, 1] = 0
    fit = mz.fit(MODEL, data, method="mle")
    assert fit.diagnostics.converged
    assert fit.posterior.risk_sd.max() < 1e-3


def test_the_joint_mode_solves_equations_7_and_8_and_says_where_it_collapses():
    with pytest.warns(mz.MortzooWarning, match="positive risk_sd for other"):
        fit = mz.fit(mz.CauseOfDeath(), simulate_causes(), method="map")
    assert fit.posterior.risk_sd.sel(cause="other") == 0
    point, (observed, expected) = fit.posterior.squeeze(), totals(fit)
    sd, factor = point.risk_sd.values[:2], point.risk_factor.values[:2]
    size = sd[:, None] ** -2
    assert fit.diagnostics.converged
    np.testing.assert_allclose(factor, (size - 1 + observed) / (size + expected), rtol=1e-4)
    np.testing.assert_allclose(
        2 * np.log(sd) + special.digamma(sd**-2), (1 + np.log(factor) - factor).mean(axis=1)
    )
    # In alpha, the slope of the likelihood balances that of the prior.
    residual = fit.data.deaths - expected_deaths(point, fit.data) * point.risk_factor
    pull = (point.alpha - fit.priors["alpha"].params["mu"]) / 4
    np.testing.assert_allclose(residual.sum(["cause", "year"]), pull, atol=0.05)


def test_the_approximations_are_equations_10_and_11():
    fit = mz.fit(MODEL, simulate_causes(), method="map", approximate=True)
    observed, expected = totals(fit)
    factor = (observed - 1) / expected
    np.testing.assert_allclose(fit.posterior.risk_factor[0, 0, :2], factor)
    np.testing.assert_allclose(fit.posterior.risk_sd[0, 0, :2] ** 2, ((factor - 1) ** 2).mean(axis=1))


def test_matching_of_moments_finds_the_truth_as_the_exposure_changes():
    growth = np.geomspace(0.05, 1, 60)
    data = simulate_causes(ages=range(60, 90), years=60, exposure=20_000.0)
    mean = data.weight * data.exposure * data.rate * data.factor * growth
    data["deaths"] = mean.copy(data=np.random.default_rng(0).poisson(mean).astype(float))
    data["exposure"] = data.exposure * growth
    fit = mz.fit(MODEL, data, method="moments")
    assert abs(np.log(fit.rates / data.rate)).mean() < 0.04
    np.testing.assert_allclose(fit.posterior.risk_sd[0, 0, :2], data.factor[:2].std("year"), rtol=0.2)


@pytest.mark.parametrize("growth", [0, 0.3])
def test_the_growth_of_simulated_factors_is_found(growth):
    rng, ahead = np.random.default_rng(0), np.tile(np.arange(1, 11), 500)
    variance = (0.05 * (1 + growth * ahead)) ** 2
    observed = rng.poisson(2000 * rng.gamma(1 / variance, variance))
    assert best_growth(observed, 2000, 0.05, ahead) == pytest.approx(growth, abs=0.02)


def test_a_trend_that_breaks_gives_growth_which_the_forecast_uses():
    factors = simulate_causes(years=12).factor.values
    factors[1, 8:] *= np.exp(0.25 * np.arange(1, 5))
    model = mz.CauseOfDeath(idiosyncratic="other", variance_growth="estimate")
    fit = mz.fit(model, simulate_causes(years=12, factors=factors), method="moments")
    growth, by_origin = fit.posterior.variance_growth.item(), fit.settings["variance_growth_by_origin"]
    assert list(by_origin) == ["2007", "2008"]
    assert 0.5 < min(by_origin.values()) < growth < max(by_origin.values())
    variance = mz.forecast(fit, 2, paths=1).risk_variance[0, 0, :, 1]
    np.testing.assert_allclose(variance, (fit.posterior.risk_sd[0, 0] * (1 + 2 * growth)) ** 2)


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"smoothing": 1}, "mle", "Smoothing is a prior"),
        ({"cohort": True}, "moments", "no cohort effect"),
        ({"variance_growth": "estimate"}, "moments", "needs 11 years"),
    ],
)
def test_what_a_method_cannot_do_is_refused(options, method, message):
    with pytest.raises(mz.InputError, match=message):
        mz.fit(mz.CauseOfDeath(**options), simulate_causes(years=10), method=method)
