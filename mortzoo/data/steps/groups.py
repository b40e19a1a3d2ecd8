"""Groups of ages and of years: how wide they are, which are subtotals, and the complete axis that they make."""

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data import limits
from mortzoo.data.export import group_label
from mortzoo.data.naming import DIMS
from mortzoo.data.text import Group, Table

ADDITIVE = ("deaths", "exposure", "initial_exposure", "before_change")
_PLURALS = {"age": "age groups", "year": "periods"}


def listed_groups(cells: pd.DataFrame, axis: str) -> pd.DataFrame:
    """The distinct groups in order, each indexed by its first row."""
    names = [axis, f"{axis}_width"]
    return cells[names].drop_duplicates().sort_values(axis, kind="stable")


def settled_widths(cells: pd.DataFrame, axis: str, table: Table) -> np.ndarray:
    """Each cell's width, once bare ages and labels such as 0-5, 5-10 are read in the light of the others."""
    starts, widths = cells[axis].to_numpy(), cells[f"{axis}_width"].to_numpy()
    if axis == "year" and "year" in table.answers.units:
        return np.where(widths == 1, table.answers.units["year"], widths)
    lower, width = listed_groups(cells[starts >= 0], axis).to_numpy().T
    lower, ranged = lower.astype(int), np.isfinite(width) & (width > 1)
    ends = (lower + width - 1)[ranged]
    if ranged.sum() > 1 and (ends[:-1] == lower[ranged][1:]).all():
        one, short = (group_label(lower[ranged][0], width[ranged][0] - less) for less in (0, 1))
        table.warn(
            f"{table.name}: each of the {_PLURALS[axis]} ends where the next starts, so {one} is read as {short}.",
            "Labels",
        )
        widths = np.where(np.isfinite(widths) & (widths > 1), widths - 1, widths)
    bare, edges = np.isnan(widths), np.unique(lower)
    if bare.any() and not np.isfinite(width[:-1]).any() and _are_starts(edges):
        steps = np.append(np.diff(edges), max(edges[-1] - edges[-2], 5 * (edges[-2] == 1)))
        last = group_label(edges[-1], steps[-1] if np.isnan(width[-1]) else width[-1])
        shown = ", ".join(map(str, edges[:4])) + ", ..." * (len(edges) > 4)
        table.warn(
            f"{table.name} lists only the ages {shown}, which are read as the starts of groups, the last being "
            f"{last}. Label ages as 50-54 or 85+ to say otherwise.",
            "Labels",
        )
        return np.where(bare, steps[np.searchsorted(edges, starts)], widths)
    return np.where(bare, 1.0, widths)


def _are_starts(ages: np.ndarray) -> bool:
    if ages[:2].tolist() == [0, 1]:
        return len(ages) > 2 and ages[2] == 5 and not (ages[2:] % 5).any()
    steps = np.diff(ages)
    even = len(steps) and steps[0] > 1 and (steps == steps[0]).all()
    return bool(even or (len(ages) > 3 and ages[0] == 0 and not (ages % 5).any()))


def slice_numbers(cells: pd.DataFrame) -> np.ndarray:
    """One number for the cells that differ in age alone."""
    keys = [name for name in (*DIMS[1:], "year_width", "side") if name in cells]
    return cells.groupby(keys, sort=False).ngroup().to_numpy() if keys else np.zeros(len(cells), dtype=int)


