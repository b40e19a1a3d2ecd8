"""Turn any kind of reference into death rates, in a portfolio's own years and in those after them."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import all_causes, refuse_cells, usable
from mortzoo.data.periods import in_every_year

_SAMPLING = ("chain", "draw")


@runtime_checkable
class FittedPopulation(Protocol):
    """What is used of a `Fit`, which this folder may not import."""

    model: Any
    data: xr.Dataset
    reference: Any

    @property
    def posterior(self) -> xr.Dataset: ...

    @property
    def rates(self) -> xr.DataArray: ...


def mean_table(reference: Any, portfolio: xr.Dataset) -> xr.DataArray:
    """The reference's rates on all of its own ages and the portfolio's years; the mean, if it has draws."""
    table = _table(reference, portfolio)
    years = portfolio.year.values
    if "year" in table.dims:
        table = table.isel(year=np.isin(table.year.values, years))
    table = mean_of_draws(table)
    if "year" not in table.dims:
        return table.expand_dims(year=years, axis=-1)
    return table if np.array_equal(table.year.values, years) else table.reindex(year=years)


def reference_rates(reference: Any, portfolio: xr.Dataset) -> xr.DataArray:
    """The reference's rate in each cell of a portfolio's grid. It may be NaN only in cells that are unused."""
    return rates_at(mean_table(reference, portfolio), portfolio.age.values, usable(portfolio).values)


def rates_at(table: xr.DataArray, ages: np.ndarray, needed: np.ndarray | bool = True) -> xr.DataArray:
    """A table at these ages, or an error that names the first needed cell without a positive rate."""
    if not np.array_equal(table.age.values, ages):
        table = table.reindex(age=ages)
    values, axes = table.values, tuple(range(table.ndim - 2))
    for faulty, fault, advice in (
        (np.isnan(values), "The reference has no rate", "Select ages and years that the reference covers."),
        (values == 0, "The reference's rate is zero", "Fit a model to the population and pass that fit."),
        ((values < 0) | np.isinf(values), "The reference's rate is negative or infinite", ""),
    ):
        if (cells := faulty.any(axis=axes) & needed).any():
            refuse_cells(xr.DataArray(cells, [("age", ages), ("year", table.year.values)]), fault, advice)
    return table


def totals(portfolio: xr.Dataset, rates: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """For each age, the portfolio's deaths and those expected at the reference's rates."""
    deaths, exposure = portfolio.deaths.values, portfolio.exposure.values
    used = ~np.isnan(deaths) & (exposure > 0)
    return deaths.sum(axis=1, where=used), (exposure * rates.values).sum(axis=1, where=used)


def mean_of_draws(table: xr.DataArray) -> xr.DataArray:
    return table.mean(_SAMPLING, skipna=False) if "draw" in table.dims else table


def future_table(
    reference: Any, portfolio: xr.Dataset, years: np.ndarray, like: xr.Dataset, rng: np.random.Generator
) -> xr.DataArray:
    """The reference's rates in later years, on its own ages. Any draws are matched to those of `like`.

    A fit gives its fitted rates while they last and then its own projection. A table gives its own later
    years, and after those its last year's rates, with a warning. A table without years holds for all.
    """
    table = _table(reference, portfolio)
    if "year" not in table.dims:
        table = table.expand_dims(year=years, axis=-1)
    last = int(table.year[-1])
    known = table.reindex(year=np.unique(np.minimum(years, last))).sel(year=np.minimum(years, last))
    known = known.assign_coords(year=years)
    if "draw" in table.dims:
        chosen = _matched_draws(table, like, rng)
        known = _take(known, chosen, like)
    if years[-1] <= last:
        return known
    if not isinstance(reference, FittedPopulation):
        warn(
            f"The reference ends in {last}, so that year's rates are held for later years. "
            "For a trend, pass a fit of the population, or a table that runs on, as the reference."
        )
        return known
    context = {} if reference.reference is None else {"reference": reference.reference}
    posterior = _take(reference.posterior, chosen, like)
    projected = reference.model.project(posterior, reference.data, int(years[-1]) - last, rng, **context)
    later = _table(projected["rate"] if isinstance(projected, xr.Dataset) else projected, portfolio)
    values = [known.values[..., years <= last], later.sel(year=years[years > last]).values]
    return known.copy(data=np.concatenate(values, axis=-1))


def _matched_draws(table: xr.DataArray, like: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    """A flat index into the table's draws for each draw of `like`, using all equally often."""
    order = rng.permutation(table.sizes["chain"] * table.sizes["draw"])
    return np.resize(order, (like.sizes["chain"], like.sizes["draw"]))


