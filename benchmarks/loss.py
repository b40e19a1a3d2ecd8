"""Time the exact loss distribution against simulation and its peers, and check a million-policy book.

    python benchmarks/loss.py [--aggregate-python PYTHON]

The peers are R's actuar and the Python package aggregate. Either is skipped when it is absent.
Exits with 1 if a target is missed.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import time
import timeit
from collections.abc import Callable

import numpy as np

from mortzoo.risk.loss.distribution import loss_distribution

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99]
SCENARIOS = 50_000
REPEATS = 5

# A peer gets the expected deaths, the largest amount (all from 1 up are equally likely) and the factor's
# variance. It prints its best time, which leaves out its start-up, and then its quantiles.
ACTUAR = """
suppressMessages(library(actuar))
claim <- c(0, rep(1 / {top}, {top}))
count <- if ({variance} > 0) {{
  list(model.freq = "negative binomial", size = 1 / {variance}, prob = 1 / (1 + {variance} * {deaths}))
}} else list(model.freq = "poisson", lambda = {deaths})
run <- function() do.call(aggregateDist, c(list("recursive", model.sev = claim, maxit = 1e7), count))
best <- Inf
for (i in 1:{repeats}) {{
  start <- Sys.time(); law <- run(); best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
}}
cat("[", paste(c(best, quantile(law, c({levels}))), collapse = ","), "]\\n")
"""
AGGREGATE = """
import timeit
import numpy as np
from aggregate import Aggregate
count = dict(freq_name="gamma", freq_a={variance} ** 0.5) if {variance} else dict(freq_name="poisson")
claim = dict(sev_name="dhistogram", sev_xs=np.arange(1.0, {top} + 1), sev_ps=np.full({top}, 1 / {top}))
def run():
    law = Aggregate("book", exp_en={deaths}, **claim, **count)
    law.update(log2={log2}, bs=1, padding=0)
    return law
best = min(timeit.repeat(run, number=1, repeat={repeats}))
print([best, *map(float, run().q([{levels}]))])
"""


def best_time(call: Callable[[], object], repeats: int) -> float:
    call()
    return min(timeit.repeat(call, number=1, repeat=repeats))


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def simulate(rate: np.ndarray, amount: np.ndarray, variance: float) -> np.ndarray:
    """Quantiles from one Bernoulli draw per life and scenario, in single precision and cache-sized blocks."""
    rng = np.random.default_rng(1)
    rate, amount = rate.astype(np.float32), amount.astype(np.float32)
    factor = rng.gamma(1 / variance, variance, SCENARIOS).astype(np.float32) if variance else None
    losses, block = np.empty(SCENARIOS), np.empty((10, len(rate)), np.float32)
    for start in range(0, SCENARIOS, len(block)):
        rows = slice(start, start + len(block))
        rng.random(dtype=np.float32, out=block)
        np.less(block, rate if factor is None else factor[rows, None] * rate, out=block)
        losses[rows] = block @ amount
    return np.quantile(losses, LEVELS, method="inverted_cdf")


def against_simulation(variance: float) -> bool:
    rate, amount = np.full(10_000, 0.05), np.ones(10_000)
    factor = (np.tile([0.0, 1.0], (len(rate), 1)), [variance]) if variance else (None, None)

    def exact() -> np.ndarray:
        return loss_distribution(rate, amount, *factor).quantile(LEVELS)

    ours = best_time(exact, 50)
    start = time.perf_counter()
    simulated = simulate(rate, amount, variance)
    theirs = time.perf_counter() - start
    met = theirs / ours >= 1000
    print(f"10,000 lives, factor variance {variance}")
    print(f"  mortzoo      {1e3 * ours:9.2f} ms  {exact()}")
    print(
        f"  Monte Carlo  {1e3 * theirs:9.2f} ms  {simulated}  {theirs / ours:,.0f}x (1,000x: {verdict(met)})"
    )
    return met


def installed(*command: str) -> bool:
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def find_peers(python: str) -> dict[str, tuple[list[str], str]]:
    peers = {}
    for name, command, probe, script in [
        ("actuar", ["Rscript", "-e"], "library(actuar)", ACTUAR),
        ("aggregate", [python, "-c"], "import aggregate", AGGREGATE),
    ]:
        if installed(*command, probe):
            peers[name] = (command, script)
        else:
            print(f"{name} is not installed for {command[0]}: skipped")
    return peers


def against_peers(peers: dict[str, tuple[list[str], str]], deaths: int, top: int, variance: float) -> bool:
    amount = np.resize(np.arange(1.0, top + 1), 10_000)
    book = (np.full(len(amount), deaths / len(amount)), amount, [0, 1], [variance])
    ours, law = best_time(lambda: loss_distribution(*book), REPEATS), loss_distribution(*book)
    print(
        f"{deaths} deaths, amounts 1-{top}, factor variance {variance}: {len(law.pmf):,} points, {law.method}"
    )
    print(f"  mortzoo      {1e3 * ours:9.2f} ms  {law.quantile(LEVELS)}")
    # Both peers may stop at actuar's default tail of 1e-6, far short of ours.
    log2 = int(law.quantile(1 - 1e-6)).bit_length()
    case = {"deaths": deaths, "top": top, "variance": variance, "log2": log2, "repeats": REPEATS}
    all_met = True
    for name, (command, script) in peers.items():
        text = script.format(levels=str(LEVELS)[1:-1], **case).strip()
        output = subprocess.run([*command, text], stdout=subprocess.PIPE, text=True, check=True).stdout
        theirs, *quantiles = json.loads(output.splitlines()[-1])
        met = theirs >= ours and np.allclose(quantiles, law.quantile(LEVELS), rtol=0, atol=1)
        all_met &= met
        print(
            f"  {name:<12} {1e3 * theirs:9.2f} ms  {np.array(quantiles, float)}  "
            f"{theirs / ours:.1f}x (1x and the same quantiles: {verdict(met)})"
        )
    return all_met


def million_policies() -> bool:
    rng = np.random.default_rng(1)
    rate, amount = rng.uniform(0, 0.02, 10**6), rng.integers(1, 101, 10**6)
    weights, variances = rng.dirichlet(np.ones(11), 10**6), rng.uniform(0.001, 0.1, 10)
    start = time.perf_counter()
    law = loss_distribution(rate, amount, weights, variances)
    seconds = time.perf_counter() - start
    means = (rate * amount) @ weights
    exact = [1, means.sum(), rate @ amount**2 + variances @ means[1:] ** 2]
    error = np.abs(np.divide([law.pmf.sum(), law.mean(), law.var()], exact) - 1).max()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"1,000,000 policies, 10 factors, {rate.sum():,.0f} deaths: {len(law.pmf):,} points, {seconds:.2f} s"
    )
    print(f"  largest relative error of mass, mean and variance {error:.0e} (1e-8: {verdict(error <= 1e-8)})")
    print(f"  peak memory of the whole process {peak / 1e6:.0f} MB (1 GB: {verdict(peak < 1e9)})")
    return error <= 1e-8 and peak < 1e9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--aggregate-python", default=sys.executable, help="a Python that has aggregate")
    peers = find_peers(parser.parse_args().aggregate_python)
    results = [against_simulation(variance) for variance in (0, 0.1)]
    results += [against_peers(peers, *case) for case in [(500, 200, 0), (500, 200, 0.1), (100, 2000, 0.1)]]
    results.append(million_policies())
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
