"""Windows and macOS, imitated: work goes to fresh processes, and gives the numbers that it gives here."""

import importlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import nbformat
import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.inference import processes, worker
from mortzoo.inference.processes import in_processes, run_chains
from mortzoo.inference.shipping import Unpacked, pack
from scripts.run_notebooks import execute
from tests.ppc.test_study import study

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
DATA = mz.simulate(population=500_000, ages=range(70, 76), years=range(2000, 2010), seed=1)
SHORT = {"draws": 40, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture
def no_fork(monkeypatch):
    monkeypatch.delattr(os, "fork")


@pytest.fixture
def all_in_workers(no_fork, monkeypatch):
    """This process takes no chain, as it would while its workers start, and so must be left with none."""

    def nothing_here(run, waiting):
        assert waiting is run.waiting or not waiting

    monkeypatch.setattr(processes._Chains, "here", nothing_here)


def in_a_worker(task):
    [(_, result)] = in_processes(pack([task]), deque([0]), 1)
    return result


def test_macos_does_not_fork(monkeypatch):
    assert worker.forks() == (sys.platform == "linux")
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not worker.forks()


def test_views_still_share_their_memory():
    whole = np.asfortranarray(np.arange(12.0).reshape(3, 4))
    row, corner = whole[1], whole[::-1, 2:]
    whole, row, corner = Unpacked(pack([lambda own=(whole, row, corner): own])).tasks[0]()
    row[2] = -1
    assert (whole[1, 2], corner.tolist()) == (-1, [[10, 11], [-1, 7], [2, 3]])
    assert not np.shares_memory(*pickle.loads(pickle.dumps((whole, row))))


slow = pytest.mark.reproduce


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (mz.LeeCarter(), {}),
        (mz.CBD(dynamics="trend_change"), {}),
        (mz.LeeCarter(), {"method": "mle", "bootstrap": "semiparametric"}),
        pytest.param(mz.APC(), {"method": "mle", "bootstrap": "semiparametric"}, marks=slow),
        pytest.param(mz.LeeCarter(), {"gear": "low_rank"}, marks=slow),
        pytest.param(mz.LeeCarter(), {"gear": "short_paths"}, marks=slow),
        pytest.param(mz.LeeCarter(), {"gear": "partly_whitened"}, marks=slow),
        pytest.param(mz.LeeCarter(likelihood="poisson"), {"method": "gibbs"}, marks=slow),
        pytest.param(mz.M7(dynamics="vecm"), {}, marks=slow),
        pytest.param(mz.GaussianProcess(), {}, marks=slow),
        pytest.param(mz.CauseOfDeath(), {"method": "gibbs"}, marks=slow),
    ],
    ids=lambda own: "-".join(own.values()) if isinstance(own, dict) else type(own).__name__,
)
def test_workers_give_the_same_draws(model, options, request):
    here = mz.fit(model, DATA, cores=1, **SHORT | options)
    request.getfixturevalue("all_in_workers")
    xr.testing.assert_identical(mz.fit(model, DATA, cores=2, **SHORT | options).posterior, here.posterior)


def test_this_process_and_a_worker_run_chains_at_once(no_fork, tmp_path):
    def chain(report):
        (tmp_path / str(os.getpid())).touch()
        deadline = time.monotonic() + 120
        while len(os.listdir(tmp_path)) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid()

    places = run_chains([chain, chain], 1, cores=2, label="", progress=False)
    assert places[0] != places[1]
    assert os.getpid() in places


def test_work_that_cannot_travel_runs_here(no_fork):
    class Homebound:
        def __reduce__(self):
            return importlib.import_module, ("a_module_that_workers_lack",)

    for held in (threading.Lock(), Homebound()):
        chains = [lambda report, held=held: os.getpid()] * 2
        assert run_chains(chains, 1, cores=2, label="", progress=False) == [os.getpid()] * 2
    assert isinstance(in_a_worker(chains[0]), worker.NotSent)


def test_a_worker_is_kept_until_a_module_is_reloaded(tmp_path, monkeypatch):
    (tmp_path / "edited_by_a_user.py").write_text("def answer(report): return 1")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("edited_by_a_user")
    assert in_a_worker(module.answer) == 1
    assert in_a_worker(lambda report: os.getpid()) == in_a_worker(lambda report: os.getpid())
    (tmp_path / "edited_by_a_user.py").write_text("def answer(report): return 222")
    assert in_a_worker(importlib.reload(module).answer) == 222


def fragile():
    @dataclass(frozen=True, kw_only=True)
    class Fragile(mz.LeeCarter):
        def build(self, data):
            return os._exit(9) if data.year[-1] == 2007 else super().build(data)

    return {"lee-carter": Fragile(likelihood="poisson")}


def assert_one_crash_spoils_nothing(**options):
    result = study(fragile(), **options)
    assert ["status 9" in error for error in result.fits.error] == [False, True, False, False]
    xr.testing.assert_identical(
        result.scores.drop_sel(origin=2007), study(cores=1).scores.drop_sel(origin=2007)
    )


@pytest.mark.reproduce
def test_a_crash_spoils_no_other_fit_of_a_backtest(no_fork):
    assert_one_crash_spoils_nothing(cores=2)


@pytest.mark.reproduce
def test_nor_on_threads_or_a_dask_worker_with_several():
    from distributed import Client, LocalCluster

    with ThreadPoolExecutor(2) as threads:
        assert_one_crash_spoils_nothing(executor=threads)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        pids = client.run(os.getpid)
        assert_one_crash_spoils_nothing(executor=client)
        assert client.run(os.getpid) == pids


UNGUARDED = """
import os
import mortzoo as mz
del os.fork

class Own(mz.LeeCarter):
    def build(self, data):
        open(f"{os.getpid()}.pid", "w").close()
        return super().build(data)

data = mz.simulate(population=200_000, ages=range(80, 85), years=range(2000, 2012), seed=1)
short = {"draws": 40, "tune": 40, "chains": 1, "seed": 1}
scores = [mz.backtest([Own()], data, horizon=2, origins=[2007, 2009], cores=n, **short).scores for n in (1, 2)]
assert scores[0].identical(scores[1])
assert len([name for name in os.listdir() if name.endswith(".pid")]) > 1
ranks = [mz.calibrate(Own(), data, simulations=10, cores=n, **short).ranks for n in (1, 2)]
assert len(ranks[0]) == 10 and ranks[0].equals(ranks[1])
"""


@pytest.mark.reproduce
def test_a_script_needs_no_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.reproduce
def test_nor_does_a_notebook(tmp_path):
    execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(UNGUARDED)]), tmp_path, {})
