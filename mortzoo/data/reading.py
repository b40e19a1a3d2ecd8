"""The one door for data: a file or a frame in, a Dataset out."""

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import xarray as xr

from mortzoo._errors import InputError, require_choice, warn
from mortzoo.data import quantities
from mortzoo.data.assemble import DIMS, EXPOSURES, assemble
from mortzoo.data.cells import stated_quantity, title_scale, to_cells
from mortzoo.data.formats import wonder
from mortzoo.data.formats.sources import Source, only, read_tables, require_chosen
from mortzoo.data.policies import is_policies, split_policies
from mortzoo.data.text import MORTALITY, Answers, Table, how, key

HMD_TITLE = re.compile(r"(?P<country>[^\n]+?),\s+[^,\n]+\((?P<kind>period|cohort) \d+x\d+\)")
WORDS = {"deaths": "deaths", "exposure": "exposures", "initial_exposure": "exposures", "m": "rates", "q": "q"}


def read(
    source: Source,
    exposures: Source | None = None,
    *,
    rates: Source | None = None,
    columns: Mapping[str, Any] | None = None,
    codes: Mapping[Any, Any] | None = None,
    exposure_type: str | None = None,
    rate_type: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    until: str | date | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read mortality data as a Dataset of `deaths` and central `exposure` on a complete age-by-year grid.

    A table of q or m alone gives a DataArray of central rates instead, for use as a `reference`.
    Where a file is ambiguous, the InputError names the argument that settles it.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame: a tidy table, an HMD file, an age-by-year sheet, an xlsx
        workbook, an R file, a CDC WONDER export, an XTbML table or dated policy records.
    exposures, rates
        The exposures, or the central death rates, when `source` holds only deaths.
    columns
        Headers that are not recognised, as in ``{"deaths": "Tote"}``.
    codes
        What codes for sex, status or a number mean, as in ``{1: "male", 2: "female", "X": "dead"}``.
        A key such as ``"status:1"`` applies to one column.
    exposure_type
        "central", or "initial" to have half the deaths taken off. By default, what the file says.
    rate_type
        "q" or "m", for a table of rates that does not say which it holds.
    decimal
        The decimal mark, "." or ",".
    date_order
        "dmy", "mdy", "ymd", or "excel" for a spreadsheet's day numbers.
    until
        The last day on which policies are observed.
    encoding
        The encoding of a text file, such as "cp1250".
    sheet
        The name of a workbook's sheet or an R file's object, or the number of an XTbML table.
    """
    if exposure_type is not None:
        require_choice("exposure type", exposure_type, ("central", "initial"))
    if rate_type is not None:
        require_choice("rate type", rate_type, ("q", "m"))
    if exposures is not None and rates is not None:
        raise InputError("Give exposures or rates, not both.")
    answers = Answers(
        columns or {}, codes or {}, decimal, date_order, encoding, None if sheet is None else str(sheet)
    )
    tables = _tables(source, rates if exposures is None else exposures, answers)
    require_chosen(tables, MORTALITY, answers)
    name = " with ".join(table.name for table in tables)
    if len(tables) == 1 and is_policies(tables[0]):
        if exposure_type == "initial":
            raise InputError(f"{name} holds policy records, whose exposure is central by construction.")
        return split_policies(tables[0], until)
    if until is not None:
        raise InputError(f"until applies to dated policy records, which {name} does not hold.")
    if len(tables) == 1:
        data = _grid(tables[0], rate_type)
        if len(data) == 1 and set(data) <= {"m", "q"}:
            (stated,) = data
            return quantities.central_rates(data.rename({stated: rate_type or stated}), name)
        _require_counts(data, tables[0])
    else:
        data = _pair(tables[0], tables[1], "exposure" if rates is None else "m")
    if "year" not in data.dims:
        raise tables[0].lacks("year")
    data = _with_exposure_type(data, exposure_type, tables[-1])
    data = quantities.counts(data, name, hmd=all(HMD_TITLE.match(table.title) for table in tables))
    return data.transpose(*DIMS, missing_dims="ignore")


def _tables(source: Source, second: Source | None, answers: Answers) -> list[Table]:
    """One table that holds everything, or one of deaths and one of exposures or rates."""
    first = read_tables(source, MORTALITY, answers)
    others = first if second is None else read_tables(second, MORTALITY, answers)
    deaths = [table for table in first if stated_quantity(table) == "deaths"]
    exposed = [table for table in others if stated_quantity(table) in EXPOSURES]
    if second is not None:
        return [only(deaths or first), only(exposed or others)]
    return deaths + exposed if len(deaths) == len(exposed) == 1 else [only(first)]


def _grid(table: Table, role: str | None) -> xr.Dataset:
    """Whatever quantities one table holds."""
    if (hmd := HMD_TITLE.match(table.title)) and hmd["kind"] == "cohort":
        raise InputError(f"{table.name} is by year of birth; the models need the HMD's period files.")
    if from_wonder := wonder.is_wonder(table):
        table = wonder.name_groupings(table)
    data = assemble(to_cells(table, role), table.name)
    if from_wonder and "exposure" in data:
        data = wonder.restore_hidden_zeros(data, data["listed"], table)
    data = data.drop_vars("listed")
    if len(data) == 1:
        (quantity,) = data
        data[quantity] = data[quantity] * title_scale(table, str(quantity))
    return data


def _require_counts(data: xr.Dataset, table: Table) -> None:
    if "value" in data:
        raise InputError(
            f"{table.name} does not say what its numbers are. For deaths, add {how('exposures', 'FILE')}; "
            f"for a table of rates, pass {how('rate_type', 'q')} or {how('rate_type', 'm')}."
        )
    if set(data) == {"deaths"}:
        raise InputError(
            f"{table.name} has deaths but no exposure column. Add {how('exposures', 'FILE')}, "
            f"or name the column with {how('columns', {'exposure': 'HEADER'})}."
        )
    if "deaths" not in data and set(data) != {"exposure", "m"}:
        raise InputError(
            f"{table.name} has exposures but no deaths column. Give the file of deaths first, "
            f"or name the column with {how('columns', {'deaths': 'HEADER'})}."
        )


def _pair(first: Table, second: Table, role: str) -> xr.Dataset:
    titles = [HMD_TITLE.match(table.title) for table in (first, second)]
    countries = [title["country"] for title in titles if title]
    if len({key(country) for country in countries}) > 1:
        raise InputError(
            f"The two files are for different populations: {first.name} is for {countries[0]} "
            f"and {second.name} is for {countries[1]}."
        )
    one, other = _grid(first, "deaths"), _grid(second, role)
    usable = [name for name in (role, *EXPOSURES, "m") if name in other]
    if "deaths" not in one or not usable:
        held = [" and ".join(WORDS[str(name)] for name in data) for data in (one, other)]
        swapped = "deaths" in other and "deaths" not in one
        raise InputError(
            f"{first.name} holds {held[0]} and {second.name} holds {held[1]}"
            + (": the files are swapped. " if swapped else ". ")
            + "Give deaths first, then exposures or central rates."
        )
    return quantities.join(one[["deaths"]], other[usable[:1]], (first.name, second.name))


def _with_exposure_type(data: xr.Dataset, exposure_type: str | None, table: Table) -> xr.Dataset:
    if exposure_type == "initial" and "m" in data:
        raise InputError(f"{table.name} holds central rates, which go with central exposure only.")
    if exposure_type == "initial" and "exposure" in data:
        return data.rename(exposure="initial_exposure")
    if exposure_type == "central" and "initial_exposure" in data:
        return data.rename(initial_exposure="exposure")
    if exposure_type is None and "initial_exposure" in data:
        warn(
            f"{table.name} gives lives in force or initial exposure, so half the deaths are taken off to "
            f"make it central. To keep the numbers as they are, pass {how('exposure_type', 'central')}."
        )
    return data
