import numpy as np
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.ppc.checks.pit import loo_pit
from tests.checked import NU, QUIET, book, conjugate_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*(not converged|approximation is rough)")
SHORT = {"chains": 1, "draws": 200}


def population(seed):
    return mz.simulate(population=3e5, ages=range(70, 85), years=range(2000, 2015), dispersion=0, seed=seed)


def lee_carter_checks(data, likelihood="poisson"):
    return mz.check(mz.fit(mz.LeeCarter(likelihood=likelihood), data, method="laplace", **SHORT, **QUIET))


def redrawn(data, factor):
    mean = (data.exposure * data.rate * factor).transpose("age", "year")
    return data.assign(deaths=mean.copy(data=1.0 * np.random.default_rng(0).poisson(mean)))


def test_poisson_is_flagged_on_overdispersed_data_and_negbin_is_not(small_fit, small_poisson_fit):
    poisson, negbin = mz.check(small_poisson_fit), mz.check(small_fit)
    assert list(poisson.columns) == ["value", "p_value", "flagged", "sentence"]
    assert list(poisson.index[poisson.flagged]) == ["overdispersion", "loo_pit"]
    assert "overdispersed" in poisson.sentence["overdispersion"]
    assert not negbin.flagged.any()


@pytest.mark.parametrize("likelihood", ["poisson", "negbin"])
def test_lee_carter_is_flagged_on_a_cohort_effect(likelihood):
    data = population(0)
    table = lee_carter_checks(redrawn(data, 1 + 0.15 * (data.year - data.age == 1930)), likelihood)
    assert table.flagged["cohort"]
    assert "births around 1930" in table.sentence["cohort"]


@pytest.mark.reproduce
def test_true_models_raise_few_false_alarms():
    """A check errs on at most 2% of data sets at the default threshold, and so some check on at most 12%."""
    tables = [lee_carter_checks(population(seed)) for seed in range(6)]
    for seed in range(24):
        data = book(seed, exposure=[30.0, 2000.0][seed % 2])
        tables.append(mz.check(conjugate_fit(data, **SHORT | {"seed": seed})))
    alarms = np.array([table.flagged for table in tables])
    assert np.isfinite([table.p_value for table in tables]).all()
    assert alarms.sum(axis=0).max() <= stats.binom.ppf(0.99, len(tables), 0.02)
    assert alarms.any(axis=1).sum() <= 0.12 * len(tables)


@pytest.mark.parametrize(("along", "across"), [("age", "year"), ("year", "age")])
def test_correlation_is_found_along_its_own_axis(along, across):
    data = book(ages=20, years=20, exposure=20_000.0)
    phase = data[across].copy(data=np.random.default_rng(1).uniform(0, 2 * np.pi, 20))
    table = mz.check(conjugate_fit(redrawn(data, 1 + 0.1 * np.sin(data[along] / 2 + phase)), **SHORT))
    assert table.flagged[f"{along}_correlation"]
    assert table.value[f"{along}_correlation"] > 0.25 > abs(table.value[f"{across}_correlation"])


def test_actual_against_expected_names_the_year_that_is_out():
    data = book(ages=20, exposure=500.0)
    data = redrawn(data, 1 + 0.7 * (data.year == 2003))
    fit = conjugate_fit(data, **SHORT)
    row = mz.check(fit).loc["actual_expected"]
    expected = (fit.rates.mean(("chain", "draw")) * data.exposure).sel(year=2003).sum()
    assert row.flagged
    assert "in 2003" in row.sentence
    assert row.value == pytest.approx(float(data.deaths.sel(year=2003).sum() / expected))


def test_loo_pit_is_the_conjugate_closed_form():
    data = book(years=10, exposure=50_000.0)
    deaths, expected = data.deaths.values, (data.exposure * data.rate).values
    shape, rate = (NU + x.sum(axis=1, keepdims=True) - x for x in (deaths, expected))
    law = stats.nbinom(shape, rate / (rate + expected))
    values = loo_pit(conjugate_fit(data, chains=1, draws=2000)).values.reshape(deaths.shape)
    assert np.all((values > law.cdf(deaths - 1) - 0.02) & (values < law.cdf(deaths) + 0.02))


def test_what_cannot_be_checked_says_so(small):
    estimate = mz.check(mz.fit(mz.LeeCarter(likelihood="poisson"), small, method="mle"))
    assert estimate.flagged["overdispersion"]
    assert estimate.sentence["loo_pit"].startswith("Not checked. LOO-PIT needs a posterior")
    one_year = mz.check(conjugate_fit(book(years=1), **SHORT))
    assert list(one_year.index[one_year.p_value.isna()]) == ["cohort", "age_correlation", "year_correlation"]
    assert not one_year.flagged.any()


def test_bad_arguments_are_named(small_fit):
    with pytest.raises(mz.InputError, match="needs a fit"):
        mz.check(mz.LeeCarter())
    with pytest.raises(mz.InputError, match="threshold must lie between 0 and 1"):
        mz.check(small_fit, threshold=5)
