import pickle
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.inference.causes.factors import cause_weights
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.results.observed import pointwise_log_likelihood
from mortzoo.kernels.kernel import Kernel
from mortzoo.models.causes.trends import ArctanTrend, Trend
from mortzoo.models.core.evaluation import evaluate, numpy_function
from tests.causes import (
    arctan_trend,
    assert_same_fit,
    block_log_likelihood,
    block_log_likelihoods,
    cause_fit,
    expected_deaths,
    simulate_causes,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are left out")


def with_gaps():
    data = simulate_causes()
    data.deaths[0, 1, 1, 3] = data.deaths[..., 5] = np.nan
    return data


def prior_draws(graph, count=1):
    return pm.sample_prior_predictive(
        count, model=graph, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )


def test_the_posterior_finds_the_truth():
    fit, data = cause_fit(), simulate_causes()
    assert fit.diagnostics.converged
    assert fit.rates.dims == ("chain", "draw", "age", "sex", "year")
    factors = fit.posterior.risk_factor[:, :, :2], data.factor[:2]
    for draws, truth in ((fit.rates, data.rate), (cause_weights(fit), data.weight), factors):
        assert (abs(draws.mean(["chain", "draw"]) - truth) < 4 * draws.std(["chain", "draw"])).all()
    lower, upper = fit.posterior.risk_sd.quantile([0.01, 0.99], ["chain", "draw"]).values
    assert (lower <= [0.06, 0.12, 0]).all()
    assert (upper >= [0.06, 0.12, 0]).all()
    assert (fit.posterior.risk_factor.sel(cause="other") == 1).all()


def test_the_explicit_and_integrated_forms_agree_and_score_the_same_blocks():
    integrated, explicit = cause_fit(), cause_fit(integrated=False)
    assert explicit.diagnostics.converged
    assert_same_fit(integrated, explicit)
    for fit in (integrated, explicit):
        scores = fit.idata.log_likelihood["deaths"]
        assert scores.dims == ("chain", "draw", "cause", "year")
        wanted = block_log_likelihoods(fit.posterior.isel(chain=1, draw=7), fit.data)
        np.testing.assert_allclose(scores[1, 7], wanted, rtol=1e-9)
    with pytest.warns(mz.MortzooWarning, match=r"\(cause, year\) blocks"):
        table = mz.compare({"integrated": integrated, "explicit": explicit}, by="waic")
    assert (table.unit == "(cause, year) block").all()
    assert table.elpd_diff.min() > -2


def test_a_common_factor_scores_each_block_given_the_other_causes():
    data, point = with_gaps(), cause_fit().posterior.isel(chain=[0], draw=[0])
    graph = mz.CauseOfDeath(factors="common", idiosyncratic="other").build(data)
    given = point[["alpha", "beta", "u", "v"]].assign(risk_sd_raw=(("chain", "draw", "factor"), [[[0.1]]]))
    [scores] = pointwise_log_likelihood(graph, "deaths", given)
    deaths, mean = data.deaths.values, expected_deaths(point.squeeze(), data).values
    assert scores.shape == (3, 13)  # the year without data is no block
    both, heart = (block_log_likelihood(deaths[..., k, 3], mean[..., k, 3], 0.1) for k in (slice(2), 1))
    assert scores[0, 3] == pytest.approx(both - heart)
    assert scores[2, 3] == pytest.approx(block_log_likelihood(deaths[..., 2, 3], mean[..., 2, 3], 0))


@pytest.mark.parametrize(
    ("options", "select"),
    [
        ({"factors": "common", "idiosyncratic": "heart", "weight_trend": "free_arctan"}, lambda data: data),
        ({"integrated": False, "cohort": True, "trend": "linear"}, lambda data: data.sel(sex="male")),
        ({"likelihood": "binomial", "smoothing": 2, "trend": "free_arctan"}, mz.merge_causes),
    ],
)
def test_the_fused_density_is_the_plain_graphs(options, select):
    model, data = mz.CauseOfDeath(**options), select(with_gaps())
    graph = model.build(data)
    density = Density(graph, model.start_values(model.prepare_data(data)))
    x = density.start + np.random.default_rng(0).normal(0, 0.01, density.start.size)
    plain = numpy_function([density._x], density._in_x([graph.logp()]))
    assert not any(isinstance(node.op, Kernel) for node in plain.maker.fgraph.apply_nodes)
    logp, gradient = density(x)
    assert logp == pytest.approx(plain(x)[0], rel=1e-10)
    step = np.random.default_rng(1).normal(0, 1e-6, x.size)
    assert gradient @ step == pytest.approx((plain(x + step)[0] - plain(x - step)[0]) / 2, rel=1e-5)
    assert np.isfinite(prior_draws(graph).prior_predictive["deaths"]).all()


def test_simulated_deaths_share_their_factor_within_a_block_and_not_beyond():
    fixed = {"alpha": -3, "beta": 0, "u": 0, "v": 0, "risk_sd": [0.2, 0.1]}
    graph = mz.CauseOfDeath(idiosyncratic="other", priors=fixed).build(simulate_causes())
    totals = prior_draws(graph, 300).prior_predictive["deaths"].sum(["age", "sex"])
    totals = totals.stack(sample=["chain", "draw", "year"]).values
    mean = 6 * 40_000 * np.exp(-3) / 2 / 3
    np.testing.assert_allclose(totals.mean(axis=1), mean, rtol=0.015)
    np.testing.assert_allclose(totals.var(axis=1), mean + (mean * np.array([0.2, 0.1, 0])) ** 2, rtol=0.1)
    assert abs(np.corrcoef(totals) - np.eye(3)).max() < 0.07


def test_a_forecast_follows_the_trends_and_its_causes_add_up():
    fit = cause_fit()
    future = mz.forecast(fit, 5, exposure=1e6)
    assert future.weight.dims == future.deaths.dims == ("chain", "draw", "age", "sex", "cause", "year")
    assert future.factor.values.tolist() == ["cancer", "heart", ""]
    longer = simulate_causes(years=19, exposure=1.0)
    wanted = expected_deaths(fit.posterior.drop_dims("year").isel(chain=2, draw=5), longer)[..., 14:]
    np.testing.assert_allclose((future.weight * future.rate)[2, 5], wanted)
    np.testing.assert_allclose(future.weight.sum("cause"), 1)
    np.testing.assert_allclose(future.risk_variance[..., 4], fit.posterior.risk_sd**2)
    ratio = future.deaths.sum("cause") / (future.rate * 1e6)
    np.testing.assert_allclose(ratio.mean(["chain", "draw"]), 1, atol=0.006)
    mean = future.weight * future.rate * future.risk_factor * 1e6
    assert ((future.deaths - mean) / np.sqrt(mean)).std() == pytest.approx(1, abs=0.01)
    xr.testing.assert_equal(mz.forecast(fit, 3).risk_factor, future.risk_factor[..., :3])


def test_a_common_factor_is_drawn_once_and_its_variance_grows():
    fit = cause_fit("moments", factors="common", variance_growth=0.25)
    future, sd = mz.forecast(fit, 4, paths=20_000), fit.posterior.risk_sd.max().item()
    assert future.factor.values.tolist() == ["common", "common", ""]
    np.testing.assert_allclose(
        future.risk_variance[0, 0], np.outer([1, 1, 0], (sd * np.arange(5, 9) / 4) ** 2)
    )
    np.testing.assert_allclose(future.risk_factor.var("draw")[0], future.risk_variance[0, 0], rtol=0.05)
    np.testing.assert_array_equal(future.risk_factor[:, :, 0], future.risk_factor[:, :, 1])


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_data_without_causes_or_sexes_have_no_factor(likelihood):
    data = mz.merge_causes(simulate_causes()).sel(sex="male")
    fit = mz.fit(mz.CauseOfDeath(likelihood=likelihood), data, method="mle")
    assert set(fit.posterior) == {"alpha", "beta"}
    rate = fit.rates.values[0, 0]
    law = stats.binom(40_000, rate) if likelihood == "binomial" else stats.poisson(40_000 * rate)
    assert fit.loglik == pytest.approx(law.logpmf(data.deaths).sum())
    np.testing.assert_allclose(fit.idata.log_likelihood["deaths"][0, 0], law.logpmf(data.deaths).ravel())
    future = mz.forecast(fit, 2, exposure=100.5, paths=20_000)
    assert future.deaths.dims == future.rate.dims == ("chain", "draw", "age", "year")
    assert (future.weight == 1).all()
    assert not future.risk_variance.any()
    m = future.rate[0, 0]
    wanted = 100.5 * m * (1 - m if likelihood == "binomial" else 1)
    np.testing.assert_allclose(future.deaths.var("draw")[0], wanted, rtol=0.05)


def test_free_trends_are_the_papers_at_any_base_year():
    model = mz.CauseOfDeath(trend=ArctanTrend(None, None), base_year=2013)
    graph = model.build(mz.merge_causes(simulate_causes()).sel(sex="male"))
    values = {
        "alpha": [-3, -2, 0.5],
        "beta": [-0.02, 0.01, -0.01],
        "zeta": [-5, 3, 20],
        "eta": [0.1, 0.3, 0.01],
    }
    [rate] = evaluate(graph, graph["rate"], {name: np.array([value]) for name, value in values.items()})
    for row, (alpha, beta, zeta, eta) in zip(rate, zip(*values.values(), strict=True), strict=True):
        np.testing.assert_allclose(
            row, stats.laplace.cdf(alpha + beta * arctan_trend(np.arange(-13, 1), zeta - 13, eta))
        )


def test_a_cohort_effect_is_found_and_carried_on():
    data = mz.merge_causes(simulate_causes(ages=range(60, 70), exposure=1e7, factors=np.ones((3, 14))))
    data["deaths"] = data.deaths * xr.where(data.year - data.age == 1945, 1.1, 1)
    fit = mz.fit(mz.CauseOfDeath(cohort=True), data, method="mle")
    gamma = fit.posterior.gamma.squeeze()
    bump = gamma.sel(cohort=1945) - gamma.sel(cohort=[1944, 1946]).mean()
    assert bump == pytest.approx(np.log(1.1), abs=0.003)
    assert fit.n_parameters == 40 + gamma.size - 2
    rate = np.log(mz.forecast(fit, 1, paths=4000).rate.sel(sex="male").squeeze())
    point = fit.posterior.sel(sex="male", age=69).squeeze()
    known = point.alpha + point.beta * arctan_trend(14) + gamma.sel(cohort=1945) - np.log(2)
    np.testing.assert_allclose(rate.sel(age=69), known)
    assert rate.sel(age=60).std() == pytest.approx(np.sqrt(np.mean(np.diff(gamma) ** 2)), rel=0.05)


def test_smoothing_of_order_two_straightens_beta_and_keeps_its_slope():
    data = mz.merge_causes(simulate_causes(ages=range(60, 72), exposure=3000.0)).sel(sex="male")
    data["deaths"] = data.deaths * np.exp(0.004 * (data.age - 60) * (data.year - 2000))
    free = mz.fit(mz.CauseOfDeath(), data, method="mle").posterior.beta.values.ravel()
    smooth = mz.fit(mz.CauseOfDeath(smoothing=2), data, method="map").posterior.beta.values.ravel()
    assert np.diff(smooth, 2).std() < np.diff(free, 2).std() / 5
    assert np.diff(smooth).mean() == pytest.approx(0.004, abs=0.0015)


@dataclass(frozen=True)
class Fading(Trend):
    delay: float = 0.0

    def default_priors(self):
        return {"speed": mz.Prior("LogNormal", mu=-3, sigma=0.3)}

    def curve(self, time, parameter):
        return -pt.exp(-parameter("speed", positive=True) * (time - self.delay))


def test_a_trend_of_the_users_own_is_fitted_saved_and_forecast(tmp_path):
    model = mz.CauseOfDeath(idiosyncratic=["other"], trend=Fading(2.0), priors={"v": 0})
    fit = mz.fit(model, simulate_causes().sel(sex="female"), method="map", approximate=True)
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert loaded.model == model == pickle.loads(pickle.dumps(model))
    xr.testing.assert_equal(loaded.posterior, fit.posterior)
    future, point = mz.forecast(loaded, 400, paths=1).isel(year=-1).squeeze(), fit.posterior.squeeze()
    limit = point.alpha + point.beta / np.expm1(point.speed)
    np.testing.assert_allclose(future.rate, stats.laplace.cdf(limit), rtol=1e-6)
    np.testing.assert_allclose(future.weight, np.exp(point.u) / np.exp(point.u).sum("cause"))


class Logarithmic(Trend):
    def curve(self, time, parameter):
        return pt.log(time)


def with_total(data, dim, label):
    total = data.deaths.sum(dim).expand_dims({dim: [label]})
    return xr.Dataset({"deaths": xr.concat([data.deaths, total], dim), "exposure": 1e6})


@pytest.mark.parametrize(
    ("options", "select", "message"),
    [
        ({"idiosyncratic": "others"}, None, "Did you mean 'other'"),
        ({"idiosyncratic": "other"}, mz.merge_causes, "have no causes"),
        ({"factors": "one"}, None, "by_cause"),
        ({"likelihood": "negbin"}, None, "binomial"),
        ({"likelihood": "binomial"}, None, "merge_causes"),
        ({"likelihood": "binomial", "factors": "common"}, None, "no risk factor"),
        (
            {"likelihood": "binomial"},
            lambda d: mz.merge_causes(d.assign(exposure=d.exposure / 99)),
            "More deaths",
        ),
        ({"smoothing": 4}, None, "from 1 to 3"),
        ({"cohort": "yes"}, None, "True or False"),
        ({"trend": "cubic"}, None, "free_arctan"),
        ({"trend": Logarithmic()}, None, "finite value"),
        ({"variance_growth": -1}, None, "from 0 up"),
        ({"variance_growth": 0.2, "factors": "none"}, None, "has none"),
        ({"priors": {"risk_sd": "Normal(0, 1)"}}, None, "must be positive"),
        ({"priors": {"zeta": "Normal(0, 1)"}}, None, "risk_sd"),
        ({}, lambda data: data.isel(year=[0]), "two years"),
        ({}, lambda data: with_total(data, "cause", "all causes"), "'all causes' is the total"),
        ({}, lambda data: with_total(data, "sex", "total"), "'total' beside its parts"),
    ],
)
def test_bad_input_is_named(options, select, message):
    data = simulate_causes()
    with pytest.raises(mz.InputError, match=message):
        mz.CauseOfDeath(**options).build(select(data) if select else data)
