"""Fits that hold a point estimate, and not a posterior."""

import xarray as xr

from mortzoo._errors import InputError
from mortzoo.inference.results.fit import Fit


def has_posterior(fit: Fit) -> bool:
    """Bootstrap replicates are draws too, but of an estimator."""
    sizes = fit._groups["posterior"].sizes
    return "estimate" not in fit._groups and sizes["chain"] * sizes["draw"] > 1


def central_estimate(fit: Fit) -> xr.Dataset:
    """One draw: the point estimate, which a bootstrap keeps beside its replicates, or the posterior mean."""
    mean = fit._groups.get("estimate", fit.posterior).mean(("chain", "draw"))
    return mean.expand_dims(chain=[0], draw=[0])


def require_likelihood(name: str, fit: Fit, purpose: str) -> None:
    if not isinstance(fit, Fit) or "loglik" not in fit._groups.get("statistics", ()):
        raise InputError(f"{purpose} needs a maximised likelihood, and {name} has none. Use method='mle'.")
