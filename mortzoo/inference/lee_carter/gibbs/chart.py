"""Between a graph's unconstrained vector and the arrays that the Gibbs kernel works on."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.compiler.tape_layout import Program
from mortzoo.kernels.gibbs_layout import FACTORS, Layout
from mortzoo.models.core.notes import notes


def kernel_counts(graph: pm.Model) -> np.ndarray | None:
    """Deaths and exposure on (group, age, value of kappa), or None if the graph has no grid of ages and years."""
    grids = {name: np.array([seen.deaths, seen.exposure]) for name, seen in notes(graph).observations.items()}
    if "deaths" not in grids or grids["deaths"].ndim != 3:
        return None
    own = grids["deaths"]
    if "walk_year" not in graph.coords:
        return own[:, None] if min(own.shape[1:]) > 1 else None
    years, walk = np.array(graph.coords["year"]), np.array(graph.coords["walk_year"])
    counts = np.zeros((2, 3, own.shape[1], years.size))
    counts[:, 1, :, -own.shape[2] :] = own
    split = years >= int(notes(graph).data.entry)
    counts[:, 0], counts[:, 2] = (grids.get("rest_deaths", 0) * part for part in (~split, split))
    # Years that share a value of kappa share a column.
    return np.add.reduceat(counts, np.searchsorted(years, walk), axis=-1)


class Chart:
    """A parameter that the graph lacks, or has in another shape, holds a neutral value in the state."""

    def __init__(self, density: Density, layout: Layout) -> None:
        self.density, self.layout = density, layout
        graph = density.graph
        walk = "kappa_raw" if "walk_year" in graph.coords else "kappa"
        #: For each parameter of the kernel, the free variable that a graph of the paper's form has for it.
        self.variables = {name: f"{walk}_step" if name == "kappa" else name for name in layout.parameters}
        sources = {name: graph.named_vars.get(walk if name == "kappa" else name) for name in self.variables}
        found = {name: pt.log(v) if name in FACTORS else v for name, v in sources.items() if v is not None}
        self._to_state = self._program(graph.replace_rvs_by_values(list(found.values())))
        self._neutral = np.zeros(layout.state_size)
        for name in layout.parameters:
            self._neutral[layout[name]] = 0.5 * name.endswith(("sigma", "rho"))
        self.views = {
            name: view
            for name, view in zip(found, self._to_state.outputs, strict=True)
            if view.ndim < 2 and view.size == self._neutral[layout[name]].size
        }

    def _program(self, expressions: list) -> Program:
        density = self.density
        return Program(density._x, density._in_x(expressions), {density._x: density.start})

    def state(self, x: np.ndarray) -> np.ndarray:
        self._to_state(x)
        state = self._neutral.copy()
        for name, view in self.views.items():
            state[self.layout[name]] = view
        return state

    def inverse(self, names: Iterable[str]) -> Program:
        """From the state to the unconstrained values of the named parameters, in one vector."""
        graph, state = self.density.graph, pt.tensor(dtype="float64", shape=self._neutral.shape)
        values = []
        for name in names:
            value, rv = state[self.layout[name]], graph[self.variables[name]]
            value = pt.diff(value) if name == "kappa" else pt.exp(value) if name in FACTORS else value
            transform = graph.rvs_to_transforms[rv]
            values.append(
                (value if transform is None else transform.forward(value, *rv.owner.inputs)).ravel()
            )
        return Program(state, [pt.concatenate(values)], {state: self.state(self.density.start)})

    def log_jacobians(self, names: Iterable[str]) -> Program:
        """What each named parameter's transform adds to the graph's log density."""
        graph, terms = self.density.graph, []
        for name in names:
            rv = graph[self.variables[name]]
            transform, value = graph.rvs_to_transforms[rv], graph.rvs_to_values[rv]
            term = pt.zeros(()) if transform is None else transform.log_jac_det(value, *rv.owner.inputs)
            terms.append(term.sum())
        return self._program(graph.replace_rvs_by_values(terms))
