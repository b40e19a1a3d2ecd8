"""The integrated approximation of a field in which some entries are mixtures of two normals.

Given an indicator for each such entry the field is about Gaussian, so the indicators are treated as the scales are.
The density that is measured has one normal of the same variance in place of each mixture, and the rest is added here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from cachetools import cached
from scipy.linalg import blas, lapack

from mortzoo._errors import InputError
from mortzoo.distributions.two_normals import TwoNormals, mixtures
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.integrated import Given, Integrated, integrate
from mortzoo.inference.geometry.mode import NoMode
from mortzoo.kernels.flips import Flips

#: An indicator swaps its value with those up to this many places away.
_NEIGHBOURS = 2
#: How often each flip and swap is tried in a sweep, on average.
_TRIES = 3


def _one_sd(variable: Any) -> Any:
    chance, wide, narrow = variable.owner.op.dist_params(variable.owner)
    return pt.sqrt(chance * pt.sqr(wide) + (1 - chance) * pt.sqr(narrow))


def without_mixtures(density: Density) -> Any:
    """The last `Change` of a density, which makes each mixture one normal."""
    total = 0
    for variable in mixtures(density.graph):
        sd, law = _one_sd(variable), variable.owner.op.dist_params(variable.owner)
        total += (-pt.sqr(variable / sd) / 2 - pt.log(sd) - TwoNormals.logp(variable, *law)).sum()
    return density.express(total)


class _Mixtures(NamedTuple):
    """How the mixtures differ from their one normal, as functions of a density's vector."""

    #: Rows of what an indicator that is off adds to −2 log p, what switching it on adds more, and its prior log odds.
    laws: Callable[..., np.ndarray]
    #: Given the indicators too: each entry's addition to −2 log p, and last the whole addition to log p.
    added: Callable[..., np.ndarray]


@cached(WeakKeyDictionary(), key=lambda density: density)
def _mixtures(density: Density) -> _Mixtures:
    rows = []
    for variable in mixtures(density.graph):
        (chance, wide, narrow), sd = variable.owner.op.dist_params(variable.owner), _one_sd(variable)
        own = variable / sd, chance, narrow / sd, wide / sd
        rows.append([(row + pt.zeros_like(variable)).ravel() for row in own])
    value, chance, narrow, wide = map(pt.concatenate, zip(*rows, strict=True))
    off, more = value**2 * (narrow**-2 - 1), value**2 * (wide**-2 - narrow**-2)
    odds = pt.log(chance / (1 - chance) * narrow / wide)
    on = pt.tensor(dtype="float64", shape=(int(density.mask(mixtures(density.graph)).sum()),))
    squares = off + on * more
    logp = (pt.log((1 - chance) / narrow) + on * odds - squares / 2).sum()
    return _Mixtures(
        density.function(pt.stack([off, more, odds])),
        density.function(pt.concatenate([squares, logp[None]]), on),
    )