def without_subtotals(cells: pd.DataFrame, quantities: list[str], table: Table) -> pd.DataFrame:
    """Drop age groups that finer ones make up. Where some years give only the wider group, all years take it."""
    groups = [(int(age), width) for age, width in listed_groups(cells, "age").to_numpy()]
    wide = [group for group in groups if any(_within(other, group) for other in groups)]
    finest = [group for group in groups if group not in wide]
    if not wide or any(sum(own[1] for own in finest if _within(own, group)) != group[1] for group in wide):
        return cells
    slices = slice_numbers(cells)
    rows = {
        group: ((cells["age"] == group[0]) & (cells["age_width"] == group[1])).to_numpy() for group in groups
    }

    def by_slice(quantity: str) -> dict[Group, np.ndarray]:
        found = {group: np.full(slices.max() + 1, np.nan) for group in groups}
        for group, own in rows.items():
            found[group][slices[own]] = cells[quantity].to_numpy()[own]
        return found

    values = {quantity: by_slice(quantity) for quantity in quantities}
    first, merged = values[quantities[0]], []
    for group in wide if quantities[0] in ADDITIVE else ():
        parts = {other: own for other, own in first.items() if _within(other, group)}
        if (np.isnan(list(parts.values())).all(axis=0) & (first[group] > 0)).any():
            merged.append(group)
        elif (abs(_added(parts, group) - first[group]) > 0.01 * first[group] + 5).any():
            table.warn(
                f"{table.name}: the ages {group_label(*group)} are left out, and differ from the sum of their parts."
            )
    merged = [group for group in merged if not any(_within(group, other) for other in merged)]
    kept = [group for group in finest if not any(_within(group, other) for other in merged)]
    if subtotals := [group_label(*group) for group in wide if group not in merged]:
        table.note("Left out", f"subtotals for the ages {', '.join(subtotals)}")
    pieces = [cells[np.any([rows[group] for group in kept], axis=0)]] if kept else []
    for group in merged:
        table.warn(
            f"{table.name} does not split the ages {group_label(*group)} throughout, so they are added up throughout. "
            "To keep the finer ages, select the years or the population that have them."
        )
        sums = {quantity: _added(own, group) for quantity, own in values.items()}
        piece = cells.iloc[np.unique(slices, return_index=True)[1]]
        pieces.append(piece.assign(age=group[0], age_width=group[1], **sums))
    return pd.concat(pieces)


def _within(part: Group, whole: Group) -> bool:
    return part != whole and whole[0] <= part[0] and sum(part) <= sum(whole)


def _added(values: dict[Group, np.ndarray], whole: Group) -> np.ndarray:
    """The sum over any run of known groups that makes up the whole."""
    size = len(next(iter(values.values())))
    up_to: dict[float, np.ndarray] = {whole[0]: np.zeros(size)}
    for group in sorted(values):
        if group[0] in up_to and sum(group) <= sum(whole):
            known = up_to.get(sum(group), np.full(size, np.nan))
            up_to[sum(group)] = np.where(np.isnan(known), up_to[group[0]] + values[group], known)
    return up_to.get(sum(whole), np.full(size, np.nan))


def complete_axis(cells: pd.DataFrame, axis: str, name: str) -> dict[int, float]:
    """Starts and widths that cover the listed groups, and any gaps between them, without overlap."""
    seen = listed_groups(cells, axis)
    lower, widths = seen[axis].to_numpy(), seen[f"{axis}_width"].to_numpy()
    if axis == "year":
        _require_no_stray_year(cells, np.unique(lower), name)
    groups: dict[int, float] = {}
    for at, (start, width) in enumerate(zip(lower, widths, strict=True)):
        if at:
            end = lower[at - 1] + widths[at - 1]
            if start < end:
                one, other = (
                    f"{group_label(lower[i], widths[i])} (row {seen.index[i]})" for i in (at - 1, at)
                )
                advice = " Select one period, or a run that does not overlap." * (axis == "year")
                raise InputError(f"{name}: the {_PLURALS[axis]} {one} and {other} overlap.{advice}")
            gap = int(start - end)
            regular = width == widths[at - 1] and gap % width == 0
            step = int(width) if regular else 1 if widths[at - 1] == 1 else gap
            groups |= dict.fromkeys(range(int(end), start, max(step, 1)), step)
        groups[int(start)] = width
    return groups


def _require_no_stray_year(cells: pd.DataFrame, present: np.ndarray, name: str) -> None:
    gaps = np.diff(present)
    if len(gaps) and gaps.max() > limits.YEAR_GAP:
        before, after = present[gaps.argmax() :][:2]
        stray = max(before, after, key=lambda year: ((cells["year"] != year).sum(), abs(year - 2000)))
        raise InputError(
            f"{name}, row {cells.index[cells['year'] == stray][0]}: is the year {stray} mistyped? Nothing "
            f"lies between {before} and {after}, and the limit on such a gap is {limits.YEAR_GAP} years."
        )
