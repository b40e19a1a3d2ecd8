import numpy as np
import pandas as pd
import pytest

from mortzoo import InputError, MortzooWarning
from mortzoo.data.in_force import read_policies


def test_a_spreadsheet_export_with_a_title_and_a_total(save):
    path = save(
        "In force\n\nPolicy;AGE;Gender;Sum Assured (000s);Product;Term;Segment\n"
        "a;40;M;1.000,5;Term;20;Retail\nb;70;F;12;Pension;;retail\nc;50;F;3;Whole life;life;Staff\n"
        "Total;;;1.015,5;;;\n"
    )
    with pytest.warns(MortzooWarning, match="no valuation uses 'Policy'"):
        book = read_policies(path)
    assert book.to_dict("list") == {
        "age": [40, 70, 50],
        "sex": ["male", "female", "female"],
        "amount": [1_000_500, 12_000, 3_000],
        "product": ["insurance", "annuity", "insurance"],
        "term": [20, np.inf, np.inf],
        "deferred": [0, 0, 0],
        "count": [1, 1, 1],
        "group": ["Retail", "Retail", "Staff"],
    }
    assert list(book.index) == [4, 5, 6]
    again = read_policies(book)
    pd.testing.assert_frame_equal(again, book)
    assert again.attrs["source"] == str(path)


def test_a_frame_is_left_alone_and_answers_are_heard():
    frame = pd.DataFrame(
        {"g": [1, 2], "age": [60.0, 61.0], "pay": [5, 0], "lives": [3, 1], "deferred": [5, None]}
    )
    before = frame.copy()
    book = read_policies(
        frame, product="annuity", columns={"sex": "g", "amount": "pay"}, codes={1: "male", 2: "female"}
    )
    assert book.iloc[0].tolist() == [60, "male", 5, "annuity", np.inf, 5, 3]
    assert book.iloc[1].tolist() == [61, "female", 0, "annuity", np.inf, 0, 1]
    pd.testing.assert_frame_equal(frame, before)


def test_a_last_policy_of_either_sex_is_not_a_total(save):
    assert len(read_policies(save("sex,age,amount\nf,40,1\ntotal,41,2\n"))) == 2


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("40,m,1,,term", "needs its term"),
        ("40,m,1,,endowment", "needs its term"),
        (",m,1,5,term", "whole years"),
        ("400,m,1,5,term", "over 150"),
        ("40,x,1,5,term", "not a sex"),
        ("40,m,-1,5,term", "negative"),
        ("40,m,,5,term", "needs its amount"),
        ("40,m,lots,5,term", "not a number"),
        ("40,m,1,0,term", "not a term"),
        ("40,m,1,NA,term", "not a term"),
        ("40,m,1,5,bond", "not a product"),
    ],
)
def test_an_error_names_the_row(save, row, problem):
    with pytest.raises(InputError, match=f"row 3.*{problem}"):
        read_policies(save(f"age,sex,amount,term,product\n30,f,1,5,term\n{row}\n30,f,1,5,term\n"))


def test_a_missing_column_is_named(save):
    with pytest.raises(InputError, match=r"no amount column.*--columns amount=HEADER"):
        read_policies(save("age,sex,premium\n30,f,1\n"))


def with_column(header, cells, **others):
    return pd.DataFrame({"age": 65, "amount": 1000, "product": "annuity", **others, header: cells})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "cell", "expected"),
    [
        ("policy term", 5, {"term": 5}),
        ("Term (months)", 30, {"term": 2.5}),
        ("term_in_weeks", 26, {"term": 0.5}),
        ("TERMMONTHS", 24, {"term": 2}),
        ("months deferred", 18, {"deferred": 1.5}),
        ("deferred period", 10, {"deferred": 10}),
        ("Guarantee period (mths)", 60, {"guarantee": 5}),
        ("escalation", "-1%", {"growth": -0.01}),
        ("Indexation % p.a.", 3, {"growth": 0.03}),
        ("growth (%)", "3%", {"growth": 0.03}),
        ("Payment frequency", "Half-yearly", {"frequency": 2}),
        ("timing", "In advance", {"timing": "advance"}),
    ],
)
def test_headers_and_their_units(header, cell, expected):
    book = read_policies(with_column(header, [cell]))
    assert book.iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    pd.testing.assert_frame_equal(read_policies(book), book)


