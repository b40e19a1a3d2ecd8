"""Fit again as a fit was made, with a part of it changed."""

from dataclasses import replace
from typing import Any

from mortzoo._html import FROM_DRAWS
from mortzoo.inference.fitting import fit as fit_model
from mortzoo.inference.method import NUTS_TARGETS
from mortzoo.inference.results.fit import Fit


def fit_again(fit: Fit, *, progress: bool = False, **changes: Any) -> Fit:
    """`changes` replace the fit's `model`, `data`, `reference` or `seed`.

    A fit that met the convergence standard is sampled until it is met again. Any other keeps its length.
    """
    given = replace(fit, **changes)
    cautious = fit.method == "nuts" and fit.settings.get("target_accept", 0) > NUTS_TARGETS[0]
    settings = method_again(fit)
    replaced = settings["method"] != fit.method
    sampled = fit.method in ("nuts", "gibbs") and fit.diagnostics.converged
    return fit_model(
        given.model,
        given.data,
        reference=given.reference,
        draws=None if sampled or replaced else fit.posterior.draw.size,
        chains=max(fit.posterior.chain.size, 2) if replaced else fit.posterior.chain.size,
        seed=given.seed,
        progress=progress,
        **settings,
        **({"target_accept": fit.settings["target_accept"]} if cautious else {}),
    )


def method_again(fit: Fit) -> dict[str, Any]:
    """The method and options by which to make a fit again.

    A fit keeps neither another program nor a user's steps, so a sampler of the same posterior stands in for them.
    """
    if fit.method == FROM_DRAWS or "step" in fit.settings.get("unsaved_options", ()):
        if fit.model.default_method() == "gibbs":
            return {"method": "gibbs"}
        return {"method": "pymc" if fit.graph.discrete_value_vars else "nuts"}
    if fit.method == "pymc" and "options" in fit.settings:  # a user's own method of that name records none
        return {"method": "pymc", "tune": fit.settings["tune"] or None, **fit.settings["options"]}
    return {"method": fit.method}
