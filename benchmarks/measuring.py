"""What the benchmarks share: the benchmark grid, and the memory of a family of processes."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil

import mortzoo as mz

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
_GRID = SHARED / "tidy" / "ew_male_stmomo_1961_2011.csv"
GRID_NAME = "England and Wales, men" if _GRID.exists() else "simulated"


def benchmark_grid():
    """Ages 0-100 in 1961-2011: real if the data lie beside the checkout, and otherwise simulated."""
    if _GRID.exists():
        return mz.read(_GRID).squeeze().transpose("age", "year")
    return mz.simulate(population=25e6, ages=range(101), years=range(1961, 2012), dispersion=0)


def run_with_peak_memory(command, variables=None):
    """The most bytes that a command and its children held together, counting shared pages once."""
    with subprocess.Popen(command, env=os.environ | (variables or {})) as worker:
        process, peak = psutil.Process(worker.pid), 0
        while worker.poll() is None:
            with suppress(psutil.Error):  # a compiler or a chain has just ended
                family = [own.memory_full_info() for own in (process, *process.children(recursive=True))]
                peak = max(peak, sum(getattr(info, "pss", info.uss) for info in family))
            time.sleep(0.5)
    if worker.returncode:
        raise subprocess.CalledProcessError(worker.returncode, command)
    return peak


def timed(model, data):
    """The seconds that a default fit takes, and whether it converged."""
    start = time.perf_counter()
    fit = mz.fit(model, data, seed=1, progress=False)
    return time.perf_counter() - start, fit.diagnostics.converged
