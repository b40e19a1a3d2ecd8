"""The constants of mortzoo's Poisson Lee-Carter under sum constraints, and a fair start for any sampler of it.

Its prior for beta is von Mises-Fisher on the direction. On the plane where beta sums to one, that density is
exp(concentration · equal·beta / |beta|) / |beta|^ages, which is how the peers write it.
"""

import numpy as np

import mortzoo as mz

MODEL = mz.LeeCarter(likelihood="poisson", constraint="sum")
PARAMETERS = ["alpha", "beta", "kappa", "drift", "sigma"]
CHAINS, DRAWS = 4, 1000


def constants(data):
    prior = {name: own.resolved(data).params for name, own in MODEL.priors.items()}
    return {
        "deaths": data.deaths.values.round().astype(int),
        "exposure": data.exposure.values,
        "level": np.asarray(prior["alpha"]["mu"]),
        "pull": prior["beta"]["concentration"] / np.sqrt(data.age.size),
        "drift_mean": prior["drift"]["mu"],
        "drift_sd": prior["drift"]["sigma"],
        "sigma_shape": (prior["sigma"]["mu"] / prior["sigma"]["sigma"]) ** 2,
        "sigma_rate": prior["sigma"]["mu"] / prior["sigma"]["sigma"] ** 2,
    }


def start(data):
    """The maximum-likelihood estimate."""
    found = mz.fit(MODEL, data, method="mle", progress=False).posterior
    return {name: found[name].values[0, 0] for name in PARAMETERS}
