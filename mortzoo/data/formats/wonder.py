"""CDC WONDER exports: labels in pairs of columns, subtotals marked in Notes, and hidden rows."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from mortzoo._errors import warn
from mortzoo.data.text import Meaning, Table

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
        meanings[headers.index(first)] = Meaning(name, chosen=True)
    return replace(table, rows=rows[kept], meanings=meanings)


def restore_hidden_zeros(data: xr.Dataset, listed: xr.DataArray, table: Table) -> xr.Dataset:
    """Rows that the export hid are zeros, unless they could as well be suppressed counts."""
    hidden = ~listed
    if "Show Zero Values: False" not in table.footer or not hidden.any():
        return data
    # WONDER suppresses counts below ten, so a visible one shows that it suppressed nothing.
    suppression_ruled_out = "Show Suppressed: True" in table.footer or bool((data["deaths"] < 10).any())
    if suppression_ruled_out and "cause" in data.dims:
        return data.assign(deaths=data["deaths"].where(listed | data["exposure"].isnull(), 0.0))
    warn(
        f"{table.name} hides {int(hidden.sum()):,} rows with zero or suppressed deaths, which are read as "
        "missing. Export it again with Show Zero Values and Show Suppressed Values."
    )
    return data
