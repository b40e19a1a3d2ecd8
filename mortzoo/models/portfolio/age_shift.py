"""Adverse selection as an age shift (Denuit 2009): the insured die like people a few years younger."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo.distributions.prior import Prior
from mortzoo.models.portfolio.interpolation import log_rates_at
from mortzoo.models.portfolio.relative import Baseline, RelativeModel


@dataclass(frozen=True, kw_only=True)
class AgeShift(RelativeModel):
    """m(x, t) = reference(x + shift, t), with log rates interpolated between whole ages."""

    def default_priors(self) -> dict[str, Any]:
        return {"shift": Prior("Normal", mu=0, sigma=5)}

    def log_ratio(self, reference: Baseline) -> TensorVariable:
        shifted = log_rates_at(reference, self.prior("shift"))
        unshifted = reference.tensor(reference.log_rates)
        return pt.switch(pt.isnan(unshifted), 0, shifted - unshifted)
