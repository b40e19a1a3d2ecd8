"""The map from whitened coordinates z to a graph's unconstrained coordinates x.

This is a triangular transport map (Parno and Marzouk 2018). docs/sampler.md derives it, and `Transport` in
inference/geometry/scale_effects.py explains each constant.

The last entries of z give the offsets δ of the scale hyperparameters. A scale often has a wall on one side and a
long tail on the other, so each is bent, by the sinh-arcsinh transformation of Jones and Pewsey (2009). With
t = scale_basis·z, and w_j the length of that matrix's row j:

    δ_j = t_j + skew_j (√(w_j² + t_j²) − w_j)

Each other direction i is stretched and moved as its Gaussian approximation would be at that δ. Scale j multiplies
its share of the direction's precision by u_j = exp(exponent_j·δ_j). Shares add within a `group` of scales, and
groups multiply:

    p_gi = 1 + Σ_j∈g share_ji (u_j − 1)
    spread_i = (Π_g p_gi · Π_j exp(excess_ji·δ_j))^(−1/2)
    move_ji = Σ_c pull_jci (u_j − 1) / (exponent_j (1 + knot_c (u_j − 1)))
    mean_i ← (mean_i + Σ_j∈g move_ji (1 + share_ji (u_j − 1))) / p_gi, for each group in turn
    x = centre + basisᵀ·(mean + spread·z, δ)

Dividing by p lets an sd that falls to zero undo the move of a correlation in an earlier group.

The map is a bijection for any skews in (−1, 1), any knots in [0, 1], and any shares whose sum in a group is at
most 1. So the basis can be single precision at no cost in accuracy.
"""

from typing import ClassVar

import numpy as np

from mortzoo.kernels.kernel import Kernel

_SHAPE = {
    "basis": ("float32", 2),
    "scale_basis": ("float64", 2),
    "skew": ("float64", 1),
    "exponent": ("float64", 1),
    "share": ("float64", 2),
    "excess": ("float64", 2),
    "knot": ("float64", 1),
    "pull": ("float64", 3),
    "group": ("int64", 1),  # numbered from 0, without gaps
}


def _bent(
    scale_basis: np.ndarray, skew: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """δ, and its first two derivatives in t."""
    t, width = scale_basis @ z, np.linalg.norm(scale_basis, axis=1)
    root = np.hypot(width, t)
    return t + skew * (root - width), 1 + skew * t / root, skew * width**2 / root**3


class TransportForward(Kernel):
    """x and the log Jacobian, less a constant. The pullback reuses each direction's `spread`, and `carried`."""

    sources = ("vector_math.h", "transport.h")
    function = "transport_forward"
    inputs: ClassVar = {"z": ("float64", 1), "centre": ("float64", 1), **_SHAPE}
    outputs: ClassVar = {
        "x": ("float64", ("z.size",)),
        "log_jacobian": ("float64", ()),
        "spread": ("float64", ("share.shape[1]",)),
        # Each scale's move, then each group's mean, then each group's p.
        "carried": ("float64", ("3", "share.shape[0]", "share.shape[1]")),
    }

    def reference(self, *inputs: np.ndarray) -> tuple:
        z, centre, basis, scale_basis, skew, exponent, share, excess, knot, pull, group = inputs
        free = share.shape[1]
        delta, slope, _ = _bent(scale_basis, skew, z[free:])
        u = np.exp(exponent * delta)[:, None]
        carried, mean, log_spread = np.zeros((3, *share.shape)), np.zeros(free), -0.5 * delta @ excess
        moves, means, precisions = carried
        moves[:] = np.einsum("jc,jci->ji", (u - 1) / exponent[:, None] / (1 - knot + knot * u), pull)
        for g in np.unique(group):
            own = group == g
            precisions[g] = np.maximum(1 - share[own].sum(axis=0), 0) + (share * u)[own].sum(axis=0)
            mean = means[g] = (mean + (moves * (1 - share + share * u))[own].sum(axis=0)) / precisions[g]
            log_spread -= 0.5 * np.log(precisions[g])
        spread = np.exp(log_spread)
        x = centre + np.concatenate([mean + spread * z[:free], delta]) @ basis
        return x, log_spread.sum() + np.log(slope).sum(), spread, carried


class TransportPullback(Kernel):
    """The gradient in z of the log density plus the log Jacobian, from that in x: a vector-Jacobian product."""

    sources = ("vector_math.h", "transport.h")
    function = "transport_pullback"
    inputs: ClassVar = {
        "gradient": ("float64", 1),
        "z": ("float64", 1),
        "spread": ("float64", 1),
        "carried": ("float64", 3),
        **_SHAPE,
    }
    outputs: ClassVar = {"by_z": ("float64", ("z.size",))}

    def reference(self, *inputs: np.ndarray) -> tuple:
        gradient, z, spread, carried, *shape = inputs
        basis, scale_basis, skew, exponent, share, excess, knot, pull, group = shape
        free = spread.size
        by_w = basis @ gradient
        by_free = by_w[:free] * spread
        delta, slope, bend = _bent(scale_basis, skew, z[free:])
        u = np.exp(exponent * delta)[:, None]
        moves, means, precisions = carried
        by_mean, by_log_precision = by_w[:free], -0.5 * (1 + by_free * z[:free])
        by_delta = by_w[free:] + excess @ by_log_precision
        for g in np.unique(group)[::-1]:
            by_mean = by_mean / precisions[g]
            by_precision = by_log_precision / precisions[g] - by_mean * means[g]
            for j in np.flatnonzero(group == g):
                by_move = by_mean * (1 - share[j] + share[j] * u[j])
                by_delta[j] += pull[j] @ by_move @ (u[j] / (1 - knot + knot * u[j]) ** 2)
                by_delta[j] += (by_precision + by_mean * moves[j]) @ share[j] * exponent[j] * u[j, 0]
        return (np.concatenate([by_free, (by_delta * slope + bend / slope) @ scale_basis]),)
