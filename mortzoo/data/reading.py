"""The one door for data: a file or a frame in, a Dataset out."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError

Source = str | PathLike[str] | pd.DataFrame


def read(
    source: Source, exposures: Source | None = None, *, columns: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Read deaths and central exposure from a tidy CSV, a DataFrame or two HMD files."""
    if exposures is None:
        rows = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, na_values=".")
        rows = rows.rename(columns={theirs: ours for ours, theirs in (columns or {}).items()})
    else:
        rows = _hmd(source, "deaths").merge(_hmd(exposures, "exposure"), how="outer")
    dims = [name for name in ("age", "year", "sex", "cause", "population") if name in rows]
    ages = rows["age"].astype(str).str.extract(r"(\d+)(?:-(\d+))?(\+)?")
    lower = ages[0].astype(int)
    width = (ages[1].astype(float) - lower + 1).fillna(1.0).mask(ages[2].notna(), np.inf)
    rows = rows.assign(age=lower)
    for problem, bad in {
        "a negative value": (rows[["deaths", "exposure"]] < 0).any(axis=1),
        "a duplicate cell": rows.duplicated(dims),
        "deaths without exposure": (rows["deaths"] > 0) & ~(rows["exposure"] > 0),
    }.items():
        if bad.any():
            raise InputError(f"Found {problem} at {rows.loc[bad, dims].iloc[0].to_dict()}.")
    data = rows.set_index(dims)[["deaths", "exposure"]].astype(float).to_xarray().sortby(dims)
    data = data.assign_coords({name: np.array(list(data[name].values), dtype=str) for name in dims[2:]})
    data = data.reindex(year=np.arange(rows["year"].min(), rows["year"].max() + 1))
    if "cause" in dims:
        data["exposure"] = data["exposure"].max("cause")
    return data.assign_coords(age_width=("age", width.groupby(lower).max().to_numpy()))


def _hmd(source: Source, quantity: str) -> pd.DataFrame:
    wide = pd.read_csv(Path(str(source)), sep=r"\s+", skiprows=2, na_values=".").rename(columns=str.lower)
    return wide.melt(["year", "age"], var_name="sex", value_name=quantity)
