"""The model as a NumPyro user would write it, with a CPU device for each chain."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import random
from numpyro.infer import MCMC, NUTS, init_to_value
from peers.common import CHAINS, DRAWS, constants

numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()


def model(given):
    ages, years = given["deaths"].shape
    alpha = numpyro.sample("alpha", dist.Normal(given["level"], 1))
    departure = numpyro.sample("departure", dist.ZeroSumNormal(1e3, (ages,)))  # as good as flat
    beta = numpyro.deterministic("beta", 1 / ages + departure)
    length = jnp.linalg.norm(beta)
    numpyro.factor("direction", given["pull"] / length - ages * jnp.log(length))
    drift = numpyro.sample("drift", dist.Normal(given["drift_mean"], given["drift_sd"]))
    sigma = numpyro.sample("sigma", dist.Gamma(given["sigma_shape"], given["sigma_rate"]))
    kappa = numpyro.sample("kappa", dist.ZeroSumNormal(1e6, (years,)))
    numpyro.factor("walk", dist.Normal(drift, sigma).log_prob(jnp.diff(kappa)).sum())
    mean = given["exposure"] * jnp.exp(alpha[:, None] + beta[:, None] * kappa)
    numpyro.sample("deaths", dist.Poisson(mean), obs=given["deaths"])


def strategy(start):
    return init_to_value(values=start | {"departure": start["beta"] - start["beta"].mean()})


def sample(data, start, seed):
    given = constants(data)
    kernel = NUTS(lambda: model(given), init_strategy=strategy(start))
    run = MCMC(kernel, num_warmup=DRAWS, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    run.run(random.key(seed))
    draws = {name: np.asarray(values) for name, values in run.get_samples(group_by_chain=True).items()}
    return draws, int(run.get_extra_fields()["diverging"].sum())
