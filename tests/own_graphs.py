"""Small hand-built graphs whose posteriors are known, for the tests of other samplers."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import mortzoo as mz

AGES, YEARS = [70, 71, 72], list(range(2000, 2006))


def table(deaths, exposure=100.0):
    cells = xr.DataArray(np.zeros((len(AGES), len(YEARS))), {"age": AGES, "year": YEARS})
    return xr.Dataset({"deaths": cells + deaths, "exposure": cells + exposure})


DATA = table(np.random.default_rng(0).poisson([[20], [40], [80]], (3, 6)), 1000.0)


@dataclass(frozen=True, kw_only=True)
class Forces(mz.Model):
    """One rate an age, with a gamma posterior."""

    likelihood: str = "poisson"

    def default_priors(self):
        return {"force": mz.Prior("Gamma", alpha=2, beta=20)}

    def log_rate(self):
        return pm.Deterministic("level", pm.math.log(self.prior("force", "age")), dims="age")[:, None]


def law_of_forces(data=DATA):
    return stats.gamma(2 + data.deaths.sum("year").values, scale=1 / (20 + data.exposure.sum("year").values))


def exact_forces(data=DATA, draws=500):
    values = law_of_forces(data).rvs((4, draws, len(AGES)), random_state=np.random.default_rng(1))
    coords = {"chain": range(4), "draw": range(draws), "age": AGES}
    return xr.Dataset({"force": (("chain", "draw", "age"), values)}, coords)


@dataclass(frozen=True, kw_only=True)
class Break(mz.Model):
    """A rate that falls by a fifth from some year on."""

    likelihood: str = "poisson"

    def log_rate(self):
        years = np.array(pm.modelcontext(None).coords["year"]) - YEARS[0]
        force, first = pm.Gamma("force", 2, 20), pm.DiscreteUniform("first", 0, len(YEARS) - 1)
        pm.Deterministic("fixed", pm.math.constant(0.8))
        pm.Deterministic("early", first < 2)
        return pm.math.log(force) + np.log(0.8) * (years >= first)


def chances_of_breaks(data):
    """By enumeration, with the force integrated out."""
    deaths, exposure = (data[name].sum("age").values for name in ("deaths", "exposure"))
    factors = np.where(np.arange(len(YEARS)) >= np.arange(len(YEARS))[:, None], 0.8, 1)
    logp = np.log(factors) @ deaths - (2 + deaths.sum()) * np.log(20 + factors @ exposure)
    return np.exp(logp - logp.max()) / np.exp(logp - logp.max()).sum()
