"""Invented stand-ins for files that offices and R packages publish, each read by the command with its right result."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mortzoo.cli import main

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.chdir(CASES)

    def command(arguments):
        status = main(["data", *shlex.split(arguments)])
        return status, *capsys.readouterr()

    return command


JANUARY = "hmd_deaths.txt --sex female --exposures"
PX = "px_deaths.csv --exposures px_population.csv"
#: The deaths, the exposure, and words of the warning if there should be one.
TOTALS = {
    "thousands_deaths.csv --exposures thousands_population.csv": (67_000, 3_820_000, None),
    "wonder_113_nested.csv": (150, 100_000, "the causes nest"),
    "wonder_multiple_cause.csv": (190, 100_000, "must not be added up"),
    "wonder_partial.csv": (7930, 300_000, "only a part of 2025"),
    "wonder_partial.csv --years 2023-2024": (7930, 300_000, None),
    f"{JANUARY} jan1_same_years.txt": (
        58,
        370,
        "1 January, and the exposure of 2001 needs the count of 2002",
    ),
    f"{JANUARY} jan1_same_years.txt --exposure-type central": (117, 740, None),
    f"{JANUARY} jan1_extra_year.txt": (117, 780, None),
    f"{JANUARY} jan1_territory.txt": (117, 782, None),
    f"{JANUARY} jan1_territory.txt --years 2001": (59, 412, None),
    "population_beside_rate.csv": (117, 780, "deaths ÷ rate"),
    "population_beside_rate.csv --years 2000": (58, 370, "deaths ÷ rate"),
    "absent_rows.csv": (6, 4000, "--absent-rows zero"),
    "absent_rows.csv --absent-rows missing": (6, 4000, None),
    "absent_rows.csv --absent-rows zero": (6, 4000, "no exposure where it has no row"),
    "empty_status.csv": (0, (166 + 92) / 365, "'status' is empty"),
    "zero_pop_old_age.csv --ages 89-90": (38, 207, None),
    "zero_pop_old_age.csv": (39, 209, "age 91, year 2000, sex male, whose deaths add up to 1"),
    "inf_rate.rda --ages 98-99": (4, 12, None),
    "inf_rate.rda": (4, 12, "infinite numbers at age 100"),
    f"{PX} --years 2000-2001 --ages 89-89": (21, 122, "--exposure-type december"),
    f"{PX} --exposure-type december": (83, 59 + 61 + 112 + 116, None),
    "hmd_mx.txt --exposures hmd_exposures.txt --sex female": (117, 690, None),
    "hmd_exposures.txt --rates hmd_mx.txt --sex female": (117, 690, None),
    "lexis.txt --exposures hmd_exposures.txt --sex female": (117, 690, None),
    "list_dxt_ext.rda": (46, 3995, None),
    "eurostat_deaths.tsv --exposures eurostat_population.tsv": (185, 34_500, "1 January"),
    "five_year_periods.csv": (2300, 172_000, None),
    "population_column_lost.tsv --columns population=Race": (30, 4000, None),
    "empty_sex_column.csv": (22, 1990, None),
    "decimal_year_dates.csv": (1, 4, None),
    "cp1251.csv": (26, 2980.75, "cp1251. If 'Север' looks wrong"),
}


@pytest.mark.parametrize("arguments", TOTALS)
def test_totals(arguments, run):
    deaths, exposure, warning = TOTALS[arguments]
    status, out, err = run(arguments)
    assert status == 0, err
    cells = pd.read_csv(io.StringIO(out))
    once = cells.drop_duplicates(["year", "age"]) if "cause" in cells else cells
    assert_allclose([cells.deaths.sum(), once.exposure.sum()], [deaths, exposure], rtol=2e-6)
    assert (warning in err and err.count("\n") == 1) if warning else not err, err


def from_q(*q):
    return -np.log1p(-np.array(q))


#: Women come before men.
RATES = {
    "two_sex_life_table_young.csv": [0.0003, 0.0002, 0.0004, 0.0002],
    "two_sex_life_table.csv": [0.005, 0.006, 0.008, 0.009],
    "qx_qy.csv": from_q(0.004, 0.005, 0.006, 0.007),
    "qx_qy_many.csv --columns q=Loaded": from_q(0.003, 0.004, 0.005, 0.006),
    "commutation.csv": from_q(0.010, 0.012),
    "header_gap.csv --rate-type q": from_q(0.004, 0.005, 0.006, 0.007),
    "five_year_periods.tsv --rate-type m": [0.1, 0.02, 0.005, 0.004, 0.09, 0.01, 0.004, 0.003],
}


@pytest.mark.parametrize("arguments", RATES)
def test_rates(arguments, run):
    assert_allclose(pd.read_csv(io.StringIO(run(arguments)[1])).rate, RATES[arguments])


@pytest.mark.parametrize(
    ("arguments", "column", "labels"),
    [
        ("eurostat_deaths.tsv --exposures eurostat_population.tsv", "age", ["0", "1", "2+"]),
        ("five_year_periods.csv", "year", ["1990-1994", "1995-1999"]),
        ("five_year_periods.tsv --rate-type m", "year", ["1950-1954", "1955-1959"]),
        (PX, "age", ["89", "90+"]),
        ("cp1251.csv", "population", ["South", "Север"]),
        ("empty_sex_column.csv", "sex", []),
    ],
)
def test_labels(arguments, column, labels, run):
    cells = pd.read_csv(io.StringIO(run(arguments)[1]), dtype=str)
    assert list(dict.fromkeys(cells.get(column, []))) == labels


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("genesis.csv", "deaths, 455 in all, but no exposure column. Add exposures="),
        ("side_by_side.csv", "(200 female, 224 male) in all, but no exposure"),
        ("hcd_wide.csv", "deaths, 60 in all, but no exposure"),
        ("qx_qy_many.csv", "several columns that could be q: 'Basic qx(2012)'"),
        ("population_column_lost.tsv", "--columns population=Race"),
        ("weekly.csv", "weekly data"),
        ("login_page.txt", "a web page, not a data file. The download probably failed at a login"),
        ("wonder_partial.csv --years 2025", "only a part of 2025"),
    ],
)
def test_refusals(arguments, words, run):
    status, out, err = run(arguments)
    assert (status, out) == (2, "")
    assert words in err


@pytest.mark.parametrize(
    ("arguments", "facts"),
    [
        (
            "thousands_deaths.csv --exposures thousands_population.csv",
            [
                "'2000' to '2001' are deaths",
                "× 1,000",
                "60-64 to 65-69",
                "67,000",
                "3,820,000",
                "year's average",
            ],
        ),
        (f"{JANUARY} jan1_territory.txt", ["people on 1 January", "change of territory", "782"]),
        ("commutation.csv", ["'q(x)' is probability of death", "the columns 'l(x)', 'd(x)'"]),
        ("wonder_partial.csv", ["'Population' is exposure", "a part of 2025", "2023 to 2024"]),
        ("genesis.csv", ["column 2 is the age", "a dash is zero", "0 to 2+", "455", "--exposures FILE"]),
        ("decimal_year_dates.csv", ["decimal years", "2 dated records"]),
    ],
)
def test_describe(arguments, facts, run):
    status, out, _ = run(f"{arguments} --describe")
    assert status == 0
    assert [fact for fact in facts if fact not in out] == []


def test_describe_shows_how_far_a_refused_file_got(run):
    status, out, err = run("population_column_lost.tsv --describe")
    assert status == 2
    assert "'Five-Year Age Groups' is the age" in out
    assert "duplicate" in err
