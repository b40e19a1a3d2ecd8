"""The constants that default priors are stated in, and the priors that the terms of a family model bring."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from mortzoo.data.simulate import typical_log_rate
from mortzoo.distributions.prior import FromData, Prior

TYPICAL_LOG_RATE = FromData("typical log rate", lambda data: typical_log_rate(data.age))
EQUAL_AT_EVERY_AGE = FromData("equal at every age", lambda data: np.ones(data.age.size))
AGES = FromData("ages", lambda data: float(data.age.size))
ROOT_AGES = FromData("√ages", lambda data: data.age.size**0.5)

#: A log rate within a factor of about 7 of a stylised schedule.
LEVEL_PRIOR = Prior("Normal", mu=TYPICAL_LOG_RATE, sigma=1)
#: Most ages move the same way: each loading is about 0.85 ± 0.55 times the equal one.
LOADING_PRIOR = Prior("VonMisesFisher", mu=EQUAL_AT_EVERY_AGE, concentration=3 * AGES)


def index_priors(loadings: Sequence[Callable[[xr.Dataset], np.ndarray]]) -> dict[str, Prior]:
    """Priors for indices with these loadings.

    The first moves a typical log rate by −1% ± 2% a year, with noise of about 4%. The rest move less.
    """

    def in_units(main: float, other: float, signed: bool = False) -> FromData:
        def compute(data: xr.Dataset) -> np.ndarray:
            shapes = np.array([loading(data) for loading in loadings])
            size = np.sqrt(np.mean(shapes**2, axis=1))
            lean = shapes[0].mean() / size[0] if signed else 1
            return np.squeeze([main * lean, *[other] * (len(size) - 1)] / size)

        later = f", and {other} after the first," if len(loadings) > 1 else ""
        return FromData(f"{main}{later} in the log rate", compute)

    return {
        "drift": Prior("Normal", mu=in_units(-0.01, 0, signed=True), sigma=in_units(0.02, 0.01)),
        "sigma": Prior("Gamma", mu=in_units(0.04, 0.016), sigma=in_units(0.03, 0.012)),
    }
