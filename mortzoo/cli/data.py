"""mortzoo data: show what a file reads as."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from mortzoo.cli import source


def data(
    file: Annotated[
        Path, typer.Argument(help="Deaths and exposures, deaths, policy records or a rate table.")
    ],
    exposures: source.Exposures = None,
    rates: source.Rates = None,
    sex: source.Sex = None,
    ages: source.Ages = None,
    years: source.Years = None,
    population: source.Population = None,
    columns: source.Columns = None,
    codes: source.Codes = None,
    exposure_type: source.ExposureType = None,
    rate_type: source.RateType = None,
    until: source.Until = None,
    decimal: source.Decimal = None,
    date_order: source.DateOrder = None,
    encoding: source.Encoding = None,
    sheet: source.Sheet = None,
) -> None:
    """Read a file and print it as tidy CSV."""
    given = dict(locals())  # every argument, by the name that `read_any` knows it by
    from mortzoo.data.export import csv_text, tidy_frame  # pandas and xarray would slow down --help

    selection = source.read_any(**given)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the locale's encoding may not hold every label
    sys.stdout.write(csv_text(tidy_frame(selection)))
