"""Fit again as a fit was made, with a part of it changed."""

from dataclasses import replace
from typing import Any

from mortzoo.inference.fitting import fit as fit_model
from mortzoo.inference.method import NUTS_TARGETS
from mortzoo.inference.results.fit import Fit


def fit_again(fit: Fit, *, progress: bool = False, **changes: Any) -> Fit:
    """`changes` replace the fit's `model`, `data`, `reference` or `seed`.

    A fit that met the convergence standard is sampled until it is met again. Any other keeps its length.
    """
    given = replace(fit, **changes)
    cautious = fit.method == "nuts" and fit.settings.get("target_accept", 0) > NUTS_TARGETS[0]
    sampled = fit.method in ("nuts", "gibbs")
    return fit_model(
        given.model,
        given.data,
        reference=given.reference,
        method=fit.method,
        draws=None if sampled and fit.diagnostics.converged else fit.posterior.draw.size,
        chains=fit.posterior.chain.size,
        seed=given.seed,
        progress=progress,
        **({"target_accept": fit.settings["target_accept"]} if cautious else {}),
    )
