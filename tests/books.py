"""Simulated portfolios for the tests of the credibility models."""

import numpy as np
import xarray as xr

import mortzoo as mz

QUIET = {"cores": 1, "progress": False, "seed": 1}
POPULATION = mz.simulate(ages=range(50, 90), years=range(2000, 2016), dispersion=0)
TABLE = POPULATION.rate


def book(ages=range(60, 68), years=range(2005, 2011), lives=300.0, rates=0.7 * TABLE):
    rates = rates.sel(age=list(ages), year=list(years))
    deaths = np.random.default_rng(0).poisson(lives * rates.values).astype(float)
    return xr.Dataset({"deaths": rates.copy(data=deaths), "exposure": xr.full_like(rates, lives)})


def totals(data):
    """Actual and expected deaths by age."""
    return data.deaths.sum("year").values, (data.exposure * TABLE).sum("year").values


def fit(model, data=None, method="exact", reference=TABLE, **options):
    data = book() if data is None else data
    return mz.fit(model, data, reference=reference, method=method, **QUIET | options)


def assert_moments(draws, mean, covariance, effective=None):
    """Draws on (..., age) match these moments to five standard errors."""
    flat = np.reshape(np.asarray(draws), (-1, len(mean)))
    count, deviations = effective or len(flat), flat - np.asarray(mean)
    products = deviations[:, :, None] * deviations[:, None]
    for values, expected in ((deviations, 0), (products, np.asarray(covariance))):
        assert (abs(values.mean(axis=0) - expected) < 5 * values.std(axis=0) / count**0.5).all()
