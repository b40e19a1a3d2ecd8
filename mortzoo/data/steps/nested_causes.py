"""Causes must exclude one another. Many tables list totals, chapters and their parts together."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortzoo.data.naming import DIMS
from mortzoo.data.text import Table, is_total, listed, plain

_CODE = r"\*?([A-Z]\d\d|\d{3})(?:\.(\d))?"
_RANGE = re.compile(rf"{_CODE}(?: ?[-–] ?{_CODE})?")
_CODES = re.compile(rf"{_RANGE.pattern}(?: ?[,;_] ?{_RANGE.pattern})*")
#: The log of the odds against chance at which a cause is taken for the sum of others.
_SURPRISE = 7


def exclusive_causes(cells: pd.DataFrame, causes: Sequence[str], table: Table) -> list[str]:
    """Those of `causes`, which are in the file's order, that count each death once."""
    header = plain(table.require("cause").name)
    if len(causes) > 1 and re.search(r"multiple|\bmcd\b|contribut|any mention", header):
        table.warn(
            f"{table.name} counts multiple causes of death. One death has several, so they must not be added up or "
            "fitted as causes that exclude one another. Export the underlying cause instead.",
            "Labels",
        )
        return list(causes)
    deaths = _by_cell(cells, causes)
    totals = [cause for cause in causes if is_total(cause)]
    kept = [cause for cause in causes if cause not in totals] or totals
    if len(kept) < 2 and not totals:
        return kept
    everyone = kept
    if (whole := _total_by_numbers(deaths, kept)) is not None:
        kept = [cause for cause in kept if cause != whole]
    kept = _outermost_by_numbers(deaths, _outermost_by_codes(kept, table))
    if inner := [cause for cause in everyone if cause not in kept and cause != whole]:
        table.warn(
            f"{table.name}: the causes nest, so {len(inner):,} that are part of others are left out: "
            f"{listed(inner, 3)}. For finer causes, remove the rows of the groups above them."
        )
    if whole is not None:
        table.warn(f"{table.name}: the cause {whole!r} is the sum of the others, and is left out.")
    if totals and kept != totals:
        table.note("Left out", "the rows for all causes")
        stated, summed = deaths[totals].sum(axis=1, min_count=1), deaths[kept].sum(axis=1, min_count=1)
        if differing := int(((stated - summed).abs() > 1e-6 * stated).sum()):
            table.warn(
                f"{table.name}: the rows for all causes are left out, and in {differing:,} cells they differ from "
                "the sum of the causes, so the causes overlap or do not cover all deaths."
            )
    return kept


def _by_cell(cells: pd.DataFrame, causes: Sequence[str]) -> pd.DataFrame:
    """Deaths with a column for each cause. It has no rows if the table holds no deaths."""
    if "deaths" not in cells:
        return pd.DataFrame(columns=list(causes), dtype=float)
    cell = cells.groupby([dim for dim in DIMS if dim in cells and dim != "cause"]).ngroup().to_numpy()
    deaths = np.full((cell.max() + 1, len(causes)), np.nan)
    deaths[cell, pd.Index(causes).get_indexer(cells["cause"])] = cells["deaths"].to_numpy().clip(0)
    return pd.DataFrame(deaths, columns=list(causes))


def _icd_codes(label: str) -> set[int]:
    """The four-character codes of "Heart (I00-I09,I11)" or of "C00-D48". Bare numbers count only in brackets."""
    bracket = re.search(r"[(\[]([^(\[]*)[)\]]$", label)
    text = bracket[1] if bracket else label if label[:1].isalpha() else ""
    if not _CODES.fullmatch(text):
        return set()
    codes: set[int] = set()
    for first, first_part, last, last_part in _RANGE.findall(text):
        low, high = (
            first + (first_part or "0"),
            (last or first) + ((last_part if last else first_part) or "9"),
        )
        ends = [int(code[0], 36) * 1000 + int(code[1:]) for code in (low, high)]
        codes |= set(range(ends[0], ends[1] + 1))
    return codes


def _outermost_by_codes(causes: list[str], table: Table) -> list[str]:
    codes = {cause: _icd_codes(cause) for cause in causes}
    owner: dict[int, str] = {}
    inner, overlap = set(), None
    for cause in sorted(causes, key=lambda cause: -len(codes[cause])):
        owners = {owner.get(code) for code in codes[cause]}
        if len(owners) == 1 and None not in owners:
            inner.add(cause)
            continue
        overlap = overlap or next(((cause, other) for other in owners if other), None)
        owner |= dict.fromkeys(codes[cause] - owner.keys(), cause)
    if overlap:
        table.warn(
            f"{table.name}: the codes of {overlap[0]!r} and {overlap[1]!r} overlap, so some deaths count twice.",
            "Labels",
        )
    return [cause for cause in causes if cause not in inner]


def _is_sum(whole: np.ndarray, parts: np.ndarray, causes: int) -> bool:
    """Whether one column of deaths is the sum of some others, and not by chance or by fixed shares."""
    if not np.allclose(whole, parts.sum(axis=1), rtol=1e-4, atol=0.011 * parts.shape[1]):
        return False
    cells = np.unique(np.column_stack([whole, parts])[whole > 0], axis=0)
    # Two counts of about n agree by chance once in √(2πn) times.
    surprise = np.log1p(np.sqrt(2 * np.pi * cells[:, 0])).sum()
    return bool(
        surprise > _SURPRISE + np.log(causes) and np.ptp(cells[:, 1:] / cells[:, :1], axis=0).max() > 1e-3
    )


def _total_by_numbers(deaths: pd.DataFrame, causes: list[str]) -> str | None:
    """An unlabelled total: the largest cause, if it is the sum of the outermost of the others."""
    largest = str(deaths[causes].sum().idxmax())
    others = _outermost_by_numbers(deaths, [cause for cause in causes if cause != largest])
    whole, parts = (deaths[own].fillna(0).to_numpy() for own in (largest, others))
    return largest if len(others) > 1 and _is_sum(whole, parts, 1) else None


def _outermost_by_numbers(deaths: pd.DataFrame, causes: list[str]) -> list[str]:
    """Drop runs of causes that add up, in every cell, to the one just before or after them."""
    values = deaths[causes].fillna(0).to_numpy()
    sums, places = values.sum(axis=0), np.arange(len(causes))
    # A cause without deaths cannot be placed, and does no harm where it is.
    inner = np.zeros(len(causes), dtype=bool)
    for whole in np.argsort(sums, kind="stable"):
        left = places[~inner & (sums > 0)]
        for run in (left[left > whole], left[left < whole][::-1]):
            run = run[: np.searchsorted(sums[run].cumsum(), sums[whole] * (1 + 1e-4) + 0.5, side="right")]
            close = len(run) > 1 and sums[run].sum() > 0.999 * sums[whole] - 0.5
            if close and not inner[whole] and _is_sum(values[:, whole], values[:, run], len(causes)):
                inner[run] = True
                break
    return [cause for cause, is_inner in zip(causes, inner, strict=True) if not is_inner]
