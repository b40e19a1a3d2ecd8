import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import mortzoo as mz
from mortzoo.data.export import tidy_frame

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")

DATA = mz.simulate(population=200_000, ages=range(80, 85), years=range(2000, 2012), seed=1)
MODEL = mz.LeeCarter(likelihood="poisson")
SETTINGS = {"horizon": 2, "origins": [2006, 2007, 2008, 2009], "draws": 40, "tune": 40, "chains": 1}


def study(models=(MODEL,), data=DATA, **options):
    return mz.backtest(models, data, paths=80, progress=False, **SETTINGS | options)


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def in_turn():
    return study(cores=1)


def test_local_processes_and_threads_give_the_same_numbers(in_turn):
    xr.testing.assert_identical(study(cores=2).scores, in_turn.scores)
    with ThreadPoolExecutor(2) as threads:
        xr.testing.assert_identical(study(executor=threads).scores, in_turn.scores)


@pytest.mark.reproduce
def test_a_dask_cluster_gives_them_too_even_when_a_worker_is_killed(in_turn):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        xr.testing.assert_identical(study(executor=cluster.scheduler_address).scores, in_turn.scores)
        pids, killed = client.run(os.getpid), []

        def busy():
            return [worker for worker, tasks in client.processing().items() if tasks]

        def kill_a_busy_worker():
            wait_until(busy)
            killed.append(pids[busy()[0]])
            os.kill(killed[0], signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        result = study(executor=client)
        killer.join()
        assert killed
        assert killed[0] not in client.run(os.getpid).values()
    xr.testing.assert_identical(result.scores, in_turn.scores)


def test_only_what_is_missing_damaged_or_changed_is_fitted_again(in_turn, tmp_path):
    assert not study(folder=tmp_path).fits.resumed.any()
    assert mz.load(next(tmp_path.glob("*2006*.nc"))).data.year[-1] == 2006
    for path in tmp_path.glob("*2007*"):
        path.write_bytes(path.read_bytes()[:100])
    next(tmp_path.glob("*2008*.npz")).unlink()
    again = study(folder=tmp_path)
    assert again.fits.resumed.tolist() == [True, False, True, True]
    xr.testing.assert_identical(again.scores, in_turn.scores)

    corrected = DATA.assign(deaths=DATA.deaths + (DATA.year == 2009))
    assert study(data=corrected, folder=tmp_path).fits.resumed.tolist() == [True, True, True, False]
    edited = mz.LeeCarter(likelihood="poisson", priors={"drift": "Normal(0, 1)"})
    assert not study([edited], origins=[2006], folder=tmp_path).fits.resumed.any()


@pytest.mark.parametrize(("fault", "message"), [("raise", "ZeroDivisionError"), ("crash", "status -9")])
def test_one_failed_fit_is_reported_and_the_rest_go_on(in_turn, fault, message):
    @dataclass(frozen=True, kw_only=True)
    class Fragile(mz.LeeCarter):
        def build(self, data):
            if data.year[-1] == 2007:
                return 1 / 0 if fault == "raise" else os.kill(os.getpid(), signal.SIGKILL)
            return super().build(data)

    with pytest.warns(mz.MortzooWarning, match=f"up to 2007: .*{message}"):
        result = study({"lee-carter": Fragile(likelihood="poisson")}, cores=2)
    assert (result.fits.error != "").tolist() == [False, True, False, False]
    xr.testing.assert_identical(result.scores.drop_sel(origin=2007), in_turn.scores.drop_sel(origin=2007))


@pytest.mark.reproduce
def test_a_killed_command_leaves_no_process_and_resumes(tmp_path):
    tidy_frame(DATA).to_csv(tmp_path / "simulated.csv", index=False)
    origins = list(range(2003, 2011))
    words = "backtest --data simulated.csv --horizon 2 --draws 40 --tune 40 --chains 1 --paths 80 --cores 2"
    command = [sys.executable, "-m", "mortzoo", *words.split(), "--origins", ",".join(map(str, origins))]
    command.append("lee-carter likelihood=poisson")
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as first:
        wait_until(lambda: list(tmp_path.glob("mortzoo-backtest/*.npz")))
        workers = psutil.Process(first.pid).children()
        first.kill()
    assert workers

    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(running, workers)), 30)
    kept = len(list(tmp_path.glob("mortzoo-backtest/*.nc")))
    assert 0 < kept < len(origins)
    second = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert f"where {kept} were found" in second.stderr
    whole = study(data=mz.read(tmp_path / "simulated.csv"), origins=origins).summary()
    assert float(second.stdout.splitlines()[1].split(",")[1]) == pytest.approx(
        whole.log_score.item(), rel=1e-5
    )
