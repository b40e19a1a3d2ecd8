"""The gears of NUTS, from the quickest to the one that assumes least, and when to change from one to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, cast

import numpy as np

from mortzoo._errors import InputError
from mortzoo.distributions.two_normals import mixtures
from mortzoo.inference.diagnostics.standard import MAX_RHAT
from mortzoo.inference.geometry.coordinates import Coordinates, Geometry, NoStart, chain_starts
from mortzoo.inference.geometry.extremes import stretch_extremes
from mortzoo.inference.geometry.mode import NoMode
from mortzoo.inference.geometry.whitening import MOST_DENSE, Whitened, require_no_mixture
from mortzoo.inference.method import NUTS_TARGETS, Job
from mortzoo.inference.samplers.convergence import Leg, Run, run_until_converged
from mortzoo.inference.samplers.integrated_chain import integrated_chain, piloted
from mortzoo.inference.samplers.nuts_chain import LOW_RANK, Budget, Stalled, nuts_chain
from mortzoo.inference.samplers.short_chain import short_chain
from mortzoo.models.core.notes import notes

_MAX_DRAWS, _KEPT_OF_LARGE = 8000, 2000
#: Past this many parameters, a dense matrix costs more than it saves.
_QUICK_TO_WHITEN = 1500
_QUICK_TO_FACTORISE = 450
_WATCHED_DRAWS, _LONGEST_TREE = 200, 1024
#: Smaller steps cure a few divergences. More than this share of the draws call for other coordinates.
_CURABLE = 0.05
#: Shares of effective draws below which doubling a run is no cure, and below which another gear is likely quicker.
_HOPELESS, _UNPROMISING = 0.008, 0.04


@dataclass(frozen=True)
class Gear:
    coordinates: Callable[[Geometry], Coordinates]
    options: dict[str, Any]
    tune: int
    #: The mean gradients a draw, early in warm-up, beyond which the next gear is tried.
    patience: int
    chain: Callable[..., Any] = nuts_chain


def _partly_whitened(geometry: Geometry) -> Coordinates:
    """A short chain finds a typical point at which to measure the curvature."""
    rough, leg = geometry.as_written(), Leg(np.random.SeedSequence(0), 150, 50, 1)
    pilot, _ = nuts_chain(rough, {"maxdepth": 6}, (np.zeros(rough.size), None), leg, lambda done: None)
    return stretch_extremes(rough, pilot.z.values)


GEARS = {
    "whitened": Gear(Geometry.whitened, {}, 300, 48),
    "short_paths": Gear(Geometry.whitened, {}, 150, 48, short_chain),
    "integrated": Gear(lambda geometry: piloted(geometry.integrated()), {}, 100, 48, integrated_chain),
    "partly_whitened": Gear(_partly_whitened, {}, 300, 256),
    "conditioned_low_rank": Gear(Geometry.conditioned, LOW_RANK, 500, 192),
    "low_rank": Gear(Geometry.as_written, LOW_RANK, 500, 256),
}


@dataclass(frozen=True)
class Attempt:
    gear: str
    coordinates: Coordinates
    target: float
    run: Run
    number: int

    @property
    def divergent_share(self) -> float:
        return self.run.divergences / self.run.trace.diverging.size

    @property
    def badness(self) -> tuple:
        verdict = self.run.diagnostics
        disagreement = np.round(np.nan_to_num(max(verdict.rhat_max - MAX_RHAT, 0), nan=np.inf) / 0.03)
        return not verdict.converged, disagreement, self.divergent_share, -self.run.efficiency


class Gearbox:
    """Puts each gear on trial until one meets the standard. If none does, the most promising gets a full run."""

    def __init__(self, job: Job, geometry: Geometry, target: float | None, gear: str | None) -> None:
        self._job, self._geometry, self._chosen = job, geometry, gear
        self._targets = NUTS_TARGETS if target is None else (target,)
        self._large = geometry.size > _QUICK_TO_WHITEN
        # Parts that only their priors tell apart make more narrow ridges than a low-rank matrix can learn, and so do
        # series that lean on one another.
        noted = notes(geometry.graph)
        self._ridged = bool(noted.parts or noted.cointegration or noted.followers)
        self._best: Attempt | None = None
        self._divergences: list[int] = []
        self._left: dict[str, str] = {}

    def best_attempt(self) -> Attempt:
        if self._chosen not in (None, "integrated"):
            require_no_mixture(self._geometry.graph, f"gear={self._chosen!r}")
        if mixtures(self._geometry.graph):  # no other gear crosses between their modes
            self._chosen = "integrated"
        if self._chosen:
            attempt = self._drive(
                self._chosen, GEARS[self._chosen].coordinates(self._geometry), None, _HOPELESS
            )
            return attempt if attempt and self._serves(attempt) else cast(Attempt, self._best)
        bar, stalled = (
            _HOPELESS if self._large or self._ridged else _UNPROMISING,
            list[tuple[str, Coordinates]](),
        )
        order = self._order()
        for name, coordinates in self._gears(order):
            try:
                # When they come first, these have no better gear behind them.
                favoured = name == order[0] and name in ("integrated", "partly_whitened")
                attempt = self._drive(name, coordinates, GEARS[name].patience, _HOPELESS if favoured else bar)
            except NoStart:
                if name == "low_rank" and not (stalled or self._best):
                    raise
                self._left[name] = "the density is not finite where its chains would start"
                continue
            if attempt is None:
                stalled.append((name, coordinates))
            elif self._serves(attempt):
                return attempt
        # Long trajectories are slow, but may be all that is left. The last gear assumes least.
        if stalled and (self._best is None or self._best.badness[1] > 1):
            attempt = self._drive(*stalled[-1], None, _HOPELESS)
            if attempt and self._serves(attempt):
                return attempt
        best = cast(Attempt, self._best)
        if (best.gear, best.coordinates) not in stalled and _HOPELESS <= best.run.efficiency < bar:
            self._drive(best.gear, best.coordinates, None, _HOPELESS)
        elif best.divergent_share > _CURABLE and best.target == self._targets[0]:
            self._take_smaller_steps(best, _HOPELESS)
        return cast(Attempt, self._best)

    def settings(self, kept: Attempt) -> dict[str, Any]:
        return {
            "gear": kept.gear,
            "gears_left": {name: reason for name, reason in self._left.items() if name != kept.gear},
            "tune": self._job.tune or GEARS[kept.gear].tune,
            "target_accept": kept.target,
            "divergences_in_discarded_runs": [n for i, n in enumerate(self._divergences) if i != kept.number],
        }

    def _order(self) -> list[str]:
        geometry, noted = self._geometry, notes(self._geometry.graph)
        # Whitening leaves these too far from normal for NUTS to take long steps.
        whitened = [*["short_paths"] * bool(noted.cointegration or noted.deviations), "whitened"]
        if self._ridged:
            if geometry.size > MOST_DENSE:
                raise InputError(
                    f"The model has {geometry.size:,} parameters on these data, and can be sampled with at most "
                    f"{MOST_DENSE:,}. Fit fewer groups or years, or join ages with mz.group_ages."
                )
            # The weights of error correction are too many to move as scales, and too bent to move with the field.
            integrable = not (self._large or noted.cointegration)
            return [*whitened, *["integrated"] * integrable, "low_rank"]
        if self._large:
            return ["partly_whitened", "low_rank"]
        if noted.correlated is None:
            return [*whitened, "conditioned_low_rank", "integrated", "low_rank"]
        faint = geometry.size <= _QUICK_TO_FACTORISE and geometry.has_faint_indices()
        return [*["whitened", "integrated"][:: -1 if faint else 1], "conditioned_low_rank", "low_rank"]

    def _gears(self, order: list[str]) -> Iterator[tuple[str, Coordinates]]:
        """Each gear that can be built, with its coordinates."""
        for make, sharing in groupby(order, lambda name: GEARS[name].coordinates):
            names = [*sharing]
            try:
                coordinates = make(self._geometry)
                if isinstance(coordinates, Whitened) and not coordinates.is_near_normal():
                    raise NoMode("the curvature at the mode does not hold around it")
            except NoMode as error:
                self._left |= dict.fromkeys(names, error.args[0])
            else:
                yield from ((name, coordinates) for name in names)

    def _serves(self, attempt: Attempt) -> bool:
        """Whether no other run need replace it. A length or a target that was asked for may be all that it lacks."""
        job = self._job
        sound = attempt.divergent_share <= (_CURABLE if len(self._targets) == 1 else 0)
        too_short = job.first_draws < 100 or (job.tune or 100) < 100
        as_asked = (
            bool(job.draws or len(self._targets) == 1) and sound and attempt.run.efficiency > _UNPROMISING
        )
        return attempt.run.diagnostics.converged or too_short or as_asked

    def _drive(self, name: str, coordinates: Coordinates, patience: int | None, bar: float) -> Attempt | None:
        """A gear's last attempt, or None if it stalled. One whose efficiency is below the `bar` is not pursued."""
        attempt = self._attempt(name, coordinates, self._targets[0], patience, bar)
        if attempt is None:
            self._left[name] = f"warm-up took over {patience} gradients a draw"
            return None
        if patience is None or (attempt.divergent_share <= _CURABLE and not attempt.run.efficiency < bar):
            attempt = self._take_smaller_steps(attempt, bar)
        verdict = attempt.run.diagnostics
        self._left[name] = f"R-hat was {verdict.rhat_max:.3f}, with {verdict.divergences} divergences"
        return attempt

    def _take_smaller_steps(self, attempt: Attempt, bar: float) -> Attempt:
        for target in self._targets[1:]:
            if not (before := attempt.divergent_share):
                break
            attempt = (
                self._attempt(attempt.gear, attempt.coordinates, target, _LONGEST_TREE // 2, bar) or attempt
            )
            if attempt.target != target or attempt.divergent_share > max(0.7 * before, _CURABLE / 10):
                break  # they are no help, as against a wall
        return attempt

    def _attempt(
        self, name: str, coordinates: Coordinates, target: float, patience: int | None, bar: float
    ) -> Attempt | None:
        job, gear = self._job, GEARS[name]
        cautious = 1 if target < 0.9 or target != self._targets[0] else 3
        budget = Budget(_WATCHED_DRAWS, _WATCHED_DRAWS * patience * cautious) if patience else None
        again = (
            "Sampling again with smaller steps" if target != self._targets[0] else "Sampling in another gear"
        )
        try:
            run = run_until_converged(
                job,
                partial(gear.chain, coordinates, gear.options | {"target_accept": target}),
                [(start, budget) for start in chain_starts(coordinates, job)],
                coordinates.posterior,
                tune=job.tune or gear.tune,
                most_draws=_MAX_DRAWS,
                most_kept=_KEPT_OF_LARGE if self._large else None,
                retune=True,
                label=again if self._best or self._left else "Sampling",
                least_efficiency=bar,
            )
        except Stalled:
            return None
        attempt = Attempt(name, coordinates, target, run, len(self._divergences))
        self._divergences.append(run.divergences)
        # Only the best is kept, since the draws of a large model fill much of the memory.
        if self._best is None or attempt.badness < self._best.badness:
            self._best = attempt
        return attempt
