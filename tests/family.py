"""Data simulated from each model of the family, in plain NumPy and without the models' constraints."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

AGES, YEARS = np.arange(60, 90, 1), np.arange(1990, 2010)


@dataclass
class Truth:
    predictor: xr.DataArray
    #: Parameters that already meet the model's constraints.
    parameters: dict

    def data(self, likelihood="poisson", seed=0):
        rng, eta = np.random.default_rng(seed), self.predictor.values
        exposure = np.full(eta.shape, 200_000.0)
        if likelihood == "binomial":
            deaths = rng.binomial(200_000, 1 / (1 + np.exp(-eta))).astype(float)
            exposure -= deaths / 2
        elif likelihood == "normal":
            deaths = exposure * np.exp(rng.normal(eta, 0.02))
        else:
            extra = rng.gamma(2500, 1 / 2500, eta.shape) if likelihood == "negbin" else 1
            deaths = rng.poisson(exposure * np.exp(eta) * extra).astype(float)
        return xr.Dataset(
            {"deaths": self.predictor.copy(data=deaths), "exposure": self.predictor.copy(data=exposure)}
        )


def detrended(series, degree):
    time = np.arange(len(series))
    return series - np.polyval(np.polyfit(time, series, degree), time)


def unit(vector):
    return vector / np.linalg.norm(vector, axis=-1, keepdims=True)


def truth(name, ages=AGES[:10], years=YEARS, constrained=True, seed=1):
    """With `constrained` off, the series get arbitrary levels and trends, and the loadings arbitrary sizes."""
    rng, x, time = np.random.default_rng(seed), ages - ages.mean(), np.arange(years.size)
    cohort = time // (ages[1] - ages[0]) + np.arange(ages.size)[::-1, None]
    alpha = -9.8 + 0.095 * ages + rng.normal(0, 0.02, ages.size)
    beta = unit(1 - 0.6 * x / x.max()) * (1 if constrained else -3)

    def walk(drift, sigma, level=None):
        path = np.concatenate([[0], rng.normal(drift, sigma, years.size - 1).cumsum()])
        return path - path.mean() + (level or 0) + (0 if constrained else 5 * sigma)

    def reverting(size, sigma, degree):
        path = np.zeros(size)
        for t in range(1, size):
            path[t] = 0.6 * path[t - 1] + rng.normal(0, sigma)
        return detrended(path, degree) if constrained else path + 0.1 + 0.003 * np.arange(size)

    def linear(shapes, level, degree):
        scales = [(-0.02, 0.02), (0, 0.002), (0, 0.001)]
        levels = [None] * 3 if level else [alpha.mean(), 0.095, 0]
        kappas = [walk(*scales[i], levels[i]) for i in range(len(shapes))]
        names = ["kappa"] if len(shapes) == 1 else [f"kappa{i + 1}" for i in range(len(shapes))]
        known = dict(zip(names, kappas, strict=True)) | ({"alpha": alpha} if level else {})
        eta = level * alpha[:, None] + np.column_stack(shapes) @ kappas
        if degree:
            known["gamma"] = reverting(cohort.max() + 1, 0.03, degree)
            eta = eta + known["gamma"][cohort]
        return eta, known

    one, kappa = np.ones(ages.size), walk(-0.06, 0.06)
    eta, known = alpha[:, None] + np.outer(beta, kappa), {"alpha": alpha, "beta": beta, "kappa": kappa}
    coords = {"age": ages, "year": years}
    designs = {
        "apc": ([one], True, 1),
        "cbd": ([one, x], False, None),
        "m6": ([one, x], False, 1),
        "m7": ([one, x, x**2 - np.mean(x**2)], False, 2),
        "plat": ([one, -x, np.maximum(-x, 0)], True, 2),
    }
    if name in designs:
        eta, known = linear(*designs[name])
    elif name == "renshaw-haberman":
        known["gamma"] = detrended(reverting(cohort.max() + 1, 0.03, 1), 1) + (0 if constrained else 0.1)
        eta = eta + known["gamma"][cohort]
    elif name == "two-terms":
        eta, known = eta + np.outer(unit(x**2 - 4), walk(0, 0.08)), {}
    elif name == "li-lee":
        own_beta = unit(1 + np.outer([0.9, 0.3], x / x.max()))
        own = np.array([detrended(reverting(years.size, 0.1, 1), 1) for _ in range(2)])
        own += np.outer([0.01, -0.01], time - time.mean()) + (0 if constrained else 0.3)
        levels = np.array([[-0.3], [0.2]])
        eta = eta + levels[:, :, None] + own_beta[:, :, None] * own[:, None, :]
        known |= {"alpha": alpha + levels, "own_beta": own_beta, "own_kappa": own}
        coords = {"population": ["north", "south"]} | coords
    return Truth(xr.DataArray(eta, coords, tuple(coords)), known)
