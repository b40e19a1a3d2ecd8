"""What every life-contingent value is made of: discount factors, payment dates and survival."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count, warn
from mortzoo.data.grid import as_floats
from mortzoo.distributions.lifetime import Schedule

type Interest = float | Sequence[float] | np.ndarray

DRAW_DIMS = ("chain", "draw", "sample")
# Lives are followed until discounted survival falls below exp(-30).
NEGLIGIBLE = 30.0
LONGEST = 100_000


class Discount:
    """v(0, t) from a flat annual rate, or from spot rates for 1, 2, ... years, with a constant force in each year."""

    def __init__(self, interest: Interest) -> None:
        expected = "interest must be an annual rate such as 0.03, or spot rates for years 1, 2, ..."
        spot = as_floats(interest, expected)
        if spot.ndim > 1 or spot.size == 0:
            raise InputError(f"{expected}, not an array of shape {spot.shape}.")
        if (wrong := spot[~(np.abs(spot) < 1)]).size:
            raise InputError(f"{expected}, between -1 and 1, not {wrong[0]:g}.")
        if spot.ndim and spot.max() > 0.5 and (np.diff(spot) < 0).all() and spot.size > 1:
            raise InputError(f"{expected}, and these look like discount factors: pass v**(-1/k) - 1.")
        maturities = _labels(interest)
        if maturities is not None and not np.array_equal(maturities, np.arange(1, spot.size + 1)):
            raise InputError("A labelled curve must be indexed by every maturity 1, 2, ... with no gaps.")
        self.force = np.log1p(np.atleast_1d(spot))
        self.last_maturity = spot.size if spot.ndim else np.inf

    def __call__(self, years: np.ndarray | int) -> np.ndarray:
        if len(self.force) == 1:
            return np.exp(-self.force[0] * years)
        knots = np.arange(len(self.force) + 1)
        held = np.maximum(years - knots[-1], 0) * self.force[-1]
        return np.exp(-np.interp(years, knots, knots * np.append(0, self.force)) - held)

    def warn_if_short(self, years: np.ndarray, present_values: np.ndarray) -> None:
        """Say so when much of a value rests on holding the last spot rate."""
        self.warn_if_late(np.nansum(present_values[years > self.last_maturity]), np.nansum(present_values))

    def warn_if_late(self, beyond: float, total: float) -> None:
        if beyond > 0.01 * total:
            warn(
                f"The curve ends at {self.last_maturity} years and over 1% of the value falls due later. "
                "Its last spot rate is held from there."
            )


def _labels(interest: object) -> np.ndarray | None:
    if isinstance(interest, xr.DataArray):
        return next((np.asarray(index) for index in interest.indexes.values()), None)
    index = getattr(interest, "index", None)
    return None if index is None or callable(index) else np.asarray(index)


class Payments:
    """The dates of yearly payments, in whole years from now."""

    def __init__(self, term: int | None, deferred: int, timing: str) -> None:
        require_count("deferred", deferred, least=0, most=LONGEST)
        require_choice("timing", timing, ("arrears", "advance"))
        if term is not None:
            require_count("term", term, most=LONGEST)
        self.first = int(deferred) + (timing == "arrears")
        self.last = None if term is None else self.first + int(term) - 1

    def dates(self, discount: Discount, *lives: "Survival") -> np.ndarray:
        last = max(life.years_to_follow(discount) for life in lives) if self.last is None else self.last
        return np.arange(self.first, max(last, self.first) + 1)


class Survival:
    """The probability of living k more years, in each table of a schedule by single years."""

    def __init__(self, schedule: Schedule) -> None:
        self._hazard, self._final = schedule.hazard, schedule.hazard[-1]
        self._total = np.concatenate([np.zeros_like(schedule.hazard[:1]), schedule.hazard.cumsum(axis=0)])

    def __call__(self, years: int) -> np.ndarray:
        listed = len(self._total) - 1
        if years <= listed:
            return np.exp(-self._total[years])
        return np.exp(-self._total[listed] - (years - listed) * self._final)

    def years_to_follow(self, discount: Discount) -> int:
        return int(np.nanmax(years_to_follow(self._hazard, discount.force[-1]), initial=1))


def years_to_follow(hazard: np.ndarray, force: float) -> np.ndarray:
    """In each table, the years after which survival, discounted at this force, is negligible. Duration is axis 0."""
    left = NEGLIGIBLE - (hazard + force).cumsum(axis=0)
    decay = hazard[-1] + force
    with np.errstate(divide="ignore", invalid="ignore"):
        more = np.where(decay <= 0, np.inf, np.maximum(left[-1], 0) / decay)
    if (more > LONGEST).any():
        raise InputError("Mortality at the last age and interest are too low to give a finite value.")
    return np.where(more > 0, len(hazard) + np.ceil(more), 1 + (left > 0).sum(axis=0))


def central_rates(rate: xr.DataArray) -> xr.DataArray:
    """The geometric mean over draws: under Lee-Carter, the rates at the mean of kappa."""
    dims = [dim for dim in DRAW_DIMS if dim in rate.dims]
    with np.errstate(divide="ignore", invalid="ignore"):
        return xr.apply_ufunc(np.exp, xr.apply_ufunc(np.log, rate).mean(dims, skipna=False))
