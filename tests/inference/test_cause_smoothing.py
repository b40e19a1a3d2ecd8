"""Smoothing by cross-validation, and a penalty on eta itself."""

import numpy as np
import pytest
from scipy import optimize, stats

import mortzoo as mz
from tests.causes import simulate_causes

DATA = mz.merge_causes(simulate_causes(ages=range(60, 72), years=9, exposure=3000.0)).sel(sex="male")


def test_cross_validation_finds_the_best_roughness_of_plain_refits():
    deaths, exposure = (DATA[name].transpose("age", "year").values for name in ("deaths", "exposure"))
    steps = np.diff(np.eye(12), axis=0)

    def rate(alpha):
        return np.exp(alpha[:, None] - 0.02 * np.arange(9)) / 2

    def held_out(log_roughness):
        precision, total = np.eye(12) / 100 + steps.T @ steps * np.exp(-2 * log_roughness), 0
        for fold in range(3):
            kept, alpha = np.arange(9) % 3 != fold, np.full(12, -3.0)
            for _ in range(20):
                mean = (exposure * rate(alpha))[:, kept].sum(axis=1)
                slope = deaths[:, kept].sum(axis=1) - mean - precision @ alpha
                alpha += np.linalg.solve(np.diag(mean) + precision, slope)
            total += stats.poisson.logpmf(deaths, exposure * rate(alpha))[:, ~kept].sum()
        return total

    best = optimize.minimize_scalar(lambda x: -held_out(x), bounds=(-6, 1))
    alpha = mz.Prior("SmoothNormal", mu=0, sigma=10, roughness=mz.Prior("LogNormal", mu=-1, sigma=1))
    model = mz.CauseOfDeath(trend="linear", priors={"alpha": alpha, "beta": -0.02})
    fit = mz.fit(model, DATA, method="map", folds=3)
    assert np.log(fit.posterior.alpha_roughness.item()) == pytest.approx(best.x, abs=0.02)
    assert fit.settings["held_out_log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.reproduce
def test_eta_may_have_a_prior_of_either_sign():
    def rates(eta):
        model = mz.CauseOfDeath(trend=mz.ArctanTrend(eta=None), priors={"eta": eta})
        return mz.fit(model, DATA, method="map").rates

    np.testing.assert_allclose(rates("Normal(0.1, 0.01)"), rates("Normal(-0.1, 0.01)"), rtol=1e-4)
    assert np.isfinite(rates("Normal(0, 0.02)")).all()


@pytest.mark.parametrize(
    ("model", "options", "problem"),
    [
        ({}, {"method": "map", "folds": 3}, "none to choose"),
        ({}, {"method": "map", "folds": 3, "approximate": True}, "nothing to choose"),
        (
            {"trend": "free_arctan", "priors": {"eta": "Normal(0, 1)"}},
            {"method": "moments"},
            "away from zero",
        ),
    ],
)
def test_bad_options_are_refused(model, options, problem):
    with pytest.raises(mz.InputError, match=problem):
        mz.fit(mz.CauseOfDeath(**model), DATA, **options)
