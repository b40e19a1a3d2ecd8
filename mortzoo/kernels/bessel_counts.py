"""Draws from the Bessel distribution, the law of a latent count given the factors on either side of it."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from mortzoo.kernels.kernel import Kernel


class BesselCounts(Kernel):
    """The `uniform` quantile of P(n) ∝ strength^n / (n! Γ(nu + n)), entry by entry."""

    sources = ("bessel_counts.h",)
    function = "bessel_counts"
    inputs: ClassVar = dict.fromkeys(("nu", "strength", "uniform"), ("float64", 1))
    outputs: ClassVar = {"count": ("int64", ("strength.size",))}

    def reference(self, *inputs: Any) -> list[Any]:
        nu, strength, uniform = (values[:, None] for values in inputs)
        mode = np.floor((np.sqrt((nu - 1) ** 2 + 4 * strength) - (nu - 1)) / 2)
        # The tails are lighter than those of a Poisson with the same mode.
        reach = int(10 * np.sqrt(mode.max(initial=0)) + 25)
        n = np.maximum(mode - reach, 0) + np.arange(2 * reach)
        log_weight = special.xlogy(n, strength) - special.gammaln(n + 1) - special.gammaln(nu + n)
        cumulative = special.softmax(log_weight, axis=1).cumsum(axis=1)
        return [n[:, 0] + (cumulative[:, :-1] <= uniform).sum(axis=1)]
