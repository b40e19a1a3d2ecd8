import numpy as np
import pymc as pm
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.models.core.evaluation import NUMPY_MODE
from tests.support import assert_same_posterior

SAMPLE = ("chain", "draw")
PARAMETERS = ["alpha", "beta", "kappa", "drift", "sigma", "dispersion"]


def fit(model, data, **options):
    return mz.fit(model, data, seed=1, progress=False, **options)


def test_whitened_and_plain_sampling_agree(small, small_fit):
    with mz.LeeCarter().build(small):
        plain = pm.sample(1500, tune=1000, chains=4, target_accept=0.9, random_seed=1, progressbar=False)
    assert_same_posterior(small_fit.posterior, plain.posterior, PARAMETERS)
    np.testing.assert_allclose(plain.posterior["rate"].mean(SAMPLE), small_fit.rates.mean(SAMPLE), rtol=0.005)


@pytest.mark.parametrize(
    ("likelihood", "dispersion"), [("poisson", 0), ("negbin", 0.003), ("negbin_by_age", 0.003)]
)
def test_simulated_parameters_are_recovered(likelihood, dispersion):
    truth = mz.simulate(ages=range(70, 90), years=range(1985, 2015), dispersion=dispersion, seed=5)
    result = fit(mz.LeeCarter(likelihood=likelihood), truth)
    assert result.diagnostics.converged
    posterior = result.posterior.isel(year=slice(1, None))
    expected = {
        "alpha": truth.alpha,
        "beta": truth.beta,
        "kappa": truth.kappa,
        "drift": truth.kappa.diff("year").mean(),
    }
    for name, value in (expected | ({"dispersion": dispersion} if dispersion else {})).items():
        draws, value = (np.log(v) if name == "dispersion" else v for v in (posterior[name], value))
        assert abs((draws.mean(SAMPLE) - value) / draws.std(SAMPLE)).max() < 4, name
    assert abs(np.log(result.rates.mean(SAMPLE) / truth.rate)).mean() < 0.025


def test_constraints_hold_and_describe_the_same_rates(small, small_fit):
    sphere, by_sum = small_fit.posterior, fit(mz.LeeCarter(constraint="sum"), small)
    np.testing.assert_allclose((sphere.beta**2).sum("age"), 1)
    assert (sphere.beta.sum("age") > 0).all()
    assert (sphere.kappa.isel(year=0) == 0).all()
    np.testing.assert_allclose(by_sum.posterior.beta.sum("age"), 1)
    np.testing.assert_allclose(by_sum.posterior.kappa.sum("year"), 0, atol=1e-10)
    gap = by_sum.rates.mean(SAMPLE) - small_fit.rates.mean(SAMPLE)
    assert abs(gap / small_fit.rates.std(SAMPLE)).max() < 0.25
    np.testing.assert_allclose(small_fit.rates, np.exp(sphere.alpha + sphere.beta * sphere.kappa))


def test_the_sign_is_fixed_even_by_a_flat_prior_and_little_data():
    data = mz.simulate(population=3000, ages=range(80, 83), years=range(2000, 2004))
    model = mz.LeeCarter(likelihood="poisson", priors={"beta": "VonMisesFisher([1, 1, 1], 0)"})
    with pytest.warns(mz.ConvergenceWarning):
        assert (fit(model, data, draws=80).posterior.beta.sum("age") > 0).all()


def test_a_fit_says_when_the_data_cannot_identify_beta(small_fit):
    village = mz.simulate(population=300, ages=range(60, 70), years=range(2000, 2006))
    with pytest.warns(mz.MortzooWarning, match="do not identify beta"):
        result = fit(mz.LeeCarter(likelihood="poisson"), village)
    assert result.diagnostics.converged
    assert "do not identify" in result.diagnostics.message
    assert "identify" not in small_fit.diagnostics.message


def test_an_edited_prior_moves_the_posterior_as_reweighting_says(small, small_fit):
    edited = fit(mz.LeeCarter(priors={"drift": mz.Prior("Normal", mu=0.02, sigma=0.02)}), small).posterior
    before, drift = small_fit.priors["drift"].params, small_fit.posterior.drift
    ratio = stats.norm.pdf(drift, 0.02, 0.02) / stats.norm.pdf(drift, before["mu"], before["sigma"])
    expected = np.average(drift, weights=ratio)
    assert expected - drift.mean() > 0.01
    assert edited.drift.mean() == pytest.approx(expected, abs=0.002)


