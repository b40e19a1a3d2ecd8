"""Contracts in the functions and in books, against sums made month by month and against the standard identities."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mortzoo as mz

AGES, YEARS = np.arange(50, 121), np.arange(2025, 2100)
MEN = np.exp(
    -11.5 + 0.115 * xr.DataArray(AGES, {"age": AGES}) - 0.015 * xr.DataArray(YEARS - 2025, {"year": YEARS})
)
WOMEN = 0.6 * MEN
BOTH = xr.concat([WOMEN, MEN], pd.Index(["female", "male"], name="sex"))
CURVE = np.linspace(0.01, 0.04, 120)
MONTHS = 1100

ages = st.integers(50 * 12, 95 * 12).map(lambda months: months / 12)
frequencies = st.sampled_from([1, 2, 4, 12])
contracts = st.fixed_dictionaries(
    {
        "product": st.sampled_from(["annuity", "annuity", "insurance", "endowment", "pure_endowment"]),
        "age": ages,
        "term": st.none() | st.integers(1, 360).map(lambda months: months / 12),
        "deferred": st.sampled_from([0, 0, 0.25, 3, 7.5]),
        "frequency": frequencies,
        "timing": st.sampled_from(["advance", "arrears"]),
        "growth": st.sampled_from([0, 0.03, -0.02]),
        "guarantee": st.sampled_from([0, 0, 1, 5]),
        "premium": st.sampled_from([0, 0.05]),
        "premium_frequency": frequencies,
        "second_age": ages,
        "survivor": st.sampled_from([0, 0, 0.6, 1, None]),
    }
).map(lambda own: consistent(**own))


def consistent(product, term, **own):
    term = term or (10 if "endowment" in product else None)
    own["guarantee"] = min(own["guarantee"], term or 99)
    if product != "annuity":
        del own["guarantee"], own["timing"]
    elif not own["deferred"]:
        own["premium"] = 0
    return own | {"product": product, "term": term, "joint": own["survivor"] is None}


def alive(rate, age, kind):
    """To the start of each month. The rates at the last age hold from there, when next to nobody is left."""
    month = np.arange(MONTHS)
    rows = np.minimum((round(12 * age) + month) // 12 - 50, 70)
    return np.exp(
        -np.append(0, rate.values[rows, np.minimum(month // 12, 74) * (kind == "cohort")].cumsum()) / 12
    )


def by_hand(contract, kind):
    own = type("Contract", (), contract)
    first, second = alive(MEN, own.age, kind), alive(WOMEN, own.second_age, kind)
    status = first * second if own.joint else first + own.survivor * second * (1 - first)
    v = np.exp(-np.interp(np.arange(MONTHS + 1) / 12, range(121), np.arange(121) * np.log1p([0, *CURVE])))
    start, step = round(12 * own.deferred), 12 // own.frequency
    end, total = MONTHS - 12 if own.term is None else start + round(12 * own.term), 0
    for begins in range(start, end, step):
        size, ends = (1 + own.growth) ** ((begins - start) // 12), min(begins + step, end)
        if own.product == "annuity" and (own.timing == "advance" or ends == begins + step):
            paid = begins if own.timing == "advance" else ends
            total += (
                size
                / own.frequency
                * v[paid]
                * status[start if begins - start < 12 * own.guarantee else paid]
            )
        if own.product in ("insurance", "endowment"):
            total += size * v[ends] * (status[begins] - status[ends])
        if "endowment" in own.product and ends == end:
            total += size * v[end] * status[end]
    paying = first if own.product == "annuity" and not own.joint else status
    for month in range(0, start if own.product == "annuity" else end, 12 // own.premium_frequency):
        total -= own.premium / own.premium_frequency * v[month] * paying[month]
    return total


def by_function(contract, kind="cohort", rate=MEN, second_rate=WOMEN):
    own = contract | {"interest": CURVE, "kind": kind, "second_rate": second_rate}
    if (product := own.pop("product")) == "annuity":
        return mz.annuity_value(rate, **own).isel(year=0)
    return mz.insurance_value(rate, product=product, **own).isel(year=0)


def as_book(rows):
    book = pd.DataFrame(rows).assign(sex="m", second_sex="f", amount=1000)
    return book.assign(premium=1000 * book.premium)


@given(contracts, st.sampled_from(["cohort", "period"]))
def test_the_functions_against_sums_by_hand(contract, kind):
    assert by_function(contract, kind).item() == pytest.approx(by_hand(contract, kind), abs=1e-7)


@given(st.lists(contracts, min_size=1, max_size=12))
def test_a_book_against_sums_by_hand(rows):
    found = mz.best_estimate(BOTH, as_book(rows), interest=CURVE)
    np.testing.assert_allclose(found, [1000 * by_hand(row, "cohort") for row in rows], atol=1e-4)


@given(ages, ages, frequencies, st.floats(0, 0.08), st.integers(1, 30))
def test_the_standard_identities(age, other, frequency, interest, term):
    table = MEN.isel(year=0)
    common = {"kind": "period", "interest": interest, "frequency": frequency}
    d = frequency * (1 - (1 + interest) ** (-1 / frequency))

    def due(age=age, **own):
        return mz.annuity_value(table, age, timing="advance", **common | own).item()

    def cover(**own):
        return mz.insurance_value(table, age, **common | own).item()

    assert cover() == pytest.approx(1 - d * due())
    assert cover(product="endowment", term=term) == pytest.approx(1 - d * due(term=term))
    assert due(second_age=other, survivor=1) == pytest.approx(
        due() + due(other) - due(second_age=other, joint=True)
    )
    assert cover(premium=cover() / due()) == pytest.approx(0, abs=1e-10)


def test_a_book_on_draws_is_the_mean_of_the_functions():
    """Two lives share their draw of the rates, so their survivals are not multiplied after averaging."""
    draws = BOTH * xr.DataArray(np.random.default_rng(1).lognormal(0, 0.15, 40), dims="draw")
    plain = {
        "deferred": 0,
        "frequency": 12,
        "growth": 0.02,
        "premium": 0,
        "second_age": 61.7,
        "survivor": 0.5,
    }
    pension = plain | {"product": "annuity", "age": 66.4, "term": None, "joint": False}
    rows = [
        pension,
        pension | {"survivor": None, "joint": True},
        pension | {"product": "insurance", "survivor": 1},
    ]
    found = mz.best_estimate(draws, as_book(rows), interest=CURVE)
    each = [1000 * by_function(row, "cohort", draws.sel(sex="male"), draws.sel(sex="female")) for row in rows]
    np.testing.assert_allclose(found, np.mean(each, axis=1), rtol=1e-4)
    error = np.sum(each, axis=0).std() / 40**0.5
    assert found.attrs["standard_error_of_sum"] == pytest.approx(error, rel=0.5)


@pytest.mark.parametrize(
    ("born", "age"), [("1960-01-01", 65), ("1961-10-01", 63 + 92 / 365), ("1960-02-29", 64 + 307 / 366)]
)
def test_a_date_of_birth_is_the_exact_age_on_the_first_of_january(born, age):
    expected = mz.annuity_value(MEN, age, interest=0.03, frequency=12)[0].item()
    assert mz.annuity_value(
        MEN, date.fromisoformat(born), interest=0.03, frequency=12
    ).item() == pytest.approx(expected)
    book = pd.DataFrame({"date of birth": [born], "amount": 1, "product": "annuity", "frequency": 12})
    assert mz.best_estimate(MEN, book, interest=0.03)[0] == pytest.approx(expected)
    with pytest.raises(mz.InputError, match="does not fit the date of birth"):
        mz.best_estimate(MEN, book.assign(age=60), interest=0.03)


def test_a_spouse_on_rates_of_one_sex_is_warned_of():
    book = pd.DataFrame({"age": [65], "amount": 1, "product": "annuity", "spouse age": 62, "survivor": 0.5})
    with pytest.warns(mz.MortzooWarning, match="second lives get the only rates there are, the male ones"):
        mz.best_estimate(BOTH.sel(sex="male"), book, interest=0.03)


def test_a_fraction_past_the_last_age_is_closed_like_any_other():
    table = MEN.sel(age=slice(99))
    whole = mz.annuity_value(table, 99, interest=0.03, timing="advance", deferred=0.5, frequency=2)[0]
    reach = mz.insurance_value(table, 99, interest=0.03, product="pure_endowment", term=0.5)[0]
    later = mz.annuity_value(table, 99.5, interest=0.03, timing="advance", frequency=2)[0]
    assert later == pytest.approx(
        (whole / reach).item(), rel=0.01
    )  # they are half a year of improvement apart
    book = pd.DataFrame(
        {"age": [99.5], "amount": 1, "product": "annuity", "timing": "advance", "frequency": 2}
    )
    assert mz.best_estimate(table, book, interest=0.03)[0] == pytest.approx(later.item())


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"growth": 2}, "such as 0.02"),
        ({"frequency": 0.5}, "frequency must be a whole number"),
        ({"term": 5, "guarantee": 10}, "within the term"),
        ({"second_age": 60}, "either survivor"),
        ({"survivor": 0.5}, "need a second life"),
        ({"premium": 0.1}, "while it is deferred"),
        ({"age": "03/04/1960"}, "such as '1960-03-31'"),
        (
            {"second_age": 60, "joint": True, "second_rate": WOMEN.isel(year=slice(1, None))},
            "same draws and years",
        ),
    ],
)
def test_refusals(options, problem):
    with pytest.raises(mz.InputError, match=problem):
        mz.annuity_value(MEN, interest=0.03, **options)


@pytest.fixture(scope="module")
def fit():
    data = mz.simulate(ages=range(50, 100), years=range(2000, 2020), seed=1)
    return mz.fit(mz.LeeCarter(likelihood="poisson"), data, method="mle", seed=1, progress=False)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("product,term,escalation\nannuity,20,0.03", 14_547),
        ("product,term,guarantee\nannuity,20,10", 12_435),
        ("product,term,timing\nannuity,20,advance", 12_310),
        ("product,term,deferred (months)\nannuity,10,24", 6_840),
        ("product,term (months)\ninsurance,24", 31.53),
        ("product,policy term\nterm,5", {"term": 5}),
        ("product,deferred period\nannuity,10", {"deferred": 10}),
    ],
)
def test_books_whose_columns_must_be_heeded(fit, tmp_path, text, value):
    header, row = text.split("\n")
    (tmp_path / "book.csv").write_text(f"age,amount,{header}\n65,1000,{row}\n")
    if isinstance(value, dict):
        function = mz.insurance_value if "term" in value else mz.annuity_value
        value = (
            1000
            * function(mz.forecast(fit, 35, paths=500).rate, 65, interest=0.03, **value)[..., 0].mean().item()
        )
    found = mz.best_estimate(fit, tmp_path / "book.csv", interest=0.03, draws=500).sum()
    assert found == pytest.approx(value, rel=0.005)
