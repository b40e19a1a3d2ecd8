"""Dependent factors, risk groups, two amounts and Bernoulli deaths, against convolution and quadrature."""

from functools import reduce
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, special, stats

import mortzoo as mz
from mortzoo import loss_distribution

RATE = np.array([0.2, 0.1, 0.15])
#: On (life, cause), so that a factor shared by two causes carries two amounts.
AMOUNT = np.array([[1, 2, 3], [2, 1, 1], [3, 3, 1]])
WEIGHTS = np.array([[0.2, 0.5, 0.3], [0.4, 0.1, 0.5], [0.5, 0.25, 0.25]])
VARIANCES = [0.1, 0.04]
MATRIX = [[0.7, 0.3], [0.2, 0.8]]
#: The rows sum to one only on average, so the two causes move against each other.
SCENARIOS = {
    "dependence": [[[1.6, 0], [0, 0.1]], [[0.5, 0.3], [0.3, 1.0]]],
    "scenario_probabilities": [0.25, 0.75],
}
GROUPS = {(0, 1): 0.02, (0, 1, 2): [0.01, 0.005, 0.02]}
SIZE = 40


def over_factors(law, variances, nodes=14):
    """The mean of law(1, R₁, R₂, ...) by Gauss-Laguerre quadrature."""
    rules = [zip(*special.roots_genlaguerre(nodes, 1 / v - 1), strict=True) for v in variances]
    terms = [np.transpose(point) for point in product(*rules)]
    total = sum(mass.prod() * law(np.append(1, at * variances)) for at, mass in terms)
    return total / sum(mass.prod() for _, mass in terms)


