"""The Gaussian process against dense algebra, and on data and priors of many kinds."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.distributions.shocks import Shock
from mortzoo.models.components.covariances import fading_level, fading_slope
from mortzoo.models.core.evaluation import evaluate, shape_of

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")
SHORT = {"draws": 250, "chains": 1, "tune": 150, "seed": 1, "progress": False}
SAMPLING = ("chain", "draw")


@pytest.fixture(scope="module")
def nation():
    return mz.simulate(population=4e6, ages=range(60, 91), years=range(2000, 2021), dispersion=0, seed=5)


@pytest.fixture(scope="module")
def fit(nation):
    return mz.fit(mz.GaussianProcess(), nation, **SHORT)


@pytest.fixture(scope="module")
def sexes(nation):
    """Men's rates fall by 1% a year less than women's."""
    women = mz.group_ages(nation[["deaths", "exposure"]], list(range(60, 91, 5)))
    men = women.assign(deaths=np.round(women.deaths * 1.4 * np.exp(0.01 * (women.year - 2010))))
    return mz.fit(
        mz.GaussianProcess(), xr.concat([women, men], pd.Index(["female", "male"], name="sex")), **SHORT
    )


def autoregression(size, rho):
    return rho ** np.abs(np.arange(size)[:, None] - np.arange(size))


def test_the_variograms_are_those_of_their_series():
    sums, lag = np.tril(np.ones((12, 12)), -1), np.arange(12)
    np.testing.assert_allclose(
        fading_slope(lag, 3), np.diag(sums @ autoregression(12, np.exp(-1 / 3)) @ sums.T), atol=1e-12
    )
    level = autoregression(12, np.exp(-1 / 3)) / (1 - np.exp(-2 / 3))
    np.testing.assert_allclose(fading_level(lag, 3), 2 * (level[0, 0] - level[0]))


def test_a_shock_is_a_mixture_of_scipys_multivariate_t_and_normal():
    centre, shape = np.array([4.0, 1]), np.array([[4, 3], [3, 9.0]])
    given = 5.0, 0.7, 0.2, centre, np.linalg.inv(np.linalg.cholesky(shape))
    law, points = Shock.dist(*given), np.random.default_rng(0).normal(0, 3, (6, 2))
    usual, crisis = stats.multivariate_t([0, 0], 0.49, df=5), stats.multivariate_normal(centre, shape)
    exact = np.log(0.8 * usual.pdf(points) + 0.2 * crisis.pdf(points))
    np.testing.assert_allclose(pm.logp(law, points).eval(mode="FAST_COMPILE"), exact)
    rng = np.random.default_rng(1)
    ours = law.owner.op.rng_fn(rng, *given, (20_000,))
    theirs = np.vstack([usual.rvs(16_000, random_state=rng), crisis.rvs(4_000, random_state=rng)])
    for statistic in (np.sum, np.prod, np.linalg.norm):
        assert stats.ks_2samp(statistic(ours, axis=1), statistic(theirs, axis=1)).pvalue > 0.001


def test_its_forecast_is_that_of_the_dense_gaussian_process():
    """With fixed scales and Gaussian noise, the predictive law is one conditional normal over all the cells."""
    data = mz.simulate(population=5e7, ages=range(70, 78), years=range(2000, 2014), seed=2)
    fixed = {f"{part}_scale": 1 for part in ("lasting", "pace", "shock", "cohort")}
    fixed |= {"lasting_sd": 0.02, "local_sd": 0.015, "pace_sd": 0.01, "shock_sd": 0.015, "cohort_sd": 0.01}
    fixed |= {
        "lasting_length": 40,
        "local_length": 6,
        "pace_length": 20,
        "shock_length": 30,
        "age_stretch": 0,
    }
    fixed |= {"pace_fade": 5, "cohort_rho": 0.8, "shock_nu": 1e5, "crisis_chance": 0, "noise": 0.04}
    fixed |= {"alpha": "Normal(-3, 1)", "improvement": "Normal(0.01, 0.004)"}
    made = mz.fit(mz.GaussianProcess(likelihood="normal", priors=fixed), data, **SHORT | {"draws": 3000})
    paths = np.log(mz.forecast(made, 10).rate.values).reshape(3000, -1)

    ages, seen, years = np.arange(8), 14, np.arange(24)
    centre, sums = np.eye(24) - (years < seen) / seen, np.tril(np.ones((24, 24)), -1)
    time = centre @ years

    def matern(sd, length):
        distance = 3**0.5 * np.abs(ages[:, None] - ages) / length
        return sd**2 * (1 + distance) * np.exp(-distance)

    births = (years - ages[:, None]).ravel()
    covariance = (
        np.kron(np.eye(8), 1 + 0.004**2 * np.outer(time, time))
        + np.kron(matern(0.02, 40) + matern(0.015, 6), centre @ sums @ sums.T @ centre.T)
        + np.kron(matern(0.01, 20), centre @ sums @ autoregression(24, np.exp(-1 / 5)) @ sums.T @ centre.T)
        + np.kron(matern(0.015, 30), np.eye(24))
        + 0.01**2 / (1 - 0.8**2) * 0.8 ** np.abs(births[:, None] - births)
    )
    prior, past = np.tile(-3 - 0.01 * time, 8), np.tile(years < seen, 8)
    gain = np.linalg.solve(
        covariance[past][:, past] + 0.04**2 * np.eye(past.sum()), covariance[past][:, ~past]
    ).T
    mean = prior[~past] + gain @ (np.log(data.deaths / data.exposure).values.ravel() - prior[past])
    spread = covariance[~past][:, ~past] - gain @ covariance[past][:, ~past]
    sd = np.sqrt(np.diag(spread))
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 0.2
    np.testing.assert_allclose(paths.std(axis=0), sd, rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(paths.T), spread / np.outer(sd, sd), atol=0.08)


def test_an_age_group_takes_the_mean_of_its_cohorts(sexes):
    draw = sexes.posterior.isel(chain=0, draw=0)
    loading = np.interp(
        67, *(np.array(own) for own in (sexes.priors["cohort_sd"].axes[0].labels, sexes.priors["cohort_sd"]))
    )
    expected = loading * draw.gamma.sel(cohort=range(2010 - 69, 2010 - 64)).mean()
    assert float(sexes.parts.cohorts.sel(age=65, year=2010)[0, 0]) == pytest.approx(float(expected))


@pytest.mark.parametrize("name", ["fit", "sexes"])
def test_the_parts_add_up_to_the_log_rate_and_each_is_plotted(name, request):
    made = request.getfixturevalue(name)
    future = mz.forecast(made, 4, indices=True)
    for parts, rate in ((made.parts, made.rates), (future[list(made.parts)], future.rate)):
        total = sum(parts.values()).transpose(*rate.dims)
        np.testing.assert_allclose(total, np.log(rate), atol=1e-10)
    titles = {ax.get_title().partition(",")[0] for ax in mz.plot_parts(made).axes}
    assert (
        titles - {""} == set(made.parts) >= {"level", "improvement", "lasting", "pace", "shocks", "cohorts"}
    )


def test_a_longer_horizon_extends_the_same_paths(fit):
    xr.testing.assert_allclose(mz.forecast(fit, 3).rate, mz.forecast(fit, 12).rate.isel(year=slice(3)))


@pytest.mark.parametrize("shocked", [[2020], [2019, 2020]])
def test_a_shock_is_shown_and_moves_the_long_run_no_more_than_leaving_it_out(nation, shocked):
    excess = 0.2 * nation.year.isin(shocked) * np.exp(-(((nation.age - 78) / 40) ** 2))
    data = nation.assign(deaths=nation.deaths * np.exp(excess))
    hit, without = (mz.fit(mz.GaussianProcess(leave_out=years), data, **SHORT) for years in ([], shocked))
    with warnings.catch_warnings(action="error", category=mz.MortzooWarning):
        ahead = [
            np.log(mz.forecast(own, 10, paths=2000).rate.sel(year=2030)).mean() for own in (hit, without)
        ]
    assert abs(ahead[0] - ahead[1]) < 0.2 / 4
    assert float(hit.parts.shocks.sel(year=2020, age=78).mean()) > 0.2 * 3 / 4


def test_bad_years_that_it_reads_as_lasting_are_warned_of(nation):
    hit = nation.assign(deaths=nation.deaths * xr.where(nation.year > 2017, 1.15, 1))
    made = mz.fit(mz.GaussianProcess(priors={"lasting_scale": 6, "crisis_chance": 0}), hit, **SHORT)
    with pytest.warns(mz.MortzooWarning, match=r"leave_out=\[2018, 2019, 2020\]"):
        mz.forecast(made, 2)


def test_the_sexes_stay_together(sexes):
    rate = mz.forecast(sexes, 150).rate.sel(age=70)
    gap = np.log(rate.sel(sex="male") / rate.sel(sex="female"))
    late, later = gap.sel(year=2120), gap.sel(year=2170)
    assert abs(later.mean() - late.mean()) < 0.03  # apart, they would move by 0.5
    assert later.std() < 1.2 * late.std() < np.log(rate.sel(year=2170)).std() / 2


def test_a_century_ahead_rates_still_rise_with_age(fit):
    rate = mz.forecast(fit, 100).rate.sel(year=[2070, 2120])
    assert (rate.median(SAMPLING).diff("age") > 0).all()
    assert (rate.sel(age=[60, 70, 80, 90]).diff("age") > 0).mean() > 0.98
    lower, upper = mz.life_expectancy(rate, 65).sel(year=2120).quantile([0.025, 0.975])
    assert mz.life_expectancy(fit.rates, 65).sel(year=2020).mean() - 2 < lower < upper < 45


def test_it_serves_as_a_reference_and_is_saved(fit, nation, tmp_path):
    book = np.round(nation[["deaths", "exposure"]].sel(age=slice(70, 79), year=slice(2016, None)) / 300)
    credible = mz.fit(mz.PoissonGamma(nu=1e6), book, reference=fit, method="exact", seed=1)
    ours, theirs = (mz.forecast(own, 5, paths=2000).rate.sel(age=75, year=2025) for own in (credible, fit))
    assert float(ours.median()) == pytest.approx(float(theirs.median()), rel=0.02)
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert loaded.model == mz.GaussianProcess()
    xr.testing.assert_identical(mz.forecast(loaded, 3), mz.forecast(fit, 3))


@pytest.mark.reproduce
def test_every_prior_changes_the_model(sexes):
    """Each is replaced in turn. The law of some variable, or the rates that the same weights give, must change."""
    data = sexes.data.isel(age=slice(4), year=slice(8))

    def described(priors):
        graph = mz.GaussianProcess(priors=priors).build(data)
        point = {rv.name: np.full((1, *shape_of(graph, rv)), 0.5) for rv in graph.free_RVs}
        inputs = [own for rv in graph.free_RVs if rv.name != "gamma" for own in rv.owner.inputs[1:]]
        given = [
            own for own in [*inputs, graph["cohort_rho"]] if getattr(own, "dtype", "")[:3] in ("flo", "int")
        ]
        return evaluate(graph, pt.stack([own.sum() for own in [graph["rate"], *given]]), point).tolist()

    stock = described({})
    for name, prior in mz.GaussianProcess().priors.items():
        edit = "Gamma(3, 2)" if isinstance(prior, mz.Prior) else 0.9 * np.asarray(prior)
        assert described({name: edit}) != stock, name


def test_a_part_with_no_sd_is_switched_off(small):
    model = mz.GaussianProcess(
        priors={"pace_sd": 0, "shock_sd": 0, "lasting_sd": pd.Series({80: 0.02, 90: 0.01})}
    )
    future = mz.forecast(mz.fit(model, small, **SHORT), 3, indices=True)
    assert not future.pace.any()
    assert not future.shocks.any()
    assert future.lasting.std() > 0.01


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"pace_fade": "Gamma(2, 0.1)"}, "takes fixed numbers"),
        ({"pace_length": 0}, "one positive number"),
        ({"pace_sd": [0.01, 0.02]}, "one for each of the ages 0, 10, 20"),
        ({"pace_sd": -0.01}, "not negative"),
        ({"pace_scale": "Normal(0, 1)"}, "must be positive"),
    ],
)
def test_a_prior_that_cannot_be_meant_is_refused(small, priors, message):
    with pytest.raises(mz.InputError, match=message):
        mz.GaussianProcess(priors=priors).build(small)


def test_what_it_cannot_do_is_refused(small, small_fit, fit):
    with pytest.raises(mz.InputError, match="no maximum likelihood"):
        mz.fit(mz.GaussianProcess(), small, method="mle")
    with pytest.raises(mz.InputError, match="at least two years"):
        mz.GaussianProcess().build(small.isel(year=[0]))
    with pytest.raises(mz.InputError, match="two or more values of sex"):
        replace(fit.model, over="sex").build(small)
    with pytest.raises(mz.InputError, match="long_run_rate"):
        mz.forecast(fit, trend_years=(2005, 2015))
    with pytest.raises(mz.InputError, match="plot_parameters"):
        mz.plot_parts(small_fit)


@pytest.mark.reproduce
def test_bulgarias_pandemic_year_hardly_moves_its_forecast(shared_data):
    from scripts.populations import hmd

    men, medians = hmd("BGR").sel(sex="male", age=slice(0, 94)), []
    for last in (2019, 2020):
        made = mz.fit(mz.GaussianProcess(), men.sel(year=slice(1990, last)), seed=1, progress=False)
        assert made.diagnostics.converged
        medians.append(float(mz.life_expectancy(mz.forecast(made, 11).rate.sel(year=[2030]), 65).median()))
    assert abs(medians[1] - medians[0]) < 0.5
    assert made.parts.shocks.sel(year=2020, age=70).mean() > 0.12
