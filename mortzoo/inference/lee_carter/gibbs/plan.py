"""Which of the paper's steps are valid for a graph.

Priors are read from the graph and never from the model's defaults. Each step's target is then compared with the
graph's own density, so that another likelihood, constraint or link between variables cannot go unnoticed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy import special

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.whitening import Whitened, whiten
from mortzoo.inference.lee_carter.gibbs.chart import Chart, kernel_counts
from mortzoo.kernels.gibbs_layout import FACTORS, OTHER, PAPER, Layout, layout_of
from mortzoo.kernels.gibbs_reference import chain_terms
from mortzoo.models.core.evaluation import evaluate_constants

#: (parameter, the name of its prior's Op) -> the kind of step, and what it is called.
_STEPS = {
    ("alpha", "log_gamma"): (PAPER, "conjugate gamma"),
    ("alpha", "normal"): (OTHER, "single-site random-walk Metropolis"),
    ("beta", "von_mises_fisher"): (PAPER, "von Mises-Fisher proposal"),
    ("kappa", "normal"): (PAPER, "single-site random-walk Metropolis"),
    ("drift", "normal"): (PAPER, "conjugate normal"),
    ("sigma", "uniform"): (PAPER, "conjugate gamma"),
    ("theta", "gamma"): (PAPER, "conjugate gamma"),
    ("theta", "exponential"): (PAPER, "conjugate gamma"),
    ("theta", "log_normal_chain"): (OTHER, "log-normal proposal"),
    ("theta_sigma", "uniform"): (PAPER, "log-normal proposal"),
    ("theta_rho", "LogitNormal"): (PAPER, "truncated-normal proposal"),
}
_PROBES, _PROBE_SIZE = 3, 0.05


@dataclass(frozen=True)
class Block:
    """One parameter's step in the kernel."""

    kind: int
    description: str
    family: str
    #: The two constants of its prior, as the kernel takes them.
    constants: tuple[Any, Any]


class Plan:
    def __init__(self, graph: pm.Model, start: Mapping[str, np.ndarray] | None = None) -> None:
        self.graph, self._start, self.density = graph, start, Density(graph, start)
        counts = kernel_counts(graph)
        grids: np.ndarray = np.zeros((2, 1, 2, 2)) if counts is None else np.ascontiguousarray(counts)
        self.deaths, self.exposure = grids[0], grids[1]
        self.layout: Layout = layout_of(*self.deaths.shape[1:])
        self.chart = Chart(self.density, self.layout)
        read = {name: self._read(name) for name in self.chart.views if counts is not None}
        self._known = {name: block for name, block in read.items() if block}
        self.prior = np.zeros((2, self.layout.size))
        for name, block in self._known.items():
            self.prior[0, self.layout[name]], self.prior[1, self.layout[name]] = block.constants
        #: The parameters that the kernel may update.
        self.blocks = {name: self._known[name] for name in self._verified()}

    def __reduce__(self) -> tuple:
        return Plan, (self.graph, self._start)

    @cached_property
    def whitened(self) -> Whitened:
        return whiten(self.density)

    def why_not(self, variable: str) -> str:
        """Why a free variable has no step in the kernel."""
        if any(self.chart.variables[name] == variable for name in self._known):
            return "its conditional density is not the paper's"
        return (
            "its prior is not the paper's"
            if variable in self.chart.variables
            else "the paper has no such variable"
        )

    def _read(self, name: str) -> Block | None:
        rv = self.graph.named_vars.get(self.chart.variables[name])
        if rv not in self.graph.free_RVs:
            return None
        family = getattr(rv.owner.op, "name", None) or type(rv.owner.op).__name__
        step = _STEPS.get((name.replace("_rest", ""), family))
        if step is None or (name == "beta" and not getattr(self.graph.rvs_to_transforms[rv], "half", False)):
            return None
        values = [
            evaluate_constants(self.graph, p, otherwise=None) for p in rv.owner.op.dist_params(rv.owner)
        ]
        if name == "kappa":
            return Block(*step, family, (0, 0))
        if family == "log_normal_chain":
            return Block(*step, family, (np.diff(values[-1], prepend=values[-1][0]), 0))
        if any(value is None for value in values):
            return None
        *others, second = (np.asarray(value, dtype=float) for value in values)
        first = others[0] if others else np.ones(())
        if family == "von_mises_fisher":
            first = second * first / np.linalg.norm(first)
        return Block(*step, family, (first, 1 / second if family in ("gamma", "exponential") else second))

    def _verified(self) -> list[str]:
        """The blocks whose target changes exactly as the graph's density does when they alone move."""
        # A potential may be a bound, which no probe would meet.
        bound = {variable.name for variable in ancestors(self.graph.potentials)}
        names = [name for name in self._known if self.chart.variables[name] not in bound]
        if not names:
            return []
        jacobians, rng = self.chart.log_jacobians(names), np.random.default_rng(0)

        def measure(x: np.ndarray, number: int) -> tuple[np.ndarray, float, float]:
            state, logp = self.chart.state(x), self.density(x)[0]
            return state, logp, logp - float(jacobians(x)[number]) - self._log_density(state)

        def agrees(number: int, name: str) -> bool:
            here = self.density.start + _PROBE_SIZE * rng.standard_normal(self.density.start.size)
            there, place = here.copy(), self.density.places[self.chart.variables[name]]
            there[place] += _PROBE_SIZE * rng.standard_normal(there[place].size)
            (state, logp, gap), (moved, _, moved_gap) = measure(here, number), measure(there, number)
            own = self.layout[name]
            if name == "kappa" and not (
                moved[own][0] == 0 and np.allclose(np.diff(moved[own]), there[place])
            ):
                return False
            moved[own] = state[own]
            return np.array_equal(moved, state) and abs(moved_gap - gap) < 1e-8 + 1e-12 * abs(logp)

        with np.errstate(all="ignore"):
            return [name for n, name in enumerate(names) if all(agrees(n, name) for _ in range(_PROBES))]

    def _log_density(self, state: np.ndarray) -> float:
        """The density that the kernel's steps leave invariant, up to a constant."""
        value = {name: state[self.layout[name]] for name in self.layout.parameters}
        levels = value["alpha"] + np.array([0 * value["alpha"], *(value[name] for name in FACTORS)])
        predictor = levels[: len(self.deaths), :, None] + np.outer(value["beta"], value["kappa"])
        terms = [self.deaths * predictor - self.exposure * np.exp(predictor)]
        terms.append(_normal(np.diff(value["kappa"]), value["drift"], value["sigma"]))
        for name, block in self._known.items():
            own, (first, second) = value[name], block.constants
            match block.family:
                case "log_gamma":
                    terms.append(first * own - second * np.exp(own))
                case "gamma" | "exponential":
                    terms.append((first - 1) * own - second * np.exp(own))
                case "normal" if name != "kappa":
                    terms.append(_normal(own, first, second))
                case "von_mises_fisher":
                    terms.append(first * own)
                case "LogitNormal":
                    terms.append(_normal(special.logit(own), first, second) - np.log(own * (1 - own)))
                case "log_normal_chain":
                    terms.append(chain_terms(own, value[f"{name}_sigma"], value[f"{name}_rho"], first) - own)
        return float(sum(term.sum() for term in terms))


def _normal(value: np.ndarray, mean: Any, sd: Any) -> np.ndarray:
    return -(((value - mean) / sd) ** 2) / 2 - np.log(sd)
