"""Kannisto's law of old age, logit m = a + b·age, fitted to many tables at once. Age is the first axis."""

import numpy as np
from scipy.special import expit, logit

from mortzoo._errors import warn
from mortzoo.distributions.lifetime import CERTAIN, by_age

#: No old age has a lower rate. One below it stands for "nobody died", as where a likelihood has no maximum.
NO_RATE = 1e-7
#: Rates are taken for crude ones if the rise of their log, from one group to the next, changes by this much.
_ROUGH = 0.15
_ROUNDS = 60


def kannisto(
    age: np.ndarray,
    width: np.ndarray,
    rate: np.ndarray,
    exposure: np.ndarray | None,
    window: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """The law at the `wanted` ages, from the groups in the `window`. It is zero if nobody died in those.

    A table whose exposure is known is fitted by Poisson likelihood. So is one with crude rates, to the exposure of
    its own survivors. Smooth rates get a line through their logits.
    """
    middle, width, shape = (age + width / 2)[window], width[window], rate.shape[1:]
    rate = rate[window].reshape(len(middle), -1)
    exposure = np.full(rate.shape, np.nan) if exposure is None else exposure[window].reshape(rate.shape)
    known = (np.isfinite(exposure) | np.isnan(rate)).all(axis=0) & (exposure > 0).any(axis=0)
    crude = (known | _are_rough(middle, width, rate)) & ~(rate[-1] >= CERTAIN)
    centre, level, slope, fitted = _least_squares(middle, rate)
    if crude.any():
        own = np.nan_to_num(rate[:, crude])
        hazard = own * width[:, None]
        survivors = np.exp(hazard / 2 - hazard.cumsum(axis=0)) * width[:, None]
        weight = np.where(np.isnan(rate[:, crude]), 0, np.where(known[crude], exposure[:, crude], survivors))
        centre[crude], level[crude], slope[crude] = _poisson(middle, own, weight)
        fitted[crude] = (weight > 0).sum(axis=0) > 1
    if (slope[fitted] < -1e-6).any():
        warn(
            "In some life tables the oldest rates fall with age, so those are closed with a level rate, "
            "which overstates survival. Leave out the ages whose rates are unreliable."
        )
    tail = np.where(fitted, expit(level + np.maximum(slope, 0) * (wanted[:, None] - centre)), rate[-1])
    return np.where(tail < NO_RATE, 0, tail).reshape(len(wanted), *shape)


def _are_rough(middle: np.ndarray, width: np.ndarray, rate: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        rises = np.diff(np.log(rate), axis=0) / np.diff(middle)[:, None]
        bends = np.nan_to_num(np.diff(rises, axis=0) * width[1:-1, None], posinf=0, neginf=0)
    return (rate < NO_RATE).any(axis=0) | ((bends**2).sum(axis=0) > _ROUGH**2 * len(bends))


def _least_squares(middle: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean age, the logit there and its slope, and whether there is such a line."""
    usable = (rate > 0) & (rate < 1)
    count = usable.sum(axis=0)
    odds = logit(np.where(usable, rate, 0.5))
    centre = (by_age(middle, rate) * usable).sum(axis=0) / np.maximum(count, 1)
    level = odds.sum(axis=0) / np.maximum(count, 1)
    offset = (by_age(middle, rate) - centre) * usable
    fitted = (count > 1) & ~(rate[-1] >= 1)
    slope = (offset * (odds - level)).sum(axis=0) / np.where(fitted, (offset**2).sum(axis=0), np.inf)
    return centre, level, slope, fitted


def _poisson(middle: np.ndarray, rate: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same by Fisher's scoring. Where the slope is negative, the level is that of a flat line."""
    share = exposure / np.maximum(exposure.sum(axis=0), 1e-300)
    centre, overall = middle @ share, (share * rate).sum(axis=0)
    offset, flat = middle[:, None] - centre, logit(np.clip(overall, 1e-12, 0.99))
    level, slope = flat.copy(), np.full(len(flat), 0.1)
    for _ in range(_ROUNDS):
        mean = expit(level + slope * offset)
        score, weight = share * (rate - mean) * (1 - mean), share * mean * (1 - mean) ** 2
        total = weight.sum(axis=0) + 1e-300
        pivot = (weight * offset).sum(axis=0) / total
        turn = (score * (offset - pivot)).sum(axis=0) / (
            (weight * (offset - pivot) ** 2).sum(axis=0) + 1e-300
        )
        turn = np.clip(slope + np.clip(turn, -0.03, 0.03), -1, 1) - slope
        lift = np.clip(score.sum(axis=0) / total - turn * pivot, -1, 1)
        level, slope = np.clip(level + lift, -30, 10), slope + turn
        if max(np.abs(lift).max(), np.abs(turn).max()) < 1e-9:
            break
    slope[overall < NO_RATE] = 0
    return centre, np.where(slope > 0, level, flat), slope
