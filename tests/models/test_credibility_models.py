import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, special, stats

import mortzoo as mz
from mortzoo.models.core.evaluation import evaluate, flat_draws
from mortzoo.plots.portfolio import plot_deaths, plot_factors
from mortzoo.risk.experience.claims import predict_claims
from tests.books import TABLE, assert_moments, book, fit, totals

ARG = mz.AutoregressiveGamma(nu=10, rho=0.9)
EXACT = [ARG, mz.PoissonGamma(nu=10), mz.PoissonGamma(nu=10, by_age=False)]
SAMPLED = [mz.AutoregressiveGamma(), mz.PoissonGamma(), mz.AgeShift(), mz.Relational()]
YOUNGER = book(range(56, 86, 3), lives=3000.0, rates=TABLE.shift(age=4))


@pytest.fixture(scope="module")
def fits():
    sampled = {type(model).__name__: fit(model, YOUNGER, "nuts", chains=2) for model in SAMPLED}
    return sampled | {"one factor": fit(EXACT[2], YOUNGER), "exact": fit(ARG, YOUNGER)}


def test_all_converge_and_are_compared_on_one_book(fits):
    assert all(result.diagnostics.converged for result in fits.values())
    table = mz.compare(fits)
    assert table.index[0] == "AgeShift"
    assert table.p["one factor"] == pytest.approx(1, abs=0.4)


def test_a_projection_is_the_fitted_relation(fits):
    for result in fits.values():
        table, ages = TABLE.sel(year=YOUNGER.year), YOUNGER.age.values
        again = result.model.rates_beside(table, ages, result.posterior, result.data, TABLE)
        np.testing.assert_allclose(again, result.rates, rtol=1e-10)
        implied = (result.rates * YOUNGER.exposure).sum("year") / totals(YOUNGER)[1]
        np.testing.assert_allclose(result.posterior.theta, implied, rtol=1e-10)


def test_fits_are_saved_and_forecast_with_a_stochastic_reference(fits, tmp_path):
    scenarios = xr.concat([0.9 * TABLE, 1.1 * TABLE], "draw")
    for result in fits.values():
        result.save(tmp_path / "fit.nc")
        loaded = mz.load(tmp_path / "fit.nc")
        assert loaded.model == result.model
        future = mz.forecast(loaded, 2, exposure=100)
        xr.testing.assert_equal(future, mz.forecast(result, 2, exposure=100))
        mixed = result.model.project(result.posterior, result.data, 2, np.random.default_rng(0), scenarios)
        assert abs(np.log(mixed / future.rate)).mean() == pytest.approx(0.1, abs=0.02)
        claims, deaths = predict_claims(result, 100), future.deaths.isel(year=0).sum("age")
        assert_moments(deaths, [claims.mean()], [[claims.var()]])


def test_the_shift_matches_quadrature(fits):
    shifts = np.linspace(-6, -2, 201)
    moved = np.exp(np.log(TABLE).interp(age=YOUNGER.age + xr.DataArray(shifts, dims="shift")))
    mean = moved.sel(year=YOUNGER.year).transpose("shift", ...).values * YOUNGER.exposure.values
    weight = special.softmax(stats.poisson.logpmf(YOUNGER.deaths, mean).sum(axis=(1, 2)) - shifts**2 / 50)
    centre = weight @ shifts
    assert_moments(fits["AgeShift"].posterior["shift"], [centre], [[weight @ (shifts - centre) ** 2]], 400)


@pytest.mark.parametrize("shift", [-7.5, 45.0])
def test_a_shift_past_the_reference_follows_its_gompertz_slope(shift):
    gompertz = (1e-5 * np.exp(0.1 * TABLE.age)).sel(age=slice(60, 67))
    graph = mz.AgeShift().build(book(), gompertz)
    rate = evaluate(graph, graph["rate"], {"shift": np.array([shift])})
    np.testing.assert_allclose(rate[0, :, 0], gompertz * np.exp(0.1 * shift))


