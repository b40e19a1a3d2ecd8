"""Covariances over age and over time, on plain arrays, and the directions in which they vary most."""

import numpy as np


def over_age(ages: np.ndarray, sd: np.ndarray | float, length: float, stretch: float) -> np.ndarray:
    """Matérn 3/2 on the scale x + stretch · log(1 + x), on which children's ages lie further apart."""
    place = ages + stretch * np.log1p(ages)
    distance = np.sqrt(3) * np.abs(place[:, None] - place) / length
    return np.multiply.outer(sd, sd) * (1 + distance) * np.exp(-distance)


# A law over time is given by its variogram: the variance of the change over each whole number of years.


def walk(lag: np.ndarray) -> np.ndarray:
    """A random walk whose steps have an sd of 1."""
    return lag.astype(float)


def fading_slope(lag: np.ndarray, fade: float) -> np.ndarray:
    """The running sum of an AR(1) slope, which has an sd of 1 and falls by a factor of e in `fade` years."""
    correlations = np.exp(-np.arange(lag.max() + 1) / fade)
    rises = 2 * correlations.cumsum() - 1
    return (rises.cumsum() - rises)[lag]


def fading_level(lag: np.ndarray, fade: float) -> np.ndarray:
    """An AR(1) series whose innovations have an sd of 1, and fall by a factor of e in `fade` years."""
    return 2 * np.expm1(-lag / fade) / np.expm1(-2 / fade)


def about_its_mean(variogram: np.ndarray, seen: int) -> np.ndarray:
    """The covariance of a series less the mean of its first `seen` values, from its variogram between them all."""
    across = variogram[:, :seen].mean(axis=1)
    return (across[:, None] + across - variogram - across[:seen].mean()) / 2


def directions(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances, largest first, and their unit vectors as columns, with the same signs on every machine."""
    values, vectors = np.linalg.eigh(covariance)
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    first_large = (np.abs(vectors) > np.abs(vectors).max(axis=0) / np.e).argmax(axis=0)
    return values, vectors * np.sign(vectors[first_large, np.arange(values.size)])
