"""The gears of NUTS, from the quickest to the one that assumes least, and when to change from one to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from mortzoo.inference.geometry.coordinates import Coordinates, Geometry, chain_starts
from mortzoo.inference.geometry.mode import NoMode
from mortzoo.inference.geometry.whitening import MOST_DENSE
from mortzoo.inference.method import NUTS_TARGETS, Job
from mortzoo.inference.samplers.convergence import Run, run_until_converged
from mortzoo.inference.samplers.integrated_chain import integrated_chain, piloted
from mortzoo.inference.samplers.nuts_chain import LOW_RANK, Budget, Stalled, nuts_chain

_MAX_DRAWS = 8000
#: Past this many parameters, whitening takes longer than a whole run in low rank usually does.
_QUICK_TO_WHITEN = 1500
_QUICK_TO_FACTORISE = 450
_WATCHED_DRAWS, _LONGEST_TREE = 200, 1024
#: Smaller steps cure a few divergences. More than this share of the draws call for other coordinates.
_CURABLE = 0.02
#: A share of effective draws below which doubling a run is no cure.
_LEAST_EFFICIENCY = 0.015


@dataclass(frozen=True)
class Gear:
    coordinates: Callable[[Geometry], Coordinates]
    options: dict[str, Any]
    tune: int
    #: The mean gradients a draw, early in warm-up, beyond which the next gear is tried.
    patience: int
    chain: Callable[..., Any] = nuts_chain


GEARS = {
    "whitened": Gear(Geometry.whitened, {}, 300, 48),
    "integrated": Gear(lambda geometry: piloted(geometry.integrated()), {}, 150, 48, integrated_chain),
    "conditioned_low_rank": Gear(Geometry.conditioned, LOW_RANK, 500, 192),
    "low_rank": Gear(Geometry.as_written, LOW_RANK, 500, 256),
}


@dataclass(frozen=True)
class Attempt:
    gear: str
    coordinates: Coordinates
    target: float
    run: Run

    @property
    def divergent_share(self) -> float:
        return self.run.divergences / self.run.trace.diverging.size

    @property
    def badness(self) -> tuple:
        verdict = self.run.diagnostics
        return not verdict.converged, round(max(verdict.rhat_max - 1.01, 0) / 0.03), self.divergent_share


class Gearbox:
    """Tries gears and acceptance targets until a run meets the standard, and keeps a record of those that did not."""

    def __init__(self, job: Job, geometry: Geometry, target: float | None, gear: str | None) -> None:
        self._job, self._geometry, self._chosen = job, geometry, gear
        self._targets = NUTS_TARGETS if target is None else (target,)
        self._attempts: list[Attempt] = []
        self._left: dict[str, str] = {}

    def best_attempt(self) -> Attempt:
        stalled = []
        for name, coordinates, last in self._gears():
            if self._drive(name, coordinates, None if last and not stalled else GEARS[name].patience):
                return self._attempts[-1]
            stalled += [(name, coordinates)] * all(attempt.gear != name for attempt in self._attempts)
        # Long trajectories are slow, but may be all that is left.
        for name, coordinates in stalled:
            if any(attempt.badness[1] == 0 for attempt in self._attempts):
                break
            if self._drive(name, coordinates, None if name == stalled[-1][0] else 3 * GEARS[name].patience):
                return self._attempts[-1]
        best = min(self._attempts, key=lambda attempt: attempt.badness)
        if best.divergent_share > _CURABLE and best.target == self._targets[0]:
            self._take_smaller_steps(best)
        return min(self._attempts, key=lambda attempt: attempt.badness)

    def settings(self, kept: Attempt) -> dict[str, Any]:
        return {
            "gear": kept.gear,
            "gears_left": {name: reason for name, reason in self._left.items() if name != kept.gear},
            "tune": self._job.tune or GEARS[kept.gear].tune,
            "target_accept": kept.target,
            "divergences_in_discarded_runs": [own.run.divergences for own in self._attempts if own is not kept],
        }

    def _order(self) -> list[str]:
        size, names = self._geometry.size, list(GEARS)
        if size > _QUICK_TO_WHITEN:
            return ["low_rank", "whitened"][: 1 + (size <= MOST_DENSE)]
        if size <= _QUICK_TO_FACTORISE and self._geometry.has_faint_indices():
            names[:2] = names[1::-1]
        return names

    def _gears(self) -> Iterator[tuple[str, Coordinates, bool]]:
        """Each gear that can be built, with its coordinates, and whether it is the last."""
        names = self._order()
        for name in [self._chosen] if self._chosen else names:
            if name in self._left:
                continue
            try:
                coordinates = GEARS[name].coordinates(self._geometry)
                if name == names[0] == "whitened" and not self._chosen and not coordinates.is_near_normal():
                    self._left["integrated"] = "it needs a mode too"
                    raise NoMode("the curvature at the mode does not hold around it")
            except NoMode as error:
                if self._chosen:
                    raise
                self._left[name] = error.args[0]
            else:
                yield name, coordinates, name in (self._chosen, "low_rank" if names[-1] == name else None)

    def _drive(self, name: str, coordinates: Coordinates, patience: int | None) -> bool:
        """Whether this gear gave a run that no other need replace."""
        attempt = self._attempt(name, coordinates, self._targets[0], patience)
        if attempt and attempt.divergent_share <= _CURABLE:
            attempt = self._take_smaller_steps(attempt)
        if attempt is None:
            self._left[name] = f"warm-up took over {patience} gradients a draw"
            return False
        verdict, job = attempt.run.diagnostics, self._job
        self._left[name] = f"R-hat was {verdict.rhat_max:.3f}, with {verdict.divergences} divergences"
        # A length or a target that was asked for may be all that stands in the way.
        mixes = verdict.ess_bulk_min > _LEAST_EFFICIENCY * attempt.run.trace.diverging.size
        sound = attempt.divergent_share <= (_CURABLE if len(self._targets) == 1 else 0)
        too_short = job.first_draws < 100 or (job.tune or 100) < 100
        return verdict.converged or too_short or bool(job.draws and mixes and sound)

    def _take_smaller_steps(self, attempt: Attempt) -> Attempt:
        for target in self._targets[1:]:
            if not (before := attempt.divergent_share):
                break
            attempt = self._attempt(attempt.gear, attempt.coordinates, target, _LONGEST_TREE // 2) or attempt
            if attempt.target != target or attempt.divergent_share > max(0.7 * before, _CURABLE / 4):
                break  # they are no help, as against a wall
        return attempt

    def _attempt(self, name: str, coordinates: Coordinates, target: float, patience: int | None) -> Attempt | None:
        job, gear = self._job, GEARS[name]
        cautious = 1 if target < 0.9 or target != self._targets[0] else 3
        budget = Budget(_WATCHED_DRAWS, _WATCHED_DRAWS * patience * cautious) if patience else None
        again = "Sampling again with smaller steps" if target != self._targets[0] else "Sampling in another gear"
        try:
            run = run_until_converged(
                job,
                partial(gear.chain, coordinates, gear.options | {"target_accept": target}),
                [(start, budget) for start in chain_starts(coordinates, job)],
                coordinates.posterior,
                tune=job.tune or gear.tune,
                most_draws=_MAX_DRAWS,
                retune=True,
                label=again if self._attempts or self._left else "Sampling",
                least_ess=_LEAST_EFFICIENCY * job.chains * job.first_draws,
            )
        except Stalled:
            return None
        self._attempts.append(Attempt(name, coordinates, target, run))
        return self._attempts[-1]
