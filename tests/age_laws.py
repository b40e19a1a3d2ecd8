"""The laws of age written again in NumPy from their papers, and data simulated from them."""

import numpy as np
import xarray as xr
from scipy import integrate, optimize, special

TRUTH = {
    "gompertz": {"a": 2e-5, "b": 0.1},
    "makeham": {"a": 1e-5, "b": 0.11, "c": 8e-4},
    "kannisto": {"a": 2e-6, "b": 0.13},
    "siler": {"a1": 0.05, "b1": 1.5, "a2": 4e-4, "a3": 3e-5, "b3": 0.095},
    "heligman_pollard": {"A": 2e-3, "B": 0.03, "C": 0.13, "D": 9e-4, "E": 12, "F": 21, "G": 5e-5, "H": 1.1},
}
AGES = {
    "gompertz": range(40, 100),
    "makeham": range(25, 100),
    "kannisto": range(80, 110),
    "siler": range(100),
    "heligman_pollard": range(100),
}
FORCES = {
    "gompertz": lambda x, a, b: a * np.exp(b * x),
    "makeham": lambda x, a, b, c: a * np.exp(b * x) + c,
    "kannisto": lambda x, a, b: 1 / (1 + np.exp(-b * x) / a),
    "siler": lambda x, a1, b1, a2, a3, b3: a1 * np.exp(-b1 * x) + a2 + a3 * np.exp(b3 * x),
}


def chance_of_dying(x, A, B, C, D, E, F, G, H):
    with np.errstate(divide="ignore"):
        odds = A ** ((x + B) ** C) + D * np.exp(-E * np.log(x / F) ** 2) + G * H**x
    return odds / (1 + odds)


def infant_rate(q):
    """With Andreev and Kingkade's (2015) years lived by infants who die, averaged over the sexes."""
    m = q
    for _ in range(10):
        girls = 0.14903 - 2.05527 * m if m < 0.01724 else min(0.04667 + 3.88089 * m, 0.31411)
        boys = 0.14929 - 1.99545 * m if m < 0.023 else min(0.02832 + 3.26021 * m, 0.29915)
        m = q / (1 - (1 - (girls + boys) / 2) * q)
    return m


def central_rates(law, parameters, starts, widths=1, points=41):
    """Deaths over years lived. A force is integrated numerically, and q is taken by single ages only."""
    starts = np.asarray(starts, float)
    if law == "heligman_pollard":
        q = chance_of_dying(starts, **parameters)
        return np.where(starts == 0, infant_rate(q[0]), -np.log1p(-q))
    x = starts[:, None] + np.reshape(widths, (-1, 1)) * np.linspace(0, 1, points)
    force = FORCES[law](x, **parameters)
    alive = np.exp(-integrate.cumulative_simpson(force, x=x, initial=0))
    return integrate.simpson(force * alive, x=x) / integrate.simpson(alive, x=x)


def simulated(law, lives=100_000, years=(2019,), seed=0, **changes):
    """Poisson deaths in a stationary population that this many lives enter each year."""
    ages = np.array(AGES[law])
    rate = central_rates(law, TRUTH[law] | changes, ages)
    exposure = np.tile((lives * np.exp(rate / 2 - rate.cumsum()))[:, None], len(years))
    deaths = np.random.default_rng(seed).poisson(exposure * rate[:, None]).astype(float)
    return xr.Dataset(
        {"deaths": (("age", "year"), deaths), "exposure": (("age", "year"), exposure)},
        {"age": ages, "year": list(years), "age_width": ("age", np.ones(ages.size))},
    )


def poisson_maximum(law, data, start):
    """SciPy's estimate, by least squares on the deviance residuals, and its log likelihood."""
    deaths, exposure = (data[name].values.reshape(data.age.size, -1) for name in ("deaths", "exposure"))

    def means(logs):
        return exposure * central_rates(law, dict(zip(start, np.exp(logs), strict=True)), data.age)[:, None]

    def residuals(logs):
        mean = means(logs)
        return (np.sign(deaths - mean) * np.sqrt(2 * np.abs(special.kl_div(deaths, mean)))).ravel()

    best = optimize.least_squares(
        residuals, np.log([*start.values()]), x_scale="jac", ftol=1e-13, xtol=1e-13
    ).x
    loglik = special.xlogy(deaths, means(best)) - means(best) - special.gammaln(deaths + 1)
    return dict(zip(start, np.exp(best), strict=True)), loglik.sum()
