from dataclasses import astuple, dataclass

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.distributions.log_normal_chain import LogNormalChain
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.scale_effects import Transport
from mortzoo.inference.geometry.whitening import Whitened, whiten
from mortzoo.kernels.transport import TransportForward
from mortzoo.models.core import axis
from mortzoo.models.core.evaluation import numpy_function
from tests.support import numerical_gradient


@dataclass(frozen=True, kw_only=True)
class Patchwork(mz.Model):
    """One term of every kind that fusion tells apart."""

    dense: bool = False

    def log_rate(self):
        ages, years = axis("age"), axis("year")
        level, period = pm.Normal("level", -3, dims="age"), pm.Normal("period", dims="year")
        cohort = pm.Normal("cohort", shape=ages.size + years.size)[
            years - years[0] + (ages[-1] - ages)[:, None]
        ]
        predictor = level[:, None] + period + 0.3 * level[:, None] * period + cohort + 0.1
        return predictor - abs(level[:, None] * period) if self.dense else predictor


MODELS = [
    *(mz.LeeCarter(likelihood=name) for name in ("poisson", "negbin", "negbin_by_age")),
    mz.LeeCarter(constraint="sum", priors={"beta": "Normal(0.1, 0.2)", "sigma": "Uniform(0, 10)"}),
    Patchwork(),
    Patchwork(likelihood="poisson", dense=True),
]


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_fused_density_equals_the_plain_graphs_with_and_without_a_compiler(small, model):
    data = small.assign(deaths=0.9 * small.deaths.where((small.age != 82) | (small.year != 2003)))
    graph = model.build(data)
    density = Density(graph)
    x = density.start + np.random.default_rng(0).normal(0, 0.2, density.start.size)
    plain = numpy_function(graph.value_vars, [graph.logp(), graph.dlogp()])
    parts = [x[density.places[rv.name]].reshape([-1] * rv.ndim) for rv in graph.free_RVs]
    logp, gradient = plain(*parts)
    with pytensor.config.change_flags(cxx=""):
        reference = Density(graph)
    for fused in (density, reference):
        assert fused(x)[0] == pytest.approx(logp, rel=1e-11)
        np.testing.assert_allclose(fused(x)[1], gradient, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("scales", [0, 1, 3])
def test_any_transport_has_its_stated_jacobian_and_gradient(scales):
    rng, size = np.random.default_rng(scales), 10
    with pm.Model() as graph:
        pm.StudentT("x", nu=4, shape=size)
    by_scale = (scales, size - scales)
    transport = Transport(
        centre=rng.normal(size=size),
        basis=rng.normal(size=(size, size)).astype("float32"),
        scale_basis=rng.normal(0, 0.4, (scales, scales)),
        skew=np.array([0.6, -0.3, 0])[:scales],
        exponent=np.array([-2, 1, -0.7])[:scales],
        share=rng.random(by_scale) / 2,
        excess=rng.normal(0, 0.1, by_scale),
        knot=rng.random(2),
        pull=rng.normal(size=(scales, 2, size - scales)),
        group=np.array([0, 1, 0])[:scales],
    )
    z = rng.normal(size=size)
    whitened = Whitened(Density(graph), transport)
    with pytensor.config.change_flags(cxx=""):
        reference = Whitened(Density(graph), transport)
    linear = np.linalg.slogdet(transport.basis.astype(float))[1] + np.linalg.slogdet(transport.scale_basis)[1]
    log_jacobian = np.linalg.slogdet(numerical_gradient(whitened.unwhiten, z))[1] - linear
    expected = stats.t.logpdf(TransportForward().reference(z, *astuple(transport))[0], 4).sum() + log_jacobian
    for version in (whitened, reference):
        assert version(z)[0] == pytest.approx(expected, abs=1e-5)
        slope = numerical_gradient(lambda point, version=version: version(point)[0], z)
        np.testing.assert_allclose(version(z)[1], slope, rtol=1e-6, atol=1e-6)


def test_whitening_undoes_a_funnel_whatever_the_weight_of_the_data():
    noise = np.geomspace(0.01, 100, 12)
    observed = np.random.default_rng(1).normal(0, np.hypot(1, noise))
    with pm.Model() as graph:
        effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=12)
        pm.Normal("y", effect, noise, observed=observed)
    whitened = whiten(Density(graph))
    for scale in (-3, 0, 2):
        z = np.append(np.random.default_rng(2).normal(size=12), scale)
        np.testing.assert_allclose(whitened(z)[1][:-1], -z[:-1], atol=0.02)


@pytest.mark.parametrize("widths", [(1, 1), (1, 1.5**-0.5), (1.5**-0.5, 1)])
def test_two_funnels_are_kept_apart_however_alike_their_scales(widths):
    with pm.Model() as graph:
        effects = [
            pm.Normal(f"effect{i}", 0, pm.LogNormal(f"scale{i}", 0, width), shape=30)
            for i, width in enumerate(widths)
        ]
        pm.Normal("y", effects[0] + effects[1], np.geomspace(300, 3000, 30), observed=np.zeros(30))
    spread = np.linalg.norm(whiten(Density(graph)).transport.scale_basis, axis=1)
    np.testing.assert_allclose(spread, widths, rtol=0.05)


def test_a_vanishing_sd_undoes_the_pull_of_its_correlation():
    with pm.Model() as graph:
        path = LogNormalChain("path", pm.HalfNormal("sd"), pm.Beta("rho", 4, 2), np.arange(15))
        pm.Normal("y", pm.math.log(path), 0.1, observed=0.15 * np.sin(np.arange(15) / 2))
    whitened = whiten(Density(graph))
    z = np.append(np.zeros(15), np.linalg.solve(whitened.transport.scale_basis, [-5, 1]))
    assert np.linalg.norm(whitened(z)[1][:15]) < 1


def test_two_scales_of_one_effect_add_their_precisions():
    with pm.Model() as graph:
        first, second = (pm.LogNormal(name, 0, 0.5) for name in ("first", "second"))
        pm.Normal("effect", 0, (first**-2 + second**-2) ** -0.5, shape=8)
    whitened = whiten(Density(graph))
    for scales in ([-3, -3], [3, 3], [-3, 3]):
        z = np.append(np.random.default_rng(2).normal(size=8), scales)
        np.testing.assert_allclose(whitened(z)[1][:8], -z[:8], atol=0.02)


def test_a_skewed_scale_gets_the_tails_of_a_normal():
    with pm.Model() as graph:
        pm.Normal("effect", 0, pm.Gamma("scale", 2, 1), shape=3)
    whitened = whiten(Density(graph))
    scale = np.exp(whitened.unwhiten(np.array([[0, 0, 0, -3], [0, 0, 0, 3]]))[:, 0])
    # In the log, a Gamma(2, 1) has the density s² exp(−s). With no bend, these would be −2.5 and −10.4.
    np.testing.assert_allclose(2 * np.log(scale / 2) - (scale - 2), -4.5, atol=0.7)
