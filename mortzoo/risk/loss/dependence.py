"""Factors that are sums of independent ones, Λ_k = Σ_j a_kj R_j, under one matrix a or one of several scenarios."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.risk.loss.book import SUM_TOLERANCE, Book, Dependence, labels_of, read_numbers


def with_dependence(book: Book, dependence: Any, variances: Any, scenario_probabilities: Any) -> Book:
    """The book with its causes following the independent factors that have these variances."""
    matrices = read_numbers("dependence", dependence, axes=3)
    spreads = np.atleast_1d(read_numbers("variances", () if variances is None else variances, axes=1))
    shape = len(book.causes) - 1, len(spreads)
    if matrices.shape[-2:] != shape or not matrices.size:
        raise InputError(
            f"dependence needs a row for each of the {shape[0]} causes after the idiosyncratic one in weights, and "
            f"a column for each of the {shape[1]} variances, but its shape is {matrices.shape}."
        )
    given = list(dependence) if matrices.ndim == 3 else [dependence]
    matrices = matrices.reshape(-1, *shape)
    names = _names(variances) or _names(given[0]) or tuple(f"R{j + 1}" for j in range(shape[1]))
    if len(set(names)) < len(names):
        raise InputError(f"The independent factors need different names, and have {list(names)}.")
    chances = _read_chances(scenario_probabilities, len(matrices))
    loading = np.zeros((len(matrices), 1 + shape[0], 1 + shape[1]))
    loading[:, 0, 0] = 1
    for own, matrix, raw in zip(loading, matrices, given, strict=True):
        rows = _names(raw.T) if hasattr(raw, "T") else ()
        order = _order("rows", rows, book.causes[1:]), _order("columns", _names(raw), names)
        own[1:, 1:] = matrix[np.ix_(*order)]
    for cause, mean in zip(book.causes, chances @ loading.sum(axis=2), strict=True):
        if abs(mean - 1) > SUM_TOLERANCE:
            over = " on average over the scenarios" if len(chances) > 1 else ""
            raise InputError(
                f"Each row of dependence must sum to 1{over}, so that its factor has mean 1, but that of cause "
                f"{cause!r} sums to {mean:.8g}."
            )
    possible = chances > 0
    return replace(
        book,
        variances=np.append(0, spreads),
        dependence=Dependence(loading[possible], chances[possible], names),
    )


def _read_chances(given: Any, scenarios: int) -> np.ndarray:
    if given is None:
        return np.full(scenarios, 1 / scenarios)
    chances = np.atleast_1d(read_numbers("scenario_probabilities", given, axes=1))
    if len(chances) != scenarios or abs(chances.sum() - 1) > SUM_TOLERANCE:
        raise InputError(
            f"scenario_probabilities needs one number for each of the {scenarios} matrices in dependence, with a "
            f"sum of 1, but it has {len(chances)} that sum to {chances.sum():.8g}."
        )
    return chances / chances.sum()


def _names(array: Any) -> tuple[Hashable, ...]:
    """The labels of the last axis, unless they only count it."""
    labels = labels_of(array)
    return () if pd.Index(labels).equals(pd.RangeIndex(len(labels))) else labels


def _order(axis: str, labels: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> list[int]:
    if not labels or (wanted == tuple(range(1, len(wanted) + 1)) and set(labels) != set(wanted)):
        return list(range(len(wanted)))
    if set(labels) != set(wanted):
        raise InputError(f"The {axis} of dependence are named {list(labels)}, and should be {list(wanted)}.")
    return [labels.index(name) for name in wanted]
