"""The map from whitened coordinates z to a graph's unconstrained coordinates x.

The last entries of z give the offsets δ = scale_basis·z of the scale hyperparameters. Each other direction
i is stretched and moved as its Gaussian approximation would be at that δ. With u_j = exp(exponent_j·δ_j)
and q_ji = 1 + share_ji (u_j − 1):

    spread_i = Π_j (q_ji·exp(drift_ji·δ_j))^(−1/2)
    mean_i ← mean_i / q_ji + Σ_c pull_jci (u_j − 1) / (exponent_j (1 + knot_c (u_j − 1))), for each j in `order`
    x = centre + basisᵀ·(mean + spread·z, δ)

Dividing by q lets an sd that falls to zero undo the move of a correlation that came before it in the order.

Any shares and knots in [0, 1] give a bijection, so the basis can be single precision at no cost in accuracy.
"""

from typing import ClassVar

import numpy as np

from mortzoo.kernels.kernel import Kernel

_SHAPE = {
    "basis": ("float32", 2),
    "scale_basis": ("float64", 2),
    "exponent": ("float64", 1),
    "share": ("float64", 2),
    "drift": ("float64", 2),
    "knot": ("float64", 1),
    "pull": ("float64", 3),
    "order": ("int64", 1),
}


class TransportForward(Kernel):
    sources = ("vector_math.h", "transport.h")
    function = "transport_forward"
    inputs: ClassVar = {"z": ("float64", 1), "centre": ("float64", 1), **_SHAPE}
    outputs: ClassVar = {
        "x": ("float64", ("z.size",)),
        "log_jacobian": ("float64", ()),
        "spread": ("float64", ("share.shape[1]",)),
        "carried": ("float64", ("share.shape[0]", "share.shape[1]")),  # mean / q at each scale's turn
    }

    def reference(self, *inputs: np.ndarray) -> tuple:
        z, centre, basis, scale_basis, exponent, share, drift, knot, pull, order = inputs
        free = share.shape[1]
        delta = scale_basis @ z[free:]
        u = np.exp(exponent * delta)[:, None]
        q = 1 - share + share * u
        log_spread = -0.5 * (np.log(q).sum(axis=0) + delta @ drift)
        moves = (u - 1) / exponent[:, None] / (1 - knot + knot * u)
        mean, carried, spread = np.zeros(free), np.zeros(share.shape), np.exp(log_spread)
        for j in order:
            carried[j] = mean / q[j]
            mean = carried[j] + moves[j] @ pull[j]
        return (
            centre + np.concatenate([mean + spread * z[:free], delta]) @ basis,
            log_spread.sum(),
            spread,
            carried,
        )


class TransportPullback(Kernel):
    """The gradient in z of the log density plus the log Jacobian, from the gradient in x."""

    sources = ("vector_math.h", "transport.h")
    function = "transport_pullback"
    inputs: ClassVar = {
        "gradient": ("float64", 1),
        "z": ("float64", 1),
        "spread": ("float64", 1),
        "carried": ("float64", 2),
        **_SHAPE,
    }
    outputs: ClassVar = {"by_z": ("float64", ("z.size",))}

    def reference(self, *inputs: np.ndarray) -> tuple:
        gradient, z, spread, carried, basis, scale_basis, exponent, share, drift, knot, pull, order = inputs
        free = spread.size
        by_w = basis @ gradient
        by_free = by_w[:free] * spread
        u = np.exp(exponent * (scale_basis @ z[free:]))[:, None]
        q = 1 - share + share * u
        stretch = -0.5 * (share * exponent[:, None] * u / q + drift)
        by_delta, by_mean = by_w[free:] + stretch @ (1 + by_free * z[:free]), by_w[:free]
        for j in order[::-1]:
            by_delta[j] += pull[j] @ by_mean @ (u[j] / (1 - knot + knot * u[j]) ** 2)
            by_mean = by_mean / q[j]
            by_delta[j] -= (by_mean * carried[j] * share[j] * exponent[j] * u[j]).sum()
        return (np.concatenate([by_free, by_delta @ scale_basis]),)
