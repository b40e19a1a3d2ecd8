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
# The constants below, and those for later indices, come from large populations: see scripts/learn_priors.py.
#: Correlations between indices have a mean of 0 and an sd of about 0.45.
CORRELATION_PRIOR = Prior("CorrelationBeta", alpha=2, beta=2)
#: Neighbouring cohorts are alike: rho is above 0.5 with 90% probability, and likeliest near 1.
COHORT_RHO_PRIOR = Prior("CorrelationBeta", alpha=8, beta=1)


def index_priors(
    loadings: Sequence[Callable[[xr.Dataset], np.ndarray]], later_drift: float = 0.01
) -> dict[str, Prior]:
    """Priors for indices with these loadings.

    The first moves a typical log rate by −1% ± 2% a year, with noise of about 4%. The rest have noise of
    about 1.1%, within a factor of 2.7. A log-normal says so without ruling out a century with wars in it.
    """

    def in_units(main: float, other: float, signed: bool = False) -> FromData:
        def compute(data: xr.Dataset) -> np.ndarray:
            shapes = np.array([loading(data) for loading in loadings])
            size = np.sqrt(np.mean(shapes**2, axis=1))
            lean = shapes[0].mean() / size[0] if signed else 1
            return np.squeeze([main * lean, *[other] * (len(size) - 1)] / size)

        later = f", and {other} after the first," if len(loadings) > 1 else ""
        return FromData(f"{main}{later} in the log rate", compute)

    drift = Prior("Normal", mu=in_units(-0.01, 0, signed=True), sigma=in_units(0.02, later_drift))
    if len(loadings) == 1:
        return {"drift": drift, "sigma": Prior("Gamma", mu=in_units(0.04, 0), sigma=in_units(0.03, 0))}
    median = in_units(0.03, 0.011)
    centre = FromData(f"log of {median.description}", lambda data: np.log(median.compute(data)))
    return {"drift": drift, "sigma": Prior("LogNormal", mu=centre, sigma=[0.7, *[0.5] * (len(loadings) - 1)])}
