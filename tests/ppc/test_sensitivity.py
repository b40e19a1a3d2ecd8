from dataclasses import dataclass

import arviz as az
import numpy as np
import pytest
from scipy import stats

import mortzoo as mz
from tests.checked import QUIET, book


@dataclass(frozen=True, kw_only=True)
class Level(mz.Model):
    likelihood: str = "poisson"

    def default_priors(self):
        return {"level": mz.Prior("Normal", -4, 2)}

    def log_rate(self):
        return self.prior("level", dims="age")[:, None]


@pytest.fixture(scope="module")
def tight():
    model = Level(priors={"level": "Normal(-4, 0.15)"})
    return mz.fit(model, book(ages=2), method="laplace", draws=4000, **QUIET)


def test_power_scaling_foretells_a_refit(tight):
    row = mz.prior_sensitivity(tight).loc["level"]
    # A normal prior to the power 1.2 is the same prior with its variance divided by 1.2.
    fits = mz.refit_priors(tight, {"firmer": {"level": mz.Prior("Normal", -4, 0.15 / 1.2**0.5)}})
    age = int(row.entry.removeprefix("level[").removesuffix("]"))
    before, after = (fit.posterior.level.sel(age=age) for fit in fits.values())
    assert list(fits) == ["as fitted", "firmer"]
    assert float((after.mean() - before.mean()) / before.std()) == pytest.approx(0.2 * row["shift"], rel=0.15)
    assert (row.flagged, row.source) == (True, "level")
    assert "conflict" in row.sentence


def test_a_weak_prior_is_not_flagged_and_a_flat_one_moves_nothing(tight):
    _, weak, flat = mz.refit_priors(tight, [{"level": "Normal(-4, 2)"}, {"level": "Flat()"}]).values()
    assert not mz.prior_sensitivity(weak).flagged.any()
    assert mz.prior_sensitivity(flat).prior["level"] == 0


def test_sensitivities_are_arvizs(small_fit):
    ours = mz.prior_sensitivity(small_fit, "sigma").loc["sigma"]
    for group in ("prior", "likelihood"):
        theirs = az.psense(small_fit.idata, var_names="sigma", group=group)
        assert ours[group] == pytest.approx(float(theirs["sigma"]), rel=0.03)


def test_the_log_prior_holds_the_top_level_only(small_fit):
    group = small_fit.idata["log_prior"]
    assert set(group.data_vars) == {"alpha", "beta", "drift", "sigma", "dispersion"}
    law = stats.lognorm(2.25, scale=np.exp(-6))
    np.testing.assert_allclose(group["dispersion"], law.logpdf(small_fit.posterior.dispersion), atol=1e-6)


def test_a_quantity_of_interest(small_fit):
    table = mz.prior_sensitivity(small_fit, lambda fit: mz.life_expectancy(fit.rates.sel(year=[2011]), 80))
    assert list(table.index) == ["life_expectancy"]
    assert not table.flagged.any()


def test_bad_requests_are_named(tight, small):
    for priors, message in [
        ([{"levle": 1}], "Did you mean 'level'"),
        ({"level": "Normal(0, 1)"}, "Give a list"),
        ([{"level": "Normal(0, 1)"}] * 2, "same name"),
    ]:
        with pytest.raises(mz.InputError, match=message):
            mz.refit_priors(tight, priors)
    with pytest.raises(mz.InputError, match="DataArray on chain and draw"):
        mz.prior_sensitivity(tight, lambda fit: 3)
    with pytest.raises(mz.InputError, match="keep every draw"):
        mz.prior_sensitivity(tight, lambda fit: fit.posterior.level[:, ::2])
    with pytest.raises(mz.InputError, match="needs a posterior"):
        mz.prior_sensitivity(mz.fit(mz.LeeCarter(likelihood="poisson"), small, method="mle"))


def test_prior_rates_follow_the_prior():
    rates = mz.prior_rates(Level(), book(), draws=300, seed=1)
    assert rates.dims == ("chain", "draw", "age", "year")
    assert stats.kstest(np.log(rates.isel(year=0)).values.ravel(), stats.norm(-4, 2).cdf).pvalue > 0.001
    assert rates.equals(mz.prior_rates(Level(), book(), draws=300, seed=1))
    with pytest.raises(mz.InputError, match="that for level is improper"):
        mz.prior_rates(Level(priors={"level": "Flat()"}), book())


def test_prior_loadings_keep_the_sign_that_a_fit_gives_them(small):
    priors = {"beta": mz.Prior("VonMisesFisher", np.ones(10), 0.01), "drift": -1, "sigma": 0.001}
    rates = mz.prior_rates(mz.LeeCarter(priors=priors), small, draws=30, seed=1)
    assert (np.log(rates).diff("year").sum("age") < 0).all()
