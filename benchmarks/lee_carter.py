"""Poisson Lee-Carter by mortzoo, beside the same model written plainly for PyMC.

    python benchmarks/lee_carter.py [FILE]

FILE is any file that mortzoo reads, holding one sex. The default is the benchmark grid (England and Wales, men,
ages 0-100, 1961-2011) if it lies beside the checkout, and otherwise a simulated grid of that size.
Each sampler runs twice in a fresh process with an empty compile cache: 4 chains of 1,000 draws.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import psutil

GRID = Path(__file__).parents[2] / "shared" / "data" / "tidy" / "ew_male_stmomo_1961_2011.csv"
PARAMETERS = ["alpha", "beta", "kappa", "drift", "sigma"]


def with_mortzoo(data, seed):
    import mortzoo as mz

    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), data, draws=1000, seed=seed, progress=False)
    return fit.posterior, fit.diagnostics.divergences


def with_plain_pymc(data, seed):
    """As a PyMC user would write it: sum constraints, with every chain started near the crude estimates."""
    import numpy as np
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    ages, years = data.deaths.shape
    crude = np.log((data.deaths + 0.5) / data.exposure).values
    with pm.Model():
        alpha = pm.Normal("alpha", crude.mean(axis=1), 1)
        beta = pm.Deterministic("beta", 1 / ages + pm.ZeroSumNormal("departure", 0.6 / ages, shape=ages))
        drift = pm.Normal("drift", -0.01 * ages, 0.02 * ages)
        sigma = pm.Gamma("sigma", mu=0.04 * ages, sigma=0.03 * ages)
        trend = (crude - crude.mean(axis=1, keepdims=True)).sum(axis=0)
        kappa = pm.ZeroSumNormal("kappa", 100 * ages, shape=years, initval=trend)
        pm.Potential("walk", pm.logp(pm.Normal.dist(drift, sigma), kappa[1:] - kappa[:-1]))
        mean = data.exposure.values * pm.math.exp(alpha[:, None] + beta[:, None] * kappa)
        pm.Poisson("deaths", mean, observed=data.deaths.values.round())
        trace = pm.sample(1000, chains=4, cores=os.cpu_count(), random_seed=seed, progressbar=False)
    return trace.posterior.to_dataset(), int(trace.sample_stats["diverging"].sum())


SAMPLERS = {"mortzoo": with_mortzoo, "plain PyMC": with_plain_pymc}


class PeakMemory(threading.Thread):
    """The most memory held by a process and its children together, counting shared pages once."""

    def __init__(self, pid):
        super().__init__(daemon=True)
        self.process, self.peak = psutil.Process(pid), 0

    def run(self):
        while self.process.is_running():
            try:
                family = [
                    p.memory_full_info() for p in (self.process, *self.process.children(recursive=True))
                ]
                self.peak = max(self.peak, sum(getattr(info, "pss", info.uss) for info in family))
            except psutil.Error:
                pass  # a compiler or a chain has just ended
            time.sleep(0.25)


def measure(name, file):
    import pymc  # noqa: F401  (importing is not timed)

    import mortzoo as mz
    from mortzoo.inference.diagnostics import diagnose

    warnings.simplefilter("ignore")
    data = (
        mz.read(file)
        if file
        else mz.simulate(population=25e6, ages=range(101), years=range(1961, 2012), dispersion=0)
    )
    data = data.squeeze().transpose("age", "year")
    for seed in (1, 2):
        start = time.perf_counter()
        posterior, divergences = SAMPLERS[name](data, seed)
        seconds = time.perf_counter() - start
        print(
            json.dumps({"seconds": seconds, **vars(diagnose(posterior[PARAMETERS], divergences))}), flush=True
        )


def main(file):
    print(f"Data: {Path(file).name if file else 'simulated'}; {os.cpu_count()} cores")
    print(
        f"{'':20}{'seconds':>8}{'R-hat':>7}{'bulk ESS':>10}{'tail ESS':>10}{'bulk/s':>8}{'tail/s':>8}{'peak MB':>9}"
    )
    speed = {}
    for name in SAMPLERS:
        with tempfile.TemporaryDirectory() as cache:
            flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, __file__, "--measure", name, file]
            worker = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | flags)
            memory = PeakMemory(worker.pid)
            memory.start()
            runs = [json.loads(line) for line in worker.communicate()[0].splitlines()]
        for label, run in zip(("first", "cached"), runs, strict=True):
            seconds, bulk, tail = run["seconds"], run["ess_bulk_min"], run["ess_tail_min"]
            speed[name] = bulk / seconds
            print(
                f"{name + ', ' + label:20}{seconds:8.1f}{run['rhat_max']:7.3f}{bulk:10.0f}{tail:10.0f}"
                f"{bulk / seconds:8.1f}{tail / seconds:8.1f}{memory.peak / 1e6:9.0f}"
                f"{'' if run['converged'] else '  not converged'}",
                flush=True,
            )
    print(
        f"Lowest bulk ESS a second, cached: mortzoo has {speed['mortzoo'] / speed['plain PyMC']:.1f} times plain PyMC's"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1] if sys.argv[1:] else str(GRID) if GRID.exists() else "")