def test_the_relational_model_recovers_a_curve():
    truth = TABLE * np.exp(-0.4 + 0.25 * np.sin(TABLE.age / 6))
    result = fit(mz.Relational(), book(range(50, 90, 2), lives=1e5, rates=truth), "nuts", chains=2)
    assert result.diagnostics.converged
    assert abs(np.log(result.rates.mean(("chain", "draw")) / truth)).max() < 0.05


@pytest.mark.parametrize("likelihood", ["binomial", "normal"])
def test_the_relation_is_between_central_rates_under_any_likelihood(likelihood):
    data = book(range(84, 90), rates=3 * TABLE)
    data["exposure"] = 300 - data.deaths / 2
    graph = mz.Relational(knots=2, likelihood=likelihood).build(data, TABLE)
    point = {"level": 0.9, "age_slope": 0.01, "reference_slope": 0.8, "noise": 0.2}
    z = np.log(TABLE.sel(age=data.age, year=data.year).values)
    middle = (z.min() + z.max()) / 2
    rate = np.exp(middle + 0.9 + 0.01 * (data.age.values[:, None] - 86.5) + 0.8 * (z - middle))
    laws = {
        "binomial": stats.binom.logpmf(data.deaths, 300, -np.expm1(-rate)),
        "normal": stats.lognorm.logpdf(data.deaths, 0.2, scale=rate * data.exposure),
    }
    draws = {name: np.array([value]) for name, value in point.items()}
    np.testing.assert_allclose(evaluate(graph, graph["rate"], draws)[0], rate)
    found = evaluate(graph, pm.logp(graph["deaths"], data.deaths.values.ravel()), draws)[0]
    np.testing.assert_allclose(found, laws[likelihood].ravel())


@pytest.mark.reproduce
@pytest.mark.parametrize("likelihood", ["binomial", "normal"])
def test_the_relational_model_recovers_a_curve_under_other_likelihoods(likelihood):
    truth = TABLE * np.exp(0.4 + 0.25 * np.sin(TABLE.age / 6))
    data = book(range(50, 90, 2), lives=1e5, rates=truth)
    result = fit(mz.Relational(likelihood=likelihood), data, "nuts")
    assert result.diagnostics.converged
    assert abs(np.log(result.rates.mean(("chain", "draw")) / truth)).max() < 0.05


def test_a_prior_on_nu_matches_quadrature(fits):
    deaths, expected = (total[:, None] for total in totals(YOUNGER))
    nu = np.exp(np.linspace(-3, 7, 400))
    logp = stats.nbinom.logpmf(deaths, nu, nu / (nu + expected)).sum(axis=0) - (np.log(nu) - 2.3) ** 2 / 2
    weight = special.softmax(logp)
    centre = weight @ np.log(nu)
    draws = np.log(fits["PoissonGamma"].posterior.nu)
    assert_moments(draws, [centre], [[weight @ (np.log(nu) - centre) ** 2]], 400)


def test_one_factor_has_the_marginal_likelihood_and_the_graph_of_its_closed_form():
    data, result = (
        book(range(60, 62), range(2005, 2007)),
        fit(EXACT[2], book(range(60, 62), range(2005, 2007))),
    )
    mean = (data.exposure * TABLE).values

    def joint(theta):
        return stats.poisson.pmf(data.deaths, theta * mean).prod() * stats.gamma.pdf(theta, 10, scale=0.1)

    total = integrate.quad(joint, 0, 4, epsabs=0)[0]
    assert result.moments.log_marginal_likelihood == pytest.approx(np.log(total))
    assert_moments(result.posterior.theta, result.moments.theta_mean, result.moments.theta_cov)
    free = flat_draws(result.posterior[["theta_raw"]])
    np.testing.assert_allclose(
        evaluate(result.graph, result.graph["rate"], free), result.rates.values.reshape(-1, 2, 2)
    )


