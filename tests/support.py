"""Checks that several test files share."""

import numpy as np
from arviz_stats.base import array_stats


def assert_same_posterior(first, second, names, z=4.5):
    """Two samples agree in every mean and sd, to within `z` Monte Carlo standard errors."""
    for name in names:
        draws = [np.atleast_3d(sample[name].values) for sample in (first, second)]
        varies = np.ptp(draws[0], axis=(0, 1)) > 0
        draws = [values[:, :, varies] for values in draws]
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            error = np.hypot(*(array_stats.mcse(values, 0, 1, method=method) for values in draws))
            gap = statistic(draws[0], axis=(0, 1)) - statistic(draws[1], axis=(0, 1))
            assert np.all(np.abs(gap) < z * error), f"the {method} of {name} differs by {gap / error} errors"


def numerical_gradient(function, x, step=1e-5):
    return np.array(
        [(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))]
    )
