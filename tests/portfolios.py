"""A small simulated population, and portfolios that belong to it."""

import numpy as np

import mortzoo as mz

QUICK = {"seed": 1, "cores": 1, "progress": False, "chains": 2, "draws": 600}
TRUE_FACTOR = 0.7


def population(ages=range(70, 76), years=range(2000, 2014), size=600_000):
    return mz.simulate(population=size, ages=ages, years=years, dispersion=0)


def portfolio_of(whole, share=0.05, years=4):
    """Each death of the last years falls to the portfolio by chance, so that it is a true part of the whole."""
    part = whole[["deaths", "exposure"]].isel(year=slice(-years, None))
    deaths = np.random.default_rng(1).binomial(part.deaths.values.astype(int), share * TRUE_FACTOR)
    return part.assign(deaths=part.deaths.copy(data=deaths.astype(float)), exposure=share * part.exposure)
