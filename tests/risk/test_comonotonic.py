import numpy as np
import pytest
import xarray as xr
from scipy import stats

from mortzoo import InputError
from mortzoo.risk.annuities.comonotonic import comonotonic_law
from mortzoo.risk.annuities.indexed import Indexing
from mortzoo.risk.annuities.valuation import Discount, Payments
from mortzoo.risk.annuities.values import annuity_value

AGES = np.arange(65, 95)
STEPS = AGES - 64
BETA = np.linspace(0.03, 0.012, len(AGES))
MEAN = -10.5 + 0.1 * AGES - 0.5 * BETA * STEPS
WALK = np.outer(BETA, BETA) * np.minimum.outer(STEPS, STEPS)
LEVELS = np.array([0.01, 0.25, 0.5, 0.9, 0.99])


def law(covariance, bound, term=None, deferred=0, **terms):
    terms |= {"payments": Payments(term, deferred, "arrears"), "discount": Discount(0.03)}
    return comonotonic_law(AGES, MEAN, covariance, age=65, bound=bound, closure="kannisto", **terms)


def values(log_rates):
    rate = xr.DataArray(np.exp(log_rates), {"age": AGES}, ("draw", "age"))
    return annuity_value(rate, kind="period", interest=0.03).values


@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_exact_when_one_variable_drives_every_rate(bound):
    found = law(np.outer(5 * BETA, 5 * BETA), bound)
    np.testing.assert_allclose(
        found.quantile(LEVELS), values(MEAN + np.outer(stats.norm.isf(LEVELS), 5 * BETA))
    )
    grid = values(MEAN + np.outer(stats.norm.isf((np.arange(20_000) + 0.5) / 20_000), 5 * BETA))
    assert (found.mean(), found.var()) == pytest.approx((grid.mean(), grid.var()), rel=1e-4)
    assert found.expected_shortfall([0.1, 0.9]) == pytest.approx(
        [grid[2000:].mean(), grid[-2000:].mean()], 1e-5
    )


def test_lower_is_close_to_simulation_and_upper_is_wider():
    simulated = values(np.random.default_rng(1).multivariate_normal(MEAN, WALK, 50_000))
    lower, upper = law(WALK, "lower"), law(WALK, "upper")
    np.testing.assert_allclose(lower.quantile(LEVELS), np.quantile(simulated, LEVELS), rtol=0.005)
    assert lower.mean() == pytest.approx(simulated.mean(), abs=4 * simulated.std() / 50_000**0.5)
    assert upper.expected_shortfall(0.99) > lower.expected_shortfall(0.99) > np.sort(simulated)[-500:].mean()


def test_lower_adds_up_the_quantiles_of_survival():
    # Its error comes from moving all durations together; each one alone is nearly exact.
    alive = np.exp(-np.exp(np.random.default_rng(1).multivariate_normal(MEAN, WALK, 50_000)).cumsum(axis=1))
    expected = np.quantile(alive, LEVELS, axis=0) @ 1.03**-STEPS
    np.testing.assert_allclose(law(WALK, "lower", term=30).quantile(LEVELS), expected, rtol=0.001)


def test_lower_bound_is_a_conditional_expectation():
    # One payment at year 10 is exp(-S); regress the simulated log rates on S's linear part.
    draws = np.random.default_rng(2).multivariate_normal(MEAN[:10], 25 * WALK[:10, :10], 200_000)
    linear = draws @ np.exp(MEAN[:10])
    near = np.abs(stats.zscore(linear) - 1) < 0.01
    expected = np.exp(-np.exp(draws[near]).sum(axis=1).mean()) / 1.03**10
    assert law(25 * WALK, "lower", 1, 9).quantile(stats.norm.sf(1)) == pytest.approx(expected, rel=3e-4)


def indexed(log_rates, floor, cap):
    """The slides' sum over 30 payments, with the mean log rates as the reference."""
    hazard, promised = np.exp(log_rates).cumsum(axis=1), np.exp(-np.exp(MEAN).cumsum())
    return (np.clip(promised * np.exp(hazard), floor, cap) * np.exp(-hazard)) @ 1.03**-STEPS


@pytest.mark.parametrize("bound", ["lower", "upper"])
@pytest.mark.parametrize("limits", [(0.9, 1.1), (0.97, np.inf), (0, 1.05)])
def test_an_indexed_annuity_is_exact_when_one_variable_drives_every_rate(bound, limits):
    found = law(np.outer(5 * BETA, 5 * BETA), bound, term=30, indexing=Indexing(*limits))

    def at(levels):
        return indexed(MEAN + np.outer(stats.norm.isf(levels), 5 * BETA), *limits)

    np.testing.assert_allclose(found.quantile(LEVELS), at(LEVELS))
    grid = at((np.arange(50_000) + 0.5) / 50_000)
    assert found.mean() == pytest.approx(grid.mean(), rel=1e-6)
    assert found.var() == pytest.approx(grid.var(), rel=1e-3)
    assert found.expected_shortfall(0.9) == pytest.approx(grid[-5000:].mean(), rel=1e-5)


def test_the_limits_of_an_index_run_from_no_risk_to_all_of_it():
    plain, certain = law(WALK, "lower").quantile(LEVELS), values(MEAN[None])[0]
    np.testing.assert_allclose(law(WALK, "lower", indexing=Indexing(1, 1)).quantile(LEVELS), plain)
    np.testing.assert_allclose(law(WALK, "upper", indexing=Indexing(0, np.inf)).quantile(LEVELS), certain)


def test_without_noise_the_value_is_certain():
    assert law(0 * WALK, "lower").quantile(0.995) == pytest.approx(values(MEAN[None])[0])


def test_refused_when_the_value_is_not_monotone():
    beta = np.where(AGES < 80, 0.5, -0.5)
    with pytest.raises(InputError, match="beta is negative"):
        law(np.outer(beta, beta), "lower")
