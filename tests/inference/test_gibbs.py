import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import mortzoo as mz
from mortzoo.inference.lee_carter.gibbs.plan import Plan
from mortzoo.inference.lee_carter.gibbs.step import GibbsStep, gibbs_steps
from tests.portfolios import QUICK, population, portfolio_of
from tests.support import assert_same_posterior

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")
WHOLE = population()
PART = portfolio_of(WHOLE)
SHORT = {"thin": 10, "method": "gibbs", **QUICK}


def agree(gibbs, nuts):
    assert gibbs.diagnostics.ess_bulk_min > 50
    assert_same_posterior(gibbs.posterior, nuts.posterior, nuts._shown())


@pytest.fixture(scope="module")
def nuts():
    return mz.fit(mz.JointPortfolio(), PART, reference=WHOLE, **QUICK)


def test_default_run_converges_in_silence_with_tuned_rates_and_agrees_with_nuts(nuts):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mz.MortzooWarning)
        fit = mz.fit(mz.JointPortfolio(), PART, reference=WHOLE, method="gibbs", **QUICK | {"draws": None})
    assert fit.diagnostics.converged
    assert fit.settings["updates"]["beta"] == "von Mises-Fisher proposal"
    assert all(
        0.2 < fit.settings["acceptance"][name] < 0.3 for name in ("beta", "kappa", "rotation", "shift")
    )
    agree(fit, nuts)


@pytest.mark.reproduce
def test_the_papers_steps_alone_agree_with_nuts_for_lognormal_factors():
    model = mz.JointPortfolio(factors="lognormal")
    fit = mz.fit(model, PART, reference=WHOLE, extra_moves=False, **SHORT | {"thin": 100})
    assert set(fit.settings["acceptance"]) == set(fit.settings["updates"]) - {"alpha", "drift", "sigma"}
    # Six ages say so little about rho that even a uniform proposal is taken more often than 30% of the time.
    rates = fit.settings["acceptance"]
    assert all(0.2 < rate < (1 if name.endswith("rho") else 0.3) for name, rate in rates.items()), rates
    agree(fit, mz.fit(model, PART, reference=WHOLE, **QUICK))


def test_an_edited_prior_falls_back_and_is_the_one_sampled(nuts):
    priors = {"theta": mz.Prior("LogNormal", 0, 0.05), "drift": mz.Prior("Uniform", 0.2, 0.3)}
    model = mz.JointPortfolio(priors=priors)
    with pytest.warns(mz.MortzooWarning, match="falls back to Metropolis for theta, drift "):
        fit = mz.fit(model, PART, reference=WHOLE, **SHORT | {"thin": 5})
    assert fit.settings["updates"]["theta_rest"] == "conjugate gamma"
    assert fit.posterior.drift.min() > 0.2 > nuts.posterior.drift.max()
    assert fit.posterior.theta.mean() > nuts.posterior.theta.mean() + 0.08
    agree(fit, mz.fit(model, PART, reference=WHOLE, **QUICK))


@pytest.mark.parametrize("likelihood", ["poisson", pytest.param("negbin", marks=pytest.mark.reproduce)])
def test_lee_carter_agrees_with_nuts(likelihood):
    model = mz.LeeCarter(likelihood=likelihood)
    with pytest.warns(mz.MortzooWarning, match="falls back"):
        fit = mz.fit(model, WHOLE, **SHORT | {"thin": 20 if likelihood == "poisson" else 5})
    agree(fit, mz.fit(model, WHOLE, **QUICK))


@pytest.mark.parametrize(
    ("options", "served"),
    [
        ({}, "alpha beta kappa drift"),
        ({"priors": {"sigma": "Uniform(0, 10)", "alpha": -3.0}}, "beta kappa drift sigma"),
        ({"priors": {"drift": "Normal(Normal(0, 1), 1)", "beta": "Normal(1, 1)"}}, "alpha kappa"),
        ({"likelihood": "binomial"}, "drift"),
        ({"constraint": "sum"}, "alpha drift"),
        ({"dynamics": "shocks"}, "alpha beta"),
        ({"terms": 2}, ""),
    ],
)
def test_only_blocks_of_the_papers_form_run_in_the_kernel(options, served):
    graph = mz.LeeCarter(**{"likelihood": "poisson"} | options).build(WHOLE)
    assert set(Plan(graph).blocks) == set(served.split())


def test_terms_added_to_the_graph_take_their_variables_out_of_the_kernel():
    with mz.JointPortfolio().build(PART, WHOLE) as graph:
        pm.Potential("far_bound", pt.switch(graph["drift"] < 5, 0, -np.inf))
        pm.Normal("expert", graph["theta"][0], 1, observed=0.8)
    assert set(Plan(graph).blocks) == {"alpha", "beta", "kappa", "sigma", "theta_rest"}


def test_conjugate_priors_with_other_constants_are_read_from_the_graph():
    priors = {"theta": mz.Prior("Gamma", mu=1.5, sigma=0.001), "theta_rest": mz.Prior("Exponential", 2)}
    fit = mz.fit(mz.JointPortfolio(priors=priors), PART, reference=WHOLE, **SHORT | {"draws": 50})
    assert fit.settings["updates"]["theta"] == fit.settings["updates"]["theta_rest"] == "conjugate gamma"
    np.testing.assert_allclose(fit.posterior.theta, 1.5, atol=0.006)


def test_steps_run_under_pm_sample(nuts):
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "tune": 300, "draws": 400}
    with nuts.graph as graph, pytensor.config.change_flags(mode="FAST_COMPILE"):
        ours = GibbsStep([rv for rv in graph.free_RVs if rv.name != "drift"], thin=10)
        steps = cloudpickle.loads(cloudpickle.dumps(ours)), *gibbs_steps()
        assert [step.updates for step in steps[:2]] == [ours.updates, {"alpha": "conjugate gamma"}]
        drift = next(step for step in steps if step.updates == {"drift": "conjugate normal"})
        trace = pm.sample(step=[ours, drift], compute_convergence_checks=False, **options)
    assert_same_posterior(trace.posterior, nuts.posterior, ["alpha", "beta", "kappa", "theta", "drift"])


def test_scales_change_in_burn_in_only(nuts):
    step = GibbsStep(model=nuts.graph, thin=100, rng=0)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = nuts.graph.initial_point()
    scales = [step._walker.scale.copy()]
    for _ in range(2):
        point, _ = step.step(point)
        scales.append(step._walker.scale.copy())
        step.stop_tuning()
    assert (scales[0] != scales[1]).any()
    np.testing.assert_array_equal(scales[1], scales[2])


@pytest.mark.reproduce
def test_a_short_run_draws_more_and_is_the_same_on_any_number_of_cores():
    options = SHORT | {"draws": None, "thin": 3}
    one, two = (mz.fit(mz.JointPortfolio(), PART, reference=WHOLE, **options | {"cores": n}) for n in (1, 2))
    assert one.posterior.sizes["draw"] > 1000
    assert one.diagnostics.converged
    assert one.posterior.identical(two.posterior)


@pytest.mark.parametrize("option", [{"thin": 0}, {"thin": 1.5}, {"extra_moves": "no"}])
def test_bad_options_are_named(option):
    with pytest.raises(mz.InputError, match=next(iter(option))):
        mz.fit(mz.JointPortfolio(), PART, reference=WHOLE, **SHORT | option)
