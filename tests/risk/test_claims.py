import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.risk.experience.claims import predict_claims
from mortzoo.risk.experience.credibility import credibility, portfolio_factors
from tests.books import TABLE, assert_moments, book, fit, totals

ARG = mz.AutoregressiveGamma(nu=6, rho=0.85)
NEXT_YEAR = TABLE.sel(year=2011, age=slice(60, 67)).values


@pytest.mark.filterwarnings("ignore:.*left out of the likelihood")
@pytest.mark.parametrize("model", [ARG, mz.PoissonGamma(nu=6), mz.PoissonGamma(nu=6, by_age=False)], ids=repr)
def test_other_ages_are_as_if_they_were_fitted_without_exposure(model):
    data, ages = book([60, 61, 66, 67], lives=2000.0), [75, 52, 58, 60, 62, 64, 67, 69]
    whole = fit(model, data.reindex(age=range(50, 80))).moments.sel(age=ages, other_age=ages)
    factors = portfolio_factors(fit(model, data, draws=10_000), ages)
    np.testing.assert_allclose(factors.theta_mean, whole.theta_mean, atol=1e-9)
    np.testing.assert_allclose(factors.theta_cov, whole.theta_cov, atol=1e-9)
    assert_moments(factors.theta, whole.theta_mean, whole.theta_cov)


def test_one_factor_gives_negative_binomial_deaths():
    result, (deaths, expected) = fit(mz.PoissonGamma(nu=6, by_age=False), draws=25_000), totals(book())
    rate = 6 + expected.sum()
    law = stats.nbinom(6 + deaths.sum(), rate / (rate + 300 * NEXT_YEAR.sum()))
    claims = predict_claims(result)
    assert (claims.mean(), claims.var()) == pytest.approx(law.stats())
    assert claims.variance_split.to_dict() == pytest.approx(
        {"deaths": law.mean(), "amounts": 0, "parameters": law.var() - law.mean(), "benchmark": 0}
    )
    var = law.ppf(0.99)
    assert claims.quantile(0.99) == pytest.approx(var, abs=1)
    shortfall = var + law.expect(lambda n: np.maximum(n - var, 0)) / 0.01
    assert claims.expected_shortfall(0.99) == pytest.approx(shortfall, rel=0.01)


def test_the_formulas_match_simulated_claims_under_a_stochastic_benchmark():
    rng = np.random.default_rng(0)
    shocks = xr.DataArray(rng.lognormal(0, 0.15, 500), dims="draw")
    result = fit(ARG, reference=TABLE * shocks, draws=10_000)
    amount, amount_sd = np.linspace(1, 3, 8), np.linspace(0, 4, 8)
    claims = predict_claims(result, 400, amount=amount, amount_sd=amount_sd)
    deaths = mz.forecast(result, 1, exposure=400).deaths.values.reshape(-1, 8)
    by_age = rng.normal(deaths * amount, np.sqrt(deaths) * amount_sd)
    for simulated in (by_age.sum(axis=1), claims._values):
        assert_moments(simulated, [claims.mean()], [[claims.var()]], effective=40_000)
    np.testing.assert_allclose(claims.by_age["var"], by_age.var(axis=0), rtol=0.06)
    fixed = predict_claims(result, 400, amount=amount, amount_sd=amount_sd, benchmark="fixed")
    assert fixed.var() == pytest.approx(claims.var() - claims.variance_split["benchmark"])
    assert claims.variance_split["benchmark"] > 0.2 * claims.var()


def test_labelled_exposure_may_reach_other_ages_and_years():
    result = fit(ARG)
    claims = predict_claims(result, pd.Series({70: 100, 55: 0}), year=2013)
    theta = 1 - 0.85**3 + 0.85**3 * result.moments.theta_mean.sel(age=67).item()
    assert claims.mean() == pytest.approx(100 * theta * TABLE.sel(age=70, year=2013).item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": [1, 2]}, "one for each of the 8 ages"),
        ({"exposure": {95: 10}}, "no rate at age 95, year 2011"),
        ({"amount": {60: 1.0}}, "amount is missing, negative or infinite at age 61"),
        ({"amount": 0, "amount_sd": 1}, "cannot vary"),
        ({"exposure": 0}, "zero at every age"),
        ({"year": 2010}, "year must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(mz.InputError, match=message):
        predict_claims(fit(ARG), **options)


def test_credibility_weights_give_the_posterior_mean_and_the_predictive():
    result = fit(mz.PoissonGamma(nu=6))
    table = credibility(result, expected=300 * NEXT_YEAR)
    np.testing.assert_allclose(table.weight * table.ratio + 1 - table.weight, result.moments.theta_mean)
    by_age = predict_claims(result).by_age
    np.testing.assert_allclose(stats.nbinom(table["size"], table.probability).stats(), by_age.to_array())


def test_sensitivity_to_nu_is_that_of_refitting():
    table = credibility(fit(mz.PoissonGamma(nu=6)), nu=[0.5, 40])
    for nu in (0.5, 40):
        refitted = fit(mz.PoissonGamma(nu=nu)).moments
        for name in ("theta_mean", "theta_var", "log_marginal_likelihood"):
            np.testing.assert_allclose(table[name].sel(nu=nu), refitted[name])
    with pytest.raises(mz.InputError, match="needs a fit of PoissonGamma"):
        credibility(fit(ARG))
