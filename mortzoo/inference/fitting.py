"""`fit`: the one door to every method of inference."""

import platform
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from threadpoolctl import ThreadpoolController

from mortzoo._errors import ConvergenceWarning, checked_seed, require_choice, require_count, warn
from mortzoo.inference.diagnostics.identification import unidentified
from mortzoo.inference.method import FINISHERS, Estimate, Job, estimator, options_of
from mortzoo.inference.processes import available_cores
from mortzoo.inference.results.fit import Fit
from mortzoo.models.core import Model, Priors, require_model
from mortzoo.models.core.notes import notes

MAX_DRAWS, MAX_CHAINS = 1_000_000, 64
_LIBRARIES = ("mortzoo", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "xarray")


def fit(
    model: Model,
    data: xr.Dataset,
    *,
    reference: Any = None,
    method: str | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a model to data, and warn if the result misses the convergence standard.

    The default `method` is NUTS, unless the model needs another; "pymc" runs `pm.sample` on the model's graph.
    `draws` and `tune` count for each chain. Without `draws`, sampling goes on until the standard is met, up
    to a cap. The same `seed` gives the same draws on any number of `cores`; without one, a fresh seed is
    recorded in the fit. `options` belong to the method, as `target_accept` does to NUTS.
    """
    require_model(model, reference)
    method = model.default_method() if method is None else method
    estimate_by = estimator(model, method)
    for option in options:
        require_choice(f"option of method {method!r}", option, options_of(estimate_by))
    require_count("chains", chains, most=MAX_CHAINS)
    for name, count, least in (("draws", draws, 4), ("tune", tune, 1), ("cores", cores, 1)):
        if count is not None:
            require_count(name, count, least, MAX_DRAWS)
    seed = checked_seed(seed, secrets.randbits(32))
    run: dict[str, Any] = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "progress": progress,
    }
    return make_fit(model, data, reference, method, partial(estimate_by, **options), seed=seed, **run)


def make_fit(
    model: Model,
    data: xr.Dataset,
    reference: Any,
    method: str,
    estimate_by: Callable[[Job], Estimate],
    *,
    seed: int,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 1,
    cores: int | None = None,
    progress: bool = False,
) -> Fit:
    """Run a method on arguments that have been checked, and warn of what is wrong with its result."""
    grid = model.prepare_data(data)
    if isinstance(reference, xr.Dataset | xr.DataArray):
        reference = reference.copy(deep=True)
    job = Job(
        model=model,
        data=grid,
        reference=reference,
        seed=np.random.SeedSequence(seed),
        draws=draws and int(draws),
        tune=tune and int(tune),
        chains=int(chains),
        cores=int(cores or available_cores()),
        progress=progress,
    )
    # Threads gain nothing on matrices this small, and would make the draws depend on their number.
    # PyTensor would spend a fifth of its time noting where each variable was made.
    with thread_pools().limit(limits=1), pytensor.config.change_flags(traceback__limit=0):
        estimate = estimate_by(job)
        for finish in FINISHERS.serving(model):
            estimate = finish(job, estimate)
    noted = notes(job.graph).priors if "graph" in vars(job) else {}
    result = Fit(
        model=model,
        data=grid,
        reference=reference,
        priors=Priors(noted if estimate.priors is None else estimate.priors, None),
        method=method,
        seed=int(seed),
        settings=estimate.settings,
        versions=dict(library_versions()),
        diagnostics=estimate.diagnostics,
        _groups=estimate.groups,
    )
    if not result.diagnostics.converged:
        warn(result.diagnostics.message, ConvergenceWarning)
    elif doubt := unidentified(result.posterior, lambda: vars(job).get("graph") or result.graph):
        warn(doubt)
        diagnostics = replace(result.diagnostics, message=f"{result.diagnostics} {doubt}")
        return replace(result, diagnostics=diagnostics)
    return result


@cache
def thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # its BLAS must be loaded to be found
    return ThreadpoolController()


@cache
def library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
