"""Cheap fits for the tests of checks, residuals, sensitivity and comparison."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

import mortzoo as mz

QUIET = {"seed": 1, "cores": 1, "progress": False}
NU = 10


def book(seed=0, ages=8, years=6, exposure=2000.0):
    """A portfolio drawn from the Poisson-gamma model, with the reference's rates as `rate`."""
    rng = np.random.default_rng(seed)
    coords = {"age": 60 + np.arange(ages), "year": 2000 + np.arange(years)}
    rate = xr.DataArray(0.01 * np.exp(0.05 * np.arange(ages)[:, None] - 0.02 * np.arange(years)), coords)
    deaths = rng.poisson(exposure * rate * rng.gamma(NU, 1 / NU, (ages, 1)))
    return xr.Dataset({"deaths": rate.copy(data=1.0 * deaths), "exposure": 0 * rate + exposure, "rate": rate})


def conjugate_fit(data, **options):
    return mz.fit(mz.PoissonGamma(nu=NU), data, reference=data.rate, method="exact", **QUIET | options)


@dataclass(frozen=True, kw_only=True)
class OwnModel(mz.Model):
    """A user's model in plain PyMC, with a level for each age and no labels on its deaths."""

    likelihood: str = "poisson"
    law: str = "Poisson"

    def build(self, data):
        with pm.Model(coords={"age": data.age.values, "year": data.year.values}) as graph:
            level = pm.Normal("level", -4, 1, dims="age")
            rate = pm.math.exp(level[:, None] - 0.02 * np.arange(data.year.size))
            mean = pm.Deterministic("rate", rate, dims=("age", "year")) * data.exposure.values
            spread = {} if self.law == "Poisson" else {"sigma": 5}
            getattr(pm, self.law)("deaths", mu=mean, **spread, observed=data.deaths.fillna(0).values)
        return graph


def own_fit(data, law="Poisson"):
    return mz.fit(OwnModel(law=law), data, method="laplace", chains=1, draws=300, **QUIET)
