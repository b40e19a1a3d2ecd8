import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import optimize, special, stats

import mortzoo as mz
from mortzoo.inference.geometry import mode
from mortzoo.models.components.bilinear_estimate import poisson_lee_carter
from mortzoo.models.core import axis

pytestmark = pytest.mark.filterwarnings("ignore:.*left out of the likelihood")


class OnGraph(mz.LeeCarter):
    """The same model, which the fast path does not recognise."""


def mle(model, data, **options):
    return mz.fit(model, data, method="mle", seed=1, cores=1, progress=False, **options)


def estimate(fit):
    return fit.posterior.isel(chain=0, draw=0)


def glm(data, columns, family):
    """An independent fit, on a design made full rank."""
    left, sizes, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    design, deaths, exposure = left[:, sizes > 1e-8], data.deaths.values.ravel(), data.exposure.values.ravel()
    if family == "binomial":
        return sm.GLM(np.c_[deaths, exposure - deaths / 2], design, sm.families.Binomial()).fit()
    return sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure).fit()


def dummies(values):
    return values.ravel()[:, None] == np.unique(values)


@pytest.mark.parametrize(
    ("sex", "published"), [("male", (-36967, -29134, -28228)), ("female", (-25696, -25507, -25234))]
)
def test_dutch_log_likelihoods_are_the_published_ones(shared_data, sex, published):
    data = mz.read(shared_data / "tidy/nld_1950_2009.csv").sel(sex=sex, age=slice(0, 99))
    likelihoods = ("poisson", "negbin", "negbin_by_age")
    fits = [mle(mz.LeeCarter(likelihood=name, constraint="jump_off"), data) for name in likelihoods]
    assert [fit.loglik for fit in fits] == pytest.approx(published, rel=0.006)
    assert [fit.n_parameters for fit in fits] == [258, 259, 358]
    assert all(fit.diagnostics.converged for fit in fits)


def test_stmomos_log_likelihood_on_its_own_data(shared_data):
    data = mz.read(shared_data / "tidy/ew_male_stmomo_1961_2011.csv")
    fit = mle(mz.LeeCarter(likelihood="poisson"), data)
    assert (fit.loglik, fit.n_parameters) == pytest.approx((-36908.51, 251), abs=0.01)


