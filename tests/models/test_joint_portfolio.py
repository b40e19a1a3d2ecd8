from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import mortzoo as mz
from mortzoo.forecast.variance import variance_split
from mortzoo.inference.compiler.density import Density
from mortzoo.models.components.bilinear_estimate import poisson_lee_carter
from mortzoo.models.core.evaluation import evaluate
from mortzoo.risk.experience.rest import rest_rates
from tests.portfolios import QUICK, TRUE_FACTOR, population, portfolio_of
from tests.support import assert_same_posterior

WHOLE = population()
PART = portfolio_of(WHOLE)
GIBBS = QUICK | {"method": "gibbs", "thin": 15, "draws": 400}
short_runs = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")


def changed(data, name, value, age=72, year=2011):
    copy = data.copy(deep=True)
    copy[name].loc[age, year] = value
    return copy


@pytest.fixture(scope="module")
def joint():
    return mz.fit(mz.JointPortfolio(), PART, reference=WHOLE, **GIBBS | {"draws": None, "thin": None})


@pytest.fixture(scope="module")
def two_step():
    return mz.fit(mz.TwoStep(), PART, reference=WHOLE, seed=1)


@pytest.mark.parametrize("name", ["joint", "two_step"])
def test_the_rest_has_its_own_deaths_and_the_portfolios_future(name, request):
    fit, scenario = request.getfixturevalue(name), {"paths": 200, "seed": 4}
    fit = replace(fit, _groups={"posterior": fit.posterior.isel(draw=slice(300))})
    fitted = rest_rates(fit)
    rest = WHOLE[["deaths", "exposure"]] - PART.reindex(year=WHOLE.year, fill_value=0)
    expected = (fitted * rest.exposure).mean(("chain", "draw"))
    assert abs((rest.deaths - expected) / expected**0.5).max() < 4
    np.testing.assert_allclose(expected[:, -4:].sum("year"), rest.deaths[:, -4:].sum("year"), rtol=2e-3)
    whole = rest_rates(fit, 5, **scenario)
    own = mz.forecast(fit, 5, **scenario).rate
    assert whole.year.values.tolist() == list(range(2000, 2019))
    # Each draw keeps the ratio that the two groups have in the fitted years.
    ratio = (fit.rates / fitted).sel(year=2013).values.reshape(-1, 6)
    ratio = ratio[np.arange(200) * len(ratio) // 200].reshape(*own.shape[:3], 1)
    np.testing.assert_allclose(own / whole, np.broadcast_to(ratio, own.shape))


def test_the_rest_needs_a_portfolio_inside_a_population(two_step, small_fit):
    with pytest.raises(mz.InputError, match="JointPortfolio or TwoStep"):
        rest_rates(small_fit)
    with pytest.raises(mz.InputError, match="give a horizon"):
        rest_rates(two_step, paths=10)
    for part, message in ((30 * PART, "exceed"), (WHOLE.sel(year=PART.year), "no rest")):
        with pytest.raises(mz.InputError, match=message):
            rest_rates(mz.fit(mz.TwoStep(), part, reference=WHOLE))


def test_density_is_the_papers(joint):
    alpha_hat, _, kappa_hat = poisson_lee_carter(WHOLE.deaths.values, WHOLE.exposure.values)
    deaths, exposure = WHOLE.deaths.values, WHOLE.exposure.values

    def by_hand(p):
        rate = np.exp(p["alpha"][:, None] + np.outer(p["beta"], p["kappa"]))
        own, late = PART.deaths.values, rate[:, -4:]
        terms = [
            stats.poisson.logpmf(deaths[:, :-4], (exposure * rate)[:, :-4]),
            stats.poisson.logpmf(own, PART.exposure.values * late * p["theta"][:, None]),
            stats.poisson.logpmf(
                deaths[:, -4:] - own, 0.95 * exposure[:, -4:] * late * p["theta_rest"][:, None]
            ),
            stats.gamma.logpdf(np.exp(p["alpha"]), 0.01 * np.exp(alpha_hat), scale=100) + p["alpha"],
            stats.vonmises_fisher.logpdf(p["beta"], np.full(6, 6**-0.5), 0.01),
            stats.norm.logpdf(np.delete(np.diff(p["kappa"]), 9), p["drift"], p["sigma"]),
            stats.norm.logpdf(p["drift"], np.diff(kappa_hat).mean(), 0.5),
            stats.uniform.logpdf(p["sigma"], 0, 10),
            stats.gamma.logpdf([p["theta"], p["theta_rest"]], 1),
        ]
        return sum(np.sum(term) for term in terms)

    graph, draws = joint.graph, {name: array.values[0, :3] for name, array in joint.posterior.items()}
    values = {rv: rv for rv in graph.free_RVs} | {rv: graph.rvs_to_values[rv] for rv in graph.observed_RVs}
    logp = sum(pm.logp(rv, value, warn_rvs=False).sum() for rv, value in values.items())
    expected = [by_hand({name: values[i] for name, values in draws.items()}) for i in range(3)]
    np.testing.assert_allclose(evaluate(graph, logp, draws), expected, rtol=1e-7)


def test_constraints_hold_and_the_factor_is_found(joint):
    posterior = joint.posterior
    assert (posterior.kappa.sel(year=2000) == 0).all()
    assert (posterior.kappa.sel(year=2010) == posterior.kappa.sel(year=2009)).all()
    np.testing.assert_allclose((posterior.beta**2).sum("age"), 1)
    assert float((posterior.theta / posterior.theta_rest).mean()) == pytest.approx(TRUE_FACTOR, abs=0.04)
    rates = posterior.theta * np.exp(posterior.alpha + posterior.beta * posterior.kappa.sel(year=PART.year))
    np.testing.assert_allclose(joint.rates, rates.transpose(*joint.rates.dims))


def test_forecast_walks_on_from_the_last_year_and_survives_saving(joint, tmp_path):
    future, p = mz.forecast(joint, 9, exposure=1000), joint.posterior
    kappa = (np.log(future.rate.sel(year=2022) / p.theta) - p.alpha) / p.beta
    surprise = ((kappa - p.kappa.sel(year=2013) - 9 * p.drift) / (3 * p.sigma)).sel(age=72)
    assert stats.kstest(surprise.values.ravel(), "norm").pvalue > 0.001
    joint.save(tmp_path / "joint.nc")
    xr.testing.assert_allclose(mz.forecast(mz.load(tmp_path / "joint.nc"), 9, exposure=1000), future)


@pytest.mark.parametrize("factors", ["gamma", "lognormal"])
def test_prior_draws_are_finite_and_every_prior_can_be_fixed(factors):
    model = mz.JointPortfolio(factors=factors)
    graph = model.build(PART, WHOLE)
    alpha, deaths = pm.draw([graph["alpha"], graph["deaths"]], 20, random_seed=0, mode="FAST_COMPILE")
    assert np.isfinite(alpha).all()
    assert (deaths >= 0).all()
    fixed = mz.JointPortfolio(factors=factors, priors=dict.fromkeys(model.priors, 0.5))
    chains = {"theta", "theta_rest"} if factors == "lognormal" else set()
    assert set(Density(fixed.build(PART, WHOLE)).places) == {"kappa_raw_step", *chains}


@pytest.mark.parametrize(
    ("portfolio", "reference", "message"),
    [
        (changed(PART, "deaths", 1e5), WHOLE, "deaths exceed its population's at age 72, year 2011"),
        (changed(PART, "exposure", 1e7), WHOLE, "exposure exceeds its population's at age 72, year 2011"),
        (changed(PART, "exposure", WHOLE.exposure.loc[72, 2011]), WHOLE, "not all of its deaths at age 72"),
        (PART, WHOLE.sel(year=slice(2012)), "outside its population at age 70, year 2013"),
        (PART, WHOLE.sel(year=slice(2011, None)), "outside its population at age 70, year 2010"),
        (PART, WHOLE.drop_sel(age=73), "outside its population at age 73, year 2010"),
        (PART, WHOLE.assign_coords(age_width=("age", [1, 1, 1, 1, 1, np.inf])), "differently at age 75"),
        (PART, changed(WHOLE, "deaths", -1), "reference population: Negative deaths at age 72"),
        (PART, changed(WHOLE, "deaths", 0, year=slice(None)), "no deaths at age 72"),
        (PART.sel(year=[2013]), WHOLE.sel(year=slice(2011, None)), "two yearly changes"),
        (PART, WHOLE.rate, "Rates alone"),
        (PART, None, "needs the population"),
    ],
)
def test_a_portfolio_that_is_no_part_of_its_population_is_refused(portfolio, reference, message):
    with pytest.raises(mz.InputError, match=message):
        mz.fit(mz.JointPortfolio(), portfolio, reference=reference)


def test_what_the_model_does_to_the_reference_is_said():
    with pytest.warns(mz.MortzooWarning, match="years after 2012"):
        assert mz.JointPortfolio().build(PART.sel(year=slice(2012)), WHOLE).coords["year"][-1] == 2012
    with pytest.warns(mz.MortzooWarning, match="theta_rest is held at 1"):
        assert "theta_rest" not in mz.JointPortfolio().build(portfolio_of(WHOLE, years=14), WHOLE).named_vars


SPARSE = {
    "no deaths": PART.assign(deaths=0 * PART.deaths, exposure=PART.exposure / 200),
    "one year": PART.sel(year=[2013]),
    "absent ages": PART.drop_sel(age=[72, 73]),
    "missing age": PART.where(PART.age != 72),
}


@short_runs
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("case", ["no deaths", "one year", "absent ages"])
def test_gamma_factors_of_a_sparse_portfolio_are_the_credibility_estimates(case):
    part = SPARSE[case]
    fit = mz.fit(mz.JointPortfolio(), part, reference=WHOLE, **GIBBS)
    p = fit.posterior
    expected = (part.exposure * np.exp(p.alpha + p.beta * p.kappa)).sum("year")
    credible = ((1 + part.deaths.sum("year")) / (1 + expected)).mean(("chain", "draw"))
    assert (abs(p.theta.mean(("chain", "draw")) - credible) < 0.15 * p.theta.std(("chain", "draw"))).all()
    assert np.isfinite(mz.forecast(fit, 2).rate).all()


@short_runs
def test_lognormal_factors_bridge_a_missing_age():
    with pytest.warns(mz.MortzooWarning, match="4 of 24 cells"):
        fit = mz.fit(mz.JointPortfolio(factors="lognormal"), SPARSE["missing age"], reference=WHOLE, **GIBBS)
    theta = fit.posterior.theta
    assert 0.6 < theta.sel(age=72).median() < 1
    assert theta.sel(age=72).std() > 1.5 * theta.sel(age=71).std()


@pytest.mark.reproduce
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("factors", ["gamma", "lognormal"])
@pytest.mark.parametrize("case", SPARSE)
def test_both_samplers_converge_and_agree_on_sparse_portfolios(case, factors):
    model, options = mz.JointPortfolio(factors=factors), {"reference": WHOLE, "seed": 1, "progress": False}
    fits = [mz.fit(model, SPARSE[case], method=method, **options) for method in ("nuts", "gibbs")]
    assert [fit.diagnostics.converged for fit in fits] == [True, True], [str(f.diagnostics) for f in fits]
    draws = [fit.posterior.assign(theta=np.log(fit.posterior.theta)) for fit in fits]
    assert_same_posterior(*draws, fits[0]._shown())


def test_two_step_is_actual_over_expected_and_its_loo_is_that_of_refitting(two_step, joint):
    alpha, beta, kappa = poisson_lee_carter(WHOLE.deaths.values, WHOLE.exposure.values)
    expected = PART.exposure * np.exp(alpha[:, None] + np.outer(beta, kappa[-4:]))
    theta = PART.deaths.sum("year") / expected.sum("year")
    np.testing.assert_allclose(two_step.posterior.theta.squeeze(), theta)
    np.testing.assert_allclose(two_step.rates.squeeze() * PART.exposure, theta * expected)
    assert two_step.loglik == pytest.approx(stats.poisson.logpmf(PART.deaths, theta * expected).sum())
    elpd = 0
    for year in PART.year.values:
        others = PART.deaths.drop_sel(year=year).sum("year") / expected.drop_sel(year=year).sum("year")
        elpd += stats.poisson.logpmf(PART.deaths.sel(year=year), others * expected.sel(year=year)).sum()
    table = mz.compare({"two-step": two_step, "joint": joint})
    assert table.elpd["two-step"] == pytest.approx(elpd)
    assert abs(table.elpd["joint"] - elpd) < 3


@pytest.mark.filterwarnings("ignore:.*left out")
def test_two_step_on_sparse_portfolios(tmp_path):
    with pytest.warns(mz.MortzooWarning, match="6 of 6 ages have no deaths"):
        empty = mz.fit(mz.TwoStep(), SPARSE["no deaths"], reference=WHOLE)
    empty.save(tmp_path / "empty.nc")
    assert (mz.forecast(mz.load(tmp_path / "empty.nc"), 2, exposure=1e4).deaths == 0).all()
    for case in ("one year", "missing age"):
        fit = mz.fit(mz.TwoStep(), SPARSE[case], reference=WHOLE)
        np.testing.assert_allclose(fit.posterior.theta, TRUE_FACTOR, atol=0.25)
        assert np.isfinite(mz.compare({"only": fit}).elpd).all()


@short_runs
def test_two_step_under_nuts_is_the_conjugate_update(two_step):
    fit = mz.fit(mz.TwoStep(), PART, reference=WHOLE, method="nuts", **QUICK)
    expected = (two_step.rates * PART.exposure / two_step.posterior.theta).sum("year").squeeze()
    log_mean = special.digamma(1 + PART.deaths.sum("year")) - np.log(1 + expected)
    np.testing.assert_allclose(np.log(fit.posterior.theta).mean(("chain", "draw")), log_mean, atol=0.01)


@pytest.mark.parametrize("name", ["joint", "two_step"])
def test_variance_split_matches_the_log_normal_moments(name, request):
    fit = request.getfixturevalue(name)
    p, years = fit.posterior, 5
    spread = p.beta * p.sigma * years**0.5
    log_rate = p.alpha + p.beta * (p.kappa.sel(year=2013) + years * p.drift)
    mean = 1000 * p.theta * np.exp(log_rate + spread**2 / 2)
    trend = mean * mean.rename(age="other") * np.expm1(spread * spread.rename(age="other"))
    split = variance_split(fit, years, exposure=1000).sel(year=2018)
    assert (
        float(split.poisson)
        == float(split["mean"])
        == pytest.approx(float(mean.sum("age").mean()), rel=0.005)
    )
    assert float(split.trend) == pytest.approx(float(trend.sum(("age", "other")).mean()), rel=0.08)
    assert float(split.parameter) == pytest.approx(float(mean.sum("age").var()), rel=0.1)
    assert float(split.sd**2) == pytest.approx(float(split.trend + split.poisson + split.parameter))
    by_age = variance_split(fit, years, exposure=1000, by_age=True).sel(year=2018)
    np.testing.assert_allclose(by_age["mean"], mean.mean(("chain", "draw")), rtol=0.005)


def test_variance_split_serves_an_overdispersed_population():
    data = mz.simulate(ages=range(70, 76), years=range(2000, 2014), dispersion=0.01)
    fit = mz.fit(mz.LeeCarter(), data, method="mle", seed=1)
    split = variance_split(fit, 1, by_age=True)
    excess = fit.posterior.dispersion.item() * (split["mean"] ** 2 + split.trend)
    np.testing.assert_allclose(split.dispersion, excess, rtol=0.05)
