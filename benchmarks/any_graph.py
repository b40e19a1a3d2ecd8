"""Edited priors and users' own graphs, by default fits and by plain `pm.sample` under nutpie.

    python benchmarks/any_graph.py [NAME ...]

The graphs are those of edited_graphs.py, and those of ../shared/cases if it is at hand. The data are Dutch men aged
60-79 in 1995-2014, or else simulated. Each time is that of the whole call. PyMC's compiling is also timed apart.
"""

import sys
import time
import warnings

import numpy as np
import nutpie
from arviz_stats.base import array_stats
from edited_graphs import GRAPHS
from measuring import SHARED

import mortzoo as mz
from mortzoo.inference.diagnostics.standard import diagnose

LEAST_RATIO, MEDIAN_RATIO = 0.8, 5
#: In Monte Carlo standard errors, over some thousands of means in all.
WIDEST_GAP = 4.5


def cases():
    if not (SHARED.parent / "cases").exists():
        return GRAPHS, mz.simulate(population=8e6, ages=range(60, 80), years=range(1995, 2015))
    sys.path.append(str(SHARED.parent / "cases"))
    import graphs

    # The right result for two modes is a warning.
    return {
        name: make for name, make in graphs.MODELS.items() if name != "two-modes"
    } | GRAPHS, graphs.dutch_men()


def by_pymc(model, data):
    """What `pm.sample(nuts_sampler="nutpie")` does, in its two steps. Gives draws, a verdict and both times."""
    start, graph = time.perf_counter(), model.build(data)
    names = [variable.name for variable in graph.free_RVs + graph.deterministics if variable.name != "rate"]
    compiled = nutpie.compile_pymc_model(graph, var_names=names)
    ready = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, tune=1000, chains=4, seed=1, progress_bar=False)
    end, draws = time.perf_counter(), trace["posterior"].to_dataset()[names]
    return draws, diagnose(draws, int(trace["sample_stats"]["diverging"].sum())), end - start, end - ready


def widest_gap(ours, theirs):
    gaps = [0.0]
    for name in ours:
        both = [own[name].values.reshape(*own[name].shape[:2], -1) for own in (ours, theirs)]
        both = [own[..., both[0].std(axis=(0, 1)) > 1e-12] for own in both]
        error = np.hypot(*(array_stats.mcse(own, 0, 1) for own in both))
        gaps.extend(np.abs(both[0].mean(axis=(0, 1)) - both[1].mean(axis=(0, 1))) / error)
    return max(gaps)


def main():
    warnings.simplefilter("ignore")
    models, data = cases()
    mz.fit(mz.LeeCarter(), data, draws=100, progress=False)  # which compiles the kernels, once on a machine
    print(
        "| Graph | Gear | Seconds | ESS | PyMC seconds | ESS | R-hat | Divergences | Ratio | Compiled | Gap |"
    )
    print("|---|---|" + "--:|" * 9)
    ratios, faults = [], []
    for name in sys.argv[1:] or models:
        start = time.perf_counter()
        fit = mz.fit(models[name](), data, seed=1, progress=False)
        seconds, ours = time.perf_counter() - start, fit.diagnostics
        draws, theirs, whole, sampling = by_pymc(models[name](), data)
        ratios.append(
            [ours.ess_bulk_min / seconds / (theirs.ess_bulk_min / own) for own in (whole, sampling)]
        )
        # Chains that disagree give no mean to compare with.
        gap = widest_gap(fit.posterior, draws) if theirs.rhat_max < 1.05 else np.nan
        print(
            f"| {name} | {fit.settings['gear']}{'' if ours.converged else ', not converged'} | {seconds:.1f} | "
            f"{ours.ess_bulk_min:,.0f} | {whole:.0f} | {theirs.ess_bulk_min:,.0f} | {theirs.rhat_max:.3f} | "
            f"{theirs.divergences} | {ratios[-1][0]:,.1f} | {ratios[-1][1]:,.1f} | {gap:.1f} |",
            flush=True,
        )
        behind = theirs.converged and (not ours.converged or gap > WIDEST_GAP)
        faults += [name] * bool(behind or ratios[-1][0] < LEAST_RATIO)
    median, compiled = np.median(ratios, axis=0)
    print(f"\nThe median ratio of ESS a second is {median:.1f}, or {compiled:.1f} once PyMC has compiled.")
    print(f"Behind PyMC, or apart from it: {', '.join(faults) or 'none'}.")
    return bool(faults or median < MEDIAN_RATIO)


if __name__ == "__main__":
    sys.exit(main())
