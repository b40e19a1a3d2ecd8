"""The year's risk of real contracts, the one-year view of users' own models, and the errors reported beside them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.risk.loss.law import LossLaw

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")

AGES = np.arange(60, 90)
TABLE = xr.DataArray(np.exp(-11.5 + 0.1 * AGES), {"age": AGES})
ANNUITIES = pd.DataFrame({"age": [80], "amount": 1, "count": 1e6, "term": 10, "product": "annuity"})


def lifetimes(age, rng, size):
    """In years, on the table, for the next ten years and a little more."""
    time = np.arange(0, 11, 0.25)
    hazard = np.append(0, TABLE.sel(age=(age + time).astype(int)).values.cumsum() / 4)
    return np.interp(rng.exponential(size=size), hazard, np.append(time, 11))


def test_a_year_of_monthly_pensions_on_two_lives_against_their_lifetimes():
    rng, months = np.random.default_rng(1), np.arange(12) / 12
    first, second = (lifetimes(age, rng, (400_000, 1)) > months for age in (70.25, 66.5))
    paid = 100 * (first + 0.6 * second * ~first).sum(axis=1)
    terms = {"frequency": 12, "timing": "advance", "second_age": 66.5, "survivor": 0.6, "guarantee": 0}
    book = pd.DataFrame({"age": [70.25], "amount": 1200, "count": 5000, "product": "annuity", **terms})
    law = mz.portfolio_loss(TABLE, book)
    assert 1200 * 5000 - law.mean() == pytest.approx(5000 * (1200 - paid.mean()), rel=0.05)
    # Poisson deaths have the second moment of the shortfall for their variance.
    assert law.var() == pytest.approx(5000 * ((1200 - paid) ** 2).mean(), rel=0.06)
    assert law.standard_error(0.995) == 0


def test_cover_on_the_second_death_within_the_year_is_poisson():
    book = pd.DataFrame(
        {"age": [85], "second_age": 80, "survivor": 1, "term": 1, "amount": 1000, "count": 2000}
    )
    law, both = mz.portfolio_loss(TABLE, book), np.prod(-np.expm1(-TABLE.sel(age=[85, 80]).values))
    np.testing.assert_allclose(law.pmf, stats.poisson.pmf(law.losses / 1000, 2000 * both), atol=1e-12)


def test_capital_of_an_endowment_with_premiums_rests_on_the_sum_at_risk():
    terms = {"product": "endowment", "premium": 0.08, "interest": 0.03, "kind": "period"}
    reserve = mz.insurance_value(TABLE, 66, term=9, **terms).item()
    book = pd.DataFrame(
        {"age": [65], "term": 10, "amount": 1, "count": 20_000, "product": "endowment", "premium": 0.08}
    )
    capital, deaths = mz.capital_requirement(TABLE, book, interest=0.03), -20_000 * np.expm1(-TABLE[5].item())
    assert capital.central_law.std() == pytest.approx((1 - reserve) / 1.03 * deaths**0.5, rel=1e-3)
    assert capital.best_estimate == pytest.approx(
        20_000 * mz.insurance_value(TABLE, 65, term=10, **terms).item()
    )


def test_a_book_of_many_different_amounts_keeps_its_moments_when_they_are_pooled():
    rng = np.random.default_rng(1)
    book = pd.DataFrame(
        {"age": rng.integers(60, 70, 30_000), "amount": rng.lognormal(10, 1, 30_000), "term": 1}
    )
    law, q = mz.portfolio_loss(TABLE, book), -np.expm1(-TABLE.sel(age=book.age.values).values)
    assert (law.mean(), law.var()) == pytest.approx((q @ book.amount, q @ book.amount**2), rel=2e-3)
    assert law.contributions(0.99).values.sum() == pytest.approx(law.expected_shortfall(0.99))


def test_the_standard_formula_shocks_each_row_only_against_the_insurer():
    book = pd.DataFrame(
        {"age": [62, 70], "product": ["term", "annuity"], "term": [10, 15], "amount": [5000, 40]}
    )

    def values(factor, added=0):
        q = [
            -factor * np.expm1(-TABLE.sel(age=slice(age, age + n - 1)).values)
            for age, n in ((62, 10), (70, 15))
        ]
        alive = [np.cumprod(1 - own - added * (np.arange(len(own)) == 0)) for own in q]
        flows = -np.diff(alive[0], prepend=1), alive[1]
        return book.amount.values * [own @ 1.02 ** -np.arange(1.0, len(own) + 1) for own in flows]

    m, long, c = (
        (values(1.15) - values(1))[0],
        (values(0.8) - values(1))[1],
        (values(1, 0.0015) - values(1))[0],
    )
    total = np.sqrt(m**2 + long**2 + c**2 - 0.5 * m * long + 0.5 * m * c)
    found = mz.standard_formula(TABLE, book, interest=0.02)
    assert found.to_dict() == pytest.approx(
        {"mortality": m, "longevity": long, "catastrophe": c, "total": total}
    )
    pd.testing.assert_series_equal(mz.capital_requirement(TABLE, book, interest=0.02).standard_formula, found)


@dataclass(frozen=True, kw_only=True)
class OwnWalk(mz.Model):
    """The same rate at every age, whose log takes the steps that `noise(rng, draws, horizon)` gives."""

    noise: object = None

    def project(self, posterior, data, horizon, rng):
        walk = 0.03 * self.noise(rng, posterior.draw.size, horizon).cumsum(axis=1)
        years = int(data.year[-1]) + np.arange(1, horizon + 1)
        rate = xr.DataArray(0.05 * np.exp(walk[None]), {"year": years}, ("chain", "draw", "year"))
        return rate.expand_dims(age=data.age.values, axis=2)


def own_capital(fit, noise):
    own = replace(fit, model=OwnWalk(likelihood="poisson", noise=noise))
    vars(own)["graph"] = fit.graph
    return mz.capital_requirement(own, ANNUITIES.assign(count=1e7), interest=0, draws=500, unit=50)


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, n, h: rng.normal(size=(n, h)),
        lambda rng, n, h: np.transpose([rng.standard_normal(n) for _ in range(h)]),
        lambda rng, n, h: stats.t.rvs(30, size=(n, h), random_state=rng),
        lambda rng, n, h: (rng.spawn(1)[0].gamma(9, size=(h, n)).T - 9) / 3,
    ],
    ids=["draws first", "year by year", "scipy", "skewed"],
)
def test_any_noise_from_the_generator_counts_for_its_first_year_alone(small_poisson_fit, noise):
    capital, years = own_capital(small_poisson_fit, noise), np.arange(1, 11)
    # The slope of the annuity in a lasting shock. All ten years' shocks would spread it 1.6 times as far.
    first_year = 1e7 * 0.03 * 0.05 * years @ np.exp(-0.05 * years)
    assert (capital.law.var() - capital.central_law.var()) ** 0.5 == pytest.approx(first_year, rel=0.12)


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, n, h: np.random.default_rng().normal(size=(n, h)),
        lambda rng, n, h: np.random.default_rng(rng.integers(2**32)).normal(size=(h, n)).T,
        lambda rng, n, h: rng.normal(size=(n, 100))[:, :h],
        lambda rng, n, h: rng.multivariate_normal(np.zeros(h), np.eye(h) + 1, n),
    ],
    ids=["another generator", "a seed", "too many years", "jointly"],
)
def test_noise_that_cannot_be_replayed_is_refused(small_poisson_fit, noise):
    with pytest.raises(mz.InputError, match="same first year and other later years"):
        own_capital(small_poisson_fit, noise)


def test_a_table_of_draws_has_a_best_estimate_but_no_one_year_view(small, small_poisson_fit):
    draws = mz.join_rates(small_poisson_fit.rates, mz.forecast(small_poisson_fit, 10))
    fit = mz.fit(mz.PoissonGamma(nu=10), small / 10, reference=draws, method="exact", seed=1, progress=False)
    for basis in (fit, draws):
        assert 3e6 < mz.best_estimate(basis, ANNUITIES, interest=0, year=2012, draws=20).sum() < 9e6
        with pytest.raises(mz.InputError, match="table of draws"):
            mz.capital_requirement(basis, ANNUITIES, interest=0, year=2012, draws=20)
    with pytest.raises(mz.InputError, match="lack 2022"):
        mz.best_estimate(draws, ANNUITIES, interest=0, year=2013)


@pytest.mark.parametrize("measure", ["quantile", "expected_shortfall"])
def test_standard_errors_match_the_spread_over_repeats(measure):
    rng, bell = np.random.default_rng(1), stats.binom.pmf(np.arange(41), 40, 0.5)
    kinds = {
        "draws": lambda: mz.average_over_models(
            {"a": rng.normal(size=3000), "b": rng.normal(1, 1, 900)}, weights={"a": 1, "b": 1}
        ),
        "mixture": lambda: mz.loss_mixture([LossLaw(bell, 1, 0, 0)] * 200, rng.normal(0, 30, 200)),
        "repeated": lambda: mz.average_over_models({"a": rng.normal(size=500).repeat(6)}, weights={"a": 1}),
    }
    for name, make in kinds.items():
        laws = [make() for _ in range(60)]
        spread = np.std([getattr(law, measure)(0.95) for law in laws], ddof=1)
        assert np.mean([law.standard_error(0.95, measure) for law in laws]) == pytest.approx(
            spread, rel=0.3
        ), name


@pytest.mark.reproduce
def test_the_standard_errors_of_capital_match_the_spread_over_seeds(small):
    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), small, method="mle", progress=False)
    runs = [mz.capital_requirement(fit, ANNUITIES, interest=0, draws=1000, seed=seed) for seed in range(40)]
    for figures in (
        [(own.with_parameter_risk, own.standard_error) for own in runs],
        [
            (own.law.expected_shortfall(0.99), own.law.standard_error(0.99, "expected_shortfall"))
            for own in runs
        ],
        [(own.standard_formula["total"], own.standard_formula.attrs["standard_error"]) for own in runs],
        [
            (
                own.central_law.expected_shortfall(0.99),
                own.central_law.standard_error(0.99, "expected_shortfall"),
            )
            for own in runs
        ],
    ):
        values, errors = np.transpose(figures)
        print(values.std(ddof=1), errors.mean())
        assert errors.mean() == pytest.approx(values.std(ddof=1), rel=0.35)