class Switching(Integrated):
    """With indicators `on`, it is the joint density with those. Without, it is that of `without_mixtures`."""

    # No other gear crosses between the modes, so this one is worth its time on larger models too.
    largest = 2000
    on: np.ndarray | None = None
    #: The mean number of indicators that are on, and how the scales' mean moves with each one more.
    _lean: tuple[float, Any] = 0, 0

    def __init__(
        self, density: Density, centre: np.ndarray, basis: np.ndarray, scales: np.ndarray, around: Any = None
    ) -> None:
        self._mixed, self._mixtures = (
            np.flatnonzero(density.mask(mixtures(density.graph))),
            _mixtures(density),
        )
        # Turned so that only the last directions move the mixtures, whose marginal is then the factor's last block.
        self._reserved, self._last = self._mixed.size, slice(-self._mixed.size, None)
        basis = np.linalg.qr(basis[:, self._mixed], mode="complete")[0].T[::-1] @ basis
        self._reach = basis[self._last, self._mixed]
        entries = range(self._mixed.size)
        self._moves = np.array([(i, j) for i in entries for j in entries[i : i + 1 + _NEIGHBOURS]])
        blank, tries = np.zeros(self._mixed.size), np.zeros((_TRIES * len(self._moves), 2))
        self._flips = Flips().bind(np.diag(blank), blank, blank, blank, blank, tries, tries[:, 0])
        super().__init__(density, centre, basis, scales, around)

    def switched(self, on: np.ndarray) -> Self:
        other = object.__new__(type(self))  # as `copy` would, which is slow enough to matter in every draw
        other.__dict__ = self.__dict__ | {"on": on}
        return other

    def drawn_at(self, z: np.ndarray, rng: np.random.Generator) -> Self:
        """With indicators from their exact law at a point."""
        _, more, odds = self._mixtures.laws(self.unwhiten(z))
        return self.switched((rng.logistic(size=odds.size) < odds - more / 2).astype(np.int64))

    def is_near_normal(self) -> bool:
        """One normal in place of each mixture tells too little of the scales."""
        return False

    def refitted(self, z: np.ndarray, bent: bool) -> Integrated:
        """Many changes explain what larger scales would, so the proposals for the scales follow their number."""
        found, rng = cast(Switching, super().refitted(z, bent)), np.random.default_rng(0)
        counts = np.array([self.drawn_at(point, rng)._switched_on() for point in z])
        gaps = counts - counts.mean()
        slopes = gaps @ z[:, self.count :] / max(gaps @ gaps, 1)
        found._lean = counts.mean(), slopes
        found.propose_like(z[:, self.count :] - np.outer(gaps, slopes))
        return found

    def centre_of_scales(self) -> np.ndarray:
        return self.proposal[0] + (self._switched_on() - self._lean[0]) * self._lean[1]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The gradient is right for the field alone, which is all that a chain with indicators follows."""
        x = self.unwhiten(z)
        logp, gradient = self.density(x)
        if self.on is not None:
            added = self._mixtures.added(x, self.on)
            logp += float(added[-1])
            gradient[self._mixed] -= np.divide(
                added[:-1], x[self._mixed], out=added[:-1], where=added[:-1] != 0
            )
        return logp, self.basis @ gradient

    def swept(self, given: Given, rng: np.random.Generator) -> tuple[Self, Given, float]:
        """Other indicators, the approximation with them, and the log of their probability over that of these under it.

        They flip, or swap with a neighbour, by Metropolis' rule with the field integrated out. Each move is drawn
        afresh, which makes the whole reversible.
        """
        (_, more, odds), block = self._laws_at(given.scales), given.factor[self._last, self._last]
        root = blas.dtrsm(1, block, self._reach, lower=1)
        mean = self.centre[self._mixed] + given.mean[self._last] @ self._reach
        count = _TRIES * len(self._moves)
        moves = self._moves.take((len(self._moves) * rng.random(count)).astype(int), axis=0)
        inputs = root.T @ root, mean, more, odds, self.on, moves, -rng.standard_exponential(count)
        for cell, value in zip(self._flips.inputs, inputs, strict=True):
            cell[0] = value
        self._flips.run()
        on, gain = (cell[0].copy() for cell in self._flips.outputs)
        other, moved = self.switched(on), (on != self.on).nonzero()[0]
        # Only the factor's last block changes.
        reach = self._reach[:, moved]
        weighted = reach * (more * (on - self.on))[moved]
        block, failed = lapack.dpotrf((block @ block.T + weighted @ reach.T).T, lower=1, overwrite_a=1)
        if failed or not given.sound:
            return other, other.given(given.scales), float(gain)
        factor, force = given.factor.copy(order="F"), np.zeros(self.count)
        factor[self._last, self._last], force[self._last] = block, -weighted @ mean[moved]
        return other, Given(given.scales, given.mean, factor).pushed(force), float(gain)

    def _switched_on(self) -> int:
        return 0 if self.on is None else int(np.count_nonzero(self.on))

    def _laws_at(self, scales: np.ndarray) -> np.ndarray:
        """The `laws` for a value of one in each coordinate, so that the first two rows are precisions."""
        x = self.centre + scales @ self.basis[self.count :]
        x[self._mixed] = 1
        return self._mixtures.laws(x)

    def _quadratic(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        force, precision = super()._quadratic(scales)
        if self.on is not None:
            off, more, _ = self._laws_at(scales)
            weighted = self._reach * (off + self.on * more)
            precision[self._last, self._last] += weighted @ self._reach.T
            force[self._last] -= weighted @ self.centre[self._mixed]
        return force, precision


def switching(density: Density) -> Integrated:
    """The one gear that serves a density with mixtures, so a failure is final."""
    try:
        return integrate(density, density.scales(), Switching)
    except NoMode as error:
        raise InputError(
            f"The years in which {mixtures(density.graph)[0].name} is large cannot be sampled, because "
            f"{error.args[0]}. That needs at most {Switching.largest:,} parameters, and a prior that is not a fixed "
            "number for the size of the changes or of the noise."
        ) from None
