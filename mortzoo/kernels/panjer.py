"""Panjer's recursion for a sum of independent compound Poisson and compound negative binomial sectors.

Sector k has claims of j units at intensity μ_k(j), all multiplied by a gamma factor of mean one and
variance v_k (zero for a Poisson sector). With g the law of the total, and h_k that law when the shape of
factor k is raised by one, differentiating the generating function gives

    n g(n) = Σ_k Σ_j j μ_k(j) h_k(n − j)
    h_k(n) = (g(n) + v_k Σ_j μ_k(j) h_k(n − j)) / (1 + v_k Σ_j μ_k(j)).

Every term is positive, so nothing cancels. Carrying h_k keeps the cost linear in the lattice's length,
where expanding each sector into logarithmic clusters would make it quadratic.
"""

import math
from typing import ClassVar

import numpy as np

from mortzoo.kernels.kernel import Kernel

_RESCALE_BITS = 500


class Panjer(Kernel):
    """P(S = 0), ..., P(S = length − 1) from ``intensity`` on (sector, amount) and each sector's variance."""

    sources = ("panjer.cpp",)
    function = "panjer"
    inputs: ClassVar = {"intensity": ("float64", 2), "variance": ("float64", 1), "length": ("int64", 0)}
    outputs: ClassVar = {"pmf": ("float64", ("length[0]",))}

    def reference(self, intensity: np.ndarray, variance: np.ndarray, length: np.ndarray) -> list[np.ndarray]:  # type: ignore[override]
        if len(intensity) != len(variance):
            raise ValueError("Panjer: each sector needs one variance")
        amounts = 1 + np.flatnonzero(intensity[:, 1:].any(axis=0))
        plain = intensity[:, amounts]
        weighted = plain * amounts
        total = plain.sum(axis=1)
        log_start = -np.where(variance > 0, np.log1p(variance * total) / variance, total).sum()
        if not -1e18 < log_start <= 0:
            raise ValueError("Panjer: intensities must be finite and not negative")
        # Probabilities are held as value * 2**exponent, because P(S = 0) may underflow.
        exponent, fraction = divmod(log_start / math.log(2), 1)

        top = amounts.max(initial=0)
        history = np.zeros((len(variance), top + length))
        pmf = np.zeros(length)
        for n in range(length):
            past = history[:, top + n - amounts]
            value = (weighted * past).sum() / n if n else 2**fraction
            history[:, top + n] = (value + variance * (plain * past).sum(axis=1)) / (1 + variance * total)
            pmf[n] = math.ldexp(value, int(exponent))
            if value > 2.0**_RESCALE_BITS:
                history[:, n : top + n + 1] *= 2.0**-_RESCALE_BITS
                exponent += _RESCALE_BITS
        return [pmf]
