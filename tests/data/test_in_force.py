import numpy as np
import pandas as pd
import pytest

from mortzoo import InputError
from mortzoo.data.in_force import read_policies


def test_a_spreadsheet_export_with_a_title_and_a_total(save):
    path = save(
        "In force\n\nPolicy;AGE;Gender;Sum Assured (000s);Product;Term;Segment\n"
        "a;40;M;1.000,5;Term;20;Retail\nb;70;F;12;Pension;;retail\nc;50;F;3;Whole life;life;Staff\n"
        "Total;;;1.015,5;;;\n"
    )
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
        ("40.5,m,1,5,term", "whole years"),
        (",m,1,5,term", "whole years"),
        ("400,m,1,5,term", "over 150"),
        ("40,x,1,5,term", "not a sex"),
        ("40,m,-1,5,term", "negative"),
        ("40,m,,5,term", "needs its amount"),
        ("40,m,lots,5,term", "not a number"),
        ("40,m,1,0,term", "not a term"),
        ("40,m,1,NA,term", "not a term"),
        ("40,m,1,5,endowment", "not a product"),
    ],
)
def test_an_error_names_the_row(save, row, problem):
    with pytest.raises(InputError, match=f"row 3.*{problem}"):
        read_policies(save(f"age,sex,amount,term,product\n30,f,1,5,term\n{row}\n30,f,1,5,term\n"))


def test_a_missing_column_is_named(save):
    with pytest.raises(InputError, match=r"no amount column.*--columns amount=HEADER"):
        read_policies(save("age,sex,premium\n30,f,1\n"))
