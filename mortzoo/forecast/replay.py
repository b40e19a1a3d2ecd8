"""The same first years, and other later years, for any model that draws from the generator that it is given.

A short forecast is made once, and its random numbers are recorded. A longer one then gets those numbers back where
it asks for them again, and new ones for the rest: for more calls from the same line, or a longer array from one call.
"""

import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

#: The entries of these draws depend on one another, so a longer one cannot be given a recorded start.
_JOINT = {
    "dirichlet",
    "multinomial",
    "multivariate_hypergeometric",
    "multivariate_normal",
    "permutation",
    "permuted",
}
#: Laws that are symmetric about their first argument, `loc`, or about zero.
_ABOUT_LOC, _ABOUT_ZERO = (
    {"normal", "laplace", "logistic"},
    {"standard_normal", "standard_t", "standard_cauchy"},
)
#: A whole number this large is a seed for some other generator, and would fix every year.
_SEED = 2**24


class Tape:
    """Records what a forecast draws. `replayed` gives a tape that plays those numbers back."""

    def __init__(self, recorded: dict[Any, np.ndarray] | None = None, mirrored: bool = False) -> None:
        self._playing, self._mirrored = recorded is not None, mirrored
        self._recorded = {} if recorded is None else recorded
        #: For each stream and line of code: its calls so far, and the real numbers that were played back or new.
        self._calls, self._kept, self._fresh = Counter[Any](), Counter[Any](), Counter[Any]()

    def replayed(self, *, mirrored: bool) -> "Tape":
        """With `mirrored`, new numbers from a symmetric law are reflected about its centre."""
        return Tape(self._recorded, mirrored)

    def generator(self, rng: np.random.Generator) -> np.random.Generator:
        return _Taped(rng, self, ())

    def may_hold_later_years(self, cells: int) -> bool:
        """Whether some line drew enough for all these draws and years, and drew the same for a shorter forecast."""
        return any(kept >= cells and not self._fresh[line] for line, kept in self._kept.items())

    def passed(self, line: Any, drawn: Any, centre: Any, *, joint: bool) -> Any:
        self._calls[line] += 1
        values, key = np.array(drawn), (line, self._calls[line])
        if values.dtype.kind not in "fiub" or (values.dtype.kind in "iu" and values.max(initial=0) > _SEED):
            return drawn
        if not self._playing:
            self._recorded[key] = values
            return drawn
        if self._mirrored and centre is not None:
            values[...] = 2 * np.asarray(centre) - values
        before, kept = self._recorded.get(key), 0
        if before is not None and before.ndim == values.ndim:
            start = tuple(map(slice, before.shape))
            if values[start].shape == before.shape and (before.shape == values.shape or not joint):
                values[start], kept = before, before.size
        if values.dtype.kind == "f":
            self._kept[line] += kept
            self._fresh[line] += values.size - kept
        return values[()]


class _Taped(np.random.Generator):
    """A generator whose draws, and those of the streams that it spawns, pass through a tape."""

    def __init__(self, rng: np.random.Generator, tape: Tape, stream: tuple[int, ...]) -> None:
        super().__init__(rng.bit_generator)
        self.rng, self.tape, self.stream, self._spawned = rng, tape, stream, 0

    def spawn(self, n_children: int) -> list["_Taped"]:
        first, self._spawned = self._spawned, self._spawned + n_children
        children = enumerate(self.rng.spawn(n_children), first)
        return [_Taped(child, self.tape, (*self.stream, number)) for number, child in children]


def _through_tape(name: str) -> Callable[..., Any]:
    def draw(self: _Taped, *arguments: Any, **named: Any) -> Any:
        caller: Any = getattr(inspect.currentframe(), "f_back", None)
        line = self.stream, name, caller.f_code, caller.f_lasti
        centre = (
            [*arguments, named.get("loc", 0)][0] if name in _ABOUT_LOC else 0 if name in _ABOUT_ZERO else None
        )
        joint = name in _JOINT or not named.get("replace", True)
        return self.tape.passed(line, getattr(self.rng, name)(*arguments, **named), centre, joint=joint)

    return draw


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in ("bit_generator", "spawn"):
        setattr(_Taped, _name, _through_tape(_name))
