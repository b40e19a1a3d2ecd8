"""Each step of the Gibbs kernel against the joint distribution of parameters and data (Geweke 2004).

Parameters from the prior and data from the likelihood are an exact draw of that distribution. A valid step
keeps it, so no function of the two may change its mean.
"""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import mortzoo as mz
from mortzoo.inference.lee_carter.gibbs.langevin import Langevin
from mortzoo.inference.lee_carter.gibbs.plan import Plan
from mortzoo.inference.lee_carter.gibbs.sweeps import Sweeper
from mortzoo.kernels.gibbs import GibbsSweeps
from mortzoo.kernels.gibbs_layout import CHAIN_MOVES, FACTORS
from mortzoo.kernels.kernel import has_compiler
from tests import portfolios

CASES, SWEEPS, LIMIT = 8000, 10, 4.5
AGES, PLACES, DIRECTION = [70, 71, 72, 75, 76], np.array([0, 1, 2, 5, 6]), np.array([-1.0, 2, 0, 1, 1])
SHARED = {
    "beta": mz.Prior("VonMisesFisher", DIRECTION, 2),
    "drift": mz.Prior("Normal", -0.2, 0.3),
    "sigma": mz.Prior("Uniform", 0.2, 0.8),
}
PRIORS = {
    "gamma": {"alpha": mz.Prior("LogGamma", 4, 2), **dict.fromkeys(FACTORS, mz.Prior("Gamma", 0.8, 1.5))},
    "lognormal": {"alpha": mz.Prior("Normal", 0.5, 0.4)}
    | {f"{name}_sigma": mz.Prior("Uniform", 0.1, 1.5) for name in FACTORS}
    | {f"{name}_rho": mz.Prior("LogitNormal", 2, 1.5) for name in FACTORS},
}


class WithoutHastings(GibbsSweeps):
    def c_support_code(self, **kwargs):
        *others, source = super().c_support_code()
        assert source.count("{ return log_ratio; }") == 1
        return [*others, source.replace("{ return log_ratio; }", "{ return 0; }")]


@cache
def plan_for(factors):
    whole = portfolios.population(range(70, 77), range(2000, 2007))
    model = mz.JointPortfolio(factors=factors, priors=SHARED | PRIORS[factors])
    plan = Plan(model.build(portfolios.portfolio_of(whole, years=3).sel(age=AGES), whole))
    plan.exposure = 0.4 * (plan.exposure > 0)
    return plan


@cache
def joint_draws(factors):
    """States from the priors above, drawn here by SciPy, and deaths given them."""
    plan, rng = plan_for(factors), np.random.default_rng(0)
    at, states = plan.layout, np.full((CASES, plan.layout.state_size), 0.5)
    beta = stats.vonmises_fisher(DIRECTION / np.linalg.norm(DIRECTION), 2).rvs(3 * CASES, random_state=rng)
    states[:, at["beta"]] = beta[beta.sum(axis=1) > 0][:CASES]
    drift = states[:, at["drift"]] = rng.normal(-0.2, 0.3, (CASES, 1))
    sigma = states[:, at["sigma"]] = rng.uniform(0.2, 0.8, (CASES, 1))
    states[:, at["kappa"]] = np.pad(rng.normal(drift, sigma, (CASES, 5)).cumsum(axis=1), [(0, 0), (1, 0)])
    by_age = (CASES, len(AGES))
    if factors == "gamma":
        states[:, at["alpha"]] = np.log(rng.gamma(4, 1 / 2, by_age))
        for name in FACTORS:
            states[:, at[name]] = np.log(rng.gamma(0.8, 1 / 1.5, by_age))
    else:
        states[:, at["alpha"]] = rng.normal(0.5, 0.4, by_age)
        for name in FACTORS:
            sd = states[:, at[f"{name}_sigma"]] = rng.uniform(0.1, 1.5, (CASES, 1))
            rho = states[:, at[f"{name}_rho"]] = special.expit(rng.normal(2, 1.5, (CASES, 1)))
            root = np.linalg.cholesky(rho[..., None] ** abs(PLACES - PLACES[:, None]))
            states[:, at[name]] = sd * np.einsum("nij,nj->ni", root, rng.normal(size=by_age)) - sd**2 / 2
    return states, rng.poisson(means(plan, states)).astype(float)


def means(plan, states):
    alpha, beta, kappa, *logs = (
        states[:, plan.layout[name]] for name in ("alpha", "beta", "kappa", *FACTORS)
    )
    levels = alpha[:, None] + np.stack([0 * alpha, *logs], axis=1)
    return plan.exposure * np.exp(levels[..., None] + (beta[..., None] * kappa[:, None])[:, None])


def features(plan, states, deaths):
    mean = means(plan, states)
    fit = (special.xlogy(deaths, mean) - mean).sum(axis=(2, 3))
    at = plan.layout
    steps = (np.diff(states[:, at["kappa"]]) - states[:, at["drift"]]) / states[:, at["sigma"]]
    bends = [np.diff(states[:, at[name]]) / states[:, at[f"{name}_sigma"]] for name in FACTORS]
    return np.hstack(
        [states, states**2, fit, *(np.abs(v).sum(axis=1, keepdims=True) for v in (steps, *bends))]
    )


