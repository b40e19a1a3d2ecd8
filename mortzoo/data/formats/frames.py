"""Parquet and Stata files, which pandas reads once their size is known to be within the limits."""

import io
import re
import warnings

import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data import limits

PARQUET = b"PAR1"
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")
_CELLS_AT_ONCE = 5_000_000


def read_parquet(content: bytes, name: str) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        facts = parquet.read_metadata(io.BytesIO(content))
        limits.require_table_size(name, facts.num_rows, facts.num_columns)
        groups = [facts.row_group(at) for at in range(facts.num_row_groups)]
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        limits.require_within(sum(chunk.num_values for chunk in chunks), limits.TABLE_CELLS, name, "cells")
        size = sum(chunk.total_uncompressed_size for chunk in chunks)
        limits.require_within(size, limits.UNPACKED_BYTES, f"{name}, unpacked,", "bytes")
        # A long text that the file stores once stays stored once.
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        return parquet.ParquetFile(io.BytesIO(content), read_dictionary=sorted(texts)).read().to_pandas()
    except InputError:
        raise
    except (ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{name} is damaged or is not a Parquet file: {error}") from error


def read_stata(content: bytes, name: str) -> pd.DataFrame:
    """Codes are read as their labels, where they have any."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about old encodings
            with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
                width, rows = len(reader.variable_labels()), 0
                limits.require_table_size(name, 1, width)
                while len(content) > limits.TABLE_CELLS:  # or else too few bytes for too many cells
                    try:
                        rows += len(reader.read(_CELLS_AT_ONCE // width, convert_categoricals=False))
                    except StopIteration:
                        break
                    limits.require_table_size(name, rows, width)
            try:
                return pd.read_stata(io.BytesIO(content))
            except ValueError:  # two codes share a label
                return pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    except InputError:
        raise
    except Exception as error:  # pandas lets through whatever its unpacking raises
        raise InputError(f"{name} is damaged or is not a Stata file: {error!r}.") from error
