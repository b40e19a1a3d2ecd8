import itertools

import numpy as np
import pytest
from scipy import stats

from mortzoo._errors import InputError
from mortzoo.risk.loss.distribution import loss_distribution

both_measures = pytest.mark.parametrize("measure", ["expected_shortfall", "quantile"])


def random_book(deaths):
    rng = np.random.default_rng(3)
    amount = rng.uniform(0, 900, (4, 4, 2))
    rate = deaths * rng.dirichlet(np.ones(4))
    # One claim lies beyond the value at risk.
    amount[3], rate[3] = 2000 * (deaths + 3), 1e-3
    return {
        "rate": rate,
        "amount": amount,
        "weights": rng.dirichlet(np.full(4, 3), 4),
        "variances": np.array([0.4, 0.03, 1e-4]),
        "probabilities": rng.dirichlet([1, 1], (4, 4)),
        "unit": 100,
    }


def figure(law, p, measure):
    if measure == "expected_shortfall":
        return law.expected_shortfall(p)
    return np.interp(p, law.pmf.cumsum(), law.losses)


@both_measures
@pytest.mark.parametrize(("deaths", "p", "scenario"), [(2, 0.99, {}), (40, 0.3, {}), (40, 0.995, {1: 1.7})])
def test_sensitivities_match_finite_differences(deaths, p, scenario, measure):
    book = random_book(deaths)
    law = loss_distribution(**book).given(scenario)
    exact = law.sensitivities(p, measure)
    assert exact["value"] == pytest.approx(figure(law, p, measure), rel=1e-10)

    def check(name, direction, step=1e-6):
        laws = (loss_distribution(**{**book, name: book[name] + h * direction}) for h in (step, -step))
        up, down = (figure(law.given(scenario), p, measure) for law in laws)
        slope = (exact[name].values * direction).sum()
        assert slope == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-6 * law.mean())

    for direction in np.eye(4):
        check("rate", direction)
    for direction in np.eye(3):
        check("variances", direction, step=1e-5)
    for policy, cause in itertools.product(range(4), range(1, 4)):
        direction = np.zeros((4, 4))
        direction[policy, [0, cause]] = -1, 1
        check("weights", direction, step=1e-5)
    # Scaling all of a policy's weights is scaling its rate.
    np.testing.assert_allclose(
        (exact["weights"] * book["weights"]).sum("cause"), exact["rate"] * book["rate"]
    )


def test_a_variance_of_zero_has_a_one_sided_derivative():
    at = [loss_distribution(1000, 1, [0, 1], [variance]) for variance in (0, 1e-8)]
    slope = (at[1].expected_shortfall(0.995) - at[0].expected_shortfall(0.995)) / 1e-8
    assert at[0].sensitivities(0.995)["variances"].item() == pytest.approx(slope, rel=1e-4)


@both_measures
def test_the_unit_does_not_matter_when_it_divides_every_amount(measure):
    fine, coarse = (
        loss_distribution([3, 4, 0], [100, 200, 500], [0.5, 0.5], [0.2], unit) for unit in (1, 100)
    )
    for name, values in fine.sensitivities(0.99, measure).items():
        np.testing.assert_allclose(values, coarse.sensitivities(0.99, measure)[name])


def test_a_level_within_the_atom_at_zero():
    law = loss_distribution([0.001, 0.002], [3, 5])
    assert not law.sensitivities(0.9, "quantile")["rate"].any()
    np.testing.assert_allclose(law.sensitivities(0.9)["rate"], [30, 50])
    np.testing.assert_allclose(law.contributions(0.9)[0], [0.03, 0.1])


@both_measures
def test_contributions_match_enumeration(measure):
    rate, amount, weights = (
        np.array([1.0, 0.6]),
        np.array([[1, 2], [3, 5]]),
        np.array([[0.3, 0.7], [0.5, 0.5]]),
    )
    law, p = loss_distribution(rate, amount, weights, [0.25]), 0.95
    mean = rate[:, None] * weights
    a, b, c, d = counts = np.meshgrid(*[np.arange(n) for n in (12, 28, 12, 22)], indexing="ij")
    shared = mean[:, 1].sum()
    chance = stats.poisson(mean[0, 0]).pmf(a) * stats.poisson(mean[1, 0]).pmf(c)
    chance *= stats.nbinom(4, 4 / (4 + shared)).pmf(b + d) * stats.binom(b + d, mean[0, 1] / shared).pmf(b)
    parts = np.stack(counts, axis=-1) * amount.ravel()
    total, var = parts.sum(axis=-1), law.quantile(p)
    given = chance * (total == var) / chance[total == var].sum()
    if measure == "expected_shortfall":
        given = (chance * (total > var) + given * (1 - p - chance[total > var].sum())) / (1 - p)
    expected = np.tensordot(given, parts, 4).reshape(2, 2)
    np.testing.assert_allclose(law.contributions(p, measure), expected, rtol=1e-9)


@both_measures
@pytest.mark.parametrize("deaths", [2, 1500])
def test_contributions_add_up_by_group(deaths, measure):
    book = random_book(deaths)
    book["amount"][3] = 9000
    law = loss_distribution(**book).given({2: 1.3})
    table = law.contributions(0.995, measure)
    assert table.to_numpy().sum() == pytest.approx(getattr(law, measure)(0.995), rel=1e-9)
    grouped = law.contributions(0.995, measure, groups=["term", None, "term", "group life"])
    np.testing.assert_allclose(grouped.loc["term"], table.loc[0] + table.loc[2])
    np.testing.assert_allclose(grouped.sum(), table.sum())


def test_bad_requests_are_refused():
    law = loss_distribution([1, 2], [1, 2])
    with pytest.raises(InputError, match="Valid: expected_shortfall, quantile"):
        law.sensitivities(0.99, "var")
    with pytest.raises(InputError, match="single probability"):
        law.contributions([0.9, 0.99])
    with pytest.raises(InputError, match="each of the 2 policies"):
        law.contributions(0.99, groups=["a"])
