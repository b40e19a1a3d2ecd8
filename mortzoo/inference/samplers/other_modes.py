"""Look for a mode that the chains never visited. Chains that all start beside one mode agree whatever they miss."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from scipy import linalg, special

from mortzoo.inference.diagnostics.standard import entry_names
from mortzoo.inference.geometry.coordinates import Coordinates
from mortzoo.inference.geometry.mode import curvature
from mortzoo.inference.geometry.rescaled import climb
from mortzoo.inference.samplers.convergence import Leg, Run
from mortzoo.inference.samplers.nuts_chain import LOW_RANK, nuts_chain
from mortzoo.models.core import parameter_behind
from mortzoo.models.core.evaluation import NUMPY_MODE

#: A mode with less of the probability than this is not reported.
NEGLIGIBLE = 0.01
_CLIMBS, _STEPS, _MOST_DRAWS, _MOST_WEIGHED, _MOST_DENSE = 4, 150, 1000, 4, 1500
#: Distances in posterior sds. At this ratio, some fall between the valley and the peak of any mode of a like width.
_DISTANCES = 2.5 * 1.4 ** np.arange(18)
#: Laws of several peaks, or with tails so heavy that data far from their centre make a second one.
_PEAKED = ("Mixture", "Custom", "StudentT", "Cauchy", "Interpolated")


@dataclass(frozen=True)
class OtherMode:
    #: In the graph's own coordinates.
    point: np.ndarray
    #: Its part of the probability, by Laplace's approximation.
    share: float
    #: Whether it only relabels the sampled one, with the same rates and the same height.
    mirrors: bool
    message: str


def other_mode(density: Coordinates, run: Run, seed: np.random.SeedSequence) -> OtherMode | None:
    """The weightiest mode found outside the draws, if a chain that starts there stays there."""
    z = run.trace.z.values.reshape(-1, density.size)
    mean, sd, free = z.mean(axis=0), z.std(axis=0), ~density.spreads
    if len(z) < 200 or not sd.all():
        return None

    def standard(point: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(mean + sd * point)
        return logp, gradient * sd

    def beyond(points: np.ndarray, peak: np.ndarray) -> np.ndarray:
        return points @ peak > np.max(z @ (peak / sd)) - mean @ (peak / sd)

    lowest, rng = float(run.trace.lp.mean()) - 15, np.random.default_rng(seed)
    sample = z[:: 1 + len(z) // _MOST_DRAWS]
    starts = [*_past_valleys(density, sample), *(np.where(free, own, mean) for own in _from_priors(density, rng))]
    peaks = [climb(standard, (start - mean) / sd, free, _STEPS) for start in starts]
    peaks = sorted((own for own in peaks if own[1] > lowest and beyond(own[0], own[0])), key=lambda own: -own[1])
    if not peaks:
        return None

    def log_mass(peak: np.ndarray, height: float) -> float:
        if peak.size > _MOST_DENSE:
            return height
        hessian = curvature(standard, peak, 500 * np.eye(peak.size))[2] / 500**2  # wide steps, for a kink's sake
        return height - np.log(np.maximum(np.abs(linalg.eigvalsh(hessian)), 0.01)).sum() / 2

    # From a draw, since the mean of draws from several modes may lie in a valley.
    main = climb(standard, (z[np.argmin((((z - mean) / sd)[:, ~free] ** 2).sum(axis=1))] - mean) / sd, free, _STEPS)
    main = max(main, climb(standard, np.zeros(density.size), free, _STEPS), key=lambda own: own[1])
    base = log_mass(*main)
    weighed = [(float(special.expit(log_mass(*own) - base)), *own) for own in peaks[:_MOST_WEIGHED]]
    for share, peak, height in sorted(weighed, key=lambda own: -own[0])[:2]:
        if not share > NEGLIGIBLE:
            break
        start = mean + sd * (peak + 0.01 * rng.standard_normal(peak.size))
        if not np.isfinite(density(start)[0]):
            continue
        leg = Leg(seed.spawn(1)[0], 150, 100, 1)
        scout, _ = nuts_chain(density, LOW_RANK | {"maxdepth": 7}, (start, None), leg, lambda done: None)
        if beyond((scout.z.values - mean) / sd, peak).mean() > 0.9:
            here, there = (density.unwhiten(mean + sd * own) for own in (main[0], peak))
            rates = [density.density.evaluate([density.density.graph["rate"]], x)[0].copy() for x in (here, there)]
            mirrors = abs(height - main[1]) < 0.02 and np.allclose(*rates, rtol=2e-4, atol=0, equal_nan=True)
            where = _difference(density.density.graph, run.posterior, density.posterior(scout.expand_dims("chain")))
            return OtherMode(density.density.unchanged(there), share, mirrors, _message(where, share, mirrors))
    return None


def _past_valleys(density: Coordinates, z: np.ndarray) -> Iterator[np.ndarray]:
    """Move each hyperparameter far out, with the rest following as in the draws, to where the density rises again."""
    graph, places = density.density.graph, density.density.places
    suspect = [
        rv
        for rv in graph.free_RVs
        if places[rv.name].stop - places[rv.name].start <= 3 or any(law in type(rv.owner.op).__name__ for law in _PEAKED)
    ]
    mean, sd, x = z.mean(axis=0), z.std(axis=0), density.unwhiten(z)[:, density.density.mask(suspect)][:, :200]
    correlations = ((x - x.mean(axis=0)) / x.std(axis=0)).T @ ((z - mean) / sd) / len(z)
    found = []
    for line in sd * np.where(np.abs(correlations) > 3 / np.sqrt(len(z)), correlations, 0):
        for step in (line, -line):
            seen = [(logp, gradient @ step) for logp, gradient in (density(mean + t * step) for t in _DISTANCES)]
            rising = [(logp, t) for t, (logp, slope) in zip(_DISTANCES, seen, strict=True) if slope > 0 and np.isfinite(logp)]
            if rising:
                around = max(rising)[1] * np.linspace(1, 1.4, 12)
                found.append(max(((np.nan_to_num(density(mean + t * step)[0], nan=-np.inf), t, step) for t in around), key=lambda own: own[0]))
    for _, distance, step in sorted(found, key=lambda own: -own[0])[:_CLIMBS]:
        yield mean + distance * step


def _from_priors(density: Coordinates, rng: np.random.Generator) -> np.ndarray:
    graph, centre = density.density.graph, density.unwhiten(np.zeros(density.size))
    try:
        expressions = make_initial_point_expression(
            free_rvs=graph.free_RVs,
            rvs_to_transforms=graph.rvs_to_transforms,
            initval_strategies={},
            default_strategy="prior",
            return_transformed=True,
        )
        draw = pm.compile([], expressions, random_seed=rng.spawn(1)[0], mode=NUMPY_MODE)
        points = np.array([np.concatenate([np.ravel(value) for value in draw()]) for _ in range(_CLIMBS)])
    except Exception:  # a flat prior, or a user's own law, has no draws
        points = centre + rng.uniform(-2, 2, (_CLIMBS, centre.size))
    return density.near(np.where(np.isfinite(points), points, centre))


def _difference(graph: pm.Model, here: xr.Dataset, there: xr.Dataset) -> str:
    """The parameter that tells two sets of draws furthest apart."""
    found = []
    for name, own in here.items():
        ours, theirs = (draws.values.reshape(draws.shape[0] * draws.shape[1], -1) for draws in (own, there[name]))
        means = ours.mean(axis=0), theirs.mean(axis=0)
        gaps = np.nan_to_num(np.abs(means[0] - means[1]) / np.sqrt(ours.var(axis=0) + theirs.var(axis=0)), posinf=0)
        at = int(gaps.argmax())
        text = f"{entry_names(own)[at]} is near {means[1][at]:.3g} and not {means[0][at]:.3g}"
        found.append((gaps[at] / (2 if parameter_behind(graph, str(name)) else 1), text))
    return max(found)[1]


def _message(where: str, share: float, mirrors: bool) -> str:
    if mirrors:
        return (
            f"The posterior has a mirror image with the same rates, in which {where}. The draws show only one of "
            "the two modes. A constraint that fixes the sign or the order would remove the other."
        )
    return (
        f"The posterior has another mode, which the chains never visited, in which {where}. It holds roughly "
        f"{min(share, 0.99):.0%} of the probability, and these draws leave it out. Fit each mode under a prior that "
        "rules out the other, or use a prior with one peak."
    )
