"""The base of a model of several groups at once, which finds out from the data what the groups are."""

from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import usable
from mortzoo.models.components.leaving_out import LeavingOut
from mortzoo.models.core import axis

_GROUPS = ("population", "sex")


@dataclass(frozen=True, kw_only=True)
class GroupedModel(LeavingOut):
    """Its rates are on the data's own axes: population, sex or both, and then age and year."""

    #: Whether data with one group are refused. If not, their rates are on age and year alone.
    _needs_groups: ClassVar[bool] = True

    over: str | None = None

    def __post_init__(self) -> None:
        if self.over is not None:
            require_choice("axis of groups", self.over, (*_GROUPS, "both"))
        super().__post_init__()

    @property
    def dims(self) -> tuple[str, ...]:  # type: ignore[override]
        if not (self.over or self._needs_groups):
            return "age", "year"
        return (*(_GROUPS if self.over == "both" else [self.over or _GROUPS[0]]), "age", "year")

    def group_axis(self) -> str:
        """Declare the one axis along which the groups' parameters run. A pair is labelled as in "BE female"."""
        if self.over != "both":
            return self.dims[0]
        pm.modelcontext(None).add_coord("group", [f"{a} {b}" for a, b in product(*map(axis, _GROUPS))])
        return "group"

    def on_data_axes(self, values: TensorVariable) -> TensorVariable:
        """Values whose first axis is the groups', with pairs laid out by population and sex."""
        if self.over != "both" or values.type.shape[0] == 1:
            return values
        return values.reshape([*(axis(dim).size for dim in _GROUPS), *values.type.shape[1:]])

    def build(self, data: xr.Dataset) -> pm.Model:
        return LeavingOut.build(self._settled(data), data)

    def project(
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.DataArray:
        return LeavingOut.project(self._settled(data), posterior, data, horizon, rng)

    def prepare_data(self, data: xr.Dataset) -> xr.Dataset:
        model = self._settled(data)
        grid = LeavingOut.prepare_data(model, data)
        if model.over == "both" and not (seen := usable(grid).any(["age", "year"]).to_series()).all():
            # The grid holds every pair, so one that the file lacks would get rates from the priors alone.
            population, sex = seen.index[~seen][0]
            raise InputError(
                f"There are no data for {population} {sex}, and each population needs both sexes. "
                f"Leave it out, as in data.drop_sel(population={population!r}), or select one sex."
            )
        return grid

    def _settled(self, data: xr.Dataset) -> Self:
        """The model with `over` filled in from the data."""
        if not isinstance(data, xr.Dataset):
            return self
        allowed = [self.over] if self.over in _GROUPS else _GROUPS
        varying = [dim for dim in allowed if data.sizes.get(dim, 1) > 1]
        if not (varying or self.over or self._needs_groups):
            return self
        if len(varying) < 1 + (self.over == "both"):
            wanted = (" and of " if self.over == "both" else " or ").join(allowed)
            raise InputError(f"{type(self).__name__} needs data with two or more values of {wanted}.")
        if "sex" in varying and "total" in data["sex"].values.tolist():
            raise InputError("The total would count each death twice: use data.sel(sex=['female', 'male']).")
        return replace(self, over=varying[0] if len(varying) == 1 else "both")
