"""How much reading accepts. Each limit is far above real use, and is checked before memory is spent."""

import math
from collections.abc import Mapping

from mortzoo._errors import InputError

FILE_BYTES = 200_000_000
UNPACKED_BYTES = 400_000_000
XML_BYTES = 20_000_000
TABLE_CELLS = 30_000_000
TABLE_COLUMNS = 5_000
GRID_CELLS = 10_000_000
OLDEST_AGE = 150
LAST_YEAR = 2500
YEAR_GAP = 100


def require_within(size: int, limit: int, what: str, unit: str) -> None:
    if size > limit:
        raise InputError(f"{what} is over the limit of {limit:,} {unit}.")


def require_table_size(name: str, rows: int, columns: int) -> None:
    require_within(columns, TABLE_COLUMNS, f"The widest row of {name}", "columns")
    require_within(rows * columns, TABLE_CELLS, f"{name}, at {rows:,} rows of {columns:,} columns,", "cells")


def require_grid_size(name: str, sizes: Mapping[str, int]) -> None:
    shown = " × ".join(f"{size:,} {axis} labels" for axis, size in sizes.items())
    require_within(math.prod(sizes.values()), GRID_CELLS, f"The grid of {name}, {shown},", "cells")