def poisson_sum(intensity, amount):
    """The law of Σ amount × Poisson(intensity), one convolution for each size of claim."""
    pmf = np.eye(SIZE)[0]
    for size, mean in list(enumerate(np.bincount(np.ravel(amount), np.ravel(intensity))))[1:]:
        own, count = np.zeros(SIZE), np.arange(-(-SIZE // size))
        own[::size] = np.exp(-mean) * mean**count / special.factorial(count)
        pmf = np.convolve(pmf, own)[:SIZE]
    return pmf


def bernoulli_sum(chance, amount):
    """Each row's one death, from the columns that exclude one another."""
    chance = chance / np.maximum(chance.sum(axis=1, keepdims=True), 1)
    lives = [np.bincount([0, *y], [1 - p.sum(), *p]) for p, y in zip(chance, amount, strict=True)]
    return padded(reduce(np.convolve, lives))


def padded(pmf):
    return np.pad(pmf, (0, SIZE))[:SIZE]


def under(matrix, law, variances=VARIANCES):
    return over_factors(lambda r: law(np.append(1, np.dot(matrix, r[1:]))), variances)


def with_groups(level):
    alone = RATE[:, None] * WEIGHTS - [[0.03, 0.005, 0.02], [0.03, 0.005, 0.02], [0.01, 0.005, 0.02]]
    intensity = np.vstack([alone, [0.02, 0, 0], [0.01, 0.005, 0.02]])
    return poisson_sum(intensity * level, np.vstack([AMOUNT, AMOUNT[:2].sum(axis=0), AMOUNT.sum(axis=0)]))


@pytest.mark.parametrize("method", ["panjer", "fft"])
def test_dependent_factors_match_quadrature(method):
    law = loss_distribution(RATE, AMOUNT, WEIGHTS, VARIANCES, dependence=MATRIX, method=method)
    direct = under(MATRIX, lambda level: poisson_sum(RATE[:, None] * WEIGHTS * level, AMOUNT))
    assert_allclose(padded(law.pmf), direct, atol=1e-13)


def test_scenarios_with_risk_groups_match_quadrature():
    law = loss_distribution(RATE, AMOUNT, WEIGHTS, VARIANCES, risk_groups=GROUPS, **SCENARIOS)
    first, second = (under(matrix, with_groups) for matrix in SCENARIOS["dependence"])
    assert_allclose(padded(law.pmf), 0.25 * first + 0.75 * second, atol=1e-13)
    assert law.mean() == pytest.approx((RATE[:, None] * WEIGHTS * AMOUNT).sum())
    assert law.standard_error(0.99) == 0
    first, second = (
        with_groups(np.append(1, np.dot(matrix, [0.5, 2]))) for matrix in SCENARIOS["dependence"]
    )
    assert_allclose(
        padded(law.given({"R1": 0.5}).given({"R2": 2}).pmf), 0.25 * first + 0.75 * second, atol=1e-14
    )


def test_scenarios_can_set_two_causes_against_each_other():
    joint = loss_distribution(
        20, [[0, 1, 0]], [0, 0.5, 0.5], VARIANCES, second_amount=[[0, 0, 1]], **SCENARIOS
    )
    within = 0.75 * (0.5 * 0.3 * 0.1 + 0.3 * 1.0 * 0.04)
    between = 0.25 * 1.6 * 0.1 + 0.75 * 0.8 * 1.3 - 1
    assert joint.cov() == pytest.approx(100 * (within + between))
    assert joint.corr() < 0


def test_dependence_is_matched_by_name():
    weights = pd.DataFrame(WEIGHTS, columns=["other", "cancer", "heart"])
    matrix = pd.DataFrame(MATRIX, ["cancer", "heart"], ["smoking", "diet"]).iloc[::-1, ::-1]
    named = loss_distribution(
        RATE, AMOUNT, weights, pd.Series(VARIANCES, ["smoking", "diet"]), dependence=matrix
    )
    plain = loss_distribution(RATE, AMOUNT, WEIGHTS, VARIANCES, dependence=MATRIX)
    assert_allclose(named.given({"diet": 2}).pmf, plain.given({"R2": 2}).pmf)
    with pytest.raises(mz.InputError, match="Unknown factor 'cancer'"):
        named.given({"cancer": 2})


def test_a_groups_random_amounts_are_independent():
    law = loss_distribution(
        [0.3, 0.2], [[1, 2], [0, 4]], probabilities=[0.25, 0.75], risk_groups={(0, 1): 0.1}
    )
    alone, together = np.outer([0.2, 0.1], [0.25, 0.75]), 0.1 * np.outer([0.25, 0.75], [0.25, 0.75])
    direct = poisson_sum([alone, together], [[[1, 2], [0, 4]], [[1, 5], [2, 6]]])
    assert_allclose(padded(law.pmf), direct, atol=1e-15)


@pytest.mark.parametrize("measure", ["expected_shortfall", "quantile"])
def test_sensitivities_under_scenarios_and_groups_match_differences(measure):
    def law(rate=0, variance=0, group=0):
        groups = {(0, 1): [0.2, 0, 0.1 + group]}
        given = 10 * RATE + [0, rate, 0], AMOUNT * 1.3, WEIGHTS, np.add(VARIANCES, [variance, 0])
        return loss_distribution(*given, risk_groups=groups, **SCENARIOS).sensitivities(0.99, measure)

    slopes = law()
    found = {
        "rate": slopes.rate[1],
        "variance": slopes.variances.sel(factor="R1"),
        "group": slopes.risk_groups[0, 2],
    }
    for name, slope in found.items():
        assert float(law(**{name: 1e-5}).value - law(**{name: -1e-5}).value) / 2e-5 == pytest.approx(
            float(slope), rel=1e-5
        )


def test_a_lifes_contribution_is_its_expected_loss_at_the_quantile():
    options = {"risk_groups": GROUPS, **SCENARIOS}
    law = loss_distribution(RATE, AMOUNT, WEIGHTS, VARIANCES, **options)
    own = np.zeros((3, 3))
    own[1, 2] = AMOUNT[1, 2]
    given = loss_distribution(RATE, AMOUNT, WEIGHTS, VARIANCES, second_amount=own, **options).pmf
    given = given[int(law.quantile(0.99))]
    expected = given @ np.arange(len(given)) / given.sum()
    assert law.contributions(0.99, "quantile").loc[1, 2] == pytest.approx(expected)
    for each in (law, law.given({"R2": 3})):
        assert each.contributions(0.99).values.sum() == pytest.approx(each.expected_shortfall(0.99))


@pytest.mark.parametrize("deaths", ["poisson", "bernoulli"])
def test_the_joint_law_matches_convolution_in_two_dimensions(deaths):
    # On units of 1 and 10, the first life's pair (1.5, 22) is shared between four points.
    claims = np.zeros((2, 4, 4))
    claims[0, 1:3, 2:4], claims[1, 3, 0] = np.outer([0.5, 0.5], [0.8, 0.2]), 1
    nothing = np.outer(np.eye(4)[0], np.eye(4)[0])

    def direct(factors):
        chance, pmf = np.array([0.1, 0.05]) * (0.4 + 0.6 * factors[1]), np.zeros((25, 25))
        if deaths == "bernoulli":
            pmf[:7, :7] = signal.convolve2d(
                *(nothing * (1 - p) + p * y for p, y in zip(chance, claims, strict=True))
            )
            return pmf
        one, power = np.tensordot(chance, claims, 1), pmf.copy()
        power[0, 0] = np.exp(-chance.sum())
        for count in range(1, 16):
            pmf, power = pmf + power, signal.convolve2d(power, one)[:25, :25] / count
        return pmf

    options = {"second_amount": [22, 0], "second_unit": 10, "deaths": deaths}
    joint = loss_distribution([0.1, 0.05], [1.5, 3], [0.4, 0.6], [0.1], **options)
    pmf = over_factors(direct, [0.1])
    assert_allclose(np.pad(joint.pmf, (0, 25))[:25, :25], pmf, atol=1e-13)
    assert_allclose(np.pad(joint.given({1: 2}).pmf, (0, 25))[:25, :25], direct([1, 2]), atol=1e-13)
    assert joint.cdf(2.5, 20) == pytest.approx(pmf[:3, :3].sum())
    first, second = np.indices(pmf.shape) * np.array([1, 10])[:, None, None]
    laws = joint.first, joint.second, joint.total, joint.difference
    for law, values in zip(laws, (first, second, first + second, first - second), strict=True):
        mean = (pmf * values).sum()
        assert [law.mean(), law.var()] == pytest.approx([mean, (pmf * (values - mean) ** 2).sum()], rel=1e-6)
    figure = mz.plot_loss(joint, 0.99)
    assert figure.axes[0].collections[0].get_array()[0, 0] == pytest.approx(pmf[0, 0])
    plt.close(figure)


def test_bernoulli_deaths_without_factors_are_a_convolution():
    rate = np.array([0.5, 1, 0.9, 0.5, 0])
    law = loss_distribution(rate, [2, 5, 3.25, 2, 7], deaths="bernoulli")
    direct = bernoulli_sum(rate[:, None] * [0.75, 0.25], [[2, 2], [5, 5], [3, 4], [2, 2], [7, 7]])
    assert_allclose(padded(law.pmf), direct, atol=1e-15)
    assert (law.method, law.omitted_mass) == ("convolution", 0)


@pytest.mark.filterwarnings("ignore:The factors can raise")
@pytest.mark.parametrize("variance", [1e-4, 0.3, 3])
def test_bernoulli_deaths_with_one_factor_match_quadrature(variance):
    law = loss_distribution(3 * RATE, AMOUNT, WEIGHTS, [variance], dependence=[[1], [1]], deaths="bernoulli")

    def direct(level):
        factor = special.gammaincinv(1 / variance, level) * variance
        return bernoulli_sum(3 * RATE[:, None] * WEIGHTS * [1, factor, factor], AMOUNT)

    assert_allclose(padded(law.pmf), integrate.quad_vec(direct, 0, 1, epsabs=1e-9)[0], atol=1e-9)
    assert law.method == "quadrature"


def test_bernoulli_scenarios_with_one_random_factor_each_are_exact():
    law = loss_distribution(RATE / 4, AMOUNT, WEIGHTS, VARIANCES, deaths="bernoulli", **SCENARIOS)
    first, second = (
        over_factors(
            lambda r, a=a: bernoulli_sum(RATE[:, None] / 4 * WEIGHTS * [1, *(a @ [2, r[1]])], AMOUNT), [0.04]
        )
        for a in np.array(SCENARIOS["dependence"])
    )
    assert_allclose(padded(law.given({"R1": 2}).pmf), 0.25 * first + 0.75 * second, atol=1e-12)


@pytest.mark.parametrize("copies", [1, 30])
def test_simulated_bernoulli_deaths_match_quadrature_within_their_error(copies):
    rate, amount, weights = (np.repeat(own[:2], [copies, 1], axis=0) for own in (RATE, AMOUNT, WEIGHTS))
    law = loss_distribution(rate, amount, weights, VARIANCES, deaths="bernoulli", seed=0, **SCENARIOS)
    first, second = (
        over_factors(
            lambda r, a=a: bernoulli_sum(rate[:, None] * weights * [1, *(a @ r[1:])], amount), VARIANCES, 6
        )
        for a in np.array(SCENARIOS["dependence"])
    )
    direct = 0.25 * first + 0.75 * second
    assert law.method == "simulation"
    assert (abs(padded(law.pmf) - direct) < 4 * np.sqrt(direct / 100_000) + 2e-5).all()


def test_a_simulations_standard_error_is_the_spread_of_its_repeats():
    options = {"deaths": "bernoulli", "method": "simulation", "simulations": 2000}
    laws = [
        loss_distribution(np.full(500, 0.1), 6, [0, 1], [0.1], seed=seed, **options) for seed in range(40)
    ]
    errors = [law.standard_error(0.9, "expected_shortfall") for law in laws]
    assert np.mean(errors) == pytest.approx(np.std([law.expected_shortfall(0.9) for law in laws]), rel=0.35)
    assert mz.loss_mixture(laws[:1]).standard_error(0.9, "expected_shortfall") == pytest.approx(errors[0])
    plt.close(mz.plot_loss(laws[0]))
    with pytest.raises(mz.InputError, match="fewer than 10 of the law's 2,000"):
        laws[0].quantile(0.999)


@pytest.mark.parametrize(
    ("factor", "published", "distance", "simulated"),
    [
        ((), [450, 472, 500, 528, 552], 0.0125, 0.0187),
        (([0, 1], [0.1]), [202, 310, 483, 711, 936], None, 0.0489),
    ],
)
def test_table_5(factor, published, distance, simulated):
    book, levels, deaths = (np.full(10_000, 0.05), 1, *factor), [0.01, 0.1, 0.5, 0.9, 0.99], np.arange(3000)
    exact, poisson = loss_distribution(*book, deaths="bernoulli"), loss_distribution(*book)
    sampled = loss_distribution(*book, deaths="bernoulli", method="simulation", simulations=50_000, seed=0)
    # The published quantiles are from 50,000 simulations, and so have the error of these.
    assert (abs(exact.quantile(levels) - published) <= 1 + 3 * sampled.standard_error(levels)).all()
    assert sampled.total_variation(exact) == pytest.approx(simulated, rel=0.25)
    if distance:
        direct = abs(stats.binom.pmf(deaths, 10_000, 0.05) - stats.poisson.pmf(deaths, 500)).sum() / 2
        assert exact.total_variation(poisson) == pytest.approx(direct, abs=1e-11)
        assert direct == pytest.approx(distance, abs=0.0002)
    else:
        factors = np.linspace(0.001, 8, 2000)[:, None]
        density = stats.gamma.pdf(factors, 10, scale=0.1)
        direct = (density * stats.binom.pmf(deaths[::50], 10_000, 0.05 * factors)).sum(axis=0) / density.sum()
        assert_allclose(exact.pmf[deaths[::50]], direct, atol=1e-12)
        assert 0 < exact.total_variation(poisson) <= 0.05


def test_total_variation_lines_up_the_lattices():
    law = loss_distribution(3, 1)
    moved, counts = mz.loss_mixture([law], [-2]), np.arange(-2, 40)
    direct = abs(stats.poisson.pmf(counts, 3) - stats.poisson.pmf(counts + 2, 3)).sum() / 2
    assert [law.total_variation(moved), moved.total_variation(law)] == pytest.approx([direct] * 2)
    with pytest.raises(mz.InputError, match="share one lattice"):
        law.total_variation(loss_distribution(3, 2, unit=2))


def test_rounding_that_swamps_a_difference_is_told():
    joint = loss_distribution(3, 10.5, second_amount=10.5)
    with pytest.warns(mz.MortzooWarning, match="in the difference, 100%"):
        assert joint.difference.mean() == 0


def test_one_seed_repeats_a_simulation_but_is_not_shared_between_books():
    options = {"deaths": "bernoulli", "method": "simulation", "simulations": 1000, "seed": 1}
    one, again, other = (loss_distribution([0.5] * 9, size, **options) for size in (1, 1, 2))
    assert one.mean() == again.mean() != other.mean() / 2


def test_a_cap_that_matters_is_told():
    for method in ("auto", "simulation"):
        with pytest.warns(mz.MortzooWarning, match=r"takes away 2\d\.\d%"):
            loss_distribution(0.8, 1, [0, 1], [1], deaths="bernoulli", method=method, seed=0)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"dependence": [[0.5, 0.4], [0, 1]]}, "cause 1 sums to 0.9"),
        ({"dependence": [[1, 0]]}, "a row for each of the 2 causes"),
        ({"dependence": [[1.5, -0.5], [0, 1]]}, "not negative"),
        ({**SCENARIOS, "scenario_probabilities": [0.5, 0.6]}, "sum of 1"),
        ({"scenario_probabilities": [1]}, "needs dependence"),
        ({"risk_groups": {(0, 1): 0.05}}, "must include its risk groups'"),
        ({"risk_groups": {(0, 3): 0.01}}, "positions from 0 to 2"),
        ({"risk_groups": {(0, 0): 0.01}}, "different positions"),
        ({"risk_groups": GROUPS, "deaths": "bernoulli"}, "need Poisson deaths"),
        ({"second_amount": [1, 2]}, "second_amount has 2"),
        ({"second_amount": [1, 2, 1e7 + 1]}, "Try unit=1 and second_unit="),
        ({"second_unit": 2}, "needs second_amount"),
        ({"deaths": "binomial"}, "Valid: poisson, bernoulli"),
        ({"deaths": "bernoulli", "method": "panjer"}, "Valid: auto, simulation"),
        ({"simulations": 5000}, "goes with Bernoulli"),
        ({"deaths": "bernoulli", "rate": [0.1, 2, 0.1]}, r"rate\[1\] is 2"),
    ],
)
def test_bad_options_are_refused(options, problem):
    with pytest.raises(mz.InputError, match=problem):
        loss_distribution(
            **{"rate": RATE, "amount": AMOUNT, "weights": WEIGHTS, "variances": VARIANCES} | options
        )


def test_what_a_law_cannot_give_is_refused():
    with pytest.raises(mz.InputError, match="Bernoulli deaths have none"):
        loss_distribution(RATE, 1, deaths="bernoulli").contributions(0.9)
    with pytest.raises(mz.InputError, match="first, second, total or difference"):
        mz.loss_mixture([loss_distribution(RATE, 1, second_amount=2)])
