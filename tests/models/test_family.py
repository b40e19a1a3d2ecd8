"""Each model of the family recovers its parameters, and goes on through forecasts, saving and comparison."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import mortzoo as mz
from mortzoo.models.components.dynamics import ARIMA
from mortzoo.models.components.family import AgeTerm, CohortTerm, FamilyModel, PeriodTerm
from tests.family import truth

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")

MODELS = {
    "apc": mz.APC(likelihood="normal", dynamics=ARIMA(1, 1, 0)),
    "cbd": mz.CBD(likelihood="binomial"),
    "m6": mz.M6(likelihood="poisson"),
    "m7": mz.M7(likelihood="binomial"),
    "plat": mz.Plat(likelihood="poisson"),
    "renshaw-haberman": mz.RenshawHaberman(),
    "li-lee": mz.LiLee(likelihood="poisson"),
    "two-terms": mz.LeeCarter(terms=2, likelihood="poisson"),
    "smooth": mz.LeeCarter(smooth=True, constraint="sum", leave_out=[2000]),
}


@cache
def fitted(name):
    data = truth(name).data(MODELS[name].likelihood)
    return mz.fit(
        MODELS[name], data, draws=150, tune=100, chains=1, cores=1, seed=1, progress=False, target_accept=0.8
    )


def errors(draws, true):
    return (draws.mean(("chain", "draw")).values - true) / draws.std(("chain", "draw")).values


@pytest.mark.parametrize("name", MODELS)
def test_simulated_parameters_are_recovered(name):
    fit, true = fitted(name), truth(name)
    known = dict(true.parameters)
    if name == "smooth":
        known |= {"beta": known["beta"] / known["beta"].sum(), "kappa": known["kappa"] * known["beta"].sum()}
    for parameter, value in known.items():
        assert np.abs(errors(fit.posterior[parameter], value)).max() < 4, parameter
    rate = np.logaddexp(0, true.predictor) if fit.model.likelihood == "binomial" else np.exp(true.predictor)
    assert 0.6 < np.std(errors(fit.rates, rate.values)) < 1.4
    assert np.log(fit.rates).std(("chain", "draw")).median() < 0.02


@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_joins_on(name):
    fit = fitted(name)
    future = mz.forecast(fit, 3, exposure=1e6)
    jump = np.log(future.rate.isel(year=0) / fit.rates.isel(year=-1)).mean(("chain", "draw"))
    assert -0.05 < jump.mean() < 0.02
    assert float(future.deaths.sum() / (1e6 * future.rate.sum())) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("name", ["apc", "li-lee", "two-terms"])
def test_a_saved_fit_gives_the_same_paths_at_a_longer_horizon(name, tmp_path):
    fit = fitted(name)
    future = mz.forecast(fit, 3)
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    np.testing.assert_allclose(mz.forecast(loaded, 6).rate.isel(year=slice(3)), future.rate)


def test_smoothing_takes_the_noise_out_of_beta():
    data = truth("smooth").data("negbin")
    crude = np.log(data.deaths / data.exposure)
    rough = np.linalg.svd(crude - crude.mean("year"))[0][:, 0]
    smooth = fitted("smooth").posterior.beta.mean(("chain", "draw"))
    # The true beta is a line, so every second difference is noise.
    assert np.diff(smooth, 2).std() < np.diff(rough / rough.sum(), 2).std() / 2


def test_a_year_left_out_is_not_scored_and_its_index_is_uncertain():
    fit = mz.fit(MODELS["smooth"], fitted("smooth").data, seed=1, progress=False)  # sds need the full length
    assert 2000 not in fit.idata.observed_data.year
    spread = fit.posterior.kappa.std(("chain", "draw"))
    assert spread.sel(year=2000) > 1.5 * spread.drop_sel(year=2000).max()


def test_leaving_years_out_keeps_the_callers_data_and_warns_only_of_absent_years(recwarn):
    data = truth("cbd").data()
    mz.CBD(leave_out=range(2000, 2002)).build(data)
    assert not recwarn.list
    assert data.deaths.notnull().all()
    with pytest.warns(mz.MortzooWarning, match="names 2020, which the data do not hold"):
        mz.CBD(leave_out=2020).build(data)


def test_a_user_composes_a_model_from_terms():
    @dataclass(frozen=True, kw_only=True)
    class M8(FamilyModel):
        def structure(self):
            return [PeriodTerm(), PeriodTerm(lambda x: x - x.mean()), CohortTerm(lambda x: 110 - x, degree=0)]

    model = M8(priors={"cohort_rho": 0.5})
    assert set(model.priors) == {
        "start",
        "drift",
        "sigma",
        "correlation",
        "cohort_rho",
        "cohort_sigma",
        "dispersion",
    }
    graph = model.build(truth("m6").data())
    given = {"kappa1": np.full(20, -4.0), "kappa2": np.full(20, 0.1), "gamma": np.arange(29) / 1000}
    rate = graph["rate"].eval({graph[name]: value for name, value in given.items()}, mode="FAST_COMPILE")
    # Age 62 in 1995 was born in 1933, the 13th cohort from 1921.
    assert np.log(rate[2, 5]) == pytest.approx(-4 - 0.25 + 48 * 0.012)


def composed(*terms):
    return type("Mine", (FamilyModel,), {"structure": lambda self: terms})()


SMALL = truth("apc").data()
BOTH = truth("li-lee").data()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: mz.LeeCarter(terms=0), "terms must be a whole number"),
        (lambda: mz.LeeCarter(terms=2, smooth=True), "single term"),
        (lambda: mz.LeeCarter(terms=3).build(SMALL.isel(age=slice(3))), "more than 3 ages"),
        (lambda: mz.Plat(terms=4), "from 2 to 3"),
        (lambda: mz.APC(dynamics="shock"), "Did you mean 'shocks'"),
        (lambda: mz.APC(dynamics="arima(1,3,0)"), "ARIMA's d"),
        (lambda: mz.APC(leave_out="2020-2021"), "Each year in leave_out"),
        (lambda: mz.APC(leave_out=range(1990, 2010)).build(SMALL), "no year with data"),
        (lambda: mz.APC(priors={"cohort_rho": "Normal(0, 1)"}).build(SMALL), "between -1 and 1"),
        (lambda: mz.CBD(priors={"correlation": 1}).build(SMALL), "between -1 and 1"),
        (lambda: mz.CBD().build(SMALL.isel(age=[0])), "too few ages"),
        (lambda: mz.Plat().build(SMALL.isel(age=[0, 1])), "linearly dependent"),
        (lambda: mz.LiLee().build(SMALL), "two or more values of population or sex"),
        (lambda: mz.LiLee(over="sex").build(BOTH), "two or more values of sex"),
        (
            lambda: mz.LiLee().build(BOTH.rename(population="sex").assign_coords(sex=["male", "total"])),
            "twice",
        ),
        (lambda: composed(AgeTerm()), "one or more PeriodTerm"),
        (lambda: composed(AgeTerm(), PeriodTerm("free"), PeriodTerm()), "not identified"),
        (lambda: composed(PeriodTerm("linear")), "A loading is"),
        (lambda: composed(PeriodTerm(lambda x: x[:2])).build(SMALL), "each of the 10 ages"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(mz.InputError, match=message):
        attempt()
