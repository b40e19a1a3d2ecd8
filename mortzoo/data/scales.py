"""Improvement scales: the yearly fall in q, by age or by age and year."""

from dataclasses import replace

import xarray as xr

from mortzoo.data.formats.sources import Source, read_table
from mortzoo.data.steps.columns import IMPROVEMENT, Role
from mortzoo.data.steps.parts import read_part
from mortzoo.data.steps.selection import Selection
from mortzoo.data.text import MORTALITY, Answers, plain, synonyms
from mortzoo.data.text.headers import split_scale

_HEADERS = {
    word: name for word, name in MORTALITY.items() if name in ("age", "age_width", "year", "sex")
} | synonyms(value="improvement improvements improvementrate scale rate f fx factor")


def read_scale(source: Source) -> xr.DataArray:
    """A scale from an XTbML file, an age-by-year sheet or a tidy table."""
    table = read_table(source, _HEADERS, Answers())
    in_title = (
        split_scale(plain(table.title))[1] if all(meaning.scale == 1 for meaning in table.meanings) else 1
    )
    if table.rows.iloc[0].astype(str).str.endswith("%").any():
        in_title = 1
    # A title that speaks of death rates does not make these numbers death rates.
    return (
        read_part(replace(table, title="", part=""), Role(IMPROVEMENT), Selection()).data[IMPROVEMENT]
        * in_title
    )
