import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mortzoo as mz
from mortzoo.risk.loss.signed import SignedBook


def book(amount, intensity, variances, sure=0.0):
    rows = len(amount)
    arrays = np.array(amount, float), np.ones(rows), np.arange(rows), np.array(intensity, float)
    return SignedBook(*arrays, np.array(variances, float), sure)


@pytest.mark.parametrize(("up", "down"), [(0.01, 0.02), (3, 5), (2000, 1500)])
def test_a_difference_of_poisson_counts_is_skellam(up, down):
    law = book([10, -10], [[up], [down]], [0], sure=7).law(10)
    assert_allclose(law.pmf, stats.skellam.pmf(np.rint((law.losses - 7) / 10), up, down), atol=1e-14)
    assert law.omitted_mass <= 2e-16


def test_gains_alone_mirror_the_loss_distribution():
    law = book([-1, -2.5], [[1, 2], [3, 1]], [0, 0.2]).law(0.5)
    mirror = mz.loss_distribution([3, 4], [1, 2.5], [[1 / 3, 2 / 3], [0.75, 0.25]], [0.2], unit=0.5)
    assert_allclose(law.pmf[::-1], mirror.pmf, rtol=1e-10)
    assert_allclose(-law.losses[::-1], mirror.losses)


def test_a_shared_factor_and_its_contributions_match_enumeration():
    # Row 0 pays 3 on a factor's deaths. Row 1 saves 2 on that factor's deaths and on idiosyncratic ones.
    signed = book([3, -2], [[0, 1.5], [0.7, 1.0]], [0, 0.3])
    a, b, c = np.array(list(itertools.product(range(70), range(60), range(25)))).T
    chance = stats.nbinom.pmf(a + b, 1 / 0.3, 1 / (1 + 0.3 * 2.5)) * stats.binom.pmf(a, a + b, 0.6)
    chance *= stats.poisson.pmf(c, 0.7)
    loss, law = 3 * a - 2 * b - 2 * c, signed.law(1)
    exact = np.bincount(loss + 1000, chance, minlength=2000)
    assert_allclose(law.pmf, exact[law.losses.astype(int) + 1000], atol=1e-14)

    for level in (0.05, 0.99):
        point = law.quantile(level)
        at, above = chance * (loss == point), chance * (loss > point)
        tail = above + at * (1 - level - above.sum()) / at.sum()
        for measure, weight in (("quantile", at), ("expected_shortfall", tail)):
            expected = np.array([[0, 3 * a @ weight], [-2 * c @ weight, -2 * b @ weight]]) / weight.sum()
            assert_allclose(signed.contributions(law, level, measure), expected, atol=1e-9)


@given(st.integers(0, 10**6))
def test_random_books_have_their_closed_form_moments(seed):
    rng = np.random.default_rng(seed)
    amount, intensity = rng.integers(-40, 40, 12), 10 ** rng.uniform(-4, 1) * rng.random((12, 3))
    variances = [0, *rng.uniform(0, 0.3, 2)]
    law, means = book(amount, intensity, variances).law(1), amount @ intensity
    assert law.pmf.sum() == pytest.approx(1, abs=1e-12)
    assert law.mean() == pytest.approx(means.sum(), abs=1e-9 * law.std())
    assert law.var() == pytest.approx((amount**2 @ intensity).sum() + means**2 @ variances, rel=1e-8)


@pytest.mark.parametrize("deaths", [0.01, 50, 20_000])
def test_the_automatic_unit_adds_little_variance(deaths):
    amount = np.random.default_rng(0).lognormal(11, 1, 500)
    signed = book(amount, np.full((500, 1), deaths / 500), [0])
    law = signed.law(signed.lattice(None))
    assert law.mean() == pytest.approx(deaths * amount.mean())
    assert 1 <= law.var() / (deaths * (amount**2).mean()) < 1.01


def test_round_amounts_are_not_rounded():
    signed = book([30_000, -45_000], [[2], [1]], [0])
    assert signed.lattice(None) == signed.lattice(1) == 15_000
