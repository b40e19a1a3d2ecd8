"""The constraints pick one of the parameter sets that give the same rates, and cohorts follow the stated rule."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import vectorize_graph
from scipy import optimize

import mortzoo as mz
from mortzoo.models.components.cohorts import cohort_cells, middle_ages
from mortzoo.models.core.evaluation import NUMPY_MODE, numpy_function
from mortzoo.models.core.notes import notes
from tests.family import truth

FIVES = {"ages": np.arange(55, 90, 5), "years": np.arange(1988, 2010)}
SINGLE = {"ages": np.arange(60, 68), "years": np.arange(2000, 2010)}
MODELS = {
    "apc": mz.APC(),
    "cbd": mz.CBD(),
    "m6": mz.M6(),
    "m7": mz.M7(),
    "plat": mz.Plat(),
    "renshaw-haberman": mz.RenshawHaberman(),
    "li-lee": mz.LiLee(),
    "two-terms": mz.LeeCarter(terms=2, constraint="sum"),
    "smooth": mz.LeeCarter(smooth=True),
}


def closest(model, true):
    """The largest gap between a predictor and the nearest that the model reaches, and the Jacobian there."""
    graph = model.build(true.data())
    [predictor] = graph.replace_rvs_by_values([notes(graph).observations["deaths"].predictor])
    initial = make_initial_point_expression(
        free_rvs=graph.free_RVs,
        rvs_to_transforms=graph.rvs_to_transforms,
        initval_strategies={graph[name]: value for name, value in model.start_values(true.data()).items()},
        return_transformed=True,
    )
    start = numpy_function([], initial)()
    edges, points = np.cumsum([0, *(value.size for value in start)]), pt.matrix()
    parts = [points[:, a:b].reshape((-1, *v.shape)) for a, b, v in zip(edges, edges[1:], start, strict=False)]
    parts = [pt.specify_shape(part, (None, *v.shape)) for part, v in zip(parts, start, strict=True)]
    function = numpy_function(
        [points], [vectorize_graph(predictor, dict(zip(graph.value_vars, parts, strict=True)))]
    )

    def gaps(x):
        return (
            (function(np.atleast_2d(x))[0] - true.predictor.values).reshape(-1, true.predictor.size).squeeze()
        )

    def jacobian(x):
        return (gaps(x + 1e-6 * np.eye(x.size)) - gaps(x - 1e-6 * np.eye(x.size))).T / 2e-6

    x = np.concatenate([value.ravel() for value in start]) + np.random.default_rng(0).normal(
        0, 0.01, edges[-1]
    )
    best = optimize.least_squares(gaps, x, jacobian, max_nfev=200, xtol=1e-14, gtol=1e-14)
    return np.abs(best.fun).max(), best.jac[:, best.jac.any(axis=0)]


@pytest.mark.parametrize(
    ("name", "grid"),
    [*((name, SINGLE) for name in MODELS), *((name, FIVES) for name in ("apc", "m7", "plat"))],
)
def test_constraints_lose_no_rates_and_leave_no_freedom(name, grid):
    gap, jacobian = closest(MODELS[name], truth(name, **grid, constrained=False))
    assert gap < 1e-7
    assert np.linalg.matrix_rank(jacobian / np.linalg.norm(jacobian, axis=0), tol=1e-6) == jacobian.shape[1]


def test_no_trend_in_cohorts_is_a_real_restriction_on_renshaw_haberman():
    true = truth("renshaw-haberman", **SINGLE)
    true.predictor += 0.02 * (true.predictor.year - true.predictor.age - 1940)
    assert closest(mz.RenshawHaberman(), true)[0] > 1e-3


def test_cancelling_slopes_are_a_real_restriction_on_li_lee():
    true = truth("li-lee", **SINGLE)
    true.predictor += true.parameters["own_beta"][:, :, None] * np.linspace(-0.5, 0.5, 10)
    assert closest(mz.LiLee(), true)[0] > 1e-3


def test_cohorts_of_age_groups_are_bands():
    labels, places = cohort_cells(np.array([0, 1, 5, 10, 15]), np.arange(2000, 2007))
    born = labels[places]
    assert born[:, 0].tolist() == [2000, 2000, 1995, 1990, 1985]
    assert born[2].tolist() == [1995] * 5 + [2000] * 2


def test_loadings_see_the_middle_of_each_group():
    data = mz.group_ages(mz.simulate(ages=range(60, 80), years=range(2000, 2003))[["deaths", "exposure"]], 5)
    assert middle_ages(data).tolist() == [62, 67, 72, 77]
    assert middle_ages(data.assign_coords(age_width=("age", [5, 5, 5, np.inf]))).tolist() == [62, 67, 72, 77]
    assert middle_ages(data.drop_vars("age_width")).tolist() == [62, 67, 72, 77]


@pytest.mark.parametrize("name", ["m7", "li-lee", "smooth"])
def test_prior_draws_look_like_mortality_and_carry_on_in_age_groups(name):
    model, data = MODELS[name], truth(name, **FIVES).data()
    with model.build(data):
        prior = pm.sample_prior_predictive(
            100, random_seed=1, compile_kwargs={"mode": NUMPY_MODE}
        ).prior.to_dataset()
    future = model.project(prior.drop_vars("rate"), model.prepare_data(data), 9, np.random.default_rng(0))
    assert future.year.values.tolist() == list(range(2010, 2019))
    for rates in (prior.rate, future):
        lower, median, upper = rates.sel(age=70).quantile([0.05, 0.5, 0.95]).values
        assert 1e-3 < lower < median < upper < 1
        assert 0.015 < median < 0.06
