"""Hirz, Schmock and Shevchenko (2017) on Australian data, which are a later release than theirs."""

import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.inference.causes.factors import cause_weights
from mortzoo.ppc.checks.causes import independence_test, risk_factor_test, serial_correlation_test
from tests.causes import assert_same_fit

pytestmark = pytest.mark.reproduce

MODEL = mz.CauseOfDeath(idiosyncratic="other")
COMPARABILITY = {
    "infectious": 1.25,
    "endocrine": 1.01,
    "mental": 0.78,
    "nervous": 1.20,
    "respiratory": 0.91,
    "digestive": 1.05,
    "genitourinary": 1.14,
    "external": 1.06,
}
#: Cause -> the approximation (11), and the 5% and 95% quantiles.
TABLE_2 = {
    "infectious": (0.0787, 0.0583, 0.1063),
    "neoplasms": (0.0148, 0.0100, 0.0200),
    "mental": (0.1357, 0.1200, 0.2052),
    "circulatory": (0.0243, 0.0224, 0.0387),
    "respiratory": (0.0612, 0.0510, 0.0866),
    "external": (0.0912, 0.0787, 0.1353),
}
TABLE_3_CAUSES = ["neoplasms", "circulatory", "respiratory", "endocrine", "nervous", "infectious", "mental"]
TABLE_3 = {
    ("male", 2011): [0.327, 0.324, 0.106, 0.047, 0.044, 0.015, 0.042],
    ("male", 2031): [0.385, 0.169, 0.090, 0.073, 0.058, 0.020, 0.115],
    ("female", 2011): [0.263, 0.340, 0.101, 0.053, 0.054, 0.015, 0.063],
    ("female", 2031): [0.295, 0.145, 0.129, 0.071, 0.080, 0.019, 0.168],
}
TABLE_4 = {"male": [83.07, 63.33, 43.62, 24.44, 8.26], "female": [89.45, 69.05, 48.20, 27.76, 9.88]}


@pytest.fixture(scope="module")
def by_cause(shared_data):
    data = mz.read(shared_data / "tidy" / "aus_grim_1987_2011_age50plus.csv")
    return mz.apply_comparability(data, COMPARABILITY, until=1996)


@pytest.fixture(scope="module")
def fit(by_cause):
    return mz.fit(MODEL, by_cause, seed=1, progress=False)


def test_table_2(fit, by_cause):
    assert fit.diagnostics.converged
    mean = fit.posterior.risk_sd.mean(["chain", "draw"])
    quick = mz.fit(MODEL, by_cause, method="map", approximate=True).posterior.risk_sd.squeeze()
    for cause, (approximation, lower, upper) in TABLE_2.items():
        print(f"{cause}: mean {mean.sel(cause=cause):.4f}, approximation {quick.sel(cause=cause):.4f}")
        assert lower < mean.sel(cause=cause) < upper
        assert quick.sel(cause=cause) == pytest.approx(approximation, abs=0.001)


def test_table_3(fit):
    both = xr.concat([cause_weights(fit), mz.forecast(fit, 20).weight], "year", coords="minimal")
    weight = both.sel(age=80, cause=TABLE_3_CAUSES).mean(["chain", "draw"])
    for (sex, year), published in TABLE_3.items():
        ours = weight.sel(sex=sex, year=year).values
        print(sex, year, ours.round(3))
        np.testing.assert_allclose(ours, published, atol=0.008 if year == 2011 else 0.02)


def test_the_validations_of_section_6(fit):
    shares = [
        test(fit).accepted.mean() for test in (independence_test, serial_correlation_test, risk_factor_test)
    ]
    print(shares)
    assert shares == pytest.approx([0.889, 0.938, 1], abs=0.01)


@pytest.mark.parametrize(("integrated", "method"), [(False, "nuts"), (True, "gibbs")])
def test_the_other_form_and_the_other_sampler_agree(fit, by_cause, integrated, method):
    model = mz.CauseOfDeath(idiosyncratic="other", integrated=integrated)
    other = mz.fit(model, by_cause, method=method, seed=2, progress=False)
    print(other, other.settings)
    assert other.diagnostics.converged
    assert_same_fit(fit, other)


def curtate_expectancy(data, **priors):
    """Under the paper's penalties c, with q taken as m, and nobody older than 101."""

    def penalty(c, mu=0, name="SmoothNormal"):
        return mz.Prior(name, mu=mu, sigma=100, roughness=(2 * c) ** -0.5)

    # The paper penalises eta itself. This is the same penalty on its log, where eta is 0.03.
    eta = penalty(1.5e7 * 0.03**2, -4, "SmoothLogNormal")
    paper = {"alpha": penalty(500), "beta": penalty(1.5e7), "zeta": penalty(25, 21), "eta": eta}
    model = mz.CauseOfDeath(likelihood="binomial", trend="free_arctan", base_year=2013, priors=paper | priors)
    fit = mz.fit(model, data, method="map")
    assert fit.diagnostics.converged
    q = np.hstack([fit.rates.values[0, 0, :, -1:], mz.forecast(fit, 100, paths=1).rate.values[0, 0]])
    ours = np.array([np.cumprod(1 - q[age:].diagonal()).sum() for age in (0, 20, 40, 60, 80)])
    gain = data.deaths * np.log(fit.rates) + (data.exposure - data.deaths) * np.log1p(-fit.rates)
    print(data.sex.item(), priors, ours.round(2), f"log likelihood {gain.sum():.1f}")
    print(fit.posterior[["zeta", "eta"]].to_dataframe()[["zeta", "eta"]].agg(["min", "max"]))
    return ours


def test_table_4_differs_by_where_the_trend_turns(shared_data):
    data = mz.read(shared_data / "tidy" / "aus_1971_2013.csv").sel(age=slice(0, 100))
    men, women = (curtate_expectancy(data.sel(sex=sex)) for sex in TABLE_4)
    np.testing.assert_allclose(men, TABLE_4["male"], atol=1)
    # The paper's text puts the women's turn 45 years before 2013, which is 3 years before the data.
    turned_early = curtate_expectancy(data.sel(sex="female"), zeta=-3)
    np.testing.assert_allclose(turned_early, TABLE_4["female"], atol=0.3)
    assert (abs(turned_early - TABLE_4["female"]) < abs(women - TABLE_4["female"])).all()
