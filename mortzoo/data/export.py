"""Tables on their way out: tidy frames, and CSV that a spreadsheet will not run."""

import re

import numpy as np
import pandas as pd
import xarray as xr

# Apostrophes already in front are matched too, so that taking one off always gives the label back.
FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?%?")


def safe_label(label: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(label, str) and FORMULA.match(label) and not PLAIN_NUMBER.fullmatch(label):
        return "'" + label
    return label


def plain_label(label: str) -> str:
    """Undo `safe_label`."""
    return label[1:] if label.startswith("'") and FORMULA.match(label) else label


def safe_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy with every header, index label and text cell made safe, for CSV or xlsx."""
    safe = frame.rename(columns=safe_label).rename_axis(index=safe_label, columns=safe_label)
    if not pd.api.types.is_numeric_dtype(safe.index):
        safe = safe.rename(index=safe_label)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind in "OSUT":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(safe_label))
    return safe


def csv_text(frame: pd.DataFrame, *, index: bool = False, float_format: str | None = None) -> str:
    """The frame as CSV. Numbers keep every digit unless `float_format` is given."""
    return safe_frame(frame).to_csv(index=index, float_format=float_format, lineterminator="\n")


def widths(data: xr.Dataset | xr.DataArray, axis: str) -> np.ndarray:
    """How many years each age group or period holds. It is one unless the data say otherwise."""
    name = f"{axis}_width"
    return np.atleast_1d(data[name].values) if name in data.coords else np.ones(data[axis].size)


def group_labels(data: xr.Dataset | xr.DataArray, axis: str = "age") -> list[str]:
    """Each age group or period as people write it: "50", "50-54" or "85+"."""
    starts = np.atleast_1d(data[axis].values)
    return [group_label(start, width) for start, width in zip(starts, widths(data, axis), strict=True)]


def group_label(start: int, width: float) -> str:
    if np.isinf(width):
        return f"{start}+"
    return f"{start}" if width == 1 else f"{start}-{start + int(width) - 1}"


def tidy_frame(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """One row a cell, in the form that `read` takes back: year, age, sex, ..., deaths, exposure."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "rate")
    known = [name for name in ("year", "age", "sex", "cause", "population") if name in data.coords]
    grouped = ["age"] * ("age" in known) + ["year"] * ("year_width" in data.coords)
    labels = {axis: group_labels(data, axis) for axis in grouped}
    data = data.drop_vars(["age_width", "year_width", "closing_age"], errors="ignore")
    data = data.expand_dims([name for name in known if name not in data.dims])
    data = data.assign_coords(labels)
    keys = known + [str(name) for name in data.dims if name not in known]
    slowest_first = sorted(keys, key=lambda name: {"year": 1, "age": 2, "cause": 3}.get(name, 0))
    return data.to_dataframe(dim_order=slowest_first).reset_index()[[*keys, *data.data_vars]]
