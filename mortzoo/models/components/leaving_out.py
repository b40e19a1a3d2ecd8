"""The option of treating whole years as missing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from mortzoo._errors import InputError, require_count, warn
from mortzoo.data.grid import report_dropped, usable
from mortzoo.data.periods import middles_of
from mortzoo.models.core import Model


@dataclass(frozen=True, kw_only=True)
class LeavingOut(Model):
    """A model for which the years in `leave_out` count as missing."""

    leave_out: Sequence[int] = ()

    def __post_init__(self) -> None:
        given: Any = self.leave_out
        years = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        for year in years:
            require_count("Each year in leave_out", year, least=0)
        object.__setattr__(self, "leave_out", tuple(sorted({int(year) for year in years})))
        super().__post_init__()

    def prepare_data(self, data: xr.Dataset) -> xr.Dataset:
        grid = super().prepare_data(data)
        if self.leave_out:
            grid["deaths"] = grid.deaths.where(~grid.year.isin(middles_of(grid, self.leave_out)))
            if not usable(grid).any():
                raise InputError("leave_out leaves no year with data.")
        return grid

    def _warn_of_gaps(self, grid: xr.Dataset) -> None:
        if absent := sorted(set(self.leave_out) - set(grid.year.values)):
            warn(f"leave_out names {', '.join(map(str, absent))}, which the data do not hold.")
        report_dropped(grid.drop_sel(year=middles_of(grid, self.leave_out), errors="ignore"))
