"""method="pymc": `pm.sample` on the model's graph as it stands."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import resolve_backend_compile_kwargs
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pytensor.compile.mode import get_mode

from mortzoo._errors import InputError, require_choice
from mortzoo.inference.geometry.whitening import require_no_mixture
from mortzoo.inference.method import Estimate, Job, serves, with_options
from mortzoo.inference.outside.judging import checked_posterior, judged
from mortzoo.inference.samplers.pymc_starts import starting_options
from mortzoo.inference.samplers.pymc_steps import bound_steps, left_as_found
from mortzoo.models.core import Model

#: The arguments of `pm.sample` that `fit` sets, or that would change what comes back.
_TAKEN = (
    *(
        "draws",
        "tune",
        "chains",
        "cores",
        "random_seed",
        "progressbar",
        "quiet",
        "model",
        "var_names",
        "kwargs",
    ),
    *("trace", "return_inferencedata", "idata_kwargs", "discard_tuned_samples", "keep_warning_stat"),
)
_OF_NUTS = ("target_accept", "max_treedepth")
_OPTIONS = [name for name in inspect.signature(pm.sample).parameters if name not in _TAKEN]
_OPTIONS += [*_OF_NUTS, *dict.fromkeys(kind.name for kind in STEP_METHODS)]


@serves("pymc", Model)
@with_options(_OPTIONS)
def plain_pymc(job: Job, **given: Any) -> Estimate:
    require_no_mixture(job.graph, "method='pymc'")
    options = {key: value for key, value in given.items() if value is not None}
    if not job.graph.free_RVs:
        raise InputError("Every parameter of this model is fixed, so there is nothing to fit.")
    recorded = {key: value for key, value in options.items() if key not in ("step", "initvals")}
    if of_nuts := {key: options.pop(key) for key in _OF_NUTS if key in options}:
        options["nuts"] = dict(options.get("nuts", {})) | of_nuts
    target = options.get("nuts", {}).get("target_accept", 0.8)
    if not (isinstance(target, float) and 0 < target < 1):
        raise InputError(f"target_accept must lie between 0 and 1, not {target!r}.")
    rng = np.random.default_rng(job.seed)
    # PyMC's progress bars, and whatever a user's step prints, go to stdout.
    with redirect_stdout(sys.stderr):
        steps, graph = bound_steps(options.pop("step", None), job.graph)
        try:
            chosen = assign_step_methods(graph, steps or None)[1]
            only_nuts = not steps and list(chosen) == [pm.NUTS]
            if "nuts" in options and pm.NUTS not in chosen:
                raise InputError(
                    f"PyMC gives no variable to a NUTS of its own here, so it cannot use {', '.join(options['nuts'])}. "
                    "A step of yours takes its own options, as in step=lambda graph: pm.NUTS(target_accept=0.95)."
                )
            options["nuts_sampler"] = _nuts_sampler(options, only_nuts, bool(steps))
            options |= starting_options(job, graph, options, only_nuts, rng)
            with left_as_found(steps):
                idata = _sample(job, graph, options | {"step": list(steps) or None, "random_seed": rng})
        except InputError:
            raise
        except (ValueError, TypeError, RuntimeError, ImportError) as error:
            reason = " ".join(str(error).partition("Stack backtrace")[0].split())
            raise InputError(f"pm.sample failed: {reason}") from error

    draws, stats = idata["posterior"].to_dataset(), idata["sample_stats"].to_dataset()
    if (draws.sizes["chain"], draws.sizes["draw"]) != (job.chains, job.first_draws):
        raise KeyboardInterrupt  # which PyMC swallows, to return a part of the run
    posterior = checked_posterior(job.graph, draws, "pm.sample", None)
    used = [(type(step), step.vars) for step in steps] + list(chosen.items())
    settings = {
        "tune": int(draws.attrs.get("tuning_steps", job.tune or 0)),
        "nuts_sampler": options["nuts_sampler"],
        "steps": [
            f"{kind.__name__}: {', '.join(graph.values_to_rvs[v].name for v in own)}" for kind, own in used
        ],
        **{key: _plain(value) for key, value in recorded.items() if key == "target_accept"},
        # What a refit can give again, and what it cannot.
        "options": {key: _plain(value) for key, value in recorded.items() if _is_plain(value)},
        "unsaved_options": [
            k for k, v in given.items() if v is not None and not (k in recorded and _is_plain(v))
        ],
    }
    return Estimate(*judged(job.graph, posterior, stats, "", job.cores), settings)


def _sample(job: Job, graph: pm.Model, options: dict[str, Any]) -> xr.DataTree:
    kept = [*graph.free_RVs, *(variable for variable in graph.deterministics if variable.name != "rate")]
    return pm.sample(
        job.first_draws,
        tune=job.tune,
        chains=job.chains,
        cores=min(job.cores, job.chains),
        model=graph,
        var_names=[variable.name for variable in kept],
        progressbar=job.progress,
        quiet=not job.progress,
        **({"compute_convergence_checks": False} | options),
    )


def _nuts_sampler(options: Mapping[str, Any], only_nuts: bool, own_steps: bool) -> str:
    """PyMC's own choice, made here because the way to give a start depends on it."""
    if (given := options.get("nuts_sampler")) is not None:
        require_choice("nuts_sampler", given, ("pymc", "nutpie", "numpyro", "blackjax"))
        if own_steps and given != "pymc":
            raise InputError(f"nuts_sampler={given!r} cannot run your steps. Leave out one or the other.")
        return given
    compiling = resolve_backend_compile_kwargs(options.get("backend"), options.get("compile_kwargs"))
    usual = options.get("init", "auto") == "auto" and isinstance(options.get("initvals", {}), Mapping)
    suits = type(get_mode(compiling.get("mode")).linker).__name__ in ("NumbaLinker", "JAXLinker")
    return "nutpie" if only_nuts and usual and suits and "callback" not in options else "pymc"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return isinstance(_plain(value), str | int | float | None)
