"""Initial and central exposure, which differ by half a year for each death."""

import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.grid import all_causes
from mortzoo.data.naming import first_cell


def initial_exposure(data: xr.Dataset) -> xr.DataArray:
    """The central exposure of the data plus half the deaths from all causes."""
    return (data["exposure"] + all_causes(data["deaths"]) / 2).rename("initial_exposure")


def central_exposure(initial: xr.DataArray, deaths: xr.DataArray) -> xr.DataArray:
    """An initial exposure less half the deaths from all causes."""
    deaths = all_causes(deaths)
    central = initial - deaths / 2
    impossible = (central <= 0) & (deaths > 0)
    if impossible.any():
        raise InputError(
            f"There are deaths without exposure at {first_cell(impossible)}: "
            "the initial exposure is no more than half the deaths."
        )
    return central.rename("exposure")
