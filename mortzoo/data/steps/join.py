"""Two tables that belong together, on the years, ages and other labels that they share."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.export import group_label, widths
from mortzoo.data.naming import spans
from mortzoo.data.steps import populations, titles
from mortzoo.data.steps.parts import Part, extent
from mortzoo.data.text import how, key

#: So few live longer that a last single age from here on can stand for an open group.
_END_OF_LIFE = 105


def require_one_population(first: Part, second: Part) -> None:
    hmd = [titles.HMD_TITLE.match(part.table.title) for part in (first, second)]
    countries = [title["country"] for title in hmd if title]
    if len({key(country) for country in countries}) > 1:
        raise InputError(
            f"The two files are for different populations: {first.name} is for {countries[0]} "
            f"and {second.name} is for {countries[1]}."
        )
    sexes = [None if "sex" in part.labels else titles.stated_sex(part.table) for part in (first, second)]
    if all(sexes) and sexes[0] != sexes[1]:
        raise InputError(
            f"The two files differ in sex: {first.name} is {sexes[0]} and {second.name} is {sexes[1]}."
        )
    places = first.place(), second.place()
    if all(places) and key(places[0]) != key(places[1]):
        first.table.warn(
            f"{first.name} is for {places[0]!r} and {second.name} is for {places[1]!r}.", "Labels"
        )


def join(first: Part, second: Part) -> xr.Dataset:
    one, other = first.data, second.data
    for dim in ("year", "sex", "population", "cause"):
        if (dim in one.dims) == (dim in other.dims):
            continue
        has, lacks = (first, second) if dim in one.dims else (second, first)
        one_label = dim != "year" and len(has.labels.get(dim, ())) <= 1
        if not one_label and not (dim == "cause" and has is first and "m" not in other):
            raise InputError(f"{has.name} is split by {dim}, but {lacks.name} is not.")
    for dim in ("sex", "population", "cause"):
        if dim in one.dims and dim in other.dims:
            one, other = _on_shared_labels(one, other, dim, first, second)
    if "year" in one.dims:
        _tell_of_the_day(first, second)
        one, other = _on_shared_groups(one, other, "year", first, second)
    if first.table.answers.absent_rows == "zero" and "deaths" in one:
        one = _with_absent_ages(one, other, first)
    one, other = _on_shared_groups(one, other, "age", first, second)
    data = xr.merge([one, other], join="exact", compat="equals")
    for name in data.data_vars:
        data[name] = data[name].broadcast_like(
            data, exclude=() if name in ("deaths", "m", "q") else ("cause",)
        )
    return data


def _differ(dim: str, first: Part, second: Part, shown: list[str]) -> InputError:
    return InputError(
        f"The two files differ in {dim}: {first.name} has {shown[0]} and {second.name} has {shown[1]}."
    )


def _on_shared_labels(
    one: xr.Dataset, other: xr.Dataset, dim: str, first: Part, second: Part
) -> tuple[xr.Dataset, xr.Dataset]:
    shared = np.intersect1d(one[dim], other[dim])
    if not len(shared) or (dim == "cause" and len(shared) < max(one[dim].size, other[dim].size)):
        raise _differ(dim, first, second, [spans(own[dim]) for own in (one, other)])
    if len(lost := np.setdiff1d(one[dim], shared)):
        first.table.warn(f"{first.name}: {dim} {spans(lost)} is left out, since {second.name} lacks it.")
    if len(lost := np.setdiff1d(other[dim], shared)):
        second.table.note("Left out", f"{dim} {spans(lost)}, which {first.name} lacks")
    return one.sel({dim: shared}), other.sel({dim: shared})


def _tell_of_the_day(first: Part, second: Part) -> None:
    """Populations for one year more than the deaths were most likely counted at the years' ends."""
    own, others = first.labels["year"], second.labels["year"]
    unsaid = second.undated or (
        second.assumed and not second.counted and not second.table.answers.exposure_type
    )
    for day, year in (("january", max(own) + 1), ("december", min(own) - 1)):
        if unsaid and "exposure" in second.data and others == own | {year}:
            second.table.warn(
                f"{second.name} has one year more than the deaths, yet is taken as exposure as it stands. If it counts "
                f"people on {titles.DAYS[day]}, pass {how('exposure_type', day)}; if not, 'central'.",
                "Exposure",
            )


