"""How a life table goes on past its last rate, on plain arrays with age as their first axis."""

import numpy as np
from scipy.special import expit, logit

from mortzoo._errors import InputError, warn
from mortzoo.distributions.lifetime import by_age

CLOSURES = ("kannisto", "constant")
# Kannisto's law describes ages from 80; it is continued to an open group that next to nobody reaches.
OLD_AGE = 80
CLOSING_AGE = 120
# From here even a nation can have nobody alive, and so no rate.
SPARSE_AGE = 95


def kannisto_window(age: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Which groups the law is fitted to: those from 80, and at least the last ten years of age."""
    end = int(age[-1] + width[-1])
    advice = "or pass closure='constant' to hold the last rate for life, which overstates survival."
    if end < OLD_AGE:
        raise InputError(
            f"The rates stop at age {end - 1}, too young to close a life table credibly. "
            f"Give rates up to age {OLD_AGE - 1} or more, {advice}"
        )
    window = age + width > min(OLD_AGE, end - 10)
    window[-2:] = True
    if window.sum() < 2 or width[window].sum() < 5:
        raise InputError(
            f"Ages {age[0]}-{end - 1} are too few to fit Kannisto's law. "
            f"Give at least five years of age in two or more groups, {advice}"
        )
    return window


def first_needed(age: np.ndarray, width: np.ndarray, closure: str) -> int:
    """The position of the youngest group that filling and closing read."""
    old, fitted = int(np.searchsorted(age, OLD_AGE)), closure == "kannisto" and np.isfinite(width[-1])
    return min(old, int(kannisto_window(age, width).argmax())) if fitted else old


def describe_closure(age: np.ndarray, width: np.ndarray, closure: str) -> str:
    """Say how the table ends, and refuse one that cannot be closed."""
    if np.isinf(width[-1]):
        return f"constant force in the open group {age[-1]}+"
    end = int(age[-1] + width[-1])
    if closure == "constant":
        return f"last rate held from age {end}"
    first = age[kannisto_window(age, width)][0]
    return f"Kannisto law from age {end}, fitted to ages {first}-{end - 1}; open at {max(end, CLOSING_AGE)}"


def close(
    age: np.ndarray, width: np.ndarray, rate: np.ndarray, closure: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Continue rates by single years up to an open group, unless they already end in one."""
    if np.isinf(width[-1]):
        return age, width, rate
    end = int(age[-1] + width[-1])
    if closure == "constant":
        added, tail = np.array([end]), rate[-1:]
    else:
        added = np.arange(end, max(end, CLOSING_AGE) + 1)
        window = kannisto_window(age, width)
        tail = _kannisto((age + width / 2)[window], rate[window], added + 0.5)
    widths = np.concatenate([width, np.ones(len(added) - 1), [np.inf]])
    return np.concatenate([age, added]), widths, np.concatenate([rate, tail])


def fill_oldest(age: np.ndarray, width: np.ndarray, rate: np.ndarray) -> bool:
    """Put Kannisto's law, in place, where the oldest ages have no rate. Says whether any had none."""
    oldest, window = age >= SPARSE_AGE, (age >= OLD_AGE) & (age < SPARSE_AGE)
    gaps = np.isnan(rate[oldest])
    if oldest[-1] and np.isinf(width[-1]):
        gaps[-1] |= rate[-1] == 0
    if window.sum() < 2 or not gaps.any():
        return False
    middle = age + np.where(np.isinf(width), 1, width) / 2
    rate[oldest] = np.where(gaps, _kannisto(middle[window], rate[window], middle[oldest]), rate[oldest])
    return True


def _kannisto(middle: np.ndarray, rate: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Fit logit m = a + b·age by least squares, in each table, to the rates that have a logit."""
    usable = (rate > 0) & (rate < 1)
    count = usable.sum(axis=0)
    odds = logit(np.where(usable, rate, 0.5))
    centre = (by_age(middle, rate) * usable).sum(axis=0) / np.maximum(count, 1)
    level = odds.sum(axis=0) / np.maximum(count, 1)
    offset = (by_age(middle, rate) - centre) * usable
    fitted = (count > 1) & ~(rate[-1] >= 1)
    slope = (offset * (odds - level)).sum(axis=0) / np.where(fitted, (offset**2).sum(axis=0), np.inf)
    if (slope < -1e-6).any():
        warn(
            "In some life tables the oldest rates fall with age, so those are closed with a level rate, "
            "which overstates survival. Leave out the ages whose rates are unreliable."
        )
    tail = expit(level + np.maximum(slope, 0) * (by_age(wanted, rate) - centre))
    return np.where(fitted, tail, rate[-1])
