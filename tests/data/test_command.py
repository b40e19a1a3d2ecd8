import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from mortzoo import InputError
from mortzoo.cli.data import data
from mortzoo.cli.source import pairs, read_selection

TIDY = "year,age,sex,deaths,exposure\n" + "".join(
    f"{year},{age},{sex},1.5,100.0\n"
    for sex in ("female", "male")
    for year in (2000, 2001)
    for age in ("0", "1-4", "5+")
)


def run(*arguments, charset="utf-8"):
    app = typer.Typer()
    app.command()(data)
    return (
        CliRunner(charset=charset)
        .invoke(app, list(map(str, arguments)), catch_exceptions=False)
        .stdout_bytes.decode()
    )


def test_a_tidy_file_prints_as_itself(save):
    assert run(save(TIDY)) == TIDY


def test_output_is_utf8_whatever_the_locale(save):
    text = "year,age,cause,deaths,exposure\n2000,60,cœur,1.0,50.0\n"
    assert run(save(text), charset="ascii") == text


def test_options_reach_the_reader_and_the_selection(save):
    path = save(TIDY.replace("deaths", "Tote").replace("female", "2").replace("male", "1"))
    options = "--columns deaths=Tote --codes 1=male,2=female --sex men --ages 1-4 --years 2001"
    assert run(path, *options.split()).splitlines()[1:] == ["2001,1-4,male,1.5,100.0"]


def test_rates_print_but_cannot_be_fitted(save):
    path = save("age,value\n60,0.25\n")
    assert run(path, "--rate-type", "m") == "age,rate\n60,0.25\n"
    with pytest.raises(InputError, match="rates alone"):
        read_selection(path, rate_type="m")


@pytest.mark.parametrize(("ages", "kept"), [("0-4", [0, 1]), ("1-", [1, 5]), ("5+", [5]), ("0-5", [0, 1, 5])])
def test_age_ranges(ages, kept, save):
    assert list(read_selection(save(TIDY), ages=ages).age) == kept


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"sex": "total"}, "Unknown sex 'total'.*female, male"),
        ({"population": "a"}, "no population column"),
        ({"years": "1990-2001"}, "outside the data, which cover 2000-2001"),
        ({"years": "2001-2000"}, "is empty"),
        ({"ages": "2-4"}, "starts inside"),
        ({"ages": "0-3"}, "ends inside"),
        ({"ages": "old"}, "takes a range"),
        ({"ages": "0", "years": "2000", "sex": "female"}, "every cell in it is missing"),
    ],
)
def test_bad_selections(selection, message, save):
    with pytest.raises(InputError, match=message):
        read_selection(save(TIDY.replace("1.5", "NA", 1)), **selection)


def test_a_header_may_hold_a_comma():
    assert pairs("--columns", ["deaths=Deaths, all,age=x"]) == {"deaths": "Deaths, all", "age": "x"}


def test_reading_loads_no_heavy_library():
    heavy = "{'pymc', 'pytensor', 'arviz', 'matplotlib', 'openpyxl', 'rdata'}"
    code = f"import sys, mortzoo.cli.data, mortzoo.data.reading; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