def test_prior_predictive_draws_look_like_mortality():
    graph = mz.LeeCarter().build(mz.simulate(years=range(2000, 2020)))
    options = {"compile_kwargs": {"mode": NUMPY_MODE.including("fast_compile")}}
    prior = pm.sample_prior_predictive(200, model=graph, random_seed=1, **options)
    expectancy = mz.life_expectancy(prior.prior["rate"], age=0, closure="constant")
    assert 45 < expectancy.quantile(0.025) < expectancy.quantile(0.975) < 100
    assert prior.prior_predictive["deaths"].shape == (1, 200, 2000)


def test_the_graph_is_an_ordinary_model(small):
    graph = mz.LeeCarter().build(small)
    assert type(graph) is pm.Model
    assert "drift" not in [rv.name for rv in pm.do(graph, {"drift": 0.0}).free_RVs]


def test_missing_cells_drop_out_with_one_message_and_fractions_are_kept(small):
    data = small.copy(deep=True)
    data.deaths.loc[81, 2003], data.deaths.loc[80, 2000], data.deaths.loc[89, 2011] = np.nan, 0.5, 0
    data.deaths.loc[85, 2005] = data.exposure.loc[85, 2005] = 0
    data = data.drop_sel(year=2007)
    untouched = data.copy(deep=True)
    with pytest.warns(mz.MortzooWarning) as caught:
        result = fit(mz.LeeCarter(), data)
    assert [str(w.message) for w in caught if "left out" in str(w.message)] == [
        "12 of 120 cells are left out of the likelihood: 11 missing and 1 with zero exposure."
    ]
    observed = result.idata.observed_data["deaths"]
    assert (observed.size, observed[0], observed[-1]) == (108, 0.5, 0)
    assert np.isfinite(result.rates.sel(year=2007)).all()
    assert data.identical(untouched)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.sel(age=slice(200, 300)), "selection is empty: it holds no age"),
        (lambda d: d.assign(deaths=d.deaths * np.nan), "every cell is missing"),
        (lambda d: d.assign(deaths=d.deaths.where(d.age != 83, -1)), "Negative deaths at age 83, year 2000"),
        (
            lambda d: d.assign(exposure=d.exposure.where(d.year != 2004, 0)),
            "without exposure at age 80, year 2004",
        ),
        (lambda d: d.expand_dims(sex=["female", "male"]), r"data.sel\(sex='female'\)"),
        (lambda d: d.isel(year=[0, 0, 1]), "year 2000 twice"),
        (lambda d: d.sel(year=2000), "at least two"),
        (lambda d: d.sel(age=80), "at least two ages"),
        (lambda d: d.assign_coords(year=[*range(2000, 2011), 20110]), "past the limit"),
        (lambda d: d.deaths, "must be a Dataset"),
    ],
)
def test_bad_data_are_named(small, change, message):
    with pytest.raises(mz.InputError, match=message):
        fit(mz.LeeCarter(), change(small))


@pytest.mark.reproduce
@pytest.mark.filterwarnings("ignore:.*(left out|Pareto)")
@pytest.mark.parametrize(("country", "sex"), [("NLD", "male"), ("NLD", "female"), ("LUX", "male")])
def test_real_populations_converge_without_tuning(shared_data, country, sex):
    hmd = shared_data / "raw" / "hmd"
    data = mz.read(hmd / f"{country}.Deaths_1x1.txt", exposures=hmd / f"{country}.Exposures_1x1.txt")
    data = data.sel(sex=sex, age=slice(0, 99), year=slice(1950, 2009))
    fits = {name: fit(mz.LeeCarter(likelihood=name), data) for name in ("poisson", "negbin", "negbin_by_age")}
    for name, result in fits.items():
        print(country, sex, name, result.posterior.draw.size, result.settings, result.diagnostics)
        assert result.diagnostics.converged
    if (country, sex) == ("NLD", "male"):
        assert mz.compare(fits).index[-1] == "poisson"


@pytest.mark.reproduce
@pytest.mark.filterwarnings("ignore:.*left out")
def test_smooth_loadings_do_not_turn_round_with_their_index(shared_data):
    """These data have a lesser mode, in which kappa rises and one spike at 110 keeps beta's sum positive."""
    hmd = shared_data / "raw" / "hmd"
    data = mz.read(hmd / "NLD.Deaths_1x1.txt", exposures=hmd / "NLD.Exposures_1x1.txt")
    result = fit(mz.LeeCarter(smooth=True), data.sel(sex="male").isel(year=slice(-15, None)))
    assert result.diagnostics.converged
    assert (result.posterior.beta.sel(age=slice(50, 85)) > 0).all()
