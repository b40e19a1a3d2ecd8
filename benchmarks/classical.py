"""Time Poisson Lee-Carter by maximum likelihood, and 1,000 bootstrap refits, against pystmomo.

    python benchmarks/classical.py [--peer-python PYTHON] [--data FILE]

Both get the same grid, by default a simulated one of 101 ages and 51 years. Times are CPU time on one thread,
without imports. pystmomo is skipped when it is absent. Exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mortzoo as mz
from mortzoo.data.grid import to_grid
from mortzoo.models.components.bilinear_estimate import poisson_lee_carter

REPLICATES, PEER_REPLICATES, REPEATS = 1000, 30, 30
TARGET = 10

# It prints its best time for a fit, its time for a bootstrap refit, and the log likelihood at its estimate.
PEER = """
import os
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
import sys, time, timeit
import numpy as np
import pystmomo
grid = np.load(sys.argv[1])
arrays = [grid[name] for name in ("deaths", "exposure", "age", "year")]
def run():
    return pystmomo.lc().fit(*arrays)
fit = run()
best = min(timeit.repeat(run, timer=time.process_time, number=1, repeat={repeats}))
start = time.process_time()
pystmomo.semiparametric_bootstrap(fit, nboot={replicates}, seed=1)
refit = (time.process_time() - start) / {replicates}
from scipy.special import gammaln
deaths, mean = arrays[0], arrays[1] * np.exp(fit.ax[:, None] + fit.bx @ fit.kt)
loglik = (deaths * np.log(mean) - mean - gammaln(deaths + 1)).sum()
print([best, refit, float(loglik)])
"""


def best_time(run: Callable[[], object], repeats: int = REPEATS) -> float:
    return min(timeit.repeat(run, timer=time.process_time, number=1, repeat=repeats))


def time_peer(python: str, arrays: dict[str, np.ndarray]) -> list[float] | None:
    if subprocess.run([python, "-c", "import pystmomo"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "grid.npz", **arrays)
        script = PEER.format(repeats=REPEATS, replicates=PEER_REPLICATES)
        done = subprocess.run([python, "-c", script, path], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has pystmomo")
    parser.add_argument("--data", help="a file with one population, as mz.read takes it")
    options = parser.parse_args()
    data = to_grid(
        mz.read(options.data)
        if options.data
        else mz.simulate(population=2.5e7, ages=range(101), years=range(1961, 2012))
    )
    arrays = {name: data[name].values for name in ("deaths", "exposure", "age", "year")}
    model = mz.LeeCarter(likelihood="poisson")

    def bootstrap() -> mz.Fit:
        settings = {"bootstrap": "semiparametric", "draws": REPLICATES, "cores": 1, "progress": False}
        return mz.fit(model, data, method="mle", seed=1, **settings)

    loglik = mz.fit(model, data, method="mle").loglik
    with threadpool_limits(1):
        kernel = best_time(lambda: poisson_lee_carter(arrays["deaths"], arrays["exposure"]))
    whole, refits = best_time(lambda: mz.fit(model, data, method="mle")), best_time(bootstrap, 1)
    peer = time_peer(options.peer_python, arrays)

    print(f"{data.age.size} ages × {data.year.size} years, log likelihood {loglik:.2f}")
    if peer is None:
        print("pystmomo is absent, so no target is checked.")
    else:
        print(
            f"pystmomo: log likelihood {peer[2]:.2f}; its bootstrap is scaled up from {PEER_REPLICATES} refits"
        )
    fit, refit = peer[:2] if peer else (np.nan, np.nan)
    rows = [
        ("Newton steps on arrays alone", kernel, fit, False),
        ("The whole mz.fit call", whole, fit, True),
        (f"{REPLICATES:,} bootstrap refits", refits, refit * REPLICATES, True),
    ]
    missed = False
    for label, ours, theirs, is_target in rows:
        short = is_target and theirs / ours < TARGET
        against = f", pystmomo {theirs:9.4f} s, ratio {theirs / ours:5.1f}" if peer else ""
        print(f"{label:30} {ours:7.4f} s{against}{f'  MISSED: target {TARGET}' if short else ''}")
        missed |= short
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
