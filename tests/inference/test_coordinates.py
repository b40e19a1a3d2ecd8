from functools import partial

import numpy as np
import pytest

import mortzoo as mz
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.autoregressions import split_autoregressions
from mortzoo.inference.geometry.correlated_indices import regress_indices
from mortzoo.inference.geometry.loadings import weigh_loadings
from mortzoo.models.core.evaluation import numpy_function
from tests.support import numerical_gradient

#: The last ages have next to no deaths, and the first have thousands.
UNEVEN = mz.simulate(population=3e6, ages=range(85, 91), years=range(2000, 2007), dispersion=0)
UNEVEN = UNEVEN[["deaths", "exposure"]] * UNEVEN.age.copy(data=[1, 1, 0.1, 0.01, 1e-4, 1e-5])


@pytest.mark.parametrize(
    "model",
    [
        mz.LeeCarter(),
        mz.LeeCarter(constraint="sum", dynamics="shocks"),
        mz.LeeCarter(smooth=True, priors={"sigma": "Uniform(0, 1)"}),
        mz.LeeCarter(priors={"beta": "Normal(1, 0.5)", "drift": "Normal(0, HalfNormal(1))"}),
        mz.CBD(),
        mz.M7(dynamics="student_t"),
    ],
    ids=repr,
)
def test_the_new_coordinates_keep_the_posterior(model):
    """Their density is the plain one at the same parameters, times a Jacobian taken by differences."""
    graph, plain_graph = model.build(UNEVEN), model.build(UNEVEN)
    new, plain = (
        Density(
            graph, None, [*weigh_loadings(graph), split_autoregressions, partial(regress_indices, faint=[1])]
        ),
        Density(plain_graph),
    )
    natural = numpy_function([new._x], [*map(new.express, graph.free_RVs)])
    inputs = [rv.type() for rv in plain_graph.free_RVs]
    transforms = [plain_graph.rvs_to_transforms[rv] for rv in plain_graph.free_RVs]
    free = [
        transform.forward(value, *rv.owner.inputs) if transform else value
        for rv, value, transform in zip(plain_graph.free_RVs, inputs, transforms, strict=True)
    ]
    unconstrained = numpy_function(inputs, free)

    def to_plain(x):
        return np.concatenate([np.ravel(part) for part in unconstrained(*natural(x))])

    x = new.start + np.random.default_rng(0).normal(0, 0.15, new.start.size)
    log_jacobian = np.linalg.slogdet(numerical_gradient(to_plain, x, 1e-6))[1]
    assert abs(log_jacobian) > 0.01
    assert new(x)[0] - plain(to_plain(x))[0] == pytest.approx(log_jacobian, abs=1e-5)


def test_the_stretched_chart_keeps_to_a_positive_sum():
    graph = mz.LeeCarter().build(UNEVEN)
    density = Density(graph, None, weigh_loadings(graph))
    points = np.tile(density.start, (200, 1))
    points[:, density.places["beta"]] = np.random.default_rng(0).normal(0, 2, (200, 5))
    positive = density.posterior(points[None]).beta.sum("age").values[0] > 0
    assert 20 < positive.sum() < 180
    assert [np.isfinite(density(point)[0]) for point in points] == positive.tolist()


def test_an_index_that_only_follows_another_converges():
    data = mz.simulate(population=1e6, ages=range(65, 90), years=range(1990, 2020))
    assert mz.fit(mz.CBD(), data, seed=1, progress=False).diagnostics.converged


def test_ages_without_deaths_do_not_slow_a_precise_fit():
    data = mz.simulate(population=3e8, ages=range(70, 80), years=range(1950, 2010), dispersion=0)
    thinned = data.rate * (exposure := data.exposure.where(data.age < 77, 0.3))
    data = data.assign(exposure=exposure, deaths=thinned.copy(data=np.random.default_rng(0).poisson(thinned)))
    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), data, seed=1, progress=False)
    assert fit.diagnostics.converged
    assert fit.idata.sample_stats["n_steps"].mean() < 16


@pytest.mark.parametrize(
    ("model", "population", "ages"),
    [(mz.LeeCarter(likelihood="poisson"), 2e4, range(100)), (mz.APC(), 1e5, range(60, 90))],
    ids=["a vanishing sigma", "cohorts that the data hardly see"],
)
def test_a_small_population_needs_few_steps(model, population, ages):
    data = mz.simulate(population=population, ages=ages, years=range(2005, 2020))
    fit = mz.fit(model, data, seed=1, progress=False)
    assert fit.diagnostics.converged
    assert fit.idata.sample_stats["n_steps"].mean() < 16
