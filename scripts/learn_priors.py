"""Estimate the faint indices' scales and correlations, and the cohorts' persistence, from large populations.

The default priors in models/components/typical_priors.py are set from what this prints. It fits under flat
correlations and wide scales, so that it does not echo them, and needs the HMD files in ../shared/data.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import mortzoo as mz
from mortzoo.inference.processes import map_over_cores
from mortzoo.models.components.age_terms import leading_patterns
from scripts.populations import hmd

COUNTRIES = ("GBRTENW", "FRATNP", "POL", "CAN", "NLD")
CORRELATIONS = {"correlation", "cohort_rho"}
OLD, ADULT = slice(55, 89), slice(20, 89)
STUDIES = [
    (mz.CBD, {}, OLD),
    (mz.M6, {}, OLD),
    (mz.M7, {}, OLD),
    (mz.Plat, {}, OLD),
    (mz.Plat, {}, ADULT),
    (mz.LeeCarter, {"terms": 2}, OLD),
    (mz.LeeCarter, {"terms": 2}, ADULT),
    (mz.RenshawHaberman, {}, OLD),
]


def population(country, sex, ages):
    return hmd(country).sel(sex=sex, age=ages, year=slice(1975, 2019))


def cosine_with_a_line(data):
    first, second = leading_patterns(mz.LeeCarter().prepare_data(data), 2)
    line = np.linspace(-1, 1, first.size)
    line -= first * (first @ line)
    return abs(second @ line) / np.linalg.norm(line)


def estimates(case):
    (kind, options, ages), country, sex = case
    data = population(country, sex, ages)
    defaults = kind(**options).priors
    # The prior sd of a later index's drift is 1% of a rate, which gives the unit of that index.
    unit = 100 * np.atleast_1d(defaults["drift"].resolved(data).params["sigma"])
    if kind is mz.LeeCarter:
        unit = data.age.size**0.5 * np.array([2, 1])
    wide = {name: "Uniform(-1, 1)" for name in CORRELATIONS if name in defaults}
    wide |= {"sigma": mz.Prior("Gamma", mu=0.02 * unit, sigma=0.015 * unit)} if unit.size > 1 else {}
    if "beta2" in defaults:
        wide["beta2"] = mz.Prior("VonMisesFisher", mu=defaults["beta2"].params["mu"], concentration=0)
        wide["drift"] = mz.Prior("Normal", mu=[-0.005, 0] * unit, sigma=0.01 * unit)
    fit = mz.fit(kind(**options, priors=wide), data, method="laplace", chains=1, seed=1, progress=False)
    median, label = fit.posterior.median(("chain", "draw")), f"{kind.__name__} from {ages.start}"
    rows = [
        (name, label, value) for name in wide.keys() & CORRELATIONS for value in median[name].values.ravel()
    ]
    return rows + [("later sigma", label, value) for value in (np.atleast_1d(median.sigma) / unit)[1:]]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = map_over_cores(estimates, list(product(STUDIES, COUNTRIES, ("female", "male"))))
    table = pd.DataFrame([row for rows in found for row in rows], columns=["parameter", "model", "median"])
    for keys in (["parameter", "model"], ["parameter"]):
        print(
            table.groupby(keys)["median"].describe(percentiles=[0.05, 0.5, 0.95]).round(4).to_string(), "\n"
        )
    for ages in (OLD, ADULT, slice(0, 100)):
        cosines = [
            cosine_with_a_line(population(*own, ages)) for own in product(COUNTRIES, ("female", "male"))
        ]
        print(
            f"From age {ages.start}, the second pattern's mean cosine with a line is {np.mean(cosines):.2f}."
        )
