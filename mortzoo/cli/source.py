"""The options that say which data to read, shared by every command that takes a file."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mortzoo._errors import InputError, require_choice

if TYPE_CHECKING:
    import xarray as xr


def _reading(name: str, metavar: str, text: str, panel: str = "Reading") -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_selecting = partial(_reading, panel="Selecting")


Exposures = Annotated[Path | None, _reading("--exposures", "FILE", "Exposures, if in a file of their own.")]
Rates = Annotated[Path | None, _reading("--rates", "FILE", "Death rates, in place of exposures.")]
Columns = Annotated[
    list[str] | None, _reading("--columns", "NAME=HEADER", "Which column is which: deaths=Tote,year=Jahr.")
]
ExposureType = Annotated[
    str | None, _reading("--exposure-type", "central|initial", "What the file's exposure is.")
]
RateType = Annotated[str | None, _reading("--rate-type", "q|m", "What a table of rates holds.")]
Until = Annotated[
    str | None, _reading("--until", "YYYY-MM-DD", "The last day on which policies are observed.")
]
Decimal = Annotated[str | None, _reading("--decimal", ".|,", "The decimal mark, where 1,234 is ambiguous.")]
DateOrder = Annotated[
    str | None,
    _reading("--date-order", "dmy|mdy|excel", "The order in dates, where 01/02/2003 is ambiguous."),
]
Codes = Annotated[
    list[str] | None, _reading("--codes", "CODE=MEANING", "Codes for sex or status: 1=male,2=female,D=dead.")
]
Encoding = Annotated[str | None, _reading("--encoding", "NAME", "The text encoding, such as cp1252.")]
Sheet = Annotated[
    str | None, _reading("--sheet", "NAME", "The workbook's sheet, R file's object or XTbML file's table.")
]
Sex = Annotated[str | None, _selecting("--sex", "female|male|total", "Keep one sex.")]
Ages = Annotated[str | None, _selecting("--ages", "FIRST-LAST", "Keep these ages, such as 0-99.")]
Years = Annotated[str | None, _selecting("--years", "FIRST-LAST", "Keep these years, such as 1950-2009.")]
Population = Annotated[str | None, _selecting("--population", "NAME", "Keep one population.")]


def read_selection(file: Path, exposures: Path | None = None, **options: Any) -> "xr.Dataset":
    """Deaths and exposure, read and selected. Takes the options of `read_any`."""
    data = read_any(file, exposures, **options)
    if not hasattr(data, "data_vars"):
        raise InputError(f"{file} holds rates alone, which can serve as a reference; deaths are needed here.")
    return data


def read_any(
    file: Path,
    exposures: Path | None = None,
    *,
    columns: Sequence[str] | None = None,
    codes: Sequence[str] | None = None,
    **answers: Any,
) -> Any:
    """Like `read_selection`, but a table of rates is welcome too, and gives a DataArray.

    `answers` are the options of `select`, and those of `read`:
    rates, exposure_type, rate_type, decimal, date_order, until, encoding and sheet.
    """
    from mortzoo.data.reading import read  # pandas and xarray would slow down --help

    selection = {name: answers.pop(name, None) for name in ("sex", "ages", "years", "population")}
    answers |= {"columns": pairs("--columns", columns), "codes": pairs("--codes", codes)}
    data = read(file, exposures, **{name: value for name, value in answers.items() if value})
    return select(data, **selection)


def select(
    data: Any,
    *,
    sex: str | None = None,
    ages: str | None = None,
    years: str | None = None,
    population: str | None = None,
) -> Any:
    """Apply --sex, --ages, --years and --population. A chosen label stays as a scalar coordinate."""
    from mortzoo.data.text.labels import SEXES, key

    sex = None if sex is None else SEXES.get(key(sex), sex)
    for name, label in {"sex": sex, "population": population}.items():
        if label is None:
            continue
        if name not in data.dims:
            raise InputError(f"The data have no {name} column; leave out --{name}.")
        require_choice(name, label, map(str, data[name].values))
        data = data.sel({name: label})
    for name, text in {"age": ages, "year": years}.items():
        if text is not None:
            data = _keep_range(data, name, text)
    if not (data["deaths"] if hasattr(data, "data_vars") else data).notnull().any():
        raise InputError("The selection is empty: every cell in it is missing.")
    return data


def _keep_range(data: Any, name: str, text: str) -> Any:
    option = f"--{name}s"
    if name not in data.dims:
        raise InputError(f"The data have no {name} column; leave out {option}.")
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:([-–:+]|\.\.)\s*(?:(\d{1,9})\+?)?)?\s*", text)
    if not match:
        example = "0-99" if name == "age" else "1950-2009"
        raise InputError(f"{option} takes a range such as {example}, not {text!r}.")
    starts = data[name].values
    ends = starts + (data["age_width"].values - 1 if name == "age" else 0)
    first = int(match[1])
    last = int(match[3]) if match[3] else max(first, ends[-1]) if match[2] else first
    if last < first:
        raise InputError(f"{option} {text} is empty: it ends before it starts.")
    if first < starts[0] or last > ends[-1]:
        top = f"{starts[-1]}+" if ends[-1] == float("inf") else f"{ends[-1]:.0f}"
        raise InputError(f"{option} {text} reaches outside the data, which cover {starts[0]}-{top}.")
    for start, end in zip(starts, ends, strict=True):
        if start < first <= end:
            raise InputError(f"{option} {text} starts inside the age group that begins at {start}.")
        if start < last < end:
            raise InputError(f"{option} {text} ends inside the age group that begins at {start}.")
    kept = (starts >= first) & (starts <= last)
    if not kept.any():
        raise InputError(f"The selection is empty: the data have no {name} in {text}.")
    return data.isel({name: kept})


def pairs(option: str, given: Sequence[str] | None) -> dict[str, str]:
    """Read "a=b,c=d", given once or several times. A comma splits only where another name follows."""
    found = {}
    for text in given or ():
        for pair in re.split(r",(?=[^,=]*=)", text):
            name, equals, value = pair.partition("=")
            if not (equals and value.strip()):
                raise InputError(f"{option} takes NAME=VALUE pairs, not {pair!r}.")
            found[name.strip()] = value.strip()
    return found
