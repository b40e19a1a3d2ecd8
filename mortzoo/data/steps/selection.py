"""Which sex, ages, years and population are wanted."""

import math
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mortzoo._errors import InputError, require_choice
from mortzoo.data.export import widths
from mortzoo.data.text import SEXES, key

EMPTY = "The selection is empty: every cell in it is missing."


class Span(NamedTuple):
    """A run of ages or years. Without a `last` it goes on to the end of the data."""

    first: int
    last: int | None
    #: Whether groups that lie partly or wholly outside the data, or that it cuts, are an error.
    strict: bool = True

    def __str__(self) -> str:
        return f"{self.first}" + (
            "" if self.last == self.first else f"-{'' if self.last is None else self.last}"
        )

    def holds(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which groups it takes. One that starts at its last age is taken whole, unless a finer one ends there."""
        last = math.inf if self.last is None else self.last
        return (starts >= self.first) & ((ends if (ends == last).any() else starts) <= last)

    def require_within(self, axis: str, starts: np.ndarray, ends: np.ndarray) -> None:
        option, lowest, highest = f"--{axis}s {self}", starts.min(), ends.max()
        last = max(self.first, highest) if self.last is None else self.last
        if self.strict and (self.first < lowest or last > highest):
            top = f"{starts.max()}+" if highest == math.inf else f"{highest:.0f}"
            raise InputError(f"{option} reaches outside the data, which cover {lowest}-{top}.")
        group = "age group" if axis == "age" else "period"
        for verb, edge, cut in (
            ("starts", self.first, (starts < self.first) & (self.first <= ends)),
            ("ends", last, (starts < last) & (last < ends) & (last not in ends)),
        ):
            if self.strict and cut.any() and edge not in starts:
                raise InputError(f"{option} {verb} inside the {group} that begins at {starts[cut].max()}.")


@dataclass(frozen=True)
class Selection:
    sex: str | None = None
    age: Span | None = None
    year: Span | None = None
    population: str | None = None

    @classmethod
    def of(cls, sex: Any = None, ages: Any = None, years: Any = None, population: Any = None) -> "Selection":
        return cls(
            None if sex is None else SEXES.get(key(sex), str(sex)),
            _span("age", ages),
            _span("year", years),
            None if population is None else str(population),
        )

    def apply(self, data: Any) -> Any:
        """The selected part of a Dataset or of rates. A chosen label stays as a scalar coordinate."""
        for axis in ("sex", "population", "age", "year"):
            if (wanted := getattr(self, axis)) is None:
                continue
            if axis not in data.dims:
                raise InputError(
                    f"The data have no {axis} column; leave out --{axis}{'s' * isinstance(wanted, Span)}."
                )
            starts = data[axis].values
            if isinstance(wanted, Span):
                ends = starts + widths(data, axis) - 1
                wanted.require_within(axis, starts, ends)
                data = data.isel({axis: wanted.holds(starts, ends)})
            else:
                require_choice(axis, wanted, map(str, starts))
                data = data.sel({axis: wanted})
        require_some(data)
        return data


def require_some(data: Any) -> None:
    if not (next(iter(data.values())) if hasattr(data, "data_vars") else data).notnull().any():
        raise InputError(EMPTY)


def _span(axis: str, given: Any) -> Span | None:
    if given is None:
        return None
    ends: Any = given
    if isinstance(given, str):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:([-–:+]|\.\.)\s*(?:(\d{1,9})\+?)?)?\s*", given)
        ends = match and (int(match[1]), int(match[3]) if match[3] else None if match[2] else int(match[1]))
    elif isinstance(given, range) and given.step == 1:
        ends = given.start, given.stop - 1
    elif isinstance(given, slice) and given.step is None:
        ends = given.start, given.stop
    elif isinstance(given, Integral):
        ends = given, given
    if not (
        isinstance(ends, tuple | list)
        and len(ends) == 2
        and isinstance(ends[0], Integral)
        and isinstance(ends[1], Integral | None)
    ):
        example = "0-99" if axis == "age" else "1950-2009"
        raise InputError(f"--{axis}s takes a range such as {example}, not {given!r}.")
    span = Span(int(ends[0]), None if ends[1] is None else int(ends[1]))
    if span.last is not None and span.last < span.first:
        raise InputError(f"--{axis}s {span} is empty: it ends before it starts.")
    return span
