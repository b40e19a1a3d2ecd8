"""The options that every model of the Lee-Carter family shares."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_count, warn
from mortzoo.data.grid import report_dropped, usable
from mortzoo.models.components.dynamics import CORRELATION_PRIOR, Dynamics, as_dynamics
from mortzoo.models.core.model import Model


@dataclass(frozen=True, kw_only=True)
class PeriodModel(Model):
    """A model with period indices. They follow `dynamics`, and the years in `leave_out` count as missing."""

    dynamics: Dynamics | str = "random_walk"
    leave_out: Sequence[int] = ()

    def __post_init__(self) -> None:
        given: Any = self.leave_out
        years = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        for year in years:
            require_count("Each year in leave_out", year, least=0)
        object.__setattr__(self, "leave_out", tuple(sorted({int(year) for year in years})))
        object.__setattr__(self, "dynamics", as_dynamics(self.dynamics))
        super().__post_init__()

    def _dynamics_priors(self, count: int) -> dict[str, Any]:
        """The priors that `count` indices need besides `drift` and `sigma`."""
        return ({"correlation": CORRELATION_PRIOR} if count > 1 else {}) | as_dynamics(
            self.dynamics
        )._priors()

    def _indices(self, count: int, zero: str | None) -> list[TensorVariable]:
        """Declare `kappa`, or `kappa1`, `kappa2` and so on."""
        return as_dynamics(self.dynamics)._declare(self, numbered("kappa", count), zero)

    def _grid(self, data: xr.Dataset) -> xr.Dataset:
        grid = super()._grid(data)
        if self.leave_out:
            grid["deaths"] = grid.deaths.where(~grid.year.isin(self.leave_out))
            if not usable(grid).any():
                raise InputError("leave_out leaves no year with data.")
        return grid

    def _report(self, grid: xr.Dataset) -> None:
        if absent := sorted(set(self.leave_out) - set(grid.year.values)):
            warn(f"leave_out names {', '.join(map(str, absent))}, which the data do not hold.")
        report_dropped(grid.drop_sel(year=list(self.leave_out), errors="ignore"))


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{number}" for number in range(1, count + 1)]
