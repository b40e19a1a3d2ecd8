"""Measure how the Gaussian approximation at a mode changes with each scale hyperparameter.

Undoing that change is dynamic rescaling (Kleppe 2019), and makes each direction partially non-centred
(Papaspiliopoulos, Roberts and Sköld 2007). It is map 3 of docs/sampler.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.mode import curvature

_PROBE = 0.1  # how far a scale is moved, in its unconstrained units, to see what that does
_DEPTH = 4  # the log of the growth in precision at which it is probed again
SURE = 0.2  # a scale with a smaller sd stays near its mode
# The first serves directions in which the prior has no share. A force there is not Gaussian, and is kept bounded.
_KNOTS = np.array([0.5, 1e-4, 1e-3, *special.expit(np.arange(-5, 3.5, 0.75)), 1])
_WEIGHT_RATIO = 1.25
_MOST_IN_A_GROUP = 1.15  # of a direction's precision, which is 1 but for errors of measurement


@dataclass(frozen=True)
class Transport:
    """The constants of the map in `kernels.transport`, in the order that its Ops take them.

    x has n coordinates, of which k are scales. The other m = n − k are turned into whitened directions.

    - `centre` (n): the point that z = 0 maps to, which is the mode at the chosen scales.
    - `basis` (n, n): each direction at the length of one sd, and then a unit vector for each scale.
    - `scale_basis` (k, k): a square root of the covariance of the scales' marginal posterior.
    - `skew` (k): how far each scale is bent. It is positive if the long tail is the upper one.
    - `exponent` (k): moving a scale by δ multiplies its part of the precision by exp(exponent·δ).
    - `share` (k, m): the part of each direction's precision that a scale governs. 0 is centred, 1 non-centred.
    - `excess` (k, m): the slope in δ of a direction's log precision that its share leaves over.
    - `knot` (c): a fixed grid of shares.
    - `pull` (k, c, m): the slope in δ of the mode, split by the knot nearest to the share that it comes with.
    - `group` (k): the precisions of scales in one group add, and those of different groups multiply.
    """

    centre: np.ndarray
    basis: np.ndarray
    scale_basis: np.ndarray
    skew: np.ndarray
    exponent: np.ndarray
    share: np.ndarray
    excess: np.ndarray
    knot: np.ndarray
    pull: np.ndarray
    group: np.ndarray


def measure_transport(
    density: Density, x: np.ndarray, basis: np.ndarray, scales: np.ndarray, uncertainty: np.ndarray
) -> Transport:
    """Measure how each scale changes the curvature and the slope at the mode, and undo that."""
    axes = np.eye(x.size)[scales]
    basis, aloof = _split_by_touch(density, x, basis, axes)
    count, size = len(axes), len(basis)
    exponent, slopes, forces = np.empty(count), np.empty((count, size, size)), np.empty((count, size))
    trace = np.trace(curvature(density, x, basis)[2]) if count else 0
    for j, axis in enumerate(axes):
        exponent[j], slopes[j], forces[j] = _response(density, x, basis, axis, trace, uncertainty[j] > SURE)
    shares = slopes / exponent[:, None, None]
    rotation, own = _common_directions(shares, uncertainty) if count else (np.eye(size), forces)
    group, share = _grouped(np.clip(own, 0, 1), exponent)
    pull = np.reshape([*map(_mean_path, shares, forces)], (count, _KNOTS.size, size))

    def padded(effect: np.ndarray) -> np.ndarray:
        return np.concatenate([effect, np.zeros((*effect.shape[:-1], len(aloof)))], axis=-1)

    return Transport(
        centre=x,
        basis=np.vstack([rotation @ basis, aloof, axes]),
        scale_basis=np.eye(count),
        skew=np.zeros(count),
        exponent=exponent,
        share=padded(share),
        excess=padded((own - share) * exponent[:, None]),
        knot=_KNOTS,
        pull=padded(pull @ rotation.T),
        group=group,
    )


def _split_by_touch(
    density: Density, x: np.ndarray, basis: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The basis turned into directions whose curvature some scale may change, and others that need no measuring.

    A coordinate that shares no term of the density with a scale keeps every digit of its gradient when that moves.
    """
    # Off the mode, no term is zero by chance.
    point = x + _PROBE * np.random.default_rng(0).standard_normal(len(basis)) @ basis
    gradient, touched = density(point)[1].copy(), np.zeros(x.size, dtype=bool)
    for axis in axes:
        touched |= density(point + _PROBE * axis)[1] != gradient
    touched &= ~axes.any(axis=0)
    if not 0 < touched.sum() < len(basis):
        return basis, basis[:0]
    turned = linalg.qr(basis[:, touched])[0].T @ basis
    return turned[: touched.sum()], turned[touched.sum() :]


