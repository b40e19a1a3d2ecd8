"""A chain that moves the scales with the latent field integrated out, and then the field given the scales.

It keeps the field as standard noise under its Gaussian approximation. A move of the scales carries the field along,
and Metropolis' rule corrects for what the approximation misses, so the draws are exact.
"""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from mortzoo.inference.geometry.integrated import FREEDOM, Given, Integrated
from mortzoo.inference.geometry.switching import Switching
from mortzoo.inference.samplers.convergence import Leg
from mortzoo.inference.samplers.nuts_chain import Budget, Stalled
from mortzoo.inference.samplers.trajectory import BEYOND, MOST_STEPS, Path, Place, follow, tuned

_SCALE_ACCEPTANCE = 0.3
_PILOT_DRAWS = (150, 500)
_LONG_STEP = 1
#: If warm-up accepts this share of the scales' proposals, they fit well enough to keep this much.
_WELL_FITTED, _ACROSS = 0.6, -0.7


class _Walker:
    def __init__(self, density: Integrated, start: np.ndarray, rng: np.random.Generator) -> None:
        density = density.drawn_at(start, rng) if isinstance(density, Switching) else density
        self.density, self.rng, self._inverse_root = density, rng, np.linalg.inv(density.proposal[1])
        self.given = density.given(start[density.count :])
        self.noise = self.given.noise(start[: density.count])
        self.logp, self.gradient = self._at(self.given, self.noise)

    @property
    def point(self) -> np.ndarray:
        return np.concatenate([self.given.field(self.noise), self.given.scales])

    def _at(self, given: Given, noise: np.ndarray) -> tuple[float, np.ndarray]:
        return self.density(np.concatenate([given.field(noise), given.scales]))

    def move_field(self, step: float) -> tuple[Path, int]:
        """One trajectory, and the number of its steps.

        An odd number of quarter turns renews a standard normal, and the longer ones serve wider directions. Long steps
        show that there are none.
        """
        rng, given = self.rng, self.given
        quarters = rng.uniform(*BEYOND) if step > _LONG_STEP else rng.uniform(0.8, 1.3) + 2 * rng.integers(3)
        steps = min(math.ceil(math.pi / 2 * quarters / (step * rng.uniform(0.5, 1.2))), MOST_STEPS)
        gradient = self.gradient

        def at(noise: np.ndarray) -> Place:
            nonlocal gradient
            logp, gradient = self._at(given, noise)
            return Place(noise, logp, given.slope_in_noise(gradient[: noise.size]))

        start = Place(self.noise, self.logp, given.slope_in_noise(gradient[: self.noise.size]))
        path = follow(at, start, rng.standard_normal(self.noise.size), quarters, steps)
        if rng.exponential() > path.energy_error:
            self.noise, self.logp, self.gradient = path.end.z, path.end.logp, gradient
        return path, steps

    def move_scales(self, kept: float) -> bool:
        """A Crank-Nicolson step that keeps independent Student-t laws. It keeps this much of where it was.

        Under one joint Student-t, a scale far out in its own long tail would widen all the others, and stick there.
        """
        mean, root, rng = self.density.centre_of_scales(), self.density.proposal[1], self.rng
        here = (self.given.scales - mean) @ self._inverse_root
        width = np.sqrt((FREEDOM + here**2) / rng.chisquare(FREEDOM + 1, here.size))
        there = kept * here + math.sqrt(1 - kept**2) * width * rng.standard_normal(here.size)
        given = self.density.given(mean + there @ root)
        logp, gradient = self._at(given, self.noise)
        gain = logp + given.log_jacobian - self.logp - self.given.log_jacobian
        gain += (FREEDOM + 1) / 2 * np.log((FREEDOM + there**2) / (FREEDOM + here**2)).sum()
        if accepted := bool(math.isfinite(gain) and rng.exponential() > -gain):
            self.given, self.logp, self.gradient = given, logp, gradient
        return accepted

    def move_indicators(self) -> None:
        """Any indicators move under the approximation, and Metropolis' rule corrects for what that misses."""
        if not isinstance(self.density, Switching):
            return
        density, given, expected = self.density.swept(self.given, self.rng)
        logp, gradient = density(np.concatenate([given.field(self.noise), given.scales]))
        gain = logp + given.log_jacobian - self.logp - self.given.log_jacobian - expected
        if math.isfinite(gain) and self.rng.exponential() > -gain:
            self.density, self.given, self.logp, self.gradient = density, given, logp, gradient


def _memories(boldness: float, count: int, leaps: bool, rng: np.random.Generator) -> list[float]:
    """How much of where it was each of a draw's moves of the scales keeps. A boldness of one keeps nothing."""
    # Smaller steps now and then free a chain from a tail that the proposals seldom reach.
    kept = [math.sqrt(1 - (boldness * (0.4 if rng.random() < 0.25 else 1)) ** 2) for _ in range(count)]
    if leaps:  # across the centre, which makes up for the moves that are rejected
        kept[-1] = _ACROSS
    return kept


def piloted(density: Integrated) -> Integrated:
    """The same, but fitted to the draws of short chains if the mode tells too little of the field."""
    if not density.is_near_normal():
        for seed, draws in zip(np.random.SeedSequence(0).spawn(2), _PILOT_DRAWS, strict=True):
            state, leg = (np.zeros(density.size), None), Leg(seed, 50, draws, 1)
            trace, _ = integrated_chain(density, {"target_accept": 0.8}, state, leg, lambda done: None)
            density = density.refitted(trace.z.values, bent=bool(trace.step_size[-1] <= _LONG_STEP))
    return density


def integrated_chain(
    density: Integrated,
    options: dict[str, float],
    state: tuple[np.ndarray, Budget | None],
    leg: Leg,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, tuple[np.ndarray, None]]:
    """The trace after warm-up, and the state that a further leg goes on from."""
    (start, budget), rng, rows = state, np.random.default_rng(leg.seed), []
    step, boldness, moves, spent, accepted = 0.5, 0.7, 1 + (density.size - density.count) // 3, 0, 0.0
    with np.errstate(all="ignore"):
        walker = _Walker(density, start, rng)
        for draw in range(leg.tune + leg.draws):
            walker.move_indicators()
            path, steps = walker.move_field(step)
            leaps = draw >= leg.tune and accepted > _WELL_FITTED * leg.tune
            moved = sum(map(walker.move_scales, _memories(boldness, moves, leaps, rng))) / moves
            if draw < leg.tune:
                step = tuned(step, path.surplus(options["target_accept"]), draw)
                boldness = min(tuned(boldness, moved - _SCALE_ACCEPTANCE, draw), 1)
                accepted += moved
            else:  # no model that suits this gear is large enough to be thinned
                rows.append((walker.point, path.diverging, walker.logp, step, steps, path.acceptance, moved))
            spent += steps
            if budget and draw < budget.draws and spent > budget.gradients:
                raise Stalled
            report(draw + 1)
    z, *columns = map(np.array, zip(*rows, strict=True))
    names = ("diverging", "lp", "step_size", "n_steps", "acceptance_rate", "scale_acceptance_rate")
    stats = {name: ("draw", column) for name, column in zip(names, columns, strict=True)}
    return xr.Dataset({"z": (("draw", "coordinate"), z), **stats}), (z[-1].copy(), None)
