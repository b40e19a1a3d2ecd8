"""How messages name cells and runs of labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

DIMS = ("age", "year", "sex", "cause", "population")


def cell_name(labels: Mapping[Any, Any]) -> str:
    return ", ".join(f"{dim} {labels[dim]}" for dim in DIMS if dim in labels)


def first_cell(mask: xr.DataArray) -> str:
    """The first true cell, and how many more there are."""
    place = np.unravel_index(mask.values.argmax(), mask.shape)
    others = int(mask.sum()) - 1
    first = cell_name({dim: mask[dim].values[at] for dim, at in zip(mask.dims, place, strict=True)})
    return first + (f" and {others:,} more" if others else "")


def spans(values: Any) -> str:
    """Sorted labels in short: 1914-1918, 1940."""
    values = np.asarray(values)
    if values.dtype.kind in "iu" and values.size:
        runs = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
        values = [f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs]
    return ", ".join(map(str, values[:8])) + (", ..." if len(values) > 8 else "")


def amount(number: Any) -> str:
    """A total with separators, and with decimals only if it has them."""
    return f"{float(number):,.2f}".rstrip("0").rstrip(".")
