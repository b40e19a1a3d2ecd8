"""The binomial and normal likelihoods against SciPy, and every fused predictor against its plain graph."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import mortzoo as mz
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.inference.compiler.fusion import fused_logp
from mortzoo.kernels.bilinear import CellDensities
from mortzoo.models.core.evaluation import NUMPY_MODE, numpy_function
from tests.family import truth
from tests.support import numerical_gradient

DEATHS = np.array([[0.0, 0, 3, 40, 700], [1, 0, 12, 0, 9]])
LIVES = np.array([[50.0, 0, 90, 1000, 900], [2, 400, 15, 1e6, 9]])
EXPOSURE, USED = LIVES - DEATHS / 2, LIVES > 0
ETA = np.array([[-4.0, -2, -3.5, -3, 1], [0.3, -7, 0.5, -1, 2]])


def exact(name, eta, log_noise=-1.5):
    if name == "binomial":
        return stats.binom.logpmf(DEATHS[USED], LIVES[USED], special.expit(eta[USED]))
    law = stats.lognorm(np.exp(log_noise), scale=(EXPOSURE * np.exp(eta))[USED])
    return np.where(DEATHS[USED] > 0, law.logpdf(DEATHS[USED]), law.logcdf(0.5))


@pytest.mark.parametrize("name", ["binomial", "normal"])
def test_kernel_reference_and_distribution_match_scipy(name):
    family = LIKELIHOODS[name]
    kernel, index = family.kernel, np.arange(10).reshape(2, 5)
    inputs = (
        np.zeros(2),
        np.zeros((0, 2)),
        np.zeros((0, 5)),
        ETA.ravel(),
        np.array([-1.5]),
        index,
        DEATHS,
        EXPOSURE,
    )
    by_eta = numerical_gradient(lambda eta: exact(name, eta.reshape(2, 5)).sum(), ETA.ravel())
    by_noise = numerical_gradient(lambda value: exact(name, ETA, value[0]).sum(), inputs[4])
    constant = kernel.constant(DEATHS, EXPOSURE)
    for logp, *_, by_table, by_parameter in (kernel.run(*inputs), kernel.reference(*inputs)):
        assert logp + constant.sum() == pytest.approx(exact(name, ETA).sum(), rel=1e-10)
        np.testing.assert_allclose(by_table, by_eta, rtol=1e-6, atol=1e-4)
        np.testing.assert_allclose(by_parameter, by_noise, rtol=1e-6)
    [cells] = CellDensities(kernel).run(ETA, np.full(2, -1.5), DEATHS, EXPOSURE)
    np.testing.assert_allclose((cells + constant)[USED], exact(name, ETA), rtol=1e-9)
    given = [LIVES[USED]] if name == "binomial" else [EXPOSURE[USED], np.exp(-1.5)]
    plain = pm.logp(family.distribution.dist(ETA[USED], *given), DEATHS[USED]).eval(mode=NUMPY_MODE)
    np.testing.assert_allclose(plain, exact(name, ETA), rtol=1e-8)


def test_the_normal_density_is_on_the_scale_of_a_count():
    counts = np.arange(400.0)
    law = LIKELIHOODS["normal"].distribution.dist(np.log(0.01), np.array([[300.0], [5000]]), 0.5)
    np.testing.assert_allclose(np.exp(pm.logp(law, counts).eval(mode=NUMPY_MODE)).sum(axis=1), 1, atol=0.01)


def test_draws_follow_the_densities():
    binomial, normal, rng = LIKELIHOODS["binomial"], LIKELIHOODS["normal"], np.random.default_rng(0)
    draws = pm.draw(binomial.distribution.dist(0.0, 10.5, size=40_000), random_seed=0, mode=NUMPY_MODE)
    assert (draws.mean(), draws.var()) == pytest.approx((5.25, 10.5 / 4 + 1 / 16), rel=0.03)
    assert binomial.simulate(rng, np.full(40_000, 0.6), 20.0).mean() == pytest.approx(12, rel=0.005)
    none = stats.lognorm(0.8, scale=1).cdf(0.5)
    graph_draws = pm.draw(
        normal.distribution.dist(np.log(0.01), 100.0, 0.8, size=40_000), random_seed=0, mode=NUMPY_MODE
    )
    for draws in (graph_draws, normal.simulate(rng, np.full(40_000, 0.01), 100.0, 0.8)):
        assert (np.mean(draws == 0), np.median(draws)) == pytest.approx((none, 1), rel=0.04)


def test_binomial_jump_off_starts_from_the_observed_central_rates():
    data = truth("apc").data()
    alpha = mz.LeeCarter(likelihood="binomial", constraint="jump_off").build(data)["alpha"]
    rate = LIKELIHOODS["binomial"].rate(alpha).eval(mode=NUMPY_MODE)
    np.testing.assert_allclose(rate, (data.deaths / data.exposure).isel(year=-1))


def test_binomial_refuses_more_deaths_than_lives():
    data = truth("cbd").data()
    data["exposure"].loc[69, 2001] = 1.0
    with pytest.raises(mz.InputError, match="More deaths than initial exposure at age 69, year 2001"):
        mz.CBD(likelihood="binomial").build(data)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("m7", mz.M7(likelihood="binomial")),
        ("apc", mz.RenshawHaberman(likelihood="normal", cohort_loading="free")),
        ("li-lee", mz.LiLee(likelihood="negbin_by_age")),
    ],
)
def test_the_fused_density_is_the_graphs(name, model):
    data = truth(name).data()
    data["deaths"][..., 0, :2] = [np.nan, 0]
    with pytest.warns(mz.MortzooWarning, match="left out"):
        graph = model.build(data)
    rng = np.random.default_rng(0)
    shapes = [
        graph.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs) if graph.rvs_to_transforms[rv] else rv
        for rv in graph.free_RVs
    ]
    point = [rng.normal(0, 0.1, np.shape(value)) for value in numpy_function([], shapes)()]
    plain, fused = numpy_function(graph.value_vars, [graph.logp(), fused_logp(graph)])(*point)
    assert np.isfinite(plain)
    assert fused == pytest.approx(plain, rel=1e-10)
