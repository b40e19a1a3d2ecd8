"""One gradient of Lee-Carter on the benchmark grid: mortzoo's, the plain graph's on each back end, a bare C loop's.

python benchmarks/gradient.py
"""

import ctypes
import importlib.util
import platform
import subprocess
import tempfile
import timeit
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from measuring import GRID_NAME, benchmark_grid
from peers import common, plain_pymc
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.whitening import whiten

CALLS = 500


def microseconds(work, calls=CALLS):
    work()
    return 1e6 * min(timeit.repeat(work, number=calls, repeat=7)) / calls


def ours(data, likelihood):
    """In the graph's own coordinates, and in the whitened ones that NUTS sees."""
    whitened = whiten(Density(replace(common.MODEL, likelihood=likelihood).build(data)))
    x, z = whitened.transport.centre, np.zeros(whitened.size)
    return microseconds(lambda: whitened.density(x)), microseconds(lambda: whitened(z))


def plain_graph(data, start, mode):
    graph = plain_pymc.graph(data)
    point = make_initial_point_fn(model=graph, overrides=plain_pymc.starting_values(start))(0)
    function = graph.logp_dlogp_function(ravel_inputs=True, initial_point=point, mode=mode)
    function.set_extra_values({})
    function.trust_input = True
    x = DictToArrayBijection.map({value.name: point[value.name] for value in graph.value_vars}).data
    return microseconds(lambda: np.asarray(function._pytensor_function(x)[1]))


def bare_loop(data, start):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).parent / "peers" / "bare_loop.c", Path(folder, "bare.so")
        flags = "-O3 -march=native -ffast-math -fopenmp-simd -fPIC -c"
        flags += " -mprefer-vector-width=512" if platform.machine() == "x86_64" else ""
        subprocess.run(["cc", *flags.split(), source, "-o", f"{folder}/bare.o"], check=True)
        # Linked without -ffast-math, which would flush small numbers to zero in the whole process.
        subprocess.run(["cc", "-shared", f"{folder}/bare.o", "-o", library, "-lm"], check=True)
        loop = ctypes.CDLL(library).bare_loop
    parameters = [np.ascontiguousarray(start[name]) for name in ("alpha", "beta", "kappa")]
    arrays = [*parameters, *(np.ascontiguousarray(data[name], float) for name in ("deaths", "exposure"))]
    arrays += [np.ones_like(values) for values in parameters]
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    took = microseconds(lambda: loop(CALLS, *data.deaths.shape, *pointers), 1) / CALLS
    assert abs(arrays[-1]).max() < 0.01, "the likelihood's gradient must vanish at its maximum"
    return took


def main():
    warnings.simplefilter("ignore")
    data = benchmark_grid()
    start = common.start(data)
    backends = {"Numba": "NUMBA", "C": "CVM"} | ({"JAX": "JAX"} if importlib.util.find_spec("jax") else {})
    plain = {name: plain_graph(data, start, mode) for name, mode in backends.items()}
    poisson, negbin, bare = ours(data, "poisson"), ours(data, "negbin"), bare_loop(data, start)
    print(f"Data: {GRID_NAME}\n\n| Gradient | µs | With whitening |\n|---|--:|--:|")
    print(f"| mortzoo, Poisson | {poisson[0]:.1f} | {poisson[1]:.1f} |")
    print(f"| mortzoo, negative binomial | {negbin[0]:.1f} | {negbin[1]:.1f} |")
    for name, took in plain.items():
        print(f"| Plain graph, {name} | {took:.1f} | |")
    print(f"| Bare C loop, likelihood only | {bare:.1f} | |\n")
    print(
        f"The best plain graph takes {min(plain.values()) / poisson[0]:.1f} times mortzoo's time (target: 4 or more)."
    )
    print(f"mortzoo takes {poisson[0] / bare:.1f} times the bare loop's (target: at most 3).")
    print(
        f"The negative binomial takes {negbin[0] / poisson[0]:.1f} times the Poisson's (target: at most 3)."
    )


if __name__ == "__main__":
    main()
