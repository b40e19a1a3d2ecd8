"""The laws of period and cohort series, against SciPy and statsmodels, in the past and in forecasts."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, signal, stats
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

import mortzoo as mz
from mortzoo.distributions.reverting import BalancedAR, DetrendedAR, polynomials
from mortzoo.distributions.series import ARMA
from mortzoo.models.components.dynamics import ARIMA, PassingShocks, RandomWalk
from mortzoo.models.core import declared
from mortzoo.models.core.evaluation import NUMPY_MODE, evaluate
from tests.family import detrended, truth

DATA = truth("m7", years=np.arange(2000, 2012)).data()
RNG = np.random.default_rng(0)
THREE = {"drift": [-0.02, 0.001, 0.0], "sigma": [0.03, 0.002, 0.001], "correlation": [0.6, -0.3, 0.5]}
# The third is the correlation of the last two given the first.
LAST = 0.6 * -0.3 + 0.5 * np.sqrt((1 - 0.6**2) * (1 - 0.3**2))
SCALE = np.outer(THREE["sigma"], THREE["sigma"]) * [[1, 0.6, -0.3], [0.6, 1, LAST], [-0.3, LAST, 1]]


def log_density(graph, values):
    """The joint density of the named variables, at their values."""
    draws = {name: np.asarray(value)[None] for name, value in values.items()}
    return sum(
        evaluate(graph, pm.logp(graph[name], value, warn_rvs=False).sum(), draws)[0]
        for name, value in values.items()
    )


def carried_on(graph, values, names, horizon, count=20_000):
    draws = {name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in values.items()}
    rng, go_on = np.random.default_rng(1), declared(graph, "goes_on")
    return np.array([go_on[name](lambda e: evaluate(graph, e, draws), horizon, rng) for name in names])


@pytest.mark.parametrize(
    ("dynamics", "extra", "law"),
    [
        ("random_walk", {}, stats.multivariate_normal(THREE["drift"], SCALE)),
        ("student_t", {"nu": 5}, stats.multivariate_t(THREE["drift"], SCALE, df=5)),
    ],
)
def test_steps_are_multivariate_in_the_past_and_the_future(dynamics, extra, law):
    graph = mz.M7(dynamics=dynamics, priors=THREE | extra | {"start": 0}).build(DATA)
    steps = law.rvs(11, random_state=0)
    values = {f"kappa{i + 1}_step": steps[:, i] for i in range(3)}
    assert log_density(graph, values) == pytest.approx(law.logpdf(steps).sum())
    paths = carried_on(graph, values, ["kappa3", "kappa1", "kappa2"], 2)[[1, 2, 0]]
    future = np.diff(paths)[..., -1].T - THREE["drift"]
    distance = (future @ np.linalg.inv(SCALE) * future).sum(axis=1)
    assert stats.kstest(distance / 3, stats.f(3, extra.get("nu", 1e7)).cdf).pvalue > 0.001


@pytest.mark.parametrize("order", [(2, 1, 2), (1, 0, 1), (1, 2, 1)])
def test_arima_is_the_stated_process(order):
    p, d, q = order
    partial = {"ar_partial": [0.6, -0.3][:p], "ma_partial": [0.4, 0.5][:q]}
    graph = mz.LeeCarter(dynamics=ARIMA(*order), priors={"drift": -0.1, "sigma": 0.2} | partial).build(DATA)

    def coefficients(partials):  # statsmodels takes partial correlations r as r / √(1 − r²), negated
        return constrain_stationary_univariate(-np.array(partials) / np.sqrt(1 - np.square(partials)))

    ar, ma = (
        np.r_[1, -coefficients(partial["ar_partial"])],
        np.r_[1, -coefficients(np.negative(partial["ma_partial"]))],
    )
    # Column t is the response of the index, less its line, to the innovation of year t.
    response = signal.lfilter(ma, np.polymul(ar, np.poly(np.ones(d))), np.eye(15), axis=0)
    innovations = RNG.normal(0, 0.2, 12) * np.r_[d == 0, np.ones(11)]
    index = response[:, :12] @ innovations - 0.1 * np.arange(15)
    values = {"kappa_step": np.diff(index[:12])} | ({"kappa_offset_raw": innovations[0]} if d == 0 else {})
    assert log_density(graph, values) == pytest.approx(stats.norm(0, 0.2).logpdf(innovations[d > 0 :]).sum())

    future = carried_on(graph, values, ["kappa"], 3)[0, :, 12:]
    covariance = 0.04 * response[12:, 12:] @ response[12:, 12:].T
    assert np.all(
        np.abs(future.mean(axis=0) - (index[12:] - index[0])) < 4 * np.sqrt(np.diag(covariance) / 20_000)
    )
    np.testing.assert_allclose(np.cov(future.T), covariance, rtol=0.06)


def test_arma_draws_have_the_processs_moments():
    ar, ma = np.array([1, -0.7]), np.array([1, 0.4])
    draws = pm.draw(
        ARMA.dist(np.full(5, 0.1), 2.0, ar, ma, 3.0, 1.0, size=40_000), random_seed=0, mode=NUMPY_MODE
    )
    response = signal.lfilter(ma, ar, np.eye(6), axis=0)[1:]
    np.testing.assert_allclose(draws.mean(axis=0), 3 + response @ np.r_[1, np.full(5, 0.1)], atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), 4 * response[:, 1:] @ response[:, 1:].T, atol=0.4)


@pytest.mark.parametrize(
    ("law", "rho", "sigma", "degree"),
    [
        (DetrendedAR, 0.9, 0.3, 2),
        (DetrendedAR, -0.5, 2.0, 0),
        (BalancedAR, [0.9, 0.2, -0.4], [0.3, 0.5, 1.0], 1),
    ],
)
def test_reverting_series_are_conditioned_autoregressions(law, rho, sigma, degree):
    rho, sigma, time = np.array(rho), np.array(sigma), np.arange(7.0)
    each = zip(rho.ravel(), sigma.ravel(), strict=True)
    covariance = linalg.block_diag(*(s**2 / (1 - r**2) * linalg.toeplitz(r**time) for r, s in each))
    sums = np.vander(time, degree + 1).T
    if law is BalancedAR:
        sums = np.vstack([np.kron(np.eye(3), np.ones(7)), np.tile(time, 3)])
    free = linalg.null_space(sums)
    exact = stats.multivariate_normal(cov=np.linalg.inv(free.T @ np.linalg.inv(covariance) @ free))

    with pm.Model() as graph:
        series = law("series", rho, sigma, polynomials(7, degree))
    draws = pm.draw(law.dist(rho, sigma, polynomials(7, degree), size=1500), random_seed=0, mode=NUMPY_MODE)
    flat = draws.reshape(1500, -1)
    np.testing.assert_allclose(flat @ sums.T, 0, atol=1e-9)
    distance = 2 * (exact.logpdf(np.zeros(free.shape[1])) - exact.logpdf(flat @ free))
    assert stats.kstest(distance, stats.chi2(free.shape[1]).cdf).pvalue > 0.001
    coordinates = graph.rvs_to_transforms[series].forward(draws[0]).eval(mode=NUMPY_MODE)
    assert coordinates.size == free.shape[1]
    logp = graph.logp().eval({graph.value_vars[0]: coordinates}, mode=NUMPY_MODE)
    assert logp == pytest.approx(exact.logpdf(flat[0] @ free))


def test_cohorts_revert_in_forecasts():
    graph = mz.APC(priors={"cohort_rho": 0.8, "cohort_sigma": 0.05}).build(DATA)
    gamma = detrended(np.linspace(-1, 1, 21) ** 2, 1)
    future = carried_on(graph, {"gamma": gamma}, ["gamma"], 10)[0, :, 21:]
    ahead = np.arange(1, 11)
    np.testing.assert_allclose(future.mean(axis=0), gamma[-1] * 0.8**ahead, atol=0.003)
    np.testing.assert_allclose(future.var(axis=0), 0.05**2 * (1 - 0.64**ahead) / 0.36, rtol=0.05)


def test_li_lee_forecasts_keep_the_groups_together():
    graph = mz.LiLee(priors={"own_rho": [0.5, 0.8], "own_sigma": 0.1}).build(truth("li-lee").data())
    own = carried_on(graph, {"own_kappa": np.ones((2, 20))}, ["own_kappa"], 60, count=5000)[0, :, :, -1]
    np.testing.assert_allclose(own.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(own.var(axis=0), [0.01 / 0.75, 0.01 / 0.36], rtol=0.08)


@pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")
def test_a_pandemic_at_the_end_of_the_data_does_not_bend_the_trend():
    true = truth("lee-carter", years=np.arange(1982, 2022))
    # Where the walk would have been heading without the pandemic.
    walk = true.predictor.mean("age").values
    expected = walk[-1] + 10 * np.diff(walk).mean()
    true.predictor.loc[:, 2020:] += [0.36, 0.18]  # it halves in a year, as the default persistence says
    forecasts = {}
    for dynamics in ("random_walk", "shocks"):
        model = mz.LeeCarter(likelihood="poisson", dynamics=dynamics)
        fit = mz.fit(
            model, true.data(), draws=400, chains=1, cores=1, seed=1, progress=False, target_accept=0.8
        )
        forecasts[dynamics] = np.log(mz.forecast(fit, 10).rate.sel(year=2031)).mean("age")
    assert forecasts["random_walk"].median() - expected > 0.15
    assert abs(forecasts["shocks"].median() - expected) < 0.06
    assert forecasts["shocks"].std() < 0.7 * forecasts["random_walk"].std()


def test_dynamics_can_be_named():
    named = {
        "student_t": RandomWalk("student_t"),
        "ARIMA(0, 1, 2)": ARIMA(0, 1, 2),
        "shocks": PassingShocks(),
    }
    for name, dynamics in named.items():
        assert mz.CBD(dynamics=name) == mz.CBD(dynamics=dynamics)
