"""`fit`: the one door to every method of inference."""

import inspect
import platform
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from threadpoolctl import ThreadpoolController

from mortzoo._errors import ConvergenceWarning, InputError, require_choice, require_count, warn
from mortzoo.inference.diagnostics.identification import unidentified
from mortzoo.inference.method import Estimate, Job, takes_reference
from mortzoo.inference.processes import available_cores
from mortzoo.inference.results.fit import Fit
from mortzoo.models.core.model import Model
from mortzoo.models.core.notes import notes
from mortzoo.models.core.priors import Priors, UnsavedPrior

#: Method -> the class it serves -> "module:function" in this folder. The most specific class wins.
#: Each function takes a Job, and its own options by keyword.
_METHODS = {
    "nuts": {"Model": "nuts:nuts"},
    "gibbs": {
        "LeeCarter": "gibbs:gibbs",
        "JointPortfolio": "gibbs:gibbs",
        "AutoregressiveGamma": "arg_gibbs:arg_gibbs",
        "CauseOfDeath": "cause_gibbs:cause_gibbs",
    },
    "exact": {"AutoregressiveGamma": "arg_exact:arg_exact", "PoissonGamma": "conjugate:conjugate"},
    "laplace": {"Model": "laplace:laplace"},
    "mle": {"Model": "mle:mle", "TwoStep": "two_step:two_step", "CauseOfDeath": "cause_estimators:mle"},
    "map": {"CauseOfDeath": "cause_estimators:maximum_a_posteriori"},
    "moments": {"CauseOfDeath": "cause_estimators:moments"},
}
#: What a class adds to the estimate of any method, as a function of the Job and the Estimate.
_FINISHERS = {"CauseOfDeath": "cause_factors:complete"}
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

    The default `method` is NUTS, unless the model needs another.
    `draws` and `tune` count for each chain. Without `draws`, sampling goes on until the standard is met, up
    to a cap. The same `seed` gives the same draws on any number of `cores`; without one, a fresh seed is
    recorded in the fit. `options` belong to the method, as `target_accept` does to NUTS.
    """
    _check_model(model, reference)
    method = model._default_method() if method is None else method
    estimator = _estimator(model, method)
    for option in options:
        require_choice(
            f"option of method {method!r}", option, list(inspect.signature(estimator).parameters)[1:]
        )
    require_count("chains", chains, most=MAX_CHAINS)
    for name, count, least in (("draws", draws, 4), ("tune", tune, 1), ("cores", cores, 1)):
        if count is not None:
            require_count(name, count, least, MAX_DRAWS)
    seed = secrets.randbits(32) if seed is None else seed
    require_count("seed", seed, least=0)

    grid = model._grid(data)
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
    with _thread_pools().limit(limits=1), pytensor.config.change_flags(traceback__limit=0):
        estimate = estimator(job, **options)
        for kind in type(model).__mro__:
            if kind.__name__ in _FINISHERS:
                estimate = resolve_name(f"mortzoo.inference.{_FINISHERS[kind.__name__]}")(job, estimate)
    diagnostics = estimate.diagnostics
    if not diagnostics.converged:
        warn(diagnostics.message, ConvergenceWarning)
    elif doubt := unidentified(estimate.groups["posterior"]):
        warn(doubt)
        diagnostics = replace(diagnostics, message=f"{diagnostics} {doubt}")
    return Fit(
        model=model,
        data=grid,
        reference=reference,
        priors=Priors(_priors_used(job, estimate), None),
        method=method,
        seed=int(seed),
        settings=estimate.settings,
        versions=dict(_versions()),
        diagnostics=diagnostics,
        _groups=estimate.groups,
    )


@cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # its BLAS must be loaded to be found
    return ThreadpoolController()


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def _priors_used(job: Job, estimate: Estimate) -> dict[str, Any]:
    if estimate.priors is not None:
        return estimate.priors
    return notes(job.graph).priors if "graph" in vars(job) else {}


def _estimator(model: Model, method: str) -> Callable[..., Estimate]:
    require_choice("method", method, _METHODS)
    lineage = [kind.__name__ for kind in type(model).__mro__]
    usable = [name for name, served in _METHODS.items() if served.keys() & lineage]
    if method not in usable:
        raise InputError(f"{type(model).__name__} has no method {method!r}. Use one of: {', '.join(usable)}.")
    nearest = next(name for name in lineage if name in _METHODS[method])
    return resolve_name(f"mortzoo.inference.{_METHODS[method][nearest]}")


def _check_model(model: Model, reference: Any) -> None:
    if not isinstance(model, Model):
        raise InputError("The first argument must be a model, such as mz.LeeCarter() with its brackets.")
    if reference is not None and not takes_reference(model):
        raise InputError(f"{type(model).__name__} takes no reference population.")
    unsaved = [name for name, prior in model.priors.items() if isinstance(prior, UnsavedPrior)]
    if unsaved:
        raise InputError(
            f"The prior for {', '.join(unsaved)} was code, which a saved fit does not hold. Give it again in `priors`."
        )
