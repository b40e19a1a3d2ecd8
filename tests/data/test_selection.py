"""Select first, then validate."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from xarray.testing import assert_identical

import mortzoo as mz
from mortzoo import InputError, MortzooWarning

pytestmark = pytest.mark.filterwarnings("error")

GOOD = "year,age,sex,deaths,exposure\n2000,60,F,1,10.5\n"


@pytest.mark.parametrize(
    "fault",
    [
        "2000,61,F,many,10",
        "2000,60,M,-1,10",
        "2001,60,F,1,0",
        "209,60,M,1,10",
        "2001,60,F,1,5\n2001,60,F,2,5",
        "2001,60-64,F,1,5",
        "2001,04-Jan,F,1,5",
        "2000,61,?!,1,5",
        "2000,61,F,1,5,25",
        "2001W01,61,F,1,5",
        '2000,61,F,1,"5,25"',
    ],
)
def test_a_fault_outside_the_selection_is_no_error(fault):
    with pytest.raises(InputError):
        mz.read(io.StringIO(GOOD + fault))
    data = mz.read(io.StringIO(GOOD + fault), sex="women", ages=60, years=(2000, 2000))
    assert (data.deaths.item(), data.exposure.item(), data.sex.item()) == (1, 10.5, "female")


def test_a_label_that_may_be_a_wanted_one_is_told_of():
    with pytest.warns(MortzooWarning, match="row 3, with '04-Jan'"):
        mz.read(io.StringIO(GOOD + "2000,04-Jan,F,1,5"), ages=60)
    with pytest.raises(InputError, match="--codes"):
        mz.read(io.StringIO(GOOD.replace(",F,", ",2,")), sex="female")


def test_other_rows_still_show_the_decimal_mark():
    content = "year;age;deaths;exposure\n2000;60;1;1,234\n2000;61;1;5,5\n"
    assert mz.read(io.StringIO(content), ages=60).exposure.item() == 1.234


def test_a_faulty_policy_of_the_other_sex_is_no_error():
    rows = "sex,birth,entry,exit,status\nF,1940.5,2000.0,2001.0,dead\nM,1940.5,2000.0,1999.0,dead\n"
    data = mz.read(io.StringIO(rows), sex="female")
    assert data.exposure.values.tolist() == [[0.5], [0.5]]
    assert data.deaths.values.tolist() == [[0], [1]]


def grid(ages=range(80, 105), years=range(2000, 2004)):
    cells = pd.MultiIndex.from_product([years, ages, ["female", "male"]], names=["year", "age", "sex"])
    return cells.to_frame(index=False).assign(deaths=np.arange(len(cells)) % 7 + 1.0, exposure=50.0)


@given(
    st.integers(80, 86), st.integers(0, 3), st.integers(2000, 2003), st.sets(st.integers(1, 78), max_size=50)
)
def test_selecting_first_gives_what_selecting_afterwards_does(age, more, year, absent):
    rows = grid(range(80, 90)).drop(index=list(absent)).assign(age=lambda own: own.age.map("{0}-{0}".format))
    after = mz.read(rows, absent_rows="missing").sel(age=slice(age, age + more), year=slice(year, None))
    if after.deaths.count():
        assert_identical(
            mz.read(rows, absent_rows="missing", ages=slice(age, age + more), years=f"{year}-"), after
        )


def test_a_few_impossible_old_cells_give_one_warning():
    rows = grid()
    bad = rows.index[(rows.age >= 103) & (rows.year == 2001)]
    rows.loc[bad, "exposure"] = [0, 0, -1, 0]
    with pytest.warns(
        MortzooWarning, match=f"and 3 more, whose deaths add up to {rows.deaths[bad].sum():.0f}"
    ) as caught:
        data = mz.read(rows)
    assert len(caught) == 1
    assert (data.deaths.sum(), data.exposure.sum()) == (rows.deaths.drop(bad).sum(), 50 * (len(rows) - 4))


@pytest.mark.parametrize(
    ("where", "deaths", "message"),
    [
        ("age >= 100", 1, "too many.*ages below 100"),
        ("age == 100 and year == 2000", 500, "too many"),
        ("age == 85 and year == 2000 and sex == 'male'", 1, "without exposure at age 85"),
    ],
)
def test_many_impossible_cells_or_a_young_one_are_an_error(where, deaths, message):
    rows = grid()
    rows.loc[rows.eval(where), ["deaths", "exposure"]] = deaths, 0
    with pytest.raises(InputError, match=message):
        mz.read(rows)
    assert mz.read(rows, ages=range(80, 85)).age.size == 5


@pytest.mark.parametrize("ages", [[60, 61, 62], range(60, 70, 2), 60.5, (None, 60)])
def test_what_is_no_range_is_refused(ages):
    with pytest.raises(InputError, match="takes a range"):
        mz.read(io.StringIO(GOOD), ages=ages)
