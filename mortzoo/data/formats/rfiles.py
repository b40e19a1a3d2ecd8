"""R's .rda and .rds files: data frames, and matrices or arrays, alone or in lists such as StMoMoData."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortzoo._errors import InputError, require_choice
from mortzoo.data import limits
from mortzoo.data.formats.files import optional
from mortzoo.data.formats.r_objects import tables_of
from mortzoo.data.text import Answers, Table, Vocabulary, from_frame

MAGIC = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n", b"X\n\0\0", b"A\n2\n", b"A\n3\n")


def read_r(content: bytes, name: str, vocabulary: Vocabulary, answers: Answers) -> list[Table]:
    """A table for the chosen object, or for each object that can hold mortality data."""
    objects = _objects(content, name)
    tables = []
    chosen = (answers.sheet or "").partition("$")[0]
    for label, found in objects.items():
        if chosen in objects and label != chosen:
            continue
        try:
            parts = list(tables_of(found, label))
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            where = f"{name}, object {label!r}" if label else name
            raise InputError(f"{where} is incomplete, or its parts do not fit together: {error}.") from error
        tables += parts
    if not tables:
        raise InputError(f"{name} holds no data frame, and no matrix or array by age and year.")
    if answers.sheet is not None and (len(tables) > 1 or tables[0].name):
        require_choice(
            "R object", answers.sheet, dict.fromkeys([*filter(None, objects), *(own.name for own in tables)])
        )
        tables = [own for own in tables if answers.sheet in (own.name, own.name.partition("$")[0])]
    return [
        replace(
            from_frame(frame, f"{name}, object {label!r}" if label else name, vocabulary, answers),
            part=label,
            title=title,
        )
        for label, frame, title in tables
        if not frame.empty
    ]


def _objects(content: bytes, name: str) -> dict[str, Any]:
    rdata = optional("rdata", "R files")
    expanded = 0

    def bounded(expand: Any) -> Any:
        def expand_if_small(state: Any) -> Any:
            nonlocal expanded
            expanded += abs(int(state.value[0]))
            limits.require_within(expanded, limits.TABLE_CELLS, name, "cells")
            return expand(state)

        return expand_if_small

    # R stores 1:n in a few bytes, whatever n is.
    compact = {
        kind: bounded(expand) if kind.startswith(b"compact_") else expand
        for kind, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # rdata has no class for these lists, and says so
            parsed = rdata.parser.parse_data(content, altrep_constructor_dict=compact)
            classes = rdata.conversion.DEFAULT_CLASS_MAP | {"Date": _as_dates, "ratetable": _as_yearly_rates}
            found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except InputError:
        raise
    except Exception as error:  # rdata has no error type of its own
        raise InputError(
            f"{name} is damaged, or holds something that cannot be read outside R, such as a function ({error!r}). "
            "If R opens it, save the data alone from there, as a data frame."
        ) from error
    return {str(label): item for label, item in found.items()} if content.startswith(b"RD") else {"": found}


def _as_dates(days: Any, attributes: Any) -> Any:
    return pd.to_datetime(
        np.ma.filled(np.ma.asarray(days, dtype=float), np.nan), unit="D", errors="coerce"
    ).to_numpy()


def _as_yearly_rates(hazards: Any, attributes: Any) -> Any:
    """A `ratetable` of the survival package holds hazards per day."""
    return {"m": hazards * 365.25}
