"""Layouts and labels of statistical offices, in small invented tables."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from xarray.testing import assert_identical

from mortzoo import InputError, MortzooWarning
from mortzoo.data.reading import read
from mortzoo.data.text import age_of, period_of

pytestmark = pytest.mark.filterwarnings("error")


def text(content, *others, **options):
    return read(io.StringIO(content), *map(io.StringIO, others), **options)


def quiet(*contents, **options):
    with warnings.catch_warnings(action="ignore", category=MortzooWarning):
        return text(*contents, **options)


CELLS = [(sex, age, year) for sex in "FM" for age in ("0-4", "5+") for year in (2000, 2001)]
EXPOSURES = "sex,age,year,exposure\n" + "".join(f"{sex},{age},{year},100\n" for sex, age, year in CELLS)
#: Each holds the deaths 1 to 8, in the order of CELLS.
DEATHS = {
    "two rows of headings": ";2000;;2001;\n;weiblich;männlich;weiblich;männlich\nunter 5 Jahre;1;5;2;6\n"
    "5 Jahre und mehr;3;7;4;8\nInsgesamt;4;12;6;14\n______\n© Amt, 2020\n",
    "the same, the other way up": ",Women,,Men,\nAge,2000,2001,2000,2001\n0-4,1,2,5,6\n5+,3,4,7,8\n",
    "sexes side by side": ",Females,,,Males,\nYear,0-4,5+,Year,0-4,5+\n2000,1,3,2000,5,7\n2001,2,4,2001,6,8\n",
    "side by side, with many short rows": ",Females,,,Males,\nYear,0-4,5+,Year,0-4,5+\n"
    "2000,1,3,2000,5,7\n2001,2,4,2001,6,8\n" + "Total,,,Total,,\n" * 4,
    "a corner that names the years, and flags": "sex,TIME,2000,,2001 [note 1]\nF,0-4,1,p,2\nF,5+,3,,4\nM,0-4,5,,6\n"
    "M,5+,7,b,8\nFlags:\np,provisional\n",
    "headers that R rewrote": "Year,Sex,X0.4,X5.\n2000,F,1,3\n2001,F,2,4\n2000,M,5,7\n2001,M,6,8\n",
    "sections": "Females\nAge,2000,2001\n0-4,1,2\n5+,3,4\nMales\nAge,2000,2001\n0-4,5,6\n5+,7,8\n",
    "years as sections": "Age,F,M\n2000\n0-4,1,5\n5+,3,7\n2001\n0-4,2,6\n5+,4,8\n",
    "labels written once": ",,2000,2001\nKvinnor,0-4 år,1,2\n,5+ år,3,4\nMän,0-4 år,5,6\n,5+ år,7,8\n",
    "sex and age in each header": "year,f_0_4,f_5p,m_0_4,m_5p\n2000,1,3,5,7\n2001,2,4,6,8\n",
    "quantity and year in each header": "kön,ålder,Döda 2000,Döda 2001\nK,0-4,1,2\nK,5+,3,4\nM,0-4,5,6\nM,5+,7,8\n",
    "French": "Année;Sexe;Âge;Décès\n2000;F;0 à 4 ans;1\n2001;F;0 à 4 ans;2\n2000;F;5 ans ou plus;3\n"
    "2001;F;5 ans ou plus;4\n2000;H;0 à 4 ans;5\n2001;H;0 à 4 ans;6\n2000;H;5 ans ou plus;7\n2001;H;5 ans ou plus;8\n",
    "Spanish, where M is a woman": "Sexo;Edad;2000;2001\nM;De 0 a 4 años;1;2\nM;5 y más años;3;4\n"
    "H;De 0 a 4 años;5;6\nH;5 y más años;7;8\nH;Todas las edades;12;14\n",
    "a total over another column": "sex,age,status,2000,2001\n"
    + "".join(
        f"{sex},{age},{status},{(2 * at + 1) * share},{(2 * at + 2) * share}\n"
        for at, (sex, age, _) in enumerate(CELLS[::2])
        for status, share in (("single", 0.5), ("Total", 1), ("married", 0.5))
    ),
    "a column of measures": "measure,sex,age,time,value\n"
    + "".join(
        f"{measure},{sex},{age},{year},{value}\n"
        for at, (sex, age, year) in enumerate(CELLS)
        for measure, value in (("Number of deaths", at + 1), ("Population", 7))
    ),
    "subtotals among the ages": "sex,age,2000,2001\nF,0-4,1,2\nF,5+,3,4\nF,0+,4,6\nM,0-4,5,6\nM,5+,7,8\nM,0+,12,14\n",
}


@pytest.mark.parametrize("layout", DEATHS)
def test_layouts(layout):
    data = text(DEATHS[layout], EXPOSURES)
    assert list(data.deaths.transpose("sex", "age", "year").values.flat) == list(range(1, 9))
    assert (list(data.age_width), data.exposure.sum()) == ([5, np.inf], 800)


@pytest.mark.parametrize(
    ("group", "labels"),
    [
        (
            (0, 1),
            "unter 1 Jahr|moins d'un an|Menores de 1 año|Y_LT1|Less than 1 year|Age at death, under 1 year",
        ),
        (
            (1, 4),
            "1 bis unter 5 Jahre|1 tot 5 jaar|1 t/m 4 jaar|de 1 à 4 ans|1-4 anni|Y1-4|Y1T4|1_4|From 1 to 4 years",
        ),
        (
            (85, np.inf),
            "85 Jahre und älter|85 ans et plus|85 y más|85 anni e più|85 jaar of ouder|Y_GE85|85p|85 -",
        ),
        (None, "1 4|60 months|1-6 days|Y_LTX"),
    ],
)
def test_ages_in_other_words(group, labels):
    assert [label for label in labels.split("|") if age_of(label) != group] == []


def test_years_and_periods():
    labels = [
        "1990-1994",
        "1990–94",
        "X1990.1994",
        "1999/00",
        "1990/1992",
        "31.12.1990",
        "1990 (p)",
        "1994-1990",
    ]
    assert list(map(period_of, labels)) == [
        *[(1990, 5)] * 3,
        (1999, 1),
        (1990, 3),
        (1990, 1),
        (1990, 1),
        None,
    ]


ROWS = "year,age,deaths,population\n2000,60,2,30\n2000,61,3,40\n"


@pytest.mark.parametrize(
    ("content", "deaths", "exposure"),
    [
        ("Deaths by age; population in thousands\n" + ROWS, 5, 70_000),
        (ROWS + "Note: population in thousands\n", 5, 70_000),
        ("Bevölkerung in 1000\n" + ROWS, 5, 70_000),
        ("Rates per 100,000 for a blend that is 80% male\n" + ROWS, 5, 70),
        (ROWS.replace("deaths", "deaths per 1000"), 0.18, 70),
        (ROWS.replace("population", "population (x 1000)"), 5, 70_000),
    ],
)
def test_units(content, deaths, exposure):
    data = text(content)
    assert_allclose([data.deaths.sum(), data.exposure.sum()], [deaths, exposure])


def test_a_unit_that_could_be_either_quantity_s_is_asked_about():
    content = "Deaths and population (thousands)\n" + ROWS
    with pytest.raises(InputError, match="--units deaths=1000"):
        text(content)
    data = text(content, units={"deaths": 1, "exposure": 1000})
    assert (data.deaths.sum(), data.exposure.sum()) == (5, 70_000)
    for units in ({"deaths": 0}, {"deaths": "many"}, {"births": 1}, {"year": 2.5}):
        with pytest.raises(InputError, match="unit"):
            text(content, units=units)


BY_YEAR = "age,2000,2001\n60,1,2\n"


@pytest.mark.parametrize(
    ("people", "exposure"),
    [
        ("Population on 1 January\nage,2000,2001,2002\n60,100,110,130\n", [105, 120]),
        (";31.12.1999;31.12.2000;31.12.2001\n60 Jahre;100;110;130\n", [105, 120]),
        ("year,age,Population au 1er janvier\n2000,60,100\n2001,60,110\n2002,60,130\n", [105, 120]),
        ("Table 1.1. Population, last modified: 01 Jan 2020\nage,2000,2001\n60,100,110\n", [100, 110]),
        ("Average population, 1 January to 31 December\nage,2000,2001\n60,100,110\n", [100, 110]),
        ("Report as at 31 December 2001\nyear,age,pop\n2000,60,100\n2001,60,110\n", [100, 110]),
        ("Scheme at 31 December 2001\nyear,age,Ex\n2000,60,100\n2001,60,110\n", [100, 110]),
    ],
)
def test_the_day_on_which_people_were_counted(people, exposure):
    assert list(quiet(BY_YEAR, people).exposure.values.flat) == exposure


def test_one_count_on_1_january_is_no_exposure():
    with pytest.raises(InputError, match="1 January, which is not exposure"):
        text("year,age,deaths,population on 1 January\n2000,60,1,100\n")


def test_a_rate_that_disagrees_for_another_reason_changes_nothing():
    rows = "year,age,deaths,population,rate\n2000,60,10,1000,{}\n2001,60,10,1100,{}\n"
    assert text(rows.format(10, 9.1)).exposure.sum() == 2100  # per 1,000
    with pytest.warns(MortzooWarning, match="differ by"):
        assert text(rows.format(0.013, 0.012)).exposure.sum() == 2100


def test_files_meet_on_the_ages_and_years_that_they_share():
    deaths = "age,1990-1991,1992-1993\n0-1,1,2\n2+,3,4\n"
    exposures = "age,1990,1991,1992,1993,1994\n" + "".join(
        f"{age},10,20,30,40,50\n" for age in (0, 1, 2, "3+")
    )
    with pytest.warns(MortzooWarning, match="years 1994 are left out"):
        data = text(deaths, exposures)
    assert (data.exposure.values.tolist(), list(data.year_width)) == ([[60, 140], [60, 140]], [2, 2])
    with pytest.raises(InputError, match="differ in age groups"):
        text("age,2000\n0-4,1\n5-9,1\n", "age,2000\n0-2,10\n3-9,10\n")
    with pytest.raises(InputError, match="split by sex"):
        text(DEATHS["sections"], "age,2000,2001\n0-4,100,100\n5+,100,100\n", sex="female")
    with pytest.raises(InputError, match="differ in sex"):
        text("Men\nyear,age,deaths\n2000,60,1\n", "Women\nyear,age,exposure\n2000,60,10\n")


def test_untitled_rates_do_not_pass_for_deaths():
    files = "age,2000\n60,0.1\n61,0.2\n", "age,2000\n60,100\n61,100\n"
    with pytest.raises(InputError, match="more like rates"):
        text(*files)
    assert_allclose(text(*files, rate_type="m").deaths.sum(), 30)
    assert_allclose(text(*files, rate_type="q").deaths.sum(), -100 * np.log(0.9 * 0.8))
    assert_allclose(text(*files, rate_type="q", exposure_type="initial").exposure.sum(), 185)


def test_a_sheet_of_a_life_table_s_deaths_is_told_of():
    with pytest.warns(MortzooWarning, match="life table's deaths"):
        text("Life table deaths, d(x)\n" + BY_YEAR, "age,2000,2001\n60,100,100\n")


def test_an_open_group_starts_after_each_year_s_own_last_age():
    deaths = "unit,sex,age,geo\\time\t2001 \t2000 \n" + "".join(
        f"NR,F,{age},{geo}\t{new} \t{old} \n"
        for geo, cut in (("AA", ": z"), ("BB", "2 e"))
        for age, new, old in (("Y_LT1", 1, 1), ("Y1", 2, cut), ("Y_OPEN", 4, 6 if geo == "AA" else 4))
    )
    exposures = "geo,sex,age,2000,2001\n" + "".join(
        f"{g},F,{a},50,50\n" for g in ("AA", "BB") for a in (0, 1, "2+")
    )
    with pytest.warns(MortzooWarning, match="does not split the ages 1\\+"):
        data = text(deaths, exposures)
    assert list(data.age) == [0, 1]
    assert (data.deaths.sel(age=1) == 6).all()
    assert (data.exposure.sel(age=1) == 100).all()
    frame = pd.read_csv(io.StringIO(deaths), sep="\t")
    assert_identical(read(frame, io.StringIO(exposures), years=2001), text(deaths, exposures, years=2001))
    assert text(deaths, exposures, population="BB").deaths.sel(year=2000).values.ravel().tolist() == [1, 2, 4]


def test_absent_rows_as_zeros_reach_every_age_of_the_exposures():
    deaths = "year,age,deaths\n2000,61,2\n2001,62,1\n"
    exposures = "age,2000,2001\n60,10,10\n61,10,10\n62,10,10\n"
    with pytest.warns(MortzooWarning, match="ages 60"):
        data = text(deaths, exposures, absent_rows="zero")
    assert data.deaths.values.tolist() == [[0, 0], [2, 0], [0, 1]]


def test_triangles():
    rows = "year,age,cohort,deaths,exposure\n2000,60,1940,1,10\n2000,60,1939,2,20\n2000,61,1939,4,40\n"
    with pytest.warns(MortzooWarning, match="only one of their two"):
        assert_allclose(text(rows).deaths.values.ravel(), [3, np.nan])
    with pytest.raises(InputError, match="duplicate"):
        text(rows.replace("1940", "A").replace("1939", "B"))


def causes(**deaths):
    cells = [(year, age) for year in (2000, 2001) for age in (60, 61)]
    rows = [
        (*cell, cause, own + at * step, 1000)
        for at, cell in enumerate(cells)
        for cause, (own, step) in deaths.items()
    ]
    return pd.DataFrame(rows, columns=["year", "age", "cause", "deaths", "exposure"])


def test_causes_that_add_up_to_another_are_found_without_codes():
    table = causes(everything=(35, 4), cancer=(30, 3), lung=(10, 2), bowel=(20, 1), heart=(5, 1))
    with pytest.warns(MortzooWarning) as caught:
        assert list(read(table).cause) == ["cancer", "heart"]
    assert len(caught) == 2
    for step in (1, 2):  # no sum; and a sum only because the shares are fixed
        assert read(causes(a=(30, 3), b=(10, 1), c=(20, step))).cause.size == 3


def test_causes_whose_codes_overlap():
    with pytest.warns(MortzooWarning, match="count twice"):
        read(causes(**{"A (C00-C50)": (3, 1), "B (C40-C97)": (5, 3)}))


@pytest.mark.parametrize(
    "table",
    [
        "Age;Lx\n60;1000\n61;900\n62;720\n",
        "Exact age,Male,,\n,Death probability,Number of lives,Life expectancy\n"
        '60,0.1,"10,000",5.5\n61,0.2,"9,000",5.1\n',
        "age,Number of survivors,Number of deaths,Person-years\n60,1000,100,950\n61,900,180,810\n62,720,720,300\n",
        "Radix 100,000; interest (%)\nage,qx\n60,0.1\n61,0.2\n",
        "age,qx × 1000\n60,100\n61,200\n",
        "Probability of death (%)\nage,value\n60,10\n61,20\n",
        "Age,qx,lx,dx,Lx,Tx,ex\n60–61,0.1,1000,100,950,5000,5\n61–62,0.2,900,180,810,4050,4.5\n",
    ],
)
def test_life_tables_give_their_q(table):
    rate = quiet(table)
    assert_allclose(np.exp(-rate.squeeze()), [0.9, 0.8])


def test_dx_and_ex_are_known_by_their_numbers():
    with pytest.raises(InputError, match="is a life table"):
        text("year,age,dx,ex\n" + "".join(f"2000,{60 + at},8,{23 - 0.8 * at}\n" for at in range(5)))
    assert (
        text(
            "year,age,dx,ex\n" + "".join(f"2000,{60 + at},8,{230 - 8 * at}\n" for at in range(5))
        ).deaths.sum()
        == 40
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,age,deaths,deaths_covid,exposure\n2000,60,5,1,50\n", "not from 'deaths_covid'"),
        ("age,qx,qx smokers\n60,0.1,0.2\n", "not from 'qx smokers'"),
        ("A,P,D,Y\n60,2000,5,50\n", "'Y' as exposure, which is a guess"),
        ("Deaths, 2001 is January to June\nyear,age,deaths,exposure\n2001,60,5,50\n", "part of a year"),
        ("year,age,deaths,exposure\n2000,60,5,50\n2000,Unknown,7,\n", "unknown age.*7"),
        ("year,age,deaths,population\n1990-1994,60,5,50\n", "--units exposure=5"),
    ],
)
def test_what_may_be_misread_is_told(content, message):
    with pytest.warns(MortzooWarning, match=message):
        text(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,age,deaths,exposure\n2000-01,60,1,10\n2000-02,60,1,10\n", "monthly data"),
        ("date,time,age,deaths\n1,2000-01-03,60,1\n2,2000-04-03,60,1\n", "quarterly data"),
        ("age,2020W01,2020W02\n60,1,1\n", "weekly data"),
        ("year,age,deaths,exposure\n2017-2019,60,1,10\n2018-2020,60,1,10\n", "periods.*overlap"),
        ("Year,Deaths1,Deaths2,Deaths3\n2000,10,4,6\n", "no age column"),
        (",Men,,,Women,\nYear,0-4,5+,Year,0-4,5+\n2000,1,3,2001,5,7\n", "could be year, and they differ"),
        ("age,lx\n60,900\n61,950\n", "survivors rise"),
        ('{"class": "dataset"}', "JSON"),
        ("%PDF-1.7", "PDF"),
    ],
)
def test_refusals_name_the_true_cause(content, message):
    with pytest.raises(InputError, match=message):
        text(content)


def test_a_code_page_is_known_by_its_words(save):
    content = "rok;wiek;płeć;zgony;ludność\n2000;60;mężczyźni;1;50\n2000;60;kobiety;2;50\n"
    assert_identical(read(save(content, encoding="cp1250")), text(content))
