"""R's .rda and .rds files: StMoMoData and demogdata objects, and data frames."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortzoo._errors import InputError, require_choice
from mortzoo.data import limits
from mortzoo.data.formats.files import optional
from mortzoo.data.text import SEXES, Answers, Table, Vocabulary, from_frame, key

MAGIC = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n", b"X\n\0\0", b"A\n2\n", b"A\n3\n")


def read_r(content: bytes, name: str, vocabulary: Vocabulary, answers: Answers) -> list[Table]:
    """A table for the chosen object, or for each object that can hold mortality data."""
    objects = _objects(content, name)
    if answers.sheet is not None:
        require_choice("R object", answers.sheet, objects)
        objects = {answers.sheet: objects[answers.sheet]}
    tables = []
    for label, found in objects.items():
        where = f"{name}, object {label!r}" if label else name
        try:
            frame = _frame(found)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{where} is incomplete, or its parts do not fit together: {error}.") from error
        if frame is not None:
            tables.append(replace(from_frame(frame, where, vocabulary, answers), part=label))
    if not tables:
        raise InputError(f"{name} holds no StMoMoData, mortality demogdata or data frame.")
    return tables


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
            found = rdata.conversion.convert(parsed, default_encoding="utf-8")
    except InputError:
        raise
    except Exception as error:  # rdata has no error type of its own
        raise InputError(f"{name} is damaged or is not an R data file: {error!r}.") from error
    return {str(label): item for label, item in found.items()} if content.startswith(b"RD") else {"": found}


def _frame(found: Any) -> pd.DataFrame | None:
    if isinstance(found, pd.DataFrame):
        return found
    if not isinstance(found, Mapping):
        return None
    if "Dxt" in found:
        exposure = {"central": "exposure", "initial": "initial_exposure"}[_word(found["type"])]
        frame = _long(found["ages"], found["years"], {"deaths": found["Dxt"], exposure: found["Ext"]})
        series = key(_word(found.get("series", "")))
        return frame.assign(sex=series) if series in SEXES else frame
    if "rate" in found and _word(found.get("type", "")) == "mortality":
        by = "sex" if all(key(series) in SEXES for series in found["rate"]) else "population"
        frames = []
        for series, rate in found["rate"].items():
            matrices = {"m": rate} | ({"exposure": found["pop"][series]} if found.get("pop") else {})
            frames.append(_long(found["age"], found["year"], matrices).assign(**{by: str(series)}))
        return pd.concat(frames, ignore_index=True)
    return None


def _word(vector: Any) -> str:
    return str(np.ravel(vector)[0])


def _long(ages: Any, years: Any, matrices: dict[str, Any]) -> pd.DataFrame:
    ages = list(np.asarray(ages))
    limits.require_within(len(ages) * len(years), limits.GRID_CELLS, "The age-by-year grid", "cells")
    columns = {}
    for quantity, matrix in matrices.items():
        values = np.ma.filled(np.ma.asarray(getattr(matrix, "values", matrix), dtype=float), np.nan)
        if values.shape != (len(ages), len(years)):
            raise ValueError(f"{len(ages)} ages and {len(years)} years, but a matrix of shape {values.shape}")
        columns[quantity] = values.ravel()
        # Only the row names tell of an open last group.
        if hasattr(matrix, "dims") and str(last := matrix[matrix.dims[0]].values[-1]).endswith("+"):
            ages[-1] = str(last)
    age = np.repeat(np.array(ages, dtype=object), len(years))
    return pd.DataFrame({"age": age, "year": np.tile(years, len(ages)), **columns})
