"""method="pymc": `pm.sample` on the model's graph as it stands."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError
from pymc.pytensorf import resolve_backend_compile_kwargs
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pytensor.compile.mode import get_mode

from mortzoo._errors import InputError, require_choice
from mortzoo.inference.method import Estimate, Job, serves, with_options
from mortzoo.inference.outside.judging import checked_posterior, judged
from mortzoo.inference.outside.plain_density import PlainDensity
from mortzoo.inference.samplers.pymc_steps import bound_steps
from mortzoo.models.core import Model, check_size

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
_TRIES = 20


@serves("pymc", Model)
@with_options(_OPTIONS)
def plain_pymc(job: Job, **given: Any) -> Estimate:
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
            options["nuts_sampler"] = _nuts_sampler(options, only_nuts, bool(steps))
            options |= _starts(job, graph, options, only_nuts, rng)
            idata = _sample(job, graph, options | {"step": list(steps) or None, "random_seed": rng})
        except InputError:
            raise
        except (ValueError, TypeError, NotImplementedError, ImportError, SamplingError) as error:
            raise InputError(f"pm.sample failed: {' '.join(str(error).split())}") from error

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
        # What a refit can give again, and what it cannot.
        **{key: _plain(value) for key, value in recorded.items() if key in ("target_accept", "init")},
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


def _starts(
    job: Job, graph: pm.Model, options: Mapping[str, Any], only_nuts: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """The options that begin the chains at the model's `start_values` and the user's `initvals`.

    PyMC would move each by up to 1, which is enough to reach another mode. So only the other variables are moved.
    """
    density, given = PlainDensity(graph), options.get("initvals")
    by_chain = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, list | tuple) and len(given) != job.chains:
        raise InputError(f"initvals holds {len(given)} starts for {job.chains} chains.")
    free = {rv.name for rv in graph.free_RVs}
    own = {name: value for name, value in job.model.start_values(job.data).items() if name in free}
    starts = [own | _by_name(graph, values) for values in by_chain]
    centres = [density.centre(start) for start in starts]
    check_size("The posterior", job.chains * job.first_draws * sum(value.size for value in centres[0]))

    def sound(chain: int) -> dict[str, np.ndarray]:
        start, centre = starts[chain % len(starts)], centres[chain % len(starts)]
        tries = (density.jittered(centre, rng, start) for _ in range(_TRIES * only_nuts))
        for point in (*tries, centre):
            if np.isfinite(density(point)):
                return density.values(point)
        # nutpie would crash the process.
        raise InputError(
            "The posterior has no finite density at the start. Check the priors, or give initvals."
        )

    first, sampler = sound(0), options["nuts_sampler"]
    if not any(starts):
        return {"initvals": None}
    if sampler == "pymc" and only_nuts and options.get("init", "auto") == "auto":
        return {"initvals": [first, *map(sound, range(1, job.chains))], "init": "adapt_diag"}
    if sampler == "pymc" or len(starts) > 1:
        values = [density.values(centre) for centre in centres]
        return {"initvals": values if len(values) > 1 else values[0]}
    held = {name: first[name] for name in starts[0]}
    if sampler == "nutpie":
        others = {rv for rv in graph.free_RVs if rv.name not in held}
        return {
            "initvals": held,
            "compile_kwargs": {"jitter_rvs": others} | options.get("compile_kwargs", {}),
        }
    return {"initvals": held, "nuts": {"jitter": False} | options.get("nuts", {})}


def _by_name(graph: pm.Model, values: Any) -> dict[str, Any]:
    """A user's starts, whose keys may be variables of their own copy of the graph, or transformed names."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"initvals takes values by name, or one such dict a chain, not {values!r}.")
    transformed = {graph.rvs_to_values[rv].name: rv for rv in graph.free_RVs if graph.rvs_to_transforms[rv]}
    named = {}
    for key, value in (values or {}).items():
        name = getattr(key, "name", key)
        if (rv := transformed.get(name)) is not None:
            name, value = rv.name, graph.rvs_to_transforms[rv].backward(np.asarray(value), *rv.owner.inputs)
        require_choice("free variable in initvals", name, [rv.name for rv in graph.free_RVs])
        named[name] = value
    return named


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return isinstance(_plain(value), str | int | float | None)
