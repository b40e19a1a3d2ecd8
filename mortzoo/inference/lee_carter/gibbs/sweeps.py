"""Sweeps over a chosen set of a graph's variables, and the tuning of their proposals."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import stats

from mortzoo._errors import warn
from mortzoo.distributions.log_gamma import standard_log_gamma
from mortzoo.inference.lee_carter.gibbs import langevin
from mortzoo.inference.lee_carter.gibbs.plan import Plan
from mortzoo.kernels.gibbs import GibbsSweeps
from mortzoo.kernels.gibbs_layout import CHAIN_MOVES, FACTORS, OTHER, PAPER

#: The middle of the paper's 20-30%.
_TARGET = 0.25
#: The paper's first scales, by the end of a block's name. Beta's is one over the root of its concentration.
_FIRST_SCALES = {"beta": 1e5**-0.5, "kappa": 0.05, "theta": 2, "theta_rest": 2, "_rho": 0.05, "_sigma": 0.5}
_SCALE_RANGE = 1e-7, 50
#: Sweeps whose noise is drawn together. While tuning, the scales change between batches.
_TUNING_BATCH, _BATCH = 20, 250
#: Sweeps of the kernel to each fallback step, if no fallback variable enters the likelihood.
_SWEEPS_PER_FALLBACK = 5
_FALLBACK = "Metropolis with a Langevin proposal on the graph's density"


@dataclass
class Walker:
    """What one chain keeps between sweeps besides its position. Its arrays have an entry for each proposal."""

    rng: np.random.Generator
    scale: np.ndarray
    target: np.ndarray
    noise: list[np.ndarray] = field(default_factory=lambda: [np.empty(0)])

    def __post_init__(self) -> None:
        self.accepted, self.tried, self._turns, self._last_error = np.zeros((4, self.scale.size))

    def tune(self) -> None:
        """Steer each scale towards its target rate, by steps that shrink whenever the error changes sign."""
        ready = self.tried >= _TUNING_BATCH
        error = np.where(ready, self.accepted / np.maximum(self.tried, 1) - self.target, 0)
        self._turns += error * self._last_error < 0
        self._last_error = np.where(error != 0, error, self._last_error)
        self.scale = np.clip(self.scale * np.exp(3 * error / (1 + self._turns) ** 0.7), *_SCALE_RANGE)
        self.accepted[ready] = self.tried[ready] = 0

    def forget(self) -> None:
        self.accepted[:] = self.tried[:] = 0


class Sweeper:
    """Updates the named free variables: in the kernel where the plan allows, and otherwise by the fallback."""

    kernel = GibbsSweeps()

    def __init__(self, plan: Plan, variables: Collection[str], extra_moves: bool) -> None:
        self.plan, self.variables, self.extra_moves = plan, variables, extra_moves
        graph, names = plan.graph, plan.chart.variables
        self.blocks = {name: block for name, block in plan.blocks.items() if names[name] in variables}
        self.moves = self._moves()
        self.kind = np.zeros(plan.layout.size, dtype="int64")
        for name in [*self.blocks, *self.moves]:
            self.kind[plan.layout[name]] = self.blocks[name].kind if name in self.blocks else PAPER
        if self.blocks:
            self._inverse = plan.chart.inverse(self.blocks)
            self._coordinates = self._coordinates_of([names[name] for name in self.blocks])

        served = {names[name] for name in self.blocks}
        left = [rv.name for rv in graph.free_RVs if rv.name in variables and rv.name not in served]
        # A scale's posterior shape changes with what it scales, so it moves by itself.
        scales = plan.density.scales()
        alone = [name for name in left if scales[plan.density.places[name]].any()]
        groups = [tuple(name for name in left if name not in alone), *((name,) for name in alone)]
        self.fallbacks = {
            group: langevin.Langevin(
                plan.density, self._coordinates_of(group), plan.whitened.transport.centre
            )
            for group in groups
            if group
        }
        direct = set(ancestors(graph.observed_RVs, blockers=graph.free_RVs))
        #: Whether a fallback step is needed in every sweep.
        self.is_slow = not self.blocks or any(graph[name] in direct for name in left)
        self._stretch = 1 if self.is_slow else _SWEEPS_PER_FALLBACK if left else _BATCH

    def __reduce__(self) -> tuple:
        return Sweeper, (self.plan, self.variables, self.extra_moves)

    def _coordinates_of(self, variables: Collection[str]) -> np.ndarray:
        return np.r_[tuple(self.plan.density.places[name] for name in variables)]

    def _moves(self) -> list[str]:
        """The moves beyond the blocks' own whose every variable is ours to change."""
        needs: dict[str, list[str]] = {"sigma_walk": ["sigma"]}
        if self.extra_moves:
            needs |= {"rotation": ["beta"], "shift": ["alpha", "kappa"]}
            for name in FACTORS:
                if name in self.plan.blocks and self.plan.blocks[name].kind == OTHER:
                    needs |= {
                        f"{name}_{move}": [name + e for e in ends] for move, ends in CHAIN_MOVES.items()
                    }
        return [move for move, names in needs.items() if self.blocks.keys() >= set(names)]

    def updates(self) -> dict[str, str]:
        """How each block is updated."""
        fallen = {name: _FALLBACK for group in self.fallbacks for name in group}
        return {name: block.description for name, block in self.blocks.items()} | fallen

    def report_fallbacks(self) -> None:
        """Say which blocks do not get the paper's step."""
        reasons: dict[str, list[str]] = {}
        if "alpha" in self.blocks and self.blocks["alpha"].kind == OTHER:
            reasons["its normal prior is not conjugate"] = ["alpha"]
        for group in self.fallbacks:
            for name in group:
                reasons.setdefault(self.plan.why_not(name), []).append(name)
        if reasons:
            listed = "; ".join(f"{', '.join(names)} ({reason})" for reason, names in reasons.items())
            warn(f"Gibbs falls back to Metropolis for {listed}. The posterior is still this model's own.")

    def walker(self, rng: np.random.Generator) -> Walker:
        layout, count = self.plan.layout, len(self.fallbacks)
        scale = np.empty(layout.size)
        for name, place in layout.items():
            scale[place] = next((value for end, value in _FIRST_SCALES.items() if name.endswith(end)), 0.5)
        scale = np.append(scale, [fallback.first_scale for fallback in self.fallbacks.values()])
        return Walker(rng, scale, np.repeat([_TARGET, langevin.TARGET], [layout.size, count]))

    def acceptance(self, walker: Walker) -> dict[str, float]:
        """The share of proposals taken in each Metropolis block since the walker last forgot."""
        places = {name: self.plan.layout[name] for name in [*self.blocks, *self.moves]}
        for slot, group in enumerate(self.fallbacks, self.plan.layout.size):
            places["+".join(group)] = slice(slot, slot + 1)
        return {
            name: float(walker.accepted[place].sum() / tried)
            for name, place in places.items()
            if (tried := walker.tried[place].sum())
        }

    def advance(self, x: np.ndarray, sweeps: int, walker: Walker, *, tune: bool) -> None:
        """Move `x` in place."""
        with np.errstate(all="ignore"):
            while sweeps:
                count = self._run_kernel(x, min(sweeps, self._stretch), walker, tune) if self.blocks else 1
                for slot, fallback in enumerate(self.fallbacks.values(), self.plan.layout.size):
                    walker.accepted[slot] += fallback.step(x, walker.scale[slot], walker.rng)
                    walker.tried[slot] += 1
                if tune and not len(walker.noise[0]):
                    walker.tune()
                sweeps -= count

    def _run_kernel(self, x: np.ndarray, sweeps: int, walker: Walker, tune: bool) -> int:
        plan, slots = self.plan, slice(self.plan.layout.size)
        if not len(walker.noise[0]):
            walker.noise = self.noise(walker, _TUNING_BATCH if tune else _BATCH)
        noise = [part[:sweeps] for part in walker.noise]
        walker.noise = [part[sweeps:] for part in walker.noise]
        self._inverse.x[:], accepted, tried = self.kernel.run(
            plan.chart.state(x),
            self.kind,
            plan.prior,
            walker.scale[slots],
            plan.deaths,
            plan.exposure,
            *noise,
        )
        self._inverse.run()
        x[self._coordinates] = self._inverse.outputs[0]
        walker.accepted[slots] += accepted
        walker.tried[slots] += tried
        return len(noise[0])

    def noise(self, walker: Walker, sweeps: int) -> list[np.ndarray]:
        """The kernel's `jump`, `slack` and `order`."""
        plan, rng = self.plan, walker.rng
        ages, values = plan.deaths.shape[1:]
        jump, slack = np.zeros((2, sweeps, plan.layout.size))
        deaths = dict(zip(FACTORS, plan.deaths.sum(axis=2)[1:], strict=False))
        deaths["alpha"] = plan.deaths.sum(axis=(0, 2))
        for name in [*self.blocks, *self.moves]:
            place = plan.layout[name]
            shape = jump[:, place].shape
            if name in deaths and self.blocks[name].kind == PAPER:
                jump[:, place] = standard_log_gamma(rng, plan.prior[0, place] + deaths[name], shape)
            elif name == "sigma":
                # One step gives the precision a shape of zero, and every draw then lies out of bounds.
                jump[:, place] = standard_log_gamma(rng, values / 2 - 1, shape) if values > 2 else -np.inf
            elif name == "beta":
                proposal = stats.vonmises_fisher(np.eye(1, ages)[0], walker.scale[place.start] ** -2)
                jump[:, place] = proposal.rvs(sweeps, random_state=rng)
                slack[:, place.start] = rng.standard_exponential(sweeps)
            else:
                jump[:, place], slack[:, place] = rng.standard_normal(shape), rng.standard_exponential(shape)
        order = np.tile(np.arange(ages), (sweeps, 1))
        return [jump, slack, rng.permuted(order, axis=1) if "rotation" in self.moves else order]