def _with_absent_ages(one: xr.Dataset, other: xr.Dataset, first: Part) -> xr.Dataset:
    """Ages at which nobody died have no row, even at the ends of the table."""
    own, others = (dict(zip(data["age"].values, widths(data, "age"), strict=True)) for data in (one, other))
    if not own.items() < others.items():
        return one
    first.table.warn(
        f"{first.name} has no rows for the ages {spans(sorted(others.keys() - own))}, so nobody died there.",
        "Labels",
    )
    return (
        one.drop_vars("age_width")
        .reindex(age=other["age"].values, fill_value=0.0)
        .assign_coords(age_width=other["age_width"].variable)
    )


def _on_shared_groups(
    one: xr.Dataset, other: xr.Dataset, axis: str, first: Part, second: Part
) -> tuple[xr.Dataset, xr.Dataset]:
    """Keep the ages or years that both have, and add up the finer groups of either to match the other's."""
    edges = [
        np.append(own[axis].values, own[axis].values[-1] + widths(own, axis)[-1]) for own in (one, other)
    ]
    if np.array_equal(edges[0], edges[1]):
        return one, other
    if axis == "age" and np.isinf([own[-1] for own in edges]).any():
        edges = [np.append(own[:-1], np.inf) if own[-1] > _END_OF_LIFE else own for own in edges]
    shared = np.intersect1d(edges[0], edges[1])
    parts = [np.diff(np.searchsorted(own, shared)) for own in edges]
    if len(shared) < 2 or ((parts[0] > 1) & (parts[1] > 1)).any():
        shown = [extent(own, axis) for own in (one, other)]
        raise _differ(axis + " groups" * (len(shared) > 1), first, second, shown)
    found = []
    for data, own, counts, part, rest in zip(
        (one, other), edges, parts, (first, second), (second, first), strict=True
    ):
        lost = data[axis].values[(own[:-1] < shared[0]) | (own[:-1] >= shared[-1])]
        if len(lost) and rest.counted and axis == "year" and lost.tolist() == [_lone_year(rest)]:
            part.table.warn(populations.lacks_other_end(rest.name, rest.counted, int(lost[0])))
        elif len(lost):
            part.table.warn(
                f"{part.name}: the {axis}s {spans(lost)} are left out, as {rest.name} does not give them."
            )
        if (counts > 1).any():
            wide = group_label(int(shared[:-1][counts > 1][0]), np.diff(shared)[counts > 1][0])
            if set(data) & {"m", "q"}:
                raise InputError(
                    f"{rest.name} has the {axis}s {wide} as one, and the rates of {part.name} do not add up."
                )
            part.table.note("Labels", f"{axis}s are added up to match {rest.name}, as in {wide}")
        found.append(_added_up(data, axis, np.searchsorted(own, shared), shared))
    return found[0], found[1]


def _lone_year(part: Part) -> int:
    return (max if part.counted == "january" else min)(part.labels["year"])


def _added_up(data: xr.Dataset, axis: str, places: np.ndarray, edges: np.ndarray) -> xr.Dataset:
    whole = data.drop_vars(f"{axis}_width", errors="ignore").isel({axis: slice(places[0], places[-1])})
    starts = places[:-1] - places[0]
    sums = {
        name: np.add.reduceat(own.values, starts, axis=own.get_axis_num(axis)) for name, own in whole.items()
    }
    data, sizes = whole.isel({axis: starts}).copy(data=sums), np.diff(edges).astype(float)
    return (
        data.assign_coords({f"{axis}_width": (axis, sizes)}) if axis == "age" or (sizes != 1).any() else data
    )
