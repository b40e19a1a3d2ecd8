"""For each sex, a random walk for a peer group and an AR(1) series for one of its members, with correlated errors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo.models.components.dynamics import correlation_factor
from mortzoo.models.components.walks import Steps, declare_walks
from mortzoo.models.core import Model, axis, declare
from mortzoo.models.core.notes import Followers, notes

#: With so many deaths in a year, and no dispersion to explain them, the steps of a trend are as good as known.
_MANY_DEATHS = 100_000


def series_names(sexes: list[str]) -> list[str]:
    """Each series by itself, in the order of the correlations: the trends, and then the deviations."""
    return [f"{name}_{sex}" for name in ("kappa", "own_kappa") for sex in sexes or ["all"]]


def trend_and_deviation(model: Model) -> tuple[TensorVariable, TensorVariable]:
    """`kappa` and `own_kappa`, on the model's axes but age. Each sums to zero over the years in which it is seen."""
    groups, data = model.dims[:-2], model.fitted_data()
    names = series_names(axis("sex").tolist() if groups else [])
    count = len(names) // 2

    def each(name: str, **kind: bool) -> TensorVariable:
        return pt.atleast_1d(model.prior(name, groups or None, **kind))  # type: ignore[arg-type]

    drift, sigma, first_step = each("drift"), each("sigma", positive=True), each("own_drift")
    rho, own_sigma = each("own_rho", correlation=True), each("own_sigma", positive=True)
    declare("own_rho", rho_beside="own_sigma")
    notes().deviations = True
    if data.peer_deaths.sum("age").median() > _MANY_DEATHS and not model.likelihoods[model.likelihood].priors:
        declare("sigma", scale=False)
        notes().followers = Followers("own_sigma", "correlation", count, count)
    laws = [Steps(drift[i], sigma[i]) for i in range(count)]
    # A deviation that began before the country's data would add only unknowns, on a curved ridge with rho.
    wait = data.attrs["peers_lead"]
    for i in range(count):
        # The steps of an AR(1) series, which starts this far from the level that it reverts to.
        arma = pt.stack([1.0, -rho[i]]), pt.as_tensor(np.array([1.0, -1.0])), first_step[i] / (rho[i] - 1)
        laws.append(Steps(pt.zeros(()), own_sigma[i], arma, wait=wait))
    # Mirrored, so that the median of a point estimate's paths is the path without errors, which a standard publishes.
    factor = correlation_factor(model, names)
    walks = declare_walks(dict(zip(names, laws, strict=True)), "first", factor=factor, mirrored=True)
    for name in names[count:]:  # they have no trend that a forecast could set
        del notes().walks[name]

    found = []
    for name, own, deaths in (
        ("kappa", walks[:count], "peer_deaths"),
        ("own_kappa", walks[count:], "deaths"),
    ):
        seen = data[deaths].notnull().any("age").values.reshape(count, -1)
        paths = pt.stack([declare(walk, working=name) for walk in own])
        paths -= (paths[:, : seen.shape[1]] * seen / seen.sum(axis=1, keepdims=True)).sum(
            axis=1, keepdims=True
        )
        found.append(pm.Deterministic(name, paths if groups else paths[0], dims=(*groups, "year")))
    constant = first_step + (1 - rho) * paths[:, 0]
    pm.Deterministic("own_constant", constant if groups else constant[0], dims=groups or None)
    return found[0], found[1]
