"""The model as a PyMC user would write it, sampled by nutpie."""

import nutpie
import pymc as pm
from peers.common import CHAINS, DRAWS, constants


def graph(data):
    given, (ages, years) = constants(data), data.deaths.shape
    with pm.Model() as model:
        alpha = pm.Normal("alpha", given["level"], 1)
        departure = pm.ZeroSumNormal("departure", 1e3, shape=ages)  # as good as flat
        beta = pm.Deterministic("beta", 1 / ages + departure)
        length = pm.math.sqrt((beta**2).sum())
        pm.Potential("direction", given["pull"] / length - ages * pm.math.log(length))
        drift = pm.Normal("drift", given["drift_mean"], given["drift_sd"])
        sigma = pm.Gamma("sigma", given["sigma_shape"], given["sigma_rate"])
        kappa = pm.ZeroSumNormal("kappa", 1e6, shape=years)
        pm.Potential("walk", pm.logp(pm.Normal.dist(drift, sigma), kappa[1:] - kappa[:-1]))
        mean = given["exposure"] * pm.math.exp(alpha[:, None] + beta[:, None] * kappa)
        pm.Poisson("deaths", mean, observed=given["deaths"])
    return model


def starting_values(start):
    values = {name: value for name, value in start.items() if name != "beta"}
    return values | {"departure": start["beta"] - start["beta"].mean()}


def sample(data, start, seed):
    compiled = nutpie.compile_pymc_model(graph(data), initial_points=starting_values(start), jitter_rvs=set())
    trace = nutpie.sample(compiled, draws=DRAWS, tune=DRAWS, chains=CHAINS, seed=seed, progress_bar=False)
    return {name: a.values for name, a in trace.posterior.items()}, int(trace.sample_stats["diverging"].sum())