@pytest.mark.parametrize(("model", "family"), [(mz.APC, "poisson"), (mz.CBD, "binomial")])
def test_linear_models_are_their_glms(small, model, family):
    age, year = np.meshgrid(small.age, small.year, indexing="ij")
    columns = [dummies(year), dummies(year) * age.reshape(-1, 1)]
    theirs = glm(small, [*map(dummies, (age, year, year - age))] if model is mz.APC else columns, family)
    ours = mle(model(likelihood=family), small)
    rate = ours.rates.values.ravel()
    fitted = -np.expm1(-rate) if family == "binomial" else rate * small.exposure.values.ravel()
    np.testing.assert_allclose(fitted, theirs.mu, rtol=1e-5)
    assert (ours.loglik, ours.aic, ours.bic) == pytest.approx(
        (theirs.llf, theirs.aic, theirs.bic_llf), abs=1e-4
    )
    if model is mz.CBD:
        found = estimate(ours)
        steps = np.diff([found.kappa1, found.kappa2])
        np.testing.assert_allclose(found.drift, steps.mean(axis=1), rtol=1e-3)
        np.testing.assert_allclose(found.sigma, steps.std(axis=1), rtol=1e-3)
        assert found.correlation.item() == pytest.approx(np.corrcoef(steps)[0, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("likelihood", "constraint"),
    [
        pytest.param("negbin_by_age", "sphere", marks=pytest.mark.reproduce),
        ("binomial", "jump_off"),
        pytest.param("normal", "sum", marks=pytest.mark.reproduce),
    ],
)
def test_the_fast_path_is_the_graphs_maximum(small, likelihood, constraint):
    data = small if likelihood == "normal" else small.where((small.age != 82) | (small.year != 2003))
    fast, slow = (
        mle(kind(likelihood=likelihood, constraint=constraint), data) for kind in (mz.LeeCarter, OnGraph)
    )
    assert (fast.loglik, fast.n_parameters) == pytest.approx((slow.loglik, slow.n_parameters), abs=1e-4)
    assert set(fast.posterior) == set(slow.posterior)
    for name, values in fast.posterior.items():
        np.testing.assert_allclose(values, slow.posterior[name], rtol=2e-3, atol=2e-4, err_msg=name)
    assert fast.idata.log_likelihood.deaths.sum() == pytest.approx(fast.loglik)


def test_the_normal_likelihood_is_the_svd(small):
    crude = np.log(small.deaths / small.exposure).values
    left, sizes, right = np.linalg.svd(crude - crude.mean(axis=1, keepdims=True))
    found = estimate(mle(mz.LeeCarter(likelihood="normal", constraint="sum"), small))
    np.testing.assert_allclose(found.beta, left[:, 0] / left[:, 0].sum())
    np.testing.assert_allclose(found.kappa, sizes[0] * right[0] * left[:, 0].sum())
    assert found.noise == pytest.approx(np.sqrt((sizes[1:] ** 2).sum() / crude.size))


def test_each_dispersion_is_scipys_maximum_or_exactly_zero():
    data = mz.simulate(population=300_000, ages=range(70, 90), years=range(2000, 2015), dispersion=0.001)
    fit = mle(mz.LeeCarter(likelihood="negbin_by_age"), data)
    ours, means = estimate(fit).dispersion.values, fit.rates.values[0, 0] * data.exposure.values
    assert 0 < (ours == 0).sum() < ours.size

    def loss(dispersion, deaths, mean):
        return -stats.nbinom.logpmf(deaths, 1 / dispersion, 1 / (1 + dispersion * mean)).sum()

    search = {"bounds": (1e-7, 0.1), "options": {"xatol": 1e-8}}
    theirs = [
        optimize.minimize_scalar(loss, args=row, **search).x for row in zip(data.deaths, means, strict=True)
    ]
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert np.isfinite(mz.forecast(fit, 2, exposure=1000).deaths).all()


def test_years_without_data_are_bridged_and_not_counted(small):
    fit = mle(mz.LeeCarter(likelihood="poisson", leave_out=[2004, 2005, 2011]), small)
    found, years = estimate(fit), np.setdiff1d(small.year, [2004, 2005, 2011])
    assert fit.n_parameters == 2 * 10 + 9 - 2
    seen, gaps = found.kappa.sel(year=years).values, np.diff(years)
    drift = (seen[-1] - seen[0]) / gaps.sum()
    sigma = np.sqrt(np.mean((np.diff(seen) - drift * gaps) ** 2 / gaps))
    assert (found.drift, found.sigma) == pytest.approx((drift, sigma), rel=1e-3)
    np.testing.assert_allclose(
        found.kappa, [*np.interp(small.year[:-1], years, seen), seen[-1] + drift], atol=1e-4
    )


def test_arima_parameters_are_the_conditional_least_squares_ones(small):
    found = estimate(mle(mz.LeeCarter(likelihood="poisson", dynamics="arima(1,1,0)"), small))
    steps = np.diff(found.kappa)

    def innovations(x):
        return steps - x[0] - x[1] * np.append(0, steps[:-1] - x[0])

    best = optimize.least_squares(innovations, [0, 0], ftol=1e-12)
    expected = (*best.x, np.sqrt(np.mean(best.fun**2)))
    assert (found.drift, found.ar.item(), found.sigma) == pytest.approx(expected, rel=1e-3)


@dataclass(frozen=True, kw_only=True)
class Gompertz(mz.Model):
    """A user's model, with a positive slope in the rate and a non-centred year effect."""

    def log_rate(self):
        wobble = pm.HalfNormal("scale", 0.1) * pm.Normal("year_raw", dims="year")
        slope = pm.HalfNormal("slope", 0.2)
        return pm.Normal("level", -2, 1) + slope * pt.as_tensor(axis("age") - 85.0)[:, None] + wobble


def test_a_users_model_with_redundant_parameters(small):
    age, year = np.meshgrid(small.age, small.year, indexing="ij")
    ours, theirs = (
        mle(Gompertz(likelihood="poisson"), small),
        glm(small, [dummies(year), age.ravel()], "poisson"),
    )
    assert (ours.loglik, ours.n_parameters) == pytest.approx((theirs.llf, 13), abs=1e-4)
    assert "does not settle scale:" in ours.diagnostics.message


@pytest.mark.reproduce
def test_li_lee_takes_its_common_term_from_the_pooled_groups(small):
    other = small.assign(
        deaths=np.round(small.deaths * np.exp(0.002 * (small.age - 78) * (small.year - 2005)))
    )
    both = small.expand_dims(sex=["female"]).combine_first(other.expand_dims(sex=["male"]))
    fit = mle(mz.LiLee(likelihood="poisson"), both, bootstrap="semiparametric", draws=4)
    found = fit.idata.estimate.isel(chain=0, draw=0)
    # Given beta, the common term alone is a GLM, whose kappa the second step must have left alone.
    years = np.tile(np.eye(12)[:, 1:], (20, 1)) * np.tile(found.beta, 2).repeat(12)[:, None]
    design, exposure = np.c_[years, np.eye(20).repeat(12, axis=0)], both.exposure.values.ravel()
    theirs = sm.GLM(both.deaths.values.ravel(), design, sm.families.Poisson(), exposure=exposure).fit()
    np.testing.assert_allclose(found.kappa[1:] - found.kappa[0], theirs.params[:11], atol=1e-3)
    assert mz.forecast(fit, 2).rate.shape == (1, 4, 2, 10, 2)


def test_kappa_refitted_to_deaths_meets_each_total(small):
    plain = mle(mz.LeeCarter(likelihood="normal"), small)
    fit = mle(plain.model, small, refit="deaths")
    np.testing.assert_allclose((fit.rates[0, 0] * small.exposure).sum("age"), small.deaths.sum("age"))
    np.testing.assert_allclose(fit.posterior.beta, plain.posterior.beta)
    assert fit.loglik < plain.loglik


def test_kappa_refitted_on_an_abridged_table_meets_its_life_expectancy_at_birth():
    single = mz.simulate(years=range(2000, 2010))[["deaths", "exposure"]]
    data = mz.set_open_age(mz.group_ages(single, [0, 1, *range(5, 100, 5)]), 90)
    fit = mle(mz.LeeCarter(likelihood="poisson"), data, refit="life_expectancy")
    observed = mz.life_expectancy(data.deaths / data.exposure, 0)
    np.testing.assert_allclose(mz.life_expectancy(fit.rates, 0).squeeze(), observed, atol=1e-8)


def test_kappa_refitted_to_life_expectancy_meets_the_life_table(small):
    data = small.assign_coords(age_width=("age", [*[1.0] * 9, np.inf]))
    fit = mle(mz.LeeCarter(), data, refit="life_expectancy", refit_age=82)
    observed = mz.life_expectancy(data.deaths / data.exposure, 82)
    np.testing.assert_allclose(mz.life_expectancy(fit.rates, 82)[0, 0], observed)


def test_the_penalty_smooths_beta_and_cross_validation_finds_the_truth():
    data = mz.simulate(population=400_000, ages=range(60, 80), years=range(1995, 2015), dispersion=0)
    model = mz.LeeCarter(likelihood="poisson")
    plain, chosen = mle(model, data), mle(model, data, penalty="cv", refit="deaths")
    errors = [np.linalg.norm(estimate(fit).beta - data.beta) for fit in (plain, chosen)]
    assert errors[1] < errors[0] / 2
    np.testing.assert_allclose(
        (chosen.rates[0, 0] * data.exposure).sum("age"), data.deaths.sum("age"), rtol=1e-5
    )
    stiff = mle(model, data, penalty=1e10)
    assert np.abs(np.diff(estimate(stiff).beta, 2)).max() < 1e-6
    assert stiff.n_parameters == pytest.approx(plain.n_parameters - 18, abs=0.05)


def test_an_age_without_deaths_has_no_maximum(small):
    data = small.assign(deaths=small.deaths.where(small.age != 83, 0))
    with pytest.warns(mz.ConvergenceWarning, match="no finite maximum.* age 83"):
        mle(mz.LeeCarter(likelihood="poisson"), data)
    with pytest.raises(mz.InputError, match="cannot be bootstrapped"):
        mle(mz.LeeCarter(likelihood="poisson"), data, bootstrap="residual")


@pytest.mark.reproduce
def test_a_grid_with_hardly_a_death_is_never_called_converged():
    data = mz.simulate(population=100, ages=range(80, 90), years=range(2000, 2012))
    with warnings.catch_warnings():
        warnings.simplefilter("error", mz.ConvergenceWarning)
        with pytest.raises((mz.InputError, mz.ConvergenceWarning), match="finite maximum"):
            mle(mz.APC(likelihood="poisson"), data)


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_the_array_estimate_is_finite_and_constrained(small, scale):
    deaths = np.random.default_rng(0).poisson(small.deaths * scale).astype(float)
    deaths[2], deaths[5], deaths[:, 3] = 0, np.nan, np.nan
    before = deaths.copy()
    point = poisson_lee_carter(deaths, small.exposure.values * scale)
    assert np.abs(point.predictor()).max() < 40
    assert (np.linalg.norm(point.beta), point.kappa[0], np.sign(point.beta.sum())) == pytest.approx((1, 0, 1))
    np.testing.assert_array_equal(deaths, before)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mz.LeeCarter, {"refit": "births"}, "Valid: deaths, life_expectancy"),
        (mz.LeeCarter, {"refit": "life_expectancy", "refit_age": 60}, "80 to 89"),
        (mz.LeeCarter, {"refit_age": 80}, "needs refit="),
        (mz.LeeCarter, {"penalty": -1}, "penalty must be"),
        (mz.LeeCarter, {"draws": 100}, "add bootstrap="),
        (mz.LeeCarter, {"bootstrap": "wild"}, "Valid: semiparametric"),
        (mz.LeeCarter, {"bootstrap": "parametric", "refit": "deaths"}, "no normal law"),
        (mz.CBD, {"refit": "deaths"}, "Only the kappa of a LeeCarter"),
        (mz.CBD, {"penalty": 1}, "CBD has no beta"),
    ],
)
def test_bad_options_are_named(small, model, options, message):
    with pytest.raises(mz.InputError, match=message):
        mle(model(), small, **options)


