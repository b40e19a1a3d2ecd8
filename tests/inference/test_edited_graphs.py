"""Priors and graphs as researchers write them, and models on the smallest and the largest data."""

import importlib.util

import numpy as np
import pytest

import mortzoo as mz
from benchmarks.edited_graphs import GRAPHS
from benchmarks.small_populations import MODELS, population

QUIET = {"seed": 1, "progress": False}
SMOOTH = ["laplace", "non-centred", "horseshoe", "hilbert-gp", "latent-gp", "half-cauchy", "bounded-gamma"]


@pytest.fixture(scope="module")
def fit_case(shared_data):
    spec = importlib.util.spec_from_file_location("graphs", shared_data.parent / "cases" / "graphs.py")
    spec.loader.exec_module(cases := importlib.util.module_from_spec(spec))
    data = cases.dutch_men()
    return lambda name: mz.fit(cases.MODELS[name](), data, **QUIET)


@pytest.mark.reproduce
@pytest.mark.parametrize("name", SMOOTH)
def test_an_edited_prior_converges(fit_case, name):
    assert fit_case(name).diagnostics.converged


@pytest.mark.parametrize("name", ["volatility", "two-drifts", "plain-walk", "centred-time"])
def test_a_forecast_goes_on_from_the_data_whatever_its_horizon(fit_case, name):
    fit = fit_case(name)
    assert fit.diagnostics.converged
    short, long = (
        mz.forecast(fit, horizon).rate.sel(age=70, year=2015).median().item() for horizon in (1, 30)
    )
    assert short == pytest.approx(long, rel=0.002)
    assert 0.94 < short / fit.rates.sel(age=70, year=2014).median() < 1


def test_the_second_mode_is_reported(fit_case):
    with pytest.warns(mz.ConvergenceWarning, match=r"drift is near -0.10.* roughly (2[5-9]|3[0-3])%"):
        assert not fit_case("two-modes").diagnostics.converged


@pytest.mark.reproduce
@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_converges_on_simulated_data(name):
    data = mz.simulate(population=2e6, ages=range(60, 80), years=range(2000, 2020), dispersion=0.001)
    fit = mz.fit(GRAPHS[name](), data, **QUIET)
    assert fit.diagnostics.converged
    assert np.abs(fit.rates.mean(("chain", "draw")) / data.rate - 1).median() < 0.05


@pytest.mark.reproduce
@pytest.mark.parametrize("name", MODELS)
def test_a_model_converges_on_luxembourg(shared_data, name):
    assert mz.fit(MODELS[name], population("LUX", "female"), **QUIET).diagnostics.converged