def _take(draws: Any, chosen: np.ndarray, like: xr.Dataset) -> Any:
    places = dict(zip(_SAMPLING, np.divmod(chosen, draws.sizes["draw"]), strict=True))
    bare = draws.drop_vars(_SAMPLING, errors="ignore")
    taken = bare.isel({dim: xr.Variable(_SAMPLING, place) for dim, place in places.items()})
    return taken.assign_coords({dim: like[dim].values for dim in _SAMPLING})


def _table(reference: Any, portfolio: xr.Dataset) -> xr.DataArray:
    """Rates on sorted ages, with years and with chain and draw where the reference has them."""
    table = in_every_year(_rates_of(reference))
    for dim in [dim for dim in table.dims if dim not in (*_SAMPLING, "age", "year")]:
        labels = table[dim].values.tolist()
        own = portfolio[dim].item() if dim in portfolio.coords else None
        if own not in labels and len(labels) > 1:
            raise InputError(
                f"The reference holds {len(labels)} values of {dim} ({', '.join(map(str, labels[:6]))}). "
                f"Select one, as in reference.sel({dim}={labels[0]!r})."
            )
        table = table.isel({dim: labels.index(own) if own in labels else 0}, drop=True)
    if "age" not in table.coords:
        raise InputError("The reference's rates need an `age` coordinate.")
    if "age" not in table.dims:
        table = table.expand_dims("age")
    if ("chain" in table.dims) != ("draw" in table.dims):
        table = table.expand_dims("chain" if "draw" in table.dims else "draw")
    axes = [dim for dim in (*_SAMPLING, "age", "year") if dim in table.dims]
    for dim in axes[2 * ("draw" in axes) :]:
        index = table.indexes.get(dim)
        if index is None or index.dtype.kind not in "iuf" or index.empty:
            raise InputError(f"The reference needs numbers as its {dim} coordinate, and at least one.")
        if index.has_duplicates:
            raise InputError(f"The reference holds {dim} {index[index.duplicated()][0]} twice.")
        table = table if index.is_monotonic_increasing else table.sortby(dim)
    _require_same_groups(table, portfolio)
    return table.reset_coords(drop=True).transpose(*axes)


def _rates_of(reference: Any) -> xr.DataArray:
    if isinstance(reference, xr.DataArray):
        return reference
    has_counts = isinstance(reference, xr.Dataset) and {"deaths", "exposure"} <= set(reference)
    # A forecast with simulated deaths still stands for its rates.
    if has_counts and not ("rate" in reference and "draw" in reference.dims):
        deaths, exposure = all_causes(reference.deaths), reference.exposure.variable
        crude = deaths.variable / exposure.copy(data=np.where(exposure.values > 0, exposure.values, np.nan))
        return xr.DataArray(crude, coords=deaths.coords)
    if isinstance(reference, xr.Dataset) and "rate" in reference:
        return reference["rate"]
    if isinstance(reference, FittedPopulation):
        rates = reference.rates
        return rates.sum("cause") if "cause" in rates.dims else rates
    given = "none was given" if reference is None else f"not {type(reference).__name__}"
    raise InputError(
        "This model needs a reference (reference= or --reference): a Dataset with deaths and exposure, "
        f"a DataArray of rates, or a fit; {given}."
    )


def _require_same_groups(table: xr.DataArray, portfolio: xr.Dataset) -> None:
    if "age_width" not in table.coords or "age_width" not in portfolio.coords:
        return
    ages, ours, theirs = np.intersect1d(portfolio.age.values, table.age.values, return_indices=True)
    widths = np.atleast_1d(portfolio.age_width.values)[ours], np.atleast_1d(table.age_width.values)[theirs]
    for place in np.flatnonzero(abs(1 / widths[0] - 1 / widths[1]) > 0)[:1]:
        raise InputError(
            f"The group at age {ages[place]} is {widths[0][place]:g} years wide in the portfolio and "
            f"{widths[1][place]:g} in the reference. Match them with mz.group_ages or mz.set_open_age."
        )