def test_li_lee_is_fitted_on_a_grid_large_enough_for_a_kernel_to_each_group():
    one = mz.simulate(ages=range(60, 80), years=range(2000, 2020), dispersion=0)[["deaths", "exposure"]]
    both = xr.concat([one, one.assign(deaths=one.deaths * (1.2 + 0.05 * np.sin(one.year)))], "sex")
    both = both.assign_coords(sex=["female", "male"])
    fit = mz.fit(mz.LiLee(likelihood="poisson"), both, method="mle")
    mean, deaths = xr.broadcast(fit.rates.squeeze(drop=True) * both.exposure, both.deaths)
    exact = deaths * np.log(mean) - mean - special.gammaln(deaths + 1)
    assert fit.loglik == pytest.approx(float(exact.sum()))


@pytest.mark.filterwarnings("error::mortzoo.ConvergenceWarning")
def test_li_lee_climbs_past_loadings_that_sum_to_zero_and_says_when_groups_drift_apart():
    """The sexes part at the young ages and meet at the old ones, so the own loadings sum to about zero."""
    nation = mz.simulate(population=5e6, ages=range(70, 78), years=range(1995, 2015), dispersion=0)
    gap = (
        0.002
        * (nation.age - 73.5)
        * (nation.year - 2004.5)
        * xr.DataArray([1, -1], {"sex": ["female", "male"]})
    )
    truth = nation.rate * np.exp(gap)
    deaths = truth.copy(data=np.random.default_rng(1).poisson(truth * nation.exposure).astype(float))
    both = xr.Dataset({"deaths": deaths, "exposure": nation.exposure.broadcast_like(deaths)})
    with pytest.warns(mz.MortzooWarning, match="hardly revert.*drift apart"):
        fit = mle(mz.LiLee(likelihood="poisson"), both)
    assert float(np.log(fit.rates / truth).std()) < 0.02
    assert (fit.posterior.own_beta.sum("age") > 0).all()


