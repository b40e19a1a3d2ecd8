"""The base of a model of several groups at once, which finds out from the data what the groups are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo._errors import InputError, require_choice
from mortzoo.models.components.period_model import PeriodModel

_GROUPS = ("population", "sex")


@dataclass(frozen=True, kw_only=True)
class GroupedModel(PeriodModel):
    """Its rates are on (group, age, year), and `dims[0]` names the axis of the groups."""

    over: str | None = None

    def __post_init__(self) -> None:
        if self.over is not None:
            require_choice("axis of groups", self.over, _GROUPS)
        super().__post_init__()

    @property
    def dims(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.over or _GROUPS[0], "age", "year")

    def build(self, data: xr.Dataset) -> pm.Model:
        return PeriodModel.build(self._settled(data), data)

    def project(
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.DataArray:
        return PeriodModel.project(self._settled(data), posterior, data, horizon, rng)

    def prepare_data(self, data: xr.Dataset) -> xr.Dataset:
        return PeriodModel.prepare_data(self._settled(data), data)

    def _settled(self, data: xr.Dataset) -> Self:
        """The model with `over` filled in from the data."""
        if not isinstance(data, xr.Dataset):
            return self
        allowed = [self.over] if self.over else _GROUPS
        over = next((dim for dim in allowed if data.sizes.get(dim, 1) > 1), None)
        if over is None:
            raise InputError(
                f"{type(self).__name__} needs data with two or more values of {' or '.join(allowed)}."
            )
        if over == "sex" and "total" in data[over].values.tolist():
            raise InputError("The total would count each death twice: use data.sel(sex=['female', 'male']).")
        return replace(self, over=over)
