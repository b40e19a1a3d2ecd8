"""CDC WONDER exports: labels in pairs of columns, subtotals marked in Notes, and hidden rows."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from mortzoo.data.text import Meaning, Table, key
from mortzoo.data.text.numbers import rough_numbers

GROUPINGS = {"year": r"^year$", "age": r"\bages?\b", "sex": r"^(sex|gender)$", "cause": r"cause|icd|injury"}


def is_wonder(table: Table) -> bool:
    headers = list(table.rows.columns)
    return "Deaths" in headers and any(f"{header} Code" in headers for header in headers)


def name_groupings(table: Table) -> Table:
    """Give each "Group By" column its meaning. Those that are not year, age, sex or cause are populations."""
    headers = list(table.rows.columns)
    chosen = {meaning.name for meaning in table.meanings if meaning.chosen}
    groups: dict[str, list[str]] = {}
    for header, meaning in zip(headers, table.meanings, strict=True):
        if f"{header} Code" in headers and not meaning.chosen:
            names = [name for name, words in GROUPINGS.items() if re.search(words, header, re.IGNORECASE)]
            groups.setdefault(names[0] if names else "population", []).append(header)
    rows = table.rows.copy()
    meanings = [meaning if meaning.chosen else Meaning() for meaning in table.meanings]
    is_sum = (rows["Notes"] == "Total") if "Notes" in headers else np.zeros(len(rows), dtype=bool)
    kept = np.ones(len(rows), dtype=bool)
    for name, (first, *others) in (groups | {"deaths": ["Deaths"], "exposure": ["Population"]}).items():
        if name in chosen or first not in headers:
            continue
        summed_over = is_sum & (rows[[first, *others]] == "").any(axis=1)
        for other in others:
            rows[first] = rows[first] + " / " + rows[other]
        if name == "cause" and not others:
            rows.loc[summed_over, first] = "Total"  # kept, to be checked against the causes
        else:
            kept &= ~np.asarray(summed_over)
        meanings[headers.index(first)] = Meaning(name, chosen=True, word=key(first))
    return replace(table, rows=rows[kept], meanings=meanings)


def hides_rows(table: Table) -> bool:
    return is_wonder(table) and bool(re.search(r"Show Zero Values: (?!True)", table.footer))


def restore_hidden_zeros(data: xr.Dataset, table: Table) -> xr.Dataset:
    """Rows that the export hid are zeros, unless they could as well be suppressed counts."""
    # WONDER suppresses counts below ten, so a visible one shows that it suppressed nothing.
    visible = rough_numbers(table, [table.require("deaths")])[0]
    if ("Show Suppressed: True" in table.footer or (visible < 10).any()) and "cause" in data.dims:
        table.note("Labels", "the rows that the export hid have no deaths")
        unknown = data["exposure"].isnull() if "exposure" in data else False
        return data.assign(deaths=data["deaths"].where(data["listed"] | unknown, 0.0))
    table.warn(
        f"{table.name} hides {int((~data['listed']).sum()):,} rows with zero or suppressed deaths, which are read as "
        "missing. Export it again with Show Zero Values and Show Suppressed Values."
    )
    return data