@pytest.mark.reproduce
@pytest.mark.filterwarnings("error::mortzoo.ConvergenceWarning")
@pytest.mark.parametrize(
    ("country", "likelihood"), [("NLD", "poisson"), ("NLD", "negbin"), ("BEL", "poisson")]
)
def test_li_lee_on_both_sexes_of_a_nation(shared_data, country, likelihood):
    data = mz.read(*(shared_data / f"raw/hmd/{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")))
    data = data.sel(sex=["female", "male"], age=slice(60, 89), year=slice(1970, 2019))
    with pytest.warns(mz.MortzooWarning, match="drift apart"):
        fit = mle(mz.LiLee(likelihood=likelihood), data)
    assert float(np.log(fit.rates * data.exposure / data.deaths).std()) < 0.05
    coherent = mle(mz.LiLee(likelihood=likelihood, priors={"own_rho": 0.95}), data)
    assert "drift apart" not in str(coherent.diagnostics)
    ratio = (
        np.log(mz.forecast(coherent, 200).rate.sel(age=75)).diff("sex").std(("chain", "draw")).values.ravel()
    )
    assert ratio[-1] < 1.15 * ratio[60]


def test_a_persistent_climb_survives_widths_too_unequal_for_a_cholesky_factor(monkeypatch):
    def fails(*arguments, **options):
        raise np.linalg.LinAlgError

    def bowl(x):
        return -((x - 1) ** 2).sum() / 2, 1 - x

    # Whether rounding breaks a real factor differs between machines.
    monkeypatch.setattr(mode.linalg, "cho_factor", fails)
    np.testing.assert_allclose(
        mode.find_mode(bowl, np.zeros(3), np.eye(3), 1e-10, persistent=True)[0], 1, atol=1e-4
    )
    with pytest.raises(mode.NoMode):
        mode.find_mode(bowl, np.zeros(3), np.eye(3))


def test_a_positive_term_whose_maximum_is_at_zero_stays_there():
    class Makeham(mz.Model):
        def default_priors(self):
            return {"level": mz.Prior("Normal", -4, 1), "extra": mz.Prior("LogNormal", -7, 1)}

        def log_rate(self):
            slope = 0.1 * np.arange(self.fitted_data().age.size)[:, None]
            return np.log(np.exp(self.prior("level") + slope) + self.prior("extra", positive=True))

    data = mz.simulate(ages=range(60, 80), years=range(2000, 2002))
    data["deaths"] = data.exposure * (np.exp(-4 + 0.1 * (data.age - 60)) - 0.002)
    fit = mz.fit(Makeham(likelihood="poisson"), data, method="mle")
    assert fit.posterior.extra.item() < 1e-6
    assert float((fit.rates * data.exposure).sum()) == pytest.approx(float(data.deaths.sum()), rel=1e-5)
