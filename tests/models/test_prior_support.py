"""A prior is sampled on the values that it has, or refused for those that it should not have."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import mortzoo as mz
from mortzoo.inference.compiler.density import starting_point
from mortzoo.models.core.evaluation import evaluate_batch

DATA = mz.simulate(population=50_000, ages=range(70, 73), years=range(2000, 2008), seed=1)


class Scale(mz.Model):
    def default_priors(self):
        return {"s": 1.0}

    def log_rate(self):
        return pt.log(self.prior("s", positive=True))


def truncated_mean(law, lower=0, upper=np.inf):
    return law.expect(lambda x: x / (1 + x), lb=lower, ub=upper, conditional=True)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("Truncated(Cauchy(0, 0.1), lower=0)", truncated_mean(stats.cauchy(0, 0.1))),
        ("Truncated(Gamma(2, 10), upper=0.3)", truncated_mean(stats.gamma(2, scale=0.1), upper=0.3)),
        ("Truncated(Gamma(2, 1), lower=4, upper=5)", truncated_mean(stats.gamma(2), 4, 5)),
        ("Truncated(HalfStudentT(3, 1), upper=2)", truncated_mean(stats.t(3), upper=2)),
        ("Truncated(SkewNormal(2, 0.1, 1), lower=0)", truncated_mean(stats.skewnorm(2, 0.1, 1))),
        (
            "Truncated(AsymmetricLaplace(2, 0.5, 3), 0, 1)",
            truncated_mean(stats.laplace_asymmetric(2, 0.5, 1 / 3), 0, 1),
        ),
        ("Wald(1, 2, alpha=3)", truncated_mean(stats.invgauss(0.5, 3, 2), 3)),
        ("Censored(Exponential(1), upper=1)", stats.expon.expect(lambda x: min(x, 1) / (1 + min(x, 1)))),
        (
            "Mixture([0.5, 0.5], [Beta(2, 2), Gamma(3, 1)])",
            (truncated_mean(stats.beta(2, 2), 0, 1) + truncated_mean(stats.gamma(3))) / 2,
        ),
        (
            lambda name, dims: pm.Truncated(name, pm.LogNormal.dist(0, 1), upper=1),
            truncated_mean(stats.lognorm(1), upper=1),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_samplers_coordinate_covers_the_law_and_nothing_else(prior, expected):
    graph = Scale(likelihood="poisson", priors={"s": prior}).build(DATA)
    [start], grid = starting_point(graph, {}), np.linspace(-20, 20, 8001)
    logp, s = evaluate_batch(
        [graph.logp(graph.free_RVs), *graph.replace_rvs_by_values([graph["s"]])],
        {graph.value_vars[0]: np.append(grid, start)},
    )
    assert np.isfinite(start)
    assert np.isfinite(logp[abs(np.append(grid, 0)) < 3]).all()
    density, s = np.exp(logp[:-1]), s[:-1]
    assert integrate.trapezoid(density, grid) == pytest.approx(1, abs=1e-4)
    assert integrate.trapezoid(density * s / (1 + s), grid) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "prior", ["Truncated(Cauchy(0, 0.1), lower=0)", "Truncated(Gamma(2, Gamma(9, 1)), 0, 1)"]
)
@pytest.mark.filterwarnings("ignore:The Gaussian approximation")
def test_a_truncated_scale_is_fitted(prior):
    fit = mz.fit(
        mz.LeeCarter(priors={"sigma": prior}), DATA, method="laplace", cores=1, seed=1, progress=False
    )
    assert 0 < fit.posterior.sigma.median() < 0.3
    pm.do(fit.graph, {"drift": 0.0})


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("Truncated(Cauchy(0, 1), upper=1)", "allows negative"),
        ("NormalMixture([0.5, 0.5], [1, 2], 1)", "allows negative"),
        ("Uniform(Normal(0, 1), 9)", "allows negative"),
        (lambda name, dims: pm.Normal(name, 1, 1), "allows negative"),
        (lambda name, dims: 1 + pm.HalfNormal("tau") * pm.Normal("z"), "allows negative"),
        ("Censored(Normal(1, 1), lower=0)", "exactly zero"),
        ("HurdleGamma(0.5, 2, 2)", "single values"),
        ("Truncated(Gamma(2, 1), upper=-1)", "leave none"),
    ],
)
def test_a_prior_is_refused_for_the_true_reason(prior, message):
    with pytest.raises(mz.InputError, match=message):
        Scale(priors={"s": prior}).build(DATA)


@pytest.mark.parametrize(
    ("prior", "valid"),
    [
        ("Truncated(Beta(2, 2), lower=0.5)", True),
        ("Truncated(Gamma(9, 10), upper=1)", True),
        ("Mixture([0.5, 0.5], [Beta(9, 2), Uniform(0, 1)])", True),
        (lambda name, dims: pm.math.sigmoid(pm.Normal("z")), True),
        ("Truncated(Gamma(9, 10), upper=2)", False),
        ("Mixture([0.5, 0.5], [Beta(9, 2), HalfNormal(1)])", False),
        ("Censored(HalfNormal(1), upper=1)", False),
        (lambda name, dims: pt.exp(pm.Normal("z")), False),
    ],
)
def test_a_correlation_keeps_below_one(prior, valid):
    reference = DATA.deaths / DATA.exposure
    for build in (
        lambda: mz.AutoregressiveGamma(rho=prior).build(DATA, reference),
        lambda: mz.APC(priors={"cohort_rho": prior}).build(DATA),
    ):
        if valid:
            build()
        else:
            with pytest.raises(mz.InputError, match="rho must lie"):
                build()


def test_a_saved_fit_stays_usable_with_a_prior_that_is_now_refused(tmp_path):
    fit = mz.fit(mz.LeeCarter(), DATA, method="mle", cores=1, progress=False)
    model = mz.LeeCarter(priors={"sigma": "NormalMixture([0.5, 0.5], [0.1, 0.2], 0.01)"})
    replace(fit, model=model).save(tmp_path / "fit.nc")
    assert np.isfinite(mz.forecast(mz.load(tmp_path / "fit.nc"), 1).rate).all()
