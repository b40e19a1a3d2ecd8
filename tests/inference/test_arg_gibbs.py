import numpy as np
import pymc as pm
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.inference.portfolio.arg_gibbs import LatentCountGibbs
from mortzoo.models.core.evaluation import NUMPY_MODE
from tests.books import TABLE, assert_moments, book, fit, totals

NU, RHO = 2.0, 0.7
MODEL = mz.AutoregressiveGamma(nu=NU, rho=RHO, latent_counts=True)


class ForgetsTheNextFactor(LatentCountGibbs):
    """Takes each count from its prior given the factor before it, with no correction."""

    def _counts(self, theta):
        return self.rng.poisson(NU * RHO / (1 - RHO) * theta[:-1])


class ForgetsTheData(LatentCountGibbs):
    def _factors(self, count):
        self._shape = np.full(3, NU)
        return super()._factors(count)


def joint_test(kind):
    """Geweke's test: a step given deaths drawn from the factors must keep the joint law. The least p-value."""
    data, rng, size = book(range(60, 63), lives=100.0), np.random.default_rng(0), 8000
    step, b = kind(model=MODEL.build(data, TABLE), sweeps=1, rng=rng), NU * RHO / (1 - RHO)

    def simulate():
        theta, counts = [rng.gamma(NU, 1 / NU, size)], []
        for _ in range(2):
            counts.append(rng.poisson(b * theta[-1]))
            theta.append(rng.gamma(NU + counts[-1], 1 / (NU + b)))
        return np.transpose(theta), np.transpose(counts), rng.poisson(np.transpose(theta) * totals(data)[1])

    def statistics(theta, count, deaths):
        pairs = theta[:, 1:] / theta[:, :-1], count / theta[:, 1:], (1 + deaths) / theta
        return np.hstack([theta, count, *pairs]).T

    theta, count, deaths = simulate()
    for row in range(size):
        step._shape = NU + deaths[row]
        point, _ = step.step({"theta_log__": np.log(theta[row]), "count": count[row]})
        theta[row], count[row] = np.exp(point["theta_log__"]), point["count"]
    samples = zip(statistics(theta, count, deaths), statistics(*simulate()), strict=True)
    return min(stats.ks_2samp(*pair, method="asymp").pvalue for pair in samples)


def test_the_step_leaves_the_joint_law_alone():
    assert joint_test(LatentCountGibbs) > 1e-4


@pytest.mark.parametrize("broken", [ForgetsTheNextFactor, ForgetsTheData])
def test_that_test_catches_a_broken_step(broken):
    assert joint_test(broken) < 1e-8


@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_the_three_forms_agree_across_a_gap(method):
    model, data = mz.AutoregressiveGamma(nu=10, rho=0.9), book([60, 61, 62, 66, 67, 75])
    exact, sampled = fit(model, data).moments, fit(model, data, method)
    assert sampled.diagnostics.converged
    effective = min(sampled.diagnostics.ess_bulk_min, sampled.diagnostics.ess_tail_min)
    assert_moments(sampled.posterior.theta, exact.theta_mean, exact.theta_cov, effective)


def test_the_step_runs_under_pm_sample():
    graph = MODEL.build(book(), TABLE)
    step = LatentCountGibbs(model=graph)
    quiet = {
        "progressbar": False,
        "compute_convergence_checks": False,
        "compile_kwargs": {"mode": NUMPY_MODE},
    }
    trace = pm.sample(
        400, tune=20, chains=1, step=step, model=graph, random_seed=1, var_names=["theta"], **quiet
    )
    exact = fit(MODEL).moments
    assert_moments(trace.posterior.theta, exact.theta_mean, exact.theta_cov, effective=200)


def test_explicit_counts_default_to_gibbs_and_are_kept():
    result = fit(MODEL, method=None)
    assert result.method == "gibbs"
    counts = fit(MODEL).posterior["count"].values.reshape(4000, -1)
    assert_moments(result.posterior["count"], counts.mean(axis=0), np.cov(counts.T), effective=1000)


def test_the_step_refuses_a_graph_it_is_not_right_for():
    with pytest.raises(mz.InputError, match="numbers for nu and rho"):
        fit(mz.AutoregressiveGamma(nu=10), method="gibbs")
    with pytest.raises(mz.InputError, match="latent_counts=True"):
        LatentCountGibbs(model=mz.AutoregressiveGamma(nu=10, rho=0.5).build(book(), TABLE))
