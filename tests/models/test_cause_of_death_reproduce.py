"""Hirz, Schmock and Shevchenko (2017) on Australian data, which are a later release than theirs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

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
PENALTIES = {"alpha": 500, "beta": 1.5e7, "zeta": 25, "eta": 1.5e7, "gamma": 5e5}
ROUGHNESS = {name: (2 * c) ** -0.5 for name, c in PENALTIES.items()}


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


def test_the_scenario_of_section_5_3(fit, by_cause):
    cells = pd.MultiIndex.from_product(
        [by_cause.age.values, by_cause.sex.values, range(11, 21)], names=["age", "sex", "amount"]
    )
    book, scenario = cells.to_frame(index=False).assign(count=10, product="annuity"), {"neoplasms": 0.75}
    plain, stressed = (mz.portfolio_loss(fit, book, scenario=own) for own in (None, scenario))
    print(stressed.fixed_factors, plain.quantile([0.95, 0.99]), stressed.quantile([0.95, 0.99]))
    assert (stressed.quantile([0.95, 0.99]) > plain.quantile([0.95, 0.99])).all()

    # The paper does not say which sd it used. Its factor lies between those that the ends of its interval give.
    def factor(sd):
        held = mz.fit(mz.CauseOfDeath(idiosyncratic="other", priors={"risk_sd": sd}), by_cause, method="mle")
        return mz.portfolio_loss(held, book, scenario=scenario, draws=2).fixed_factors["neoplasms"]

    narrow, mean, wide = map(factor, (0.0100, 0.0173, 0.0200))
    print(narrow, mean, wide)
    assert wide < stressed.fixed_factors["neoplasms"] < narrow
    assert wide < 0.7991 < narrow


@pytest.fixture(scope="module")
def all_causes(shared_data):
    return mz.read(shared_data / "tidy" / "aus_1971_2013.csv").sel(age=slice(0, 100))


def test_the_shares_of_section_5_4(all_causes):
    """The paper's years start in 1963, and ours in 1971."""
    data = mz.group_ages(all_causes.sel(age=slice(50, 84), sex=["female", "male"], year=slice(1997)), 5)
    fit = mz.fit(
        mz.CauseOfDeath(factors="common", variance_growth=0.22), data, seed=1, cores=1, progress=False
    )
    split = mz.variance_split(fit, 16, by_age=True, by_sex=True, interval=0.9).sel(sex="female")
    share = split.share.sel(age=50, year=[1998, 2013]).to_pandas()
    model = mz.CauseOfDeath(factors="common", variance_growth="estimate")
    print(share.round(2), mz.fit(model, data, method="mle").posterior.variance_growth.item())
    # What the paper concludes: chance leads at first, and the growth of the factor at last.
    assert list(share.idxmax()) == ["chance", "growth"]
    margin = split.sel(year=2002, age=55)
    margin = [float(1 - margin.lower / margin["mean"]), float(margin.upper / margin["mean"] - 1)]
    assert margin == pytest.approx([0.084, 0.087], abs=0.005)  # section 5.5


def penalty(roughness, mu=0):
    """Equation 13, with ε as good as zero."""
    return mz.Prior("SmoothNormal", mu=mu, sigma=1e4, roughness=roughness)


# The men's gap has no known cause. Their bound only keeps it from growing.
@pytest.mark.parametrize(("sex", "tolerance"), [("female", 0.2), ("male", 0.7)])
def test_table_4(all_causes, sex, tolerance):
    # zeta starts in the middle of the data, as it does by default.
    priors = {name: penalty(size, 21 * (name == "zeta")) for name, size in ROUGHNESS.items()}
    model = mz.CauseOfDeath(
        likelihood="binomial", trend="free_arctan", base_year=2013, cohort=True, priors=priors
    )
    fit = mz.fit(model, all_causes.sel(sex=sex), method="map", seed=1)
    assert fit.diagnostics.converged
    # q is taken as m, and the rate at 100 holds to 120.
    q = np.hstack([fit.rates.values[0, 0, :, -1:], mz.forecast(fit, 120, paths=1).rate.values[0, 0]])
    q = q[np.minimum(np.arange(121), 100)]
    ours = np.array([np.cumprod(1 - q[age:].diagonal()).sum() for age in (0, 20, 40, 60, 80)])
    print(sex, ours.round(2), 1971 + np.quantile(fit.posterior.zeta, [0, 1]).round())
    np.testing.assert_allclose(ours, TABLE_4[sex], atol=tolerance, rtol=0)


def test_cross_validated_constants_foretell_better_than_the_papers(all_causes):
    data = all_causes.sel(sex="female")

    def smoothed(data, roughness, **options):
        priors = {name: penalty(roughness(name)) for name in ("alpha", "beta", "gamma")}
        model = mz.CauseOfDeath(base_year=2013, cohort=True, priors=priors)
        return mz.fit(model, data, method="map", seed=1, **options)

    def held_out(roughness):
        total = 0
        for left_out in (data.year.values[fold::5] for fold in range(5)):
            fit = smoothed(data.assign(deaths=data.deaths.where(~data.year.isin(left_out))), roughness)
            mean = fit.rates * data.exposure
            cells = data.deaths * np.log(mean) - mean - special.gammaln(data.deaths + 1)
            total += float(cells.sel(year=left_out).sum())
        return total

    fit = smoothed(data, lambda name: mz.Prior("LogNormal", mu=np.log(ROUGHNESS[name]), sigma=2), folds=5)
    found = {name.split("_")[0]: own.item() for name, own in fit.posterior.items() if "roughness" in name}
    ours, papers = held_out(found.get), held_out(ROUGHNESS.get)
    print({name: 0.5 / size**2 for name, size in found.items()}, ours, papers)
    assert fit.settings["held_out_log_likelihood"] == pytest.approx(ours, abs=0.05)
    assert ours > papers