def _response(
    density: Density, x: np.ndarray, basis: np.ndarray, axis: np.ndarray, trace: float, roams: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """A scale's exponent, and the slopes in it of the Hessian and the gradient.

    Precision goes as exp(exponent·δ): −2 for a log sd, −1 for a log variance, 1 for a log precision.
    """

    def probe(first: float, gap: float) -> tuple[float, np.ndarray, np.ndarray]:
        """From three evenly spaced offsets, one of which is zero."""
        offsets = first + gap * np.arange(3)
        low, high = offsets[offsets != 0]
        (_, g0, h0), (_, g1, h1) = (curvature(density, x + offset * axis, basis) for offset in (low, high))
        traces = {0: trace, low: np.trace(h0), high: np.trace(h1)}
        rises = np.diff([traces[offset] for offset in offsets])
        measured = np.log(rises[1] / rises[0]) / gap
        exponent = np.copysign(np.clip(abs(measured), 0.5, 3), measured) if np.isfinite(measured) else -2.0
        span = (np.exp(exponent * high) - np.exp(exponent * low)) / exponent
        return exponent, (h1 - h0) / span, (g1 - g0) / span

    response = probe(-_PROBE, _PROBE)
    # The slightest error grows without bound where the prior takes over. So if the law holds there, measure there.
    if roams:
        deep = probe(0, _DEPTH / response[0])
        response = deep if abs(deep[0] / response[0] - 1) < 0.1 and np.isfinite(deep[1]).all() else response
    slope, force = (np.nan_to_num(change, posinf=0, neginf=0) for change in response[1:])
    return response[0], slope, force


def _grouped(share: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each scale's group, and the shares cut to a sum of one in a group.

    Scales of separate terms add their precisions. Those whose shares overlap act on one term, and so multiply.
    """
    totals, group = np.zeros(share.shape), np.zeros(len(share), dtype=int)
    for j in np.argsort(-np.abs(exponent), kind="stable"):
        group[j] = np.argmax((totals + share[j]).max(axis=1) <= _MOST_IN_A_GROUP)
        totals[group[j]] += share[j]
    return group.max(initial=0) - group, share / np.maximum(totals[group], 1)


def _common_directions(shares: np.ndarray, uncertainty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions that nearly diagonalise every scale's matrix, and the diagonals. The least certain have most say.

    They are the eigenvectors of a weighted sum. Two scales of like weight would have their directions mixed, so
    weights are kept apart. Opposite signs keep them further apart, unless the scales act on the same directions.
    """
    say, order = uncertainty**2, np.argsort(-uncertainty)
    steps = _WEIGHT_RATIO ** np.arange(say.size)
    weights, signs = np.empty(say.size), np.empty(say.size)
    weights[order] = np.minimum.accumulate(say[order] * steps) / steps
    signs[order] = (-1) ** np.arange(say.size)
    candidates = []
    for mixture in (weights, signs * weights)[: say.size]:
        rotation = linalg.eigh(np.tensordot(mixture, shares, 1), driver="evd")[1].T
        candidates.append((rotation, ((rotation @ shares) * rotation).sum(axis=-1)))
    return max(candidates, key=lambda candidate: say @ (candidate[1] ** 2).sum(axis=1))


def _mean_path(shares: np.ndarray, force: np.ndarray) -> np.ndarray:
    """How the mode moves with one scale: its force, split over the knots by each direction's prior share.

    Splitting linearly in 1/share keeps both the slope here and the limit at which the prior takes over.
    """
    values, vectors = linalg.eigh(shares, driver="evd")
    knots, shared = _KNOTS[1:], values >= _KNOTS[1]
    split = [np.interp(-1 / np.clip(values, knots[0], 1), -1 / knots, own) for own in np.eye(knots.size)]
    return (np.vstack([~shared, shared * np.array(split)]) * (vectors.T @ force)) @ vectors.T