@pytest.mark.filterwarnings("error")
def test_a_pension_fund_export(save):
    path = save(
        "Member;DOB;Monthly pension (EUR);Spouse DOB;Spouse sex;Spouse pension %;Joint;Deferred;Premium per quarter\n"
        "a;31/03/1960;100;01/02/1962;F;60;;;\nb;02/01/1970;50,5;;;;;10;25\nc;02/01/1950;7;03/03/1950;M;;yes;;\n"
    )
    book = read_policies(path, product="annuity", ignore="member")
    assert book.birth.dt.month.tolist() == [3, 1, 1]
    assert (book.amount.tolist(), book.frequency.tolist()) == ([1200, 606, 84], [12] * 3)
    assert (book.premium.tolist(), book.premium_frequency.tolist()) == ([0, 100, 0], [4] * 3)
    assert (book.survivor.fillna(-1).tolist(), book.joint.tolist()) == ([0.6, -1, -1], [False, False, True])
    pd.testing.assert_frame_equal(read_policies(book), book)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Laufzeit", [5, 10]),
        ("x1", [0.03, 0]),
        ("loading", [1500, 2000]),
        ("basis", ["RPI", "fixed"]),
        ("mode", ["monthly", "annual"]),
        ("status", ["active", "lapsed"]),
        ("ccy", ["EUR", "USD"]),
        ("maturity date", ["2040-01-01", "2045-01-01"]),
        ("benefit", [5, 5]),
        ("number", [3, 3]),
    ],
)
def test_a_column_that_may_change_the_value_is_refused_until_it_is_dropped(header, cells):
    with pytest.raises(InputError, match=f"'{header}' is not understood.*--ignore"):
        read_policies(with_column(header, cells))
    assert read_policies(with_column(header, cells), ignore=[header]).amount.tolist() == [1000, 1000]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Policy No", [1, 2]),
        ("index", [0, 1]),
        ("postcode", [1011, 9712]),
        ("spouse name", ["Ada", "Bo"]),
        ("status", ["active", "active"]),
        ("loading", [0, 0]),
        ("issue date", ["2010-01-01", "2015-01-01"]),
    ],
)
def test_any_other_column_is_named(header, cells):
    with pytest.warns(MortzooWarning, match=f"no valuation uses '{header}'"):
        read_policies(with_column(header, cells))


@pytest.mark.parametrize(
    ("columns", "problem"),
    [
        ({"growth": 3}, "Write 3% as 0.03"),
        ({"survivor": 50, "second_age": 60}, "Write 50% as 0.5"),
        ({"survivor": 0.5}, "needs a second life"),
        ({"second_age": 60}, "nothing says what it gets"),
        ({"guarantee": 5, "product": "insurance"}, "only an annuity"),
        ({"guarantee": 15, "term": 10}, "longer than the term"),
        ({"premium": 100}, "annuity that is being paid"),
        ({"frequency": 7}, "not a frequency"),
        ({"product": "deferred annuity"}, "needs its deferred"),
        ({"policy term": 20, "issue date": "2010-01-01"}, "may be the whole one"),
    ],
)
def test_contracts_that_do_not_add_up(columns, problem):
    with pytest.raises(InputError, match=problem):
        read_policies(with_column("count", [1], **columns))


def test_a_unit_that_is_not_known_is_not_passed_over():
    with pytest.warns(MortzooWarning, match="read in years"):
        read_policies(with_column("Dauer (Semester)", [4]), columns={"term": "Dauer (Semester)"})
    assert (
        read_policies(with_column("Dauer in Monaten", [6]), columns={"term": "Dauer in Monaten"}).term[0]
        == 0.5
    )
