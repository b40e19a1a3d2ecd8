"""Data by periods of several years, laid on the axis of single years that models and valuations work on."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn


def _years_and_periods(data: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every year that the periods cover, the position of its period, and each period's width."""
    starts, widths = data["year"].values, np.broadcast_to(data["year_width"].values, data["year"].shape)
    whole = (
        starts.dtype.kind in "iuf"
        and ((starts % 1 == 0) & (widths % 1 == 0) & (widths > 0) & (widths < 1000)).all()
    )
    if not (whole and (starts[:-1] + widths[:-1] <= starts[1:]).all()):
        raise InputError(
            "Each period needs a whole `year` and `year_width`, and must end before the next one starts."
        )
    widths = widths.astype(int)
    period = np.repeat(np.arange(len(starts)), widths)
    return (
        starts.astype(int)[period] + np.arange(len(period)) - (widths.cumsum() - widths)[period],
        period,
        widths,
    )


def _by_period[Data: (xr.Dataset, xr.DataArray)](data: Data) -> Data:
    return (data if "year" in data.dims else data.expand_dims("year")).sortby("year")


def at_middle_years(data: xr.Dataset) -> xr.Dataset:
    """Each period's counts in its middle year, and the other years missing.

    The coordinate `pooled_years` is the period's width in that year, and 0 in the others.
    """
    if "year_width" not in data.coords or not data["year"].size:
        return data
    if (data["year_width"] == 1).all():
        return data.drop_vars("year_width")
    data = _by_period(data)
    years, _, widths = _years_and_periods(data)
    middle = data["year"].values.astype(int) + widths // 2
    data = data.drop_vars("year_width").assign_coords(year=middle, pooled_years=("year", widths))
    return data.reindex(year=np.arange(years[0], years[-1] + 1), fill_value={"pooled_years": 0})


def in_every_year(rate: xr.DataArray) -> xr.DataArray:
    """Each period's rates in each of its years."""
    if "year_width" not in rate.coords or "year" not in rate.dims:
        return rate
    rate = _by_period(rate)
    years, period, _ = _years_and_periods(rate)
    return rate.drop_vars("year_width").isel(year=period).assign_coords(year=years)


def middle_years(grid: xr.Dataset) -> xr.Dataset:
    """The years that stand for periods, or all the years if the data are yearly."""
    return grid.isel(year=grid["pooled_years"].values > 0) if "pooled_years" in grid.coords else grid


def middles_of(grid: xr.Dataset, years: Sequence[int]) -> list[int]:
    """The years that stand for the periods in which these years lie."""
    if "pooled_years" not in grid.coords:
        return list(years)
    pairs = zip(grid["year"].values.tolist(), grid["pooled_years"].values.tolist(), strict=True)
    return [
        middle for middle, width in pairs if any(0 <= year - middle + width // 2 < width for year in years)
    ]


def tell_of_periods(grid: xr.Dataset) -> None:
    if "pooled_years" not in grid.coords:
        return
    widths = middle_years(grid)["pooled_years"].values
    late = " A period of an even number of years is so placed half a year late." * bool(
        (widths % 2 == 0).any()
    )
    warn(
        f"The data are by periods of up to {widths.max(initial=1)} years, each of which is fitted at its middle "
        f"year.{late} Parameters and forecasts are by single years. Averages move less than single years do, so the "
        "forecasts' intervals are too narrow for a single year, by a fifth or more."
    )
