from collections import Counter
from datetime import date, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from xarray.testing import assert_identical

from mortzoo import InputError, MortzooWarning
from mortzoo.data.reading import read

pytestmark = pytest.mark.filterwarnings("error")

HEADERS = ["Gender", "Date of Birth", "DateIn", "DateOut", "Status"]
RECORDS = [
    ("M", date(1940, 7, 1), date(2001, 1, 1), date(2002, 3, 15), "deceased"),
    ("F", date(1941, 2, 3), date(2001, 5, 6), date(2002, 1, 2), "lapsed"),
]


def text(records=RECORDS, spelling="%Y-%m-%d"):
    rows = [[f'"{cell:{spelling}}"' if isinstance(cell, date) else cell for cell in row] for row in records]
    return "\n".join(",".join(row) for row in [HEADERS, *rows])


def test_one_life_by_hand(save):
    man = read(save(text())).sel(sex="male")
    assert man.exposure.sel(age=60, year=2001) == pytest.approx(181 / 365)
    assert man.exposure.sel(age=61, year=2001) == pytest.approx(184 / 365)
    assert man.exposure.sel(age=61, year=2002) == pytest.approx(73.5 / 365)
    assert man.deaths.sel(age=61, year=2002) == man.deaths.sum() == 1


BIRTHS = st.dates(date(1938, 1, 1), date(1942, 1, 1)) | st.sampled_from([date(1940, 2, 29), date(1940, 1, 1)])
ENTRIES = st.dates(date(1999, 1, 1), date(2001, 1, 1))


@given(st.lists(st.tuples(BIRTHS, ENTRIES, st.integers(0, 800), st.booleans()), max_size=4))
def test_the_split_agrees_with_counting_day_by_day(lives):
    # The fixed life dies on its birthday, which is also New Year's Day.
    lives = [(date(1940, 1, 1), date(2000, 12, 30), 2, True), *lives]
    exposure, deaths = Counter(), Counter()
    for birth, entry, days, dead in lives:
        for elapsed in range(days + 1):
            day = entry + timedelta(elapsed)
            cell = day.year - birth.year - ((day.month, day.day) < (birth.month, birth.day)), day.year
            exposure[cell] += (1 if elapsed < days else dead / 2) / (366 if day.year % 4 == 0 else 365)
        deaths[cell] += dead
    rows = [(birth, entry, entry + timedelta(days), dead) for birth, entry, days, dead in lives]
    data = read(pd.DataFrame(rows, columns=["dob", "entry", "exit", "dead"]))
    for found, counted in ((data.exposure, exposure), (data.deaths, deaths)):
        assert found.to_series().loc[lambda cells: cells > 0].to_dict() == pytest.approx(dict(+counted))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y"),
        *("%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM"),
    ],
)
def test_date_spellings(spelling, save):
    assert_identical(read(save(text(spelling=spelling))), read(save(text())))


def test_dates_stored_as_dates_or_day_numbers(save, tmp_path):
    expected = read(save(text()))
    frame = pd.DataFrame(RECORDS, columns=HEADERS).astype(dict.fromkeys(HEADERS[1:4], "datetime64[s]"))
    frame.to_excel(tmp_path / "policies.xlsx", index=False)
    assert_identical(read(tmp_path / "policies.xlsx"), expected)
    for header in HEADERS[1:4]:
        frame[header] = (frame[header] - pd.Timestamp("1970-01-01")).dt.days + 25569
    with pytest.raises(InputError, match="--date-order excel"):
        read(frame)
    assert_identical(read(frame, date_order="excel"), expected)


def test_day_and_month_that_cannot_be_told_apart(save):
    path = save(text(RECORDS[1:], "%d/%m/%Y"))
    with pytest.raises(InputError, match=r"'03/02/1941' is ambiguous.*--date-order"):
        read(path)
    assert read(path, date_order="dmy").exposure.sum() == pytest.approx(241 / 365)
    assert read(path, date_order="mdy").exposure.sum() == pytest.approx(241 / 365)
    assert read(path, date_order="dmy").exposure.sel(year=2002).sum() == pytest.approx(1 / 365)
    assert read(path, date_order="mdy").exposure.sel(year=2002).sum() == pytest.approx(31 / 365)


def test_policies_still_in_force(save):
    path = save(text([RECORDS[0], (*RECORDS[1][:3], "", "active")]))
    with pytest.warns(MortzooWarning, match="followed to 2002-03-15"):
        read(path)
    data = read(path, until="2001-12-31")
    assert (list(data.year), data.deaths.sum()) == ([2001], 0)
    assert data.exposure.sum() == pytest.approx(1 + 240 / 365)


def test_a_date_of_death_in_place_of_a_status(save):
    rows = "sex,dob,entry,exit,date of death\nM,1940-07-01,2001-01-01,,2002-03-15\n"
    assert_identical(read(save(rows + "F,1941-02-03,2001-05-06,2002-01-02,2002-02-02")), read(save(text())))


def test_status_codes_are_asked_about(save):
    expected = read(save(text()))
    path = save(text().replace("deceased", "2").replace("lapsed", "1"))
    for partial in ({}, {2: "dead"}):
        with pytest.raises(InputError, match="not a known status"):
            read(path, codes=partial)
    assert_identical(read(path, codes={"status:2": "dead", 1: "alive"}), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2002-01-02", "2000-01-02", "row 3.*before the date of entry"),
        ("1941-02-03", "2041-02-03", "row 3.*before the date of birth"),
        ("1941-02-03", "1941-02-30", "row 3.*not a date"),
        ("1941-02-03", "23/02/41", "four-digit year"),
        ("1941-02-03", "", "row 3.*not a date of birth"),
        ("2002-03-15", "", "row 2.*ends in death"),
        ("2002-01-02", "9999-12-31", "row 3.*--until"),
    ],
)
def test_impossible_records(old, new, message, save):
    with pytest.raises(InputError, match=message):
        read(save(text().replace(old, new)))
