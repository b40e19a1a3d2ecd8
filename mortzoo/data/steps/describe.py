"""The ranges and totals of what was read, for the account that `--describe` prints."""

import numpy as np
import xarray as xr

from mortzoo.data.export import widths
from mortzoo.data.naming import amount, spans
from mortzoo.data.steps.parts import extent
from mortzoo.data.text import Account


def total(counts: xr.DataArray) -> str:
    """A sum, by sex if there are several."""
    if counts.sizes.get("sex", 1) == 1:
        return amount(counts.sum())
    sums = {str(sex): counts.sel(sex=sex).sum() for sex in counts["sex"].values}
    each = ", ".join(f"{amount(own)} {sex}" for sex, own in sums.items())
    return each if "total" in sums else f"{amount(counts.sum())} ({each})"


def note_result(data: xr.Dataset | xr.DataArray, account: Account) -> None:
    for axis in ("age", "year"):
        if axis in data.coords:
            sizes = np.unique(widths(data, axis)[np.isfinite(widths(data, axis))]).astype(int)
            groups = "groups" if axis == "age" else "periods"
            kind = f", in {groups} of {' or '.join(map(str, sizes))} years" if (sizes != 1).any() else ""
            account.note(f"{axis.title()}s", extent(data, axis) + kind)
    for axis, topic in (("sex", "Sexes"), ("cause", "Causes"), ("population", "Populations")):
        if axis in data.coords:
            labels = np.atleast_1d(data[axis].values)
            account.note(topic, spans(labels) + f" ({len(labels):,} in all)" * (len(labels) > 8))
    if isinstance(data, xr.DataArray):
        account.note("Rates", f"central death rates from {float(data.min()):.4g} to {float(data.max()):.4g}")
        missing = data.isnull()
    else:
        for name, counts in data.items():
            account.note(str(name).title(), total(counts))
        missing = data.to_dataarray().isnull().any("variable")
    account.note("Cells", f"{missing.size:,}, of which {int(missing.sum()):,} are missing")
