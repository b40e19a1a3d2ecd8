"""The figures that only the report draws."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortzoo._html import span
from mortzoo.data.grid import usable
from mortzoo.inference.diagnostics.mixing import by_parameter
from mortzoo.inference.diagnostics.standard import entry_names
from mortzoo.inference.results.fit import Fit
from mortzoo.plots.fans import draw_fan, panels, plain, plot_forecast

MOST_GROUPS = 6
_LONGEST_LABEL, _MOST_TRACED = 40, 1000


def groups_of(array: xr.DataArray) -> dict[str, dict[Any, Any]]:
    """Each sex and population of an array by name, and how to select it. A lone one has no name."""
    dims = [dim for dim in array.dims if dim not in ("chain", "draw", "age", "year")]
    return {
        ", ".join(map(str, place)): dict(zip(dims, place, strict=True))
        for place in product(*(array[dim].values for dim in dims))
    }


def all_causes(data: xr.Dataset) -> xr.Dataset:
    """Deaths and exposure in the cells that were fitted, with the causes added up."""
    deaths, exposure = data.deaths.where(usable(data)), data.exposure
    if "cause" in deaths.dims:
        deaths = deaths.sum("cause", min_count=1)
    return xr.Dataset({"deaths": deaths, "exposure": exposure.where(deaths.notnull())})


def _label(text: str) -> str:
    return plain(text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…")


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    return panels(count, min(count, 2), lambda rows: (10.8 if count > 1 else 8, height * rows))


def _shown_groups(array: xr.DataArray) -> list[tuple[str, dict[Any, Any]]]:
    return list(groups_of(array).items())[:MOST_GROUPS]


def data_figure(data: xr.Dataset) -> Figure:
    """Crude rates by age, in up to three periods or else for each group, and deaths by year."""
    data = all_causes(data)
    figure, (by_age, by_year) = _panels(2, 3.7)
    parts = {name: data.sel(place) for name, place in _shown_groups(data.deaths)}
    for part in parts.values():
        colour = "0.25" if len(parts) == 1 else None
        by_year.plot(part.year, part.deaths.sum("age", min_count=1), ".-", color=colour, linewidth=1)
    if len(parts) == 1:
        [whole] = parts.values()
        periods = np.array_split(whole.year.values, min(3, whole.year.size))
        parts = {span(years): whole.sel(year=years) for years in periods}
    for part in parts.values():
        deaths, exposure = part.deaths.sum("year"), part.exposure.sum("year")
        by_age.plot(part.age, deaths.where(deaths > 0) / exposure, ".-", linewidth=1, markersize=4)
    by_age.legend(by_age.lines, [*map(_label, parts)], frameon=False)
    by_age.set(xlabel="Age", ylabel="Crude death rate", yscale="log" if data.deaths.sum() else "linear")
    by_year.set(xlabel="Year", ylabel="Deaths", ylim=(0, 1.08 * by_year.get_ylim()[1]))
    if data.year.size == 1:  # or the axis would span two centuries
        by_year.set_xlim(data.year.item() - 0.9, data.year.item() + 0.9)
    by_year.yaxis.set_major_formatter(lambda deaths, _: f"{deaths:,.10g}")
    for ax in (by_age, by_year):
        ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return figure


def slowest_entries(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """The draws of an entry of each of the two parameters with the highest lag-one correlation."""
    found = []
    for array in posterior.values():
        draws = by_parameter(array).astype(float)
        # Against the variance over all chains, so that chains that disagree count as slow too.
        jumps = np.mean(np.diff(draws) ** 2, axis=(1, 2))
        if (moving := np.flatnonzero(np.ptp(draws, axis=(1, 2)) > 0)).size:
            speed = jumps[moving] / draws.var(axis=(1, 2))[moving]
            entry = moving[speed.argmin()]
            found.append((speed.min(), entry_names(array)[entry], draws[entry]))
    return {name: draws for _, name, draws in sorted(found, key=lambda own: own[0])[:2]}


def trace_figure(entries: Mapping[str, np.ndarray]) -> Figure:
    """Each named entry's draws, which are on (chain, draw), with a line for each chain."""
    figure, axes = _panels(len(entries), 2.3)
    for ax, (name, draws) in zip(axes, entries.items(), strict=True):
        shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_TRACED))
        ax.plot(shown, draws[:, shown].T, linewidth=0.5, alpha=0.65)
        ax.set_title(_label(name), fontsize="medium")
        ax.set_xlabel("Draw")
    return figure


def rates_figure(fit: Fit, future: xr.Dataset) -> Figure:
    groups = _shown_groups(future.rate)
    figure, axes = _panels(len(groups), 4)
    for ax, (name, place) in zip(axes, groups, strict=True):
        plot_forecast(fit, future[["rate"]].sel(place), ax=ax)
        ax.set_title(_label(name), fontsize="medium")
    return figure


def is_one_curve(fit: Fit) -> bool:
    """Whether the fitted rates are one curve over age, the same in every year."""
    rates = fit.rates
    plain_grid = rates.dims[2:] == fit.data.deaths.dims == ("age", "year")
    return plain_grid and rates.age.size > 1 and bool((rates.values == rates.values[..., :1]).all())


def curve_figure(fit: Fit) -> Figure:
    data = all_causes(fit.data).sum("year")
    figure, [ax] = _panels(1, 4)
    ax.plot(data.age, data.deaths.where(data.deaths > 0) / data.exposure, ".", color="0.25")
    draw_fan(ax, fit.rates.isel(year=0), "C0", levels=[0.95])
    ax.set(yscale="log", ylabel="Death rate")
    return figure


def expectancy_figure(pairs: Mapping[str, Sequence[xr.DataArray]], age: int) -> Figure:
    """Each fit's fitted and forecast life expectancy, with a panel for each group."""
    groups = _shown_groups(next(iter(pairs.values()))[1])
    figure, axes = _panels(len(groups), 4)
    for ax, (title, place) in zip(axes, groups, strict=True):
        for number, (past, future) in enumerate(pairs.values()):
            draws = future.sel(place)
            draw_fan(ax, past.sel(place), f"C{number}", levels=[])
            draw_fan(ax, draws, f"C{number}", levels=[0.95] if len(pairs) == 1 else [])
            # Shaded bands would hide one another.
            bounds = draws.quantile([0.025, 0.975], ("chain", "draw"), skipna=False).T
            ax.plot(draws.year, bounds, "--", color=f"C{number}", linewidth=0.9)
        ax.set_title(_label(title), fontsize="medium")
        ax.set_ylabel(f"Life expectancy at age {age}")
    axes[0].legend(axes[0].lines[::4], [*map(_label, pairs)], frameon=False, loc="upper left")
    return figure