def largest_shift(before, after):
    change = after - before
    change = change[:, (np.abs(change) > 1e-9).mean(axis=0) > 0.3]
    assert change.size, "the step must move something"
    return np.abs(change.mean(axis=0) / stats.sem(change)).max()


def shift_under(factors, step, kernel=Sweeper.kernel, prior=None):
    """How many standard errors the worst feature moves when one step alone is repeated."""
    plan, (states, deaths) = plan_for(factors), joint_draws(factors)
    sweeper = Sweeper(plan, list(plan.density.places), extra_moves=True)
    # Moves that carry alpha along do so only if it is being updated.
    running = [step, "alpha"] if step in ("rotation", "shift") else [step]
    running = ["sigma", "sigma_walk"] if step.startswith("sigma") else running
    sweeper.blocks = {name: block for name, block in sweeper.blocks.items() if name in running}
    sweeper.moves = [name for name in sweeper.moves if name in running]
    kind, walker = np.zeros_like(sweeper.kind), sweeper.walker(np.random.default_rng(1))
    for name in running:
        kind[plan.layout[name]] = sweeper.kind[plan.layout[name]]
    walker.scale[:] = 0.15 if step.endswith("rho") else 0.6
    if factors == "gamma" and {"alpha", "theta"} & set(running):
        # The noise of a conjugate gamma draw depends on the deaths, and is slow to draw case by case.
        states, deaths = states[:1000], deaths[:1000]
        noises = [sweeper.noise(walker, SWEEPS) for plan.deaths in deaths]
    else:
        noise = sweeper.noise(walker, CASES * SWEEPS)
        if step == "sigma_walk":  # what stands in for a draw of sigma beyond its bounds
            noise[0][:, plan.layout["sigma"]] = -np.inf
        noises = zip(*(part.reshape(CASES, SWEEPS, -1) for part in noise), strict=True)
    constants = kind, plan.prior if prior is None else prior, walker.scale
    moved = [
        kernel.run(state, *constants, counts, plan.exposure, *noise)[0]
        for state, counts, noise in zip(states, deaths, noises, strict=True)
    ]
    return largest_shift(features(plan, states, deaths), features(plan, np.array(moved), deaths))


SYMMETRIC = [("gamma", name) for name in ("alpha", "beta", "kappa", "drift", "sigma", "theta")]
SYMMETRIC += [("gamma", "rotation"), ("gamma", "shift")]
SYMMETRIC += [("lognormal", name) for name in ("alpha", "rotation", "shift", "theta_level")]
CORRECTED = [("gamma", "sigma_walk"), ("lognormal", "theta"), ("lognormal", "theta_rest_sigma")]
CORRECTED += [("lognormal", f"theta_{name}") for name in ("rho", *CHAIN_MOVES) if name != "level"]
compiled = pytest.mark.skipif(not has_compiler(), reason="needs the C kernel")


@compiled
@pytest.mark.parametrize(("factors", "step"), SYMMETRIC + CORRECTED)
def test_step_keeps_the_joint_distribution(factors, step):
    assert shift_under(factors, step) < LIMIT


@compiled
@pytest.mark.parametrize(("factors", "step"), CORRECTED)
def test_that_check_fails_without_the_hastings_correction(factors, step):
    assert shift_under(factors, step, WithoutHastings()) > LIMIT


@compiled
@pytest.mark.parametrize("step", ["alpha", "beta", "drift", "theta"])
def test_that_check_fails_under_another_prior_where_there_is_no_correction(step):
    assert shift_under("gamma", step, prior=2 * plan_for("gamma").prior) > LIMIT


@compiled
@pytest.mark.parametrize("factors", PRIORS)
def test_c_and_numpy_walk_the_same_path(factors):
    plan, (states, deaths) = plan_for(factors), joint_draws(factors)
    sweeper, plan.deaths = Sweeper(plan, list(plan.density.places), extra_moves=True), deaths[0]
    walker = sweeper.walker(np.random.default_rng(2))
    walker.scale[:] = 0.5
    inputs = states[0], sweeper.kind, plan.prior, walker.scale, plan.deaths, plan.exposure
    inputs += tuple(sweeper.noise(walker, 100))
    state, accepted, tried = GibbsSweeps().run(*inputs)
    assert ((accepted > 0) & (accepted < tried))[tried > 0].all()
    for ours, theirs in zip((state, accepted, tried), GibbsSweeps().reference(*inputs), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    with pytest.raises(ValueError, match="one layout"):
        GibbsSweeps().run(states[0, 1:], *inputs[1:])


@pytest.mark.parametrize("corrected", [True, False])
def test_the_fallback_keeps_a_skewed_target_only_with_its_correction(corrected):
    shape, rng = np.array([0.7, 2, 9]), np.random.default_rng(0)
    step = Langevin(
        lambda x: (shape @ x - np.exp(x).sum(), shape - np.exp(x)), np.array([0, 2]), np.log(shape)
    )
    if not corrected:
        step.hastings = lambda forward, backward: 0
    before = np.log(rng.gamma(shape, size=(1000, 3)))
    after = before.copy()
    for x in [*after] * 5:
        step.step(x, 1.2, rng)
    shift = largest_shift(*(np.hstack([x, (x - np.log(shape)) ** 2]) for x in (before, after)))
    assert (shift < LIMIT) == corrected
    np.testing.assert_array_equal(after[:, 1], before[:, 1])
