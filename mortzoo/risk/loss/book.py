"""A book of policies as checked arrays, and the rounding of its amounts to a lattice."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortzoo._errors import InputError

#: Shares may miss one by this much, which lets single precision through.
SUM_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Dependence:
    """How the causes' factors are made of independent ones, of which factor 0 is the number one."""

    loading: np.ndarray  # (scenario, cause, factor)
    chances: np.ndarray  # (scenario,)
    #: The names of the factors after the first.
    names: tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Book:
    """Private copies of the arguments. Cause 0 is idiosyncratic, and an axis of length one is shared."""

    rate: np.ndarray  # (policy,)
    weights: np.ndarray  # (policy, cause)
    variances: np.ndarray  # (factor,), zero first
    amount: np.ndarray  # (policy, cause, outcome)
    probabilities: np.ndarray  # (policy, cause, outcome)
    causes: tuple[Hashable, ...]
    #: The factors that a scenario holds at a value, by column.
    fixed: Mapping[int, float] = field(default_factory=dict)
    #: Without it, each cause has an independent factor of its own.
    dependence: Dependence | None = None

    @property
    def factors(self) -> tuple[Hashable, ...]:
        """The names of the independent factors."""
        return self.dependence.names if self.dependence else self.causes[1:]

    def loadings(self) -> np.ndarray:
        """On (scenario, cause, factor): what each factor adds to the mean of a cause's."""
        levels = np.array([self.fixed.get(factor, 1.0) for factor in range(len(self.variances))])
        return self.dependence.loading * levels if self.dependence else np.diag(levels)[None]

    def scenario_chances(self) -> np.ndarray:
        return self.dependence.chances if self.dependence else np.ones(1)

    def level(self, cause: int) -> float:
        """The mean of a cause's factor."""
        if self.dependence:
            return float(self.dependence.chances @ self.loadings()[:, cause].sum(axis=1))
        return self.fixed.get(cause, 1.0)

    def outcomes(self, cause: int) -> tuple[np.ndarray, np.ndarray]:
        """The amounts that a death from one cause may cost, and their chances, on (policy, outcome)."""
        amount, chance = (x[:, cause if x.shape[1] > 1 else 0] for x in (self.amount, self.probabilities))
        return amount, chance

    def claims(self, cause: int) -> tuple[np.ndarray, np.ndarray]:
        """The amounts that can fall due from one cause, and the intensity of each."""
        amount, chance = self.outcomes(cause)
        intensity = (self.rate * self.weights[:, cause])[:, None] * (self.level(cause) * chance)
        if amount.shape != intensity.shape:
            amount = np.broadcast_to(amount, intensity.shape)
        possible = intensity > 0
        if possible.all():
            return amount.ravel(), intensity.ravel()
        return amount[possible], intensity[possible]

    def largest_amount(self) -> float:
        """The most that one death can cost."""
        return max(float(self.claims(cause)[0].max(initial=0)) for cause in range(len(self.causes)))

    def common_step(self, unit: float) -> int:
        """The greatest number of units that divides every amount, or 1."""
        amounts = self.amount.ravel()
        if not 0 < amounts.max(initial=0) < unit * 2.0**53:
            return 1
        # A glance at the first few settles most books.
        for sample in (amounts[:32], amounts):
            whole, fraction = split(sample / unit)
            step = 1 if fraction.any() else int(np.gcd.reduce(whole))
            if step == 1:
                break
        return max(step, 1)

    def on_lattice(self, unit: float) -> tuple[np.ndarray, float]:
        """The intensity of claims on (cause, units), and the variance that rounding them adds to the loss."""
        rows, added = [], 0.0
        for cause in range(len(self.causes)):
            amount, intensity = self.claims(cause)
            row, noise = spread(amount / unit, intensity)
            rows.append(row)
            added += noise
        table = np.zeros((len(rows), max(map(len, rows))))
        for cause, row in enumerate(rows):
            # A claim of nothing leaves the loss as it is.
            table[cause, 1 : len(row)] = row[1:]
        return table, added

    def given(self, factors: Mapping[Any, float]) -> "Book":
        """The same book with some factors held at a value."""
        valid = self.factors
        if not isinstance(factors, Mapping):
            raise InputError(f"A scenario maps factors to their values, like {{1: 0.8}}; got {factors!r}.")
        fixed = dict(self.fixed)
        for name, value in factors.items():
            if name not in valid:
                raise InputError(f"Unknown factor {name!r}. Valid: {', '.join(map(repr, valid)) or 'none'}.")
            fixed[1 + valid.index(name)] = float(read_numbers(f"factor {name!r}", value, axes=0))
        variances = self.variances.copy()
        variances[list(fixed)] = 0
        return replace(self, variances=variances, fixed=fixed)


