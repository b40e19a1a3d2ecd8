"""Short trajectories keep their target, in a funnel and at a wall too."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import mortzoo as mz
from mortzoo.inference.geometry import scale_effects
from mortzoo.inference.samplers.convergence import Leg
from mortzoo.inference.samplers.nuts_chain import Budget, Stalled
from mortzoo.inference.samplers.short_chain import short_chain
from mortzoo.inference.samplers.trajectory import Place, follow, follow_closely
from tests.inference.test_gears import QUIET, geometry
from tests.support import assert_same_posterior


class Target:
    def __init__(self, size, density):
        self.size, self.spreads, self._density = size, np.zeros(size, bool), density

    def __call__(self, z):
        return self._density(z)

    def place(self, z):
        return Place(z, *self(z))

    def chain(self, draws, stride=1, budget=None):
        leg, start = Leg(np.random.SeedSequence(0), 150, draws, stride), np.full(self.size, 0.1)
        return short_chain(self, {"target_accept": 0.85}, (start, budget), leg, lambda done: None)[0]


def funnel(z):
    """A standard normal, and a normal whose log sd is the first."""
    precision = np.exp(-2 * z[0])
    square = z[1] ** 2 * precision
    return -(z[0] ** 2 + square) / 2 - z[0], np.array([square - z[0] - 1, -z[1] * precision])


NORMAL, FUNNEL = Target(3, lambda z: (-z @ z / 2, -z)), Target(2, funnel)


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) < 4 * array_stats.mcse(draws[None].astype(float), 0, 1)


def test_one_step_of_a_quarter_turn_swaps_a_standard_normal_with_its_momentum():
    z, momentum = np.random.default_rng(0).standard_normal((2, 3))
    path = follow(NORMAL.place, NORMAL.place(z), momentum, 1, 1)
    np.testing.assert_allclose([path.end.z, path.momentum], [momentum, -z])
    assert path.energy_error == pytest.approx(0, abs=1e-12)


def test_a_path_that_may_be_accepted_is_the_one_that_the_way_back_takes():
    rng, refined, refused = np.random.default_rng(0), 0, 0
    with np.errstate(all="ignore"):
        for height, across, *momentum in rng.standard_normal((300, 4)):
            start = FUNNEL.place(np.array([height, across * np.exp(height)]))
            paths, reversible = follow_closely(FUNNEL.place, start, np.array(momentum), 1.3, 3)
            back, also = follow_closely(FUNNEL.place, paths[-1].end, -paths[-1].momentum, 1.3, 3)
            assert reversible == (len(back) == len(paths))
            if reversible:
                assert also
                np.testing.assert_allclose(back[-1].end.z, start.z, atol=1e-6)
            refined, refused = refined + (reversible and len(paths) > 1), refused + (not reversible)
    assert min(refined, refused) > 5


def test_the_neck_of_a_funnel_gets_its_share_of_the_draws():
    trace = FUNNEL.chain(4000)
    height = trace.z.values[:, 0]
    assert not trace.diverging.any()
    for edge in (-2, -1, 0, 1):
        assert_mean(height < edge, stats.norm.cdf(edge))


def test_a_wall_is_reported_and_does_not_shorten_the_steps():
    trace = Target(1, lambda z: (-z @ z / 2 if z[0] > -1 else -np.inf, -z)).chain(3000)
    assert trace.diverging.any()
    assert trace.n_steps.mean() < 5
    assert_mean(trace.z.values[:, 0], stats.truncnorm.mean(-1, np.inf))


def test_warm_up_learns_the_centre_and_widths():
    mean, sd = np.array([2, -1, 0]), np.array([0.6, 1.8, 1])
    trace = Target(3, lambda z: (-(((z - mean) / sd) ** 2).sum() / 2, (mean - z) / sd**2)).chain(1000)
    assert abs(trace.energy_error).max() < 1e-9
    for own in ((trace.z.values - mean) / sd).T:
        assert_mean(own, 0)
        assert_mean(own**2, 1)


def test_a_stride_thins_the_same_chain():
    np.testing.assert_array_equal(FUNNEL.chain(20, stride=3).z, FUNNEL.chain(60).z[2::3])


def test_a_chain_stalls_beyond_its_budget():
    with pytest.raises(Stalled):
        FUNNEL.chain(100, budget=Budget(200, 200))


def test_measuring_only_what_a_scale_touches_loses_nothing(monkeypatch):
    split, skipped = scale_effects._split_by_touch, []

    def watched(*given):
        touched, aloof = split(*given)
        skipped.append(len(aloof))
        return touched, aloof

    found = []
    for own in (watched, lambda density, x, basis, axes: (basis, basis[:0])):
        monkeypatch.setattr(scale_effects, "_split_by_touch", own)
        whitened = geometry(mz.LeeCarter(likelihood="poisson")).whitened()
        # The field's axes may be turned, but not the path of its centre as a scale moves.
        along = np.outer([-2, -1, 1, 2], np.eye(whitened.size)[-1])
        found.append([[*whitened.unwhiten(z), whitened(z)[0] - whitened(0 * z)[0]] for z in along])
    assert skipped[0] > 0
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.reproduce
@pytest.mark.parametrize("other", ["whitened", "integrated"])
def test_a_tiny_country_has_the_posterior_that_other_gears_find(shared_data, other):
    europe = mz.read(shared_data / "tidy" / "europe14_1970_2018.csv.gz")
    europe = europe.sel(age=slice(70, 84), year=slice(1988, None))
    given = {"data": europe.sel(population="LU"), "reference": europe, **QUIET}
    first, second = (mz.fit(mz.CommonTrend(), **given, gear=gear) for gear in (None, other))
    assert (first.settings["gear"], first.diagnostics.converged) == ("short_paths", True)
    names = ["drift", "sigma", "own_drift", "own_rho", "own_sigma", "correlation"]
    assert_same_posterior(first.posterior, second.posterior, names)
