"""Each kind of source, in a small file of our own."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from xarray.testing import assert_identical

from mortzoo import InputError, MortzooWarning
from mortzoo.data.formats.sources import read_table
from mortzoo.data.reading import read
from mortzoo.data.text.answers import Answers
from mortzoo.data.text.headers import COMMON
from mortzoo.data.text.labels import synonyms
from mortzoo.data.text.numbers import numbers

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def hmd(save):
    def write(quantity, values, country="Utopia, Total Population", year=2000, kind="period"):
        lines = [
            f"{country}, {quantity} ({kind} 5x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6",
            "",
        ]
        lines.append("  Year      Age     Female     Male    Total")
        lines += [
            f"  {year}   {age:>6}    {row}" for age, row in zip(("0", "1-109", "110+"), values, strict=True)
        ]
        return save("\n".join(lines), f"{quantity}{country}{year}.txt")

    return write


DEATHS = ["10.00 12.50 22.50", ". . .", "1.00 0.00 1.00"]
EXPOSURES = ["1000.00 500.00 1500.00", ". . .", "2.00 0.00 2.00"]
RATES = ["0.010000 0.025000 0.015000", ". . .", "0.500000 . 0.500000"]


def test_hmd_deaths_with_exposures_or_rates(hmd):
    deaths, rates = hmd("Deaths", DEATHS), hmd("Death rates", RATES)
    data = read(deaths, hmd("Exposure to risk", EXPOSURES))
    assert list(data.age_width) == [1, 109, np.inf]
    assert_allclose(data.deaths.sel(sex="male", year=2000), [12.5, np.nan, 0])
    assert_allclose(data.exposure.sel(sex="male", year=2000), [500, np.nan, 0])
    for other in (read(deaths, rates=rates), read(deaths, rates)):
        assert_allclose(other.exposure.isel(age=[0, 2]), data.exposure.isel(age=[0, 2]))


def test_a_zero_rate_gives_no_exposure(hmd):
    rates = hmd("Death rates", [*RATES[:2], "0.500000 0.000000 0.400000"])
    with pytest.warns(MortzooWarning, match="nobody died, at age 110, year 2000, sex male"):
        assert read(hmd("Deaths", DEATHS), rates=rates).exposure.sel(age=110, sex="male").isnull()


def test_hmd_rounding_is_told_from_deaths_without_exposure(hmd):
    exposures = hmd("Exposure to risk", EXPOSURES)
    with pytest.warns(MortzooWarning, match="no known exposure at age 110"):
        data = read(hmd("Deaths", [*DEATHS[:2], "1.00 0.02 1.02"]), exposures)
    assert data.exposure.sel(age=110, sex="male").isnull()
    with pytest.warns(MortzooWarning, match="without exposure at age 110, year 2000, sex male"):
        read(hmd("Deaths", [*DEATHS[:2], "1.00 1.00 2.00"]), exposures)


def test_files_that_do_not_belong_together(hmd):
    deaths, exposures = hmd("Deaths", DEATHS), hmd("Exposure to risk", EXPOSURES)
    for files, message in [
        ((exposures, deaths), "swapped"),
        ((deaths, deaths), "holds deaths and .* holds deaths"),
        ((deaths, hmd("Exposure to risk", EXPOSURES, country="Erewhon")), "different populations"),
        ((deaths, hmd("Exposure to risk", EXPOSURES, year=2001)), "differ in year.*2000.*2001"),
        ((deaths, hmd("Exposure to risk", EXPOSURES, year=1900, kind="cohort")), "year of birth"),
        ((deaths,), "--exposures"),
        ((exposures,), "no deaths"),
    ]:
        with pytest.raises(InputError, match=message):
            read(*files)


BY_AGE = ",2000,2001\n60,12.5,11\n61,0,14\n", ",2000,2001\n60,1500.25,1400\n61,980,12345.5\n"
BY_YEAR = "Year,60,61\n2000,12.5,0\n2001,11,14\n", "Year\\Age,60,61\n2000,1500.25,980\n2001,1400,12345.5\n"


@pytest.mark.parametrize("deaths", [BY_AGE[0], BY_YEAR[0], '"",X2000,X2001\n"60",12.5,11\n"61",0,14\n'])
@pytest.mark.parametrize(
    "exposures", [BY_AGE[1], BY_YEAR[1], "2001,2000,Age\n1400,1500.25,60\n12345.5,980,61"]
)
def test_sheets_in_either_orientation(deaths, exposures, save, small):
    assert_identical(read(save(deaths, "d.csv"), save(exposures, "e.csv")), small)


def test_sheets_as_frames(small):
    assert_identical(read(small.deaths.to_pandas(), small.exposure.to_pandas().T), small)
    bare = [small[name].to_pandas().rename_axis(index=None, columns=None) for name in small]
    assert_identical(read(*bare), small)


def test_untitled_sheets_swapped_or_given_twice(save):
    deaths, exposures = save(BY_AGE[0], "d.csv"), save(BY_AGE[1], "e.csv")
    with pytest.raises(InputError, match="swapped"):
        read(exposures, deaths)
    with pytest.raises(InputError, match="given twice"):
        read(deaths, deaths)


def test_sheets_with_titles_totals_and_lives_in_force(save, small):
    deaths = save(
        '"Scheme A, Males",,\n,,\nDeaths,,\n'
        "Age,2000,2001,Total\n60,12.5,11,23.5\n61,0,14,14\n,,\n,12.5,25,37.5\n"
    )
    in_force = (
        "Scheme A, Males\nIn-Force\n,2000.00,2001.00\n60.00,1506.5,1405.5\n61.00,980,12352.5\nTotal,1,1\n"
    )
    with pytest.warns(MortzooWarning, match="half the deaths are taken off"):
        data = read(deaths, save(in_force, "e.csv"))
    assert_identical(data.sel(sex="male", drop=True), small)
    assert read(deaths, save(in_force, "e.csv"), exposure_type="central").exposure.max() == 12352.5
    assert read(deaths, save(BY_AGE[1], "e.csv"), exposure_type="initial").exposure.max() == 12338.5
    with pytest.raises(InputError, match="differ in sex"):
        read(deaths, save(in_force.replace("Males", "Females"), "e.csv"))


@pytest.mark.parametrize(
    "years", ["2000,20010", "2000,2001,after 2001", "2000,,2002", "2000,2001,20020,2003,2004"]
)
def test_a_bad_year_across_a_sheet_is_not_skipped(years, save):
    path = save(f"age,{years}\n60{',5' * len(years.split(','))}\n")
    with pytest.raises(InputError):
        read(path, rate_type="m")


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


TIDY = [
    [None, "Our scheme"],
    [],
    [None, "Year", "Age", "Deaths", "Exposure"],
    [None, 2000, 60, 12.5, 1500.25],
    [None, 2000, "61", 0, 980],
    [None, 2001, 60, 11, 1400],
    [None, 2001, 61, "14", 12345.5],
]


def test_workbooks(workbook, small):
    assert_identical(read(workbook(Notes=[["Read me"], ["Made by us"]], Data=TIDY)), small)
    deaths = [[None, 2000, 2001], [60, 12.5, 11], [61, 0, 14]]
    exposures = [[None, 2000, 2001], [60, 1500.25, 1400], [61, 980, 12345.5]]
    assert_identical(read(workbook(Exposures=exposures, Deaths=deaths)), small)


def test_several_sheets_are_asked_about(workbook, small):
    path = workbook(Old=TIDY[:-1], New=TIDY)
    with pytest.raises(InputError, match=r"'Old', 'New'.*--sheet"):
        read(path)
    assert_identical(read(path, sheet="New"), small)


def test_a_formula_without_a_result_is_reported(workbook):
    with pytest.warns(MortzooWarning, match="formulas with no stored result"):
        read(workbook(Data=[*TIDY[:-1], [None, 2001, 61, "=7*2", 12345.5]]))


def test_the_io_extra_is_named_when_absent(workbook, monkeypatch):
    path = workbook(Data=TIDY)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"needs openpyxl.*io extra"):
        read(path)


def test_r_objects(tmp_path, small):
    deaths, exposure, ages, years = (small[name].values for name in ("deaths", "exposure", "age", "year"))
    ages, years = ages.astype(float), years.astype(float)
    stmomo = {
        "Dxt": deaths,
        "Ext": exposure,
        "ages": ages,
        "years": years,
        "type": "central",
        "series": "male",
    }
    demog = {"type": "mortality", "age": ages, "year": years}
    demog |= {"rate": {"male": deaths / exposure}, "pop": {"male": exposure}}
    initial = stmomo | {"Ext": exposure + deaths / 2, "type": "initial"}
    path = tmp_path / "objects.rda"
    rdata.write_rda(path, {"a": stmomo, "b": demog, "c": initial})
    with pytest.raises(InputError, match="'a', 'b', 'c'"):
        read(path)
    assert_identical(read(path, sheet="a").sel(sex="male", drop=True), small)
    assert_allclose(read(path, sheet="b").deaths.sel(sex="male"), deaths)
    with pytest.warns(MortzooWarning, match="half the deaths"):
        assert_allclose(read(path, sheet="c").exposure.sel(sex="male"), exposure)
    rdata.write_rds(path, stmomo | {"ages": ages[:1]})
    with pytest.raises(InputError, match="do not fit together"):
        read(path)


def wonder_export(drownings, suppressed):
    rows = [
        "Notes|Year|Year Code|Ten-Year Age Groups|Ten-Year Age Groups Code|Cause of death|Cause of death Code"
        "|Deaths|Population|Crude Rate",
        '|"2000"|"2000"|"< 1 year"|"1"|"Falls"|"W1"|30|9000|333.3',
        f'|"2000"|"2000"|"< 1 year"|"1"|"Drowning"|"W6"|{drownings}|9000|Unreliable',
        '|"2000"|"2000"|"1-4 years"|"1-4"|"Falls"|"W1"|25|36000|69.4',
        '"Total"|"2000"|"2000"|"1-4 years"|"1-4"|||25|36000|69.4',
        '"Total"|"2000"|"2000"|||||67|45000|148.9',
        '"---"',
        '"Show Zero Values: False"',
        f'"Show Suppressed: {suppressed}"',
        '"1. A caveat with a ""quote"", 2020"',
    ]
    return "\r\n".join(rows).replace("|", "\t")


def test_wonder_tells_hidden_zeros_from_suppressed_counts(save):
    with pytest.warns(MortzooWarning, match="1 cells marked 'suppressed'"):
        data = read(save(wonder_export("Suppressed", suppressed=True))).sel(year=2000)
    assert_allclose(data.deaths, [[np.nan, 30], [0, 25]])
    assert (list(data.exposure), list(data.age), list(data.age_width)) == ([9000, 36000], [0, 1], [1, 4])
    assert read(save(wonder_export(3, suppressed=False))).deaths.sel(age=1, cause="Drowning") == 0
    disabled = wonder_export(3, suppressed=False).replace("Zero Values: False", "Zero Values: Disabled")
    assert read(save(disabled)).deaths.sel(age=1, cause="Drowning") == 0
    with pytest.warns(MortzooWarning, match="hides 1 rows"):
        assert read(save(wonder_export(12, suppressed=False))).deaths.sel(age=1, cause="Drowning").isnull()


def xtbml(*tables, kind="Annuitant Mortality"):
    body = ""
    for axes, values in tables:
        definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        body += f"<Table><MetaData>{definitions}</MetaData><Values>{values}</Values></Table>"
    head = f"<ContentClassification><ContentType>{kind}</ContentType></ContentClassification>"
    return f"<XTbML>{head}{body}</XTbML>"


ULTIMATE = ["Age"], '<Axis><Y t="60">0.1</Y><Y t="61">0.2</Y></Axis>'
TWO_WAY = '<Axis t="60"><Axis><Y t="2000">0.1</Y><Y t="2001">0.2</Y></Axis></Axis>'


def test_xtbml_gives_central_rates(save):
    rate = read(save(xtbml(ULTIMATE), encoding="utf-16"))
    assert (rate.dims, list(rate.age)) == (("age",), [60, 61])
    assert_allclose(np.exp(-rate), [0.9, 0.8])
    by_year = read(save(xtbml((["Age", "Year"], TWO_WAY))))
    assert by_year.dims == ("age", "year")
    assert_allclose(np.exp(-by_year), [[0.9, 0.8]])


def test_xtbml_that_is_not_a_reference(save):
    select = save(xtbml((["Age", "Duration"], TWO_WAY), ULTIMATE))
    with pytest.raises(InputError, match=r"select-and-ultimate.*--sheet 2"):
        read(select)
    assert list(read(select, sheet="2").age) == [60, 61]
    with pytest.raises(InputError, match="not of mortality"):
        read(save(xtbml(ULTIMATE, kind="Projection Scale")))


def test_xtbml_is_read_by_what_it_declares(save):
    def table(description, values, axes=("Age",), kind="Group Life"):
        text = xtbml((axes, values), kind=kind)
        return save(
            text.replace("<MetaData>", f"<MetaData><TableDescription>{description}</TableDescription>")
        )

    fifth = '<Axis><Y t="60">0.1</Y><Y t="65">0.2</Y></Axis>'
    with pytest.warns(MortzooWarning, match="starts of groups"):
        assert_allclose(np.exp(-5 * read(table("Abridged", fifth))), [0.9, 0.8])
    lives = '<Axis><Y t="60">1000</Y><Y t="61">900</Y><Y t="62">720</Y></Axis>'
    assert_allclose(np.exp(-read(table("Old", lives, kind="Life Table"))), [0.9, 0.8])
    for description, values, message in [
        ("Rates by central age", fifth, "central ages, 5 years apart"),
        ("Adjustment Factors", ULTIMATE[1], "adjustment factors"),
        ("Monthly rates", ULTIMATE[1], "monthly"),
    ]:
        with pytest.raises(InputError, match=message):
            read(table(description, values))


def test_xml_opens_no_other_file(save):
    entity = f'<!DOCTYPE XTbML [<!ENTITY other SYSTEM "{save("0.1", "other.txt").as_uri()}">]>'
    with pytest.raises(InputError, match="DTD or entities"):
        read(save(entity + xtbml(ULTIMATE).replace("0.1", "&other;")))


@pytest.mark.parametrize(
    "table",
    [
        "age,qx\n60,0.1\n61,0.2\n",
        "x;q(x)\n60;10%\n61;20 %\n",
        "Age,1000qx\n60,100\n61,200\n",
        "Probability of death, per 1000\nage,value\n60,100\n61,200\n",
        f"age,mx\n60,{-np.log(0.9)}\n61,{-np.log(0.8)}\n",
        "age,qx,lx,dx,ex\n60,0.1,1000,100,5\n61,0.2,900,180,4\n",
    ],
)
def test_tables_of_q_or_m(table, save):
    assert_allclose(np.exp(-read(save(table))), [0.9, 0.8])


def test_a_table_that_does_not_say_q_or_m_is_asked_about(save):
    path = save("age,M,F\n60-64,0.2,0.1\n")
    with pytest.raises(InputError, match="--rate-type"):
        read(path)
    assert read(path, rate_type="m").sel(sex="male") == 0.2
    assert_allclose(np.exp(-5 * read(path, rate_type="q")), [[0.9, 0.8]])
    assert_allclose(read(save("age,mx,qx\n60,0.5,0.1\n"), rate_type="q"), -np.log(0.9))


def test_the_closing_age_and_impossible_rates(save):
    with pytest.warns(MortzooWarning, match="q = 1.*age 61"):
        assert list(read(save("age,q\n60,0.1\n61,1\n")).age) == [60]
    for table in ("age,q\n60,12.5\n", "age,rate\n60,12.5\n"):
        with pytest.raises(InputError, match="per 1000"):
            read(save(table))


def test_other_readers_can_use_the_table_layer(save):
    path = save(
        "In force\n\nAGE;Gender;Sum Assured\n40;M;1.000,5\n50;F;200\nTotal;;1.200,5\n", encoding="utf-16"
    )
    table = read_table(path, COMMON | synonyms(amount="sumassured"), Answers()).without_totals()
    assert list(numbers(table, [table.require("amount")])[0]) == [1000.5, 200]
    assert list(table.sexes(table.require("sex"))) == ["male", "female"]
    pd.testing.assert_index_equal(table.rows.index, pd.Index([4, 5]), exact=False)
