"""How a life table goes on past its last rate, on plain arrays with age as their first axis."""

import numpy as np

from mortzoo._errors import InputError
from mortzoo.distributions.lifetime import CERTAIN, by_age
from mortzoo.forecast.kannisto import NO_RATE, kannisto

CLOSURES = ("kannisto", "constant")
# Kannisto's law describes ages from 80; it is continued to an open group that next to nobody reaches.
OLD_AGE = 80
CLOSING_AGE = 120
# From here even a nation can have nobody alive, and so no rate.
SPARSE_AGE = 95
#: An open group that starts at one of these ages can be split into single years.
_SPLIT_AGES = range(60, 110)


def kannisto_window(age: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Which groups the law is fitted to: those from 80, and at least the last ten years of age."""
    end = int(age[-1] + width[-1])
    advice = "or pass closure='constant' to hold the last rate for life, which overstates survival."
    if end < OLD_AGE:
        raise InputError(
            f"The rates stop at age {end - 1}, too young to close a life table credibly. "
            f"Give rates up to age {OLD_AGE - 1} or more, {advice}"
        )
    window = _oldest(age, width)
    if window.sum() < 2 or width[window].sum() < 5:
        raise InputError(
            f"Ages {age[0]}-{end - 1} are too few to fit Kannisto's law. "
            f"Give at least five years of age in two or more groups, {advice}"
        )
    return window


def _oldest(age: np.ndarray, width: np.ndarray) -> np.ndarray:
    window = age + width > min(OLD_AGE, age[-1] + width[-1] - 10)
    window[-2:] = True
    return window


def can_split_open(age: np.ndarray, width: np.ndarray, closure: str | None) -> bool:
    return bool(closure == "kannisto" and np.isinf(width[-1]) and len(age) > 2 and age[-1] in _SPLIT_AGES)


def first_needed(age: np.ndarray, width: np.ndarray, closure: str) -> int:
    """The position of the youngest group that filling and closing read."""
    old, fitted = int(np.searchsorted(age, OLD_AGE)), closure == "kannisto" and np.isfinite(width[-1])
    if can_split_open(age, width, closure):
        # One more, since a wide group is itself split along the slope between its neighbours.
        return min(old, max(int(_oldest(age[:-1], width[:-1]).argmax()) - 1, 0))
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
    age: np.ndarray, width: np.ndarray, rate: np.ndarray, closure: str, exposure: np.ndarray | None = None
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
        tail = kannisto(age, width, rate, exposure, window, added + 0.5)
    widths = np.concatenate([width, np.ones(len(added) - 1), [np.inf]])
    return np.concatenate([age, added]), widths, np.concatenate([rate, tail])


def split_open(
    age: np.ndarray, width: np.ndarray, rate: np.ndarray, exposure: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The open group by single years. Its rates rise by Kannisto's law, and keep its life expectancy of 1/m."""
    added, own = np.arange(age[-1], CLOSING_AGE + 1), rate[-1]
    window = np.append(_oldest(age[:-1], width[:-1]), False)
    shape = kannisto(age, width, rate, exposure, window, added + 0.5)
    shape = np.where((shape > 0).all(axis=0) & (own < CERTAIN), shape, 1)
    tail = shape * own / shape[0]
    with np.errstate(all="ignore"):
        for _ in range(6):  # Newton's method on the log of the level
            before = tail.cumsum(axis=0) - tail
            lived = np.exp(-before) / tail
            lived[:-1] *= -np.expm1(-tail[:-1])
            within = np.concatenate([1 - tail[:-1] / np.expm1(tail[:-1]), np.ones_like(tail[:1])])
            total = lived.sum(axis=0)
            tail *= (total * own) ** (total / (lived * (before + within)).sum(axis=0))
    widths = np.concatenate([width[:-1], np.ones(len(added) - 1), [np.inf]])
    return np.concatenate([age[:-1], added]), widths, np.concatenate([rate[:-1], tail])


def fill_oldest(age: np.ndarray, width: np.ndarray, rate: np.ndarray, exposure: np.ndarray | None) -> bool:
    """Put Kannisto's law, in place, where the oldest ages have no rate. Says whether any had none."""
    oldest, window = age >= SPARSE_AGE, (age >= OLD_AGE) & (age < SPARSE_AGE) & np.isfinite(width)
    gaps = np.isnan(rate[oldest])
    if oldest[-1] and np.isinf(width[-1]):
        gaps[-1] |= rate[-1] < NO_RATE
    if window.sum() < 2 or not gaps.any():
        return False
    middle = age + np.where(np.isinf(width), 1, width) / 2
    rate[oldest] = np.where(gaps, kannisto(age, width, rate, exposure, window, middle[oldest]), rate[oldest])
    return True


def fill_last_zeros(age: np.ndarray, width: np.ndarray, rate: np.ndarray) -> bool:
    """The same where two or more last rates are zero: nobody died there, because next to nobody was left."""
    old = (age >= OLD_AGE) & np.isfinite(width)
    if not (old[-3:].sum() == 3 and (rate[-2:] < NO_RATE).all(axis=0).any()):
        return False
    empty = np.logical_and.accumulate((rate < NO_RATE)[::-1])[::-1] & by_age(old, rate)
    empty &= empty[-2]
    law = kannisto(age, width, np.where(empty, np.nan, rate), None, _oldest(age, width), age + width / 2)
    rate[empty] = np.nan_to_num(law[empty])
    return True
