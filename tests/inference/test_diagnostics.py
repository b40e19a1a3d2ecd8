import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats

from mortzoo.inference.diagnostics.standard import convergence_table, diagnose


def posterior(draws):
    return xr.Dataset({"x": (("chain", "draw", "entry")[: draws.ndim], draws)})


@pytest.mark.parametrize("length", [4, 5, 6, 7, 9, 12, 200, 333])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        np.round,
        lambda x: x.cumsum(axis=1),
        lambda x: x - 0.9 * np.roll(x, 1, axis=1),
        lambda x: x * [[[1]], [[1]], [[3]]],
    ],
    ids=["independent", "tied", "wandering", "alternating", "unequal spread"],
)
def test_the_figures_are_arvizs(change, length):
    draws = change(np.random.default_rng(0).standard_normal((3, length, 90)))
    axes = {"chain_axis": 0, "draw_axis": 1}
    theirs = [
        array_stats.rhat(draws, **axes),
        array_stats.ess(draws, method="bulk", **axes),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
    ]
    np.testing.assert_allclose(convergence_table(posterior(draws))["x"], theirs, rtol=1e-10)


def test_a_lone_chain_is_judged_by_its_halves():
    draws = np.random.default_rng(0).standard_normal((1, 2000))
    assert diagnose(posterior(draws), 0).converged
    assert diagnose(posterior(draws + (np.arange(2000) > 1000)), 0).rhat_max > 1.1


def test_a_draw_that_is_not_a_number_is_not_convergence():
    draws = np.random.default_rng(0).standard_normal((4, 1000))
    draws[2, 7] = np.nan
    assert not diagnose(posterior(draws), 0).converged
