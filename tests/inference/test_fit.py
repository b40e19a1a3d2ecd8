import os
import pickle
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import arviz as az
import numpy as np
import psutil
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.inference import method
from mortzoo.inference.diagnostics.standard import diagnose
from mortzoo.inference.processes import run_chains
from tests.support import assert_same_posterior

SHORT = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")


@SHORT
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(small):
    def fit(**options):
        return mz.fit(mz.LeeCarter(), small, draws=30, tune=50, progress=False, **options)

    unseeded = fit(cores=1)
    assert unseeded.posterior.identical(fit(seed=unseeded.seed, cores=3).posterior)
    assert not unseeded.posterior.equals(fit(seed=unseeded.seed + 1).posterior)
    assert len(np.unique(unseeded.posterior.drift.isel(draw=-1))) == 4


@SHORT
def test_the_order_of_the_data_in_memory_changes_no_draw(small):
    by_column = small.copy(data={name: np.asfortranarray(array) for name, array in small.items()})
    fits = [
        mz.fit(mz.LeeCarter(), data, draws=10, tune=20, seed=1, progress=False) for data in (small, by_column)
    ]
    assert fits[0].posterior.identical(fits[1].posterior)


@SHORT
def test_a_fit_needs_no_compiler(small, small_poisson_fit):
    with pytensor.config.change_flags(cxx=""):
        plain = mz.fit(small_poisson_fit.model, small, draws=200, tune=100, chains=2, seed=1, progress=False)
    assert_same_posterior(plain.posterior, small_poisson_fit.posterior, ["alpha", "drift"])


def test_diagnostics_are_arvizs(small_fit):
    posterior, ours = small_fit.posterior.isel(year=slice(1, None)), small_fit.diagnostics
    assert ours.converged
    assert ours.rhat_max == pytest.approx(max(v.max() for v in az.rhat(posterior).values()))
    assert ours.ess_bulk_min == pytest.approx(min(v.min() for v in az.ess(posterior).values()))
    tail = az.ess(posterior, method="tail", prob=(0.05, 0.95))
    assert ours.ess_tail_min == pytest.approx(min(v.min() for v in tail.values()))


def test_each_fault_is_named_with_advice():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    good = xr.Dataset({"alpha": (("chain", "draw", "age"), draws)}, coords={"age": [60, 61]})
    assert diagnose(good, 0).converged
    assert "3 transitions diverged" in diagnose(good, 3).message
    assert not diagnose(good, 3).converged
    draws[0, :, 1] += 3
    assert "disagree about alpha[61]" in diagnose(good, 0).message
    assert not diagnose(good.isel(chain=[0]).cumsum("draw"), 0).converged


def test_a_short_run_warns_and_shows_progress(small, capsys):
    with pytest.warns(mz.ConvergenceWarning, match="ask for more draws"):
        fit = mz.fit(mz.LeeCarter(), small, draws=20, seed=1)
    assert fit.posterior.draw.size == 20
    assert not fit.diagnostics.converged
    printed = capsys.readouterr()
    assert "Sampling" in printed.err
    assert not printed.out


def test_sampling_goes_on_until_the_standard_is_met(small, monkeypatch):
    monkeypatch.setattr(method, "DRAWS", 50)
    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), small, seed=1, progress=False)
    assert fit.diagnostics.converged
    assert fit.posterior.draw.size > 100
    assert fit.idata.sample_stats["diverging"].shape == fit.posterior.drift.shape


def test_idata_holds_what_arviz_needs(small, small_fit):
    idata, posterior = small_fit.idata, small_fit.posterior
    size, mean = (
        1 / posterior.dispersion.values[..., None, None],
        small_fit.rates.values * small.exposure.values,
    )
    expected = stats.nbinom.logpmf(small.deaths.values, size, size / (size + mean))
    np.testing.assert_allclose(idata.log_likelihood["deaths"], expected.reshape(4, -1, 120))
    assert idata.log_likelihood["deaths"].isel(cell=13).coords["age"] == 81
    standardised = (idata.posterior_predictive["deaths"].values.reshape(mean.shape) - mean) / np.sqrt(
        mean + mean**2 / size
    )
    assert standardised.mean() == pytest.approx(0, abs=0.01)
    assert standardised.std() == pytest.approx(1, abs=0.01)
    assert az.summary(idata, var_names=["drift"], round_to="none")["mean"].item() == pytest.approx(
        small_fit.summary().loc["drift", "mean"]
    )
    assert 0.4 < az.loo_pit(idata)["deaths"].mean() < 0.6


def test_a_fit_pickles_small(small_fit):
    assert small_fit.idata is not None
    content = pickle.dumps(small_fit)
    assert len(content) < 2 * small_fit.posterior.nbytes
    assert pickle.loads(content).rates.identical(small_fit.rates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"method": "exact"}, "LeeCarter has no method 'exact'"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 900_000, "chains": 60}, "past the limit"),
        ({"chains": 2.5}, "chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"target_accept": 2.0}, "between 0 and 1"),
        ({"target": 0.9}, "Valid: target_accept"),
        ({"reference": 1}, "takes no reference"),
    ],
)
def test_bad_options_are_named(small, options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.fit(mz.LeeCarter(), small, **options)


@pytest.mark.parametrize(
    ("chain", "error"),
    [(lambda report: 1 / 0, ZeroDivisionError), (lambda report: os._exit(9), ChildProcessError)],
)
def test_a_failed_chain_stops_the_others(chain, error):
    with pytest.raises(error):
        run_chains([lambda report: time.sleep(60), chain], 1, cores=2, label="", progress=False)
    assert not [
        child for child in psutil.Process().children() if child.cmdline() == psutil.Process().cmdline()
    ]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_stopping_the_command_leaves_the_old_file_and_no_process(small, tmp_path, stop):
    small[["deaths", "exposure"]].to_dataframe()[["deaths", "exposure"]].to_csv(tmp_path / "data.csv")
    (tmp_path / "fit.nc").write_text("earlier")
    arguments = [
        "fit",
        "lee-carter",
        "--data",
        "data.csv",
        "--out",
        "fit.nc",
        "--draws",
        "500000",
        "--cores",
        "2",
    ]
    command = subprocess.Popen(
        [sys.executable, "-m", "mortzoo", *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    process, chains = psutil.Process(command.pid), []
    while len(chains) < 2:
        assert command.poll() is None
        time.sleep(0.2)
        chains = process.children()
    command.send_signal(stop)
    assert b"Traceback" not in command.communicate(timeout=60)[1]
    assert command.returncode == (130 if stop == signal.SIGINT else -stop)
    assert all(chain.status() == psutil.STATUS_ZOMBIE for chain in psutil.wait_procs(chains, timeout=3)[1])
    assert (tmp_path / "fit.nc").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "fit.nc"]


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
def test_a_mode_on_the_edge_of_the_support_is_sampled(small):
    @dataclass(frozen=True, kw_only=True)
    class Walled(mz.Model):
        def log_rate(self):
            level = pm.Normal("level", -1, 1)
            pm.Potential("wall", pm.math.switch(level > -1.5, 0, -np.inf))
            return level

    result = mz.fit(Walled(likelihood="poisson"), small, chains=8, draws=10, tune=10, seed=1, progress=False)
    assert (result.posterior.level > -1.5).all()