def split(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole and fractional parts, where a quotient like 0.3 / 0.1 counts as whole."""
    slack = np.abs(position) * 1e-15
    whole = np.floor(position + slack)
    fraction = position - whole
    fraction[fraction <= slack] = 0
    return whole.astype(np.int64), fraction


def spread(position: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, float]:
    """Share each mass between the two whole numbers beside its position, so that the mean is kept.

    Returns the masses on 0, 1, 2, ... and what the sharing adds to their second moment.
    """
    whole = position.astype(np.int64)
    if (whole == position).all():
        return np.bincount(whole, mass, minlength=1), 0.0
    whole, fraction = split(position)
    raised = mass * fraction
    upper = np.bincount(whole + (fraction > 0), raised)
    lower = np.bincount(whole, mass * (1 - fraction), minlength=len(upper))
    return lower + upper, float((raised * (1 - fraction)).sum())


def read_unit(unit: object) -> float:
    if isinstance(unit, bool) or not isinstance(unit, numbers.Real) or not 0 < float(unit) < np.inf:
        raise InputError(f"unit must be a positive number, not {unit!r}.")
    return float(unit)


def read_book(
    rate: ArrayLike,
    amount: ArrayLike,
    weights: ArrayLike | None,
    variances: ArrayLike | None,
    probabilities: ArrayLike | None,
    called: str = "amount",
) -> Book:
    """Check and copy the arguments of ``loss_distribution``. Messages know the amount by what it is ``called``."""
    rates = np.atleast_1d(read_numbers("rate", rate, axes=1))
    shares, factor_variances, causes = _read_causes(weights, variances)
    if probabilities is None:
        amounts = read_numbers(called, amount, axes=2)
        amounts = amounts.reshape(amounts.shape + (1,) * (3 - amounts.ndim))
        chances = np.ones((1, 1, 1))
    else:
        amounts, chances = _by_outcome(called, amount), _by_outcome("probabilities", probabilities)
        if amounts.shape[2] != chances.shape[2]:
            raise InputError(
                f"{called} lists {amounts.shape[2]} outcomes on its last axis, "
                f"but probabilities lists {chances.shape[2]}."
            )
        _require_sum_one("probabilities", chances)

    for name, array in ((called, amounts), ("probabilities", chances)):
        if array.shape[1] not in (1, len(causes)):
            raise InputError(
                f"{name} has {array.shape[1]} columns, but there are {len(causes)} causes in weights. "
                "Random amounts need probabilities, with the outcomes on the last axis."
            )
    # Only an argument with no policy axis is shared: a list of one among longer lists is a mistake.
    least = 1 if probabilities is None else 2
    given: list[tuple[str, Any, np.ndarray, int]] = [
        ("rate", rate, rates, 1),
        (called, amount, amounts, least),
        ("weights", weights, shares, 2),
        ("probabilities", probabilities, chances, 2),
    ]
    counts = {name: len(array) for name, raw, array, axes in given if np.ndim(raw) >= axes}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{name} has {count:,}" for name, count in counts.items())
        raise InputError(f"Each argument needs one entry per policyholder, but {found}.")
    rates = np.broadcast_to(rates, max(counts.values(), default=1))
    return Book(rates, shares, factor_variances, amounts, chances, causes)


def _read_causes(weights: Any, variances: Any) -> tuple[np.ndarray, np.ndarray, tuple[Hashable, ...]]:
    shares = np.atleast_2d(read_numbers("weights", 1 if weights is None else weights, axes=2))
    spreads = np.atleast_1d(read_numbers("variances", () if variances is None else variances, axes=1))
    if weights is None and len(spreads):
        raise InputError("variances needs weights, which say how much of each rate follows each factor.")
    if shares.shape[1] != 1 + len(spreads):
        raise InputError(
            f"weights has {shares.shape[1]} columns and variances has {len(spreads)} entries. weights needs "
            "the idiosyncratic share first, then one column for each entry of variances."
        )
    _require_sum_one("weights", shares)
    causes = labels_of(weights) or tuple(range(shares.shape[1]))
    named = labels_of(variances)
    if len(set(named)) == len(spreads) and set(named) == set(causes[1:]):
        spreads = spreads[[named.index(cause) for cause in causes[1:]]]
    return shares, np.concatenate([[0], spreads]), causes


def labels_of(array: Any) -> tuple[Hashable, ...]:
    """The names along the last axis of a pandas or xarray object."""
    if hasattr(array, "axes"):
        return tuple(array.axes[-1])
    if getattr(array, "dims", None):
        return tuple(array.get_index(array.dims[-1]))
    return ()


def _by_outcome(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_2d(read_numbers(name, values, axes=3))
    return array if array.ndim == 3 else array[:, None, :]


def read_numbers(name: str, values: Any, axes: int) -> np.ndarray:
    try:
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        # Column order, because the work goes cause by cause.
        array = np.array(values, float, order="F")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in a regular array: {error}.") from None
    if array.ndim > axes:
        hint = " For parameter draws, use loss_mixture." if name in ("rate", "weights", "variances") else ""
        raise InputError(f"{name} has too many axes: its shape is {array.shape}.{hint}")
    if array.size and not 0 <= array.min() <= array.max() < np.inf:
        where = np.argwhere(~(np.isfinite(array) & (array >= 0)))[0]
        place = f"{name}{where.tolist()}" if array.ndim else "it"
        raise InputError(f"{name} must be finite and not negative, but {place} is {array[tuple(where)]:g}.")
    return array


def _require_sum_one(name: str, shares: np.ndarray) -> None:
    sums = shares.sum(axis=-1)
    wrong = np.abs(sums - 1) > SUM_TOLERANCE
    if wrong.any():
        where = tuple(np.argwhere(wrong)[0])
        raise InputError(
            f"{name} must sum to 1 for each policy, but row {where[0]} sums to {sums[where]:.8g}."
        )