@pytest.mark.parametrize("model", EXACT, ids=repr)
def test_odd_portfolios_give_sensible_answers(model):
    nobody_died = fit(model, book(rates=0 * TABLE, lives=20.0)).moments
    assert ((nobody_died.theta_mean > 0.3) & (nobody_died.theta_mean < 1)).all()
    one_year = fit(model, book(lives=1e7).sel(year=2007))
    np.testing.assert_allclose(one_year.moments.theta_mean, 0.7, rtol=0.02)
    assert mz.forecast(one_year, 1).year == 2008
    one_age = book().sel(age=[63])
    xr.testing.assert_allclose(
        fit(model, one_age).rates.mean(), fit(EXACT[1], one_age).rates.mean(), rtol=0.02
    )
    holed = book().assign(exposure=lambda data: data.exposure.where(data.age != 63))
    with pytest.warns(mz.MortzooWarning, match="6 of 48 cells"):
        unexposed = fit(model, holed, reference=TABLE.drop_sel(age=63)).moments
    dropped = fit(model, book().drop_sel(age=63)).moments
    xr.testing.assert_allclose(unexposed.theta_cov.drop_sel(age=63, other_age=63), dropped.theta_cov)


@pytest.mark.reproduce
@pytest.mark.parametrize("model", SAMPLED, ids=repr)
def test_nuts_copes_with_one_year_without_deaths_and_with_gaps(model):
    data = book(range(56, 86, 3), [2007], lives=10.0, rates=0 * TABLE)
    result = fit(model, data, "nuts", chains=2)
    assert result.diagnostics.converged
    assert 0.3 < result.posterior.theta.median() < 1


@pytest.mark.parametrize("model", [ARG, mz.AutoregressiveGamma(latent_counts=True), *SAMPLED[1:]], ids=repr)
def test_prior_predictive_rates_centre_on_the_reference(model):
    quick = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    prior = pm.sample_prior_predictive(200, model=model.build(book(), TABLE), **quick)
    assert 0.8 < (prior.prior["rate"] / TABLE).median() < 1.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": 0}, "nu must be one number above 0"),
        ({"nu": [1, 2]}, "nu must be one number"),
        ({"rho": 1}, "rho must be one number from 0 to below 1"),
        ({"priors": {"rho": -0.1}}, "rho must be one number"),
        ({"nu": 3, "priors": {"nu": 4}}, "set twice"),
        ({"rho": mz.Prior("HalfNormal", 1)}, "rho must lie below 1"),
        ({"nu": mz.Prior("Normal", 10, 1)}, "nu must be positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.AutoregressiveGamma(**options).build(book(), TABLE)


def test_plots_show_the_crude_ratios_and_the_deaths(fits):
    deaths, expected = totals(YOUNGER)
    for shown in (fits["AgeShift"], fits["exact"], fits):
        dots = plot_factors(shown).axes[0].collections[-1].get_offsets()
        np.testing.assert_allclose(dots[:, 1], deaths / expected)
    median, observed = plot_deaths(fits["exact"], by="age").axes[0].lines
    np.testing.assert_array_equal(observed.get_ydata(), deaths)
    np.testing.assert_allclose(median.get_ydata(), deaths, rtol=0.2)
    future = mz.forecast(fits["exact"], 3, exposure=3000)
    line = plot_deaths(fits["exact"], future).axes[0].lines[-1]
    np.testing.assert_allclose(line.get_ydata(), future.deaths.sum("age").median(("chain", "draw")))
    with pytest.raises(mz.InputError, match="holds no deaths"):
        plot_deaths(fits["exact"], future[["rate"]])


@pytest.mark.reproduce
@pytest.mark.parametrize("divisor", [1, 100])
def test_every_model_converges_on_the_assured_lives(shared_data, divisor):
    population = mz.read(shared_data / "tidy" / "ew_male_1947_2005.csv")
    assured = mz.read(shared_data / "tidy" / "cmi_assured_male_1947_2005.csv")
    data = assured.sel(sex="male", age=slice(40, 90), year=slice(1990, 2000)) / divisor
    cases = [*((model, "nuts") for model in SAMPLED + EXACT), (ARG, "gibbs"), (ARG, "exact")]
    results = {f"{model} {method}": fit(model, data, method, population) for model, method in cases}
    assert [name for name, result in results.items() if not result.diagnostics.converged] == []
    elpd = mz.compare(results).elpd
    assert np.ptp(elpd[[f"{ARG} {method}" for method in ("nuts", "gibbs", "exact")]]) < 3
