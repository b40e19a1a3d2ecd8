"""Simulated deaths by cause, written without the model's own code."""

from functools import cache

import numpy as np
import xarray as xr
from scipy import special, stats

import mortzoo as mz
from tests.support import assert_same_posterior

CAUSES = ["cancer", "heart", "other"]
SD = np.array([0.06, 0.12, 0.0])


def arctan_trend(time, zeta=0.0, eta=1 / 150):
    def raw(t):
        return np.arctan(eta * (t - zeta)) / eta

    return (raw(time) - raw(0)) / (raw(0) - raw(-1))


def simulate_causes(ages=(60, 70, 80), years=14, exposure=40_000.0, seed=0, factors=None):
    """Deaths on (age, sex, cause, year), beside the true `rate`, `weight` and `factor`."""
    rng, age, time = np.random.default_rng(seed), np.array(ages), arctan_trend(np.arange(years))
    alpha = -3.8 + 0.09 * (age[:, None] - 60) + [0, 0.4]
    rate = stats.laplace.cdf(alpha[..., None] - 0.02 * time)
    score = np.array([0.5, 0.7, 0])[:, None] + np.array([0.01, -0.03, 0])[:, None] * time
    weight = special.softmax(score + (alpha[..., None] + 3)[..., None] * [[-0.2], [0.2], [0]], axis=2)
    if factors is None:
        factors = np.vstack([rng.gamma(SD[:2, None] ** -2, SD[:2, None] ** 2, (2, years)), np.ones(years)])
    cells, totals = ("age", "sex", "cause", "year"), ("age", "sex", "year")
    return xr.Dataset(
        {
            "deaths": (cells, rng.poisson(exposure * rate[:, :, None] * weight * factors).astype(float)),
            "exposure": (totals, np.full(rate.shape, exposure)),
            "rate": (totals, rate),
            "weight": (cells, weight),
            "factor": (("cause", "year"), factors),
        },
        coords={"age": age, "sex": ["female", "male"], "cause": CAUSES, "year": 2000 + np.arange(years)},
    )


def expected_deaths(point, data):
    """E·m·w on (age, sex, cause, year) under the default trends, from one value of each parameter."""
    time = xr.DataArray(arctan_trend(np.arange(data.year.size)), coords={"year": data.year})
    rate = xr.apply_ufunc(stats.laplace.cdf, point.alpha + point.beta * time)
    score = np.exp(point.u + point.v * time)
    return (data.exposure * rate * score / score.sum("cause")).transpose("age", "sex", "cause", "year")


def block_log_likelihood(deaths, mean, sd):
    """Counts that share one factor: their total is negative binomial, and is split multinomially."""
    deaths, mean = deaths[np.isfinite(deaths)], mean[np.isfinite(deaths)]
    if sd == 0 or not deaths.size:
        return stats.poisson.logpmf(deaths, mean).sum()
    total = stats.nbinom.logpmf(deaths.sum(), sd**-2, 1 / (1 + mean.sum() * sd**2))
    return total + stats.multinomial.logpmf(deaths, int(deaths.sum()), mean / mean.sum())


def block_log_likelihoods(point, data):
    mean, sd = expected_deaths(point, data).values, point.risk_sd.values
    blocks = np.ndindex(data.cause.size, data.year.size)
    values = [block_log_likelihood(data.deaths.values[..., k, t], mean[..., k, t], sd[k]) for k, t in blocks]
    return np.reshape(values, (data.cause.size, data.year.size))


@cache
def cause_fit(method="nuts", **options):
    """One fit to the default simulation for each set of options, shared between test files."""
    model = mz.CauseOfDeath(**{"idiosyncratic": "other", **options})
    return mz.fit(model, simulate_causes(), method=method, seed=1, cores=1, progress=False)


def assert_same_fit(first, second):
    names = ["alpha", "beta", "u", "v", "risk_sd", "risk_factor"]

    def flat(posterior):
        shape = posterior.chain.size, posterior.draw.size, -1
        return {name: xr.DataArray(posterior[name].values.reshape(shape)) for name in names}

    assert_same_posterior(flat(first.posterior), flat(second.posterior), names)
