"""Coordinates for layers whose spread whitening cannot follow as it stands. They are part of map 1 of docs/sampler.md.

A layer with one spread is centred. Any other is written as a draw from its Gaussian approximation given its
parents, which is factorised anew at every gradient (Osmundsen, Kleppe and Liesenfeld 2021).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable
from scipy import linalg

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.layers import Layer, parents
from mortzoo.inference.geometry.mode import curvature, find_mode, needs_mode
from mortzoo.inference.geometry.whitening import first_climb

#: A longer layer is conditioned entry by entry, since factorising grows as the cube of the length.
_LONGEST_DENSE = 160


def centre(layers: list[Layer], density: Density) -> Any:
    """Sample ``spread * v`` in place of v. Gives the log Jacobian."""
    log_jacobian = 0
    for layer in layers:
        name, factor = layer.variable.name, density.express(pt.mul(*layer.factors))
        factor = factor.squeeze() if all(factor.type.broadcastable) else factor
        # Squares keep the map one to one where a factor may change its sign.
        log_ratio = density.at_start(log_size := pt.log(pt.sqr(factor)) / 2) - log_size
        density.values[name] *= pt.exp(log_ratio)
        log_jacobian += (log_ratio + pt.zeros_like(density.values[name])).sum()
    return log_jacobian


@dataclass(frozen=True)
class Evidence:
    """What all but its own prior says about each layer's image u, to second order about one `point`.

    The log density is slope·(u − image) − ½ (u − image)ᵀ precision (u − image). With d the distance from the
    point of the `given` variables and then of the earlier layers' images, the slope gains cross·d.
    The `followers` are all other variables, and move by `follow` times the distances of all the images.
    """

    point: np.ndarray
    given: list[str]
    followers: list[str]
    images: list[np.ndarray]
    slopes: list[np.ndarray]
    precisions: list[np.ndarray]
    crosses: list[np.ndarray]
    follow: np.ndarray

    def agrees_with(self, other: "Evidence") -> bool:
        for here, there, own, theirs in zip(
            self.images, other.images, self.precisions, other.precisions, strict=True
        ):
            moved, sizes = here - there, np.log(np.array([own.trace(), theirs.trace()]) + 1e-9)
            if np.ptp(sizes) > 0.15 or moved @ own @ moved > 4 * moved.size:
                return False
        return True


class Conditioner:
    """Measures the evidence on some layers, and gives the change of coordinates that follows from it."""

    def __init__(self, graph: pm.Model, start: Any, layers: list[Layer], held: set[TensorVariable]) -> None:
        self.layers = layers
        self.density = density = Density(graph, start, nudged=[layer.image for layer in layers])
        self._held = density.scales() | density.mask(held)
        self._own = own = {rv for layer in layers for rv in (layer.variable, *layer.means)}
        inputs = [part for layer in layers for part in (layer.image, layer.location, layer.scale)]
        #: What the layers' maps read. It must not move with them, or the Jacobian would not be triangular.
        self.parents = parents(graph, inputs) - own
        loose = [
            rv for rv in graph.free_RVs if rv not in own and not self._held[density.places[rv.name]].any()
        ]
        self._given = [rv.name for rv in loose if rv in self.parents]
        self._followers = [rv.name for rv in loose if rv not in self.parents]

    @needs_mode()
    def measure(self, point: np.ndarray | None = None) -> Evidence:
        """At the mode nearest to a point of the graph's own coordinates, with the spreads held as they are there."""
        density, size = self.density, self.density.start.size
        nudges = [np.arange(size)[place] for place in density.nudges]
        x = first_climb(density, self._held) if point is None else np.pad(point, (0, size - point.size))
        free = ~self._held & density.mask(density.graph.free_RVs)
        with np.errstate(all="ignore"):
            x, basis = find_mode(density, x, 0.01 * np.eye(size)[free], 0.1)
            # Each steps by its sd given the rest. An image has none yet, but its scale is that of the log rates.
            steps = np.full(size, 0.01)
            steps[free] = 1 / np.linalg.norm(np.linalg.inv(basis[:, free]), axis=1)
            _, slope, hessian = curvature(density, x, np.diag(steps))
        slope, hessian = slope / steps, hessian / np.outer(steps, steps)

        def at(names: list[str]) -> np.ndarray:
            return np.concatenate([np.arange(0), *(np.arange(size)[density.places[name]] for name in names)])

        def regression(of: np.ndarray, on: np.ndarray) -> np.ndarray:
            values, vectors = linalg.eigh((hessian * np.outer(steps, steps))[np.ix_(of, of)])
            root = steps[of, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
            return -root @ (root.T @ hessian[np.ix_(of, on)])

        precisions, crosses = [], []
        for number, own in enumerate(nudges):
            names = [rv.name for layer in self.layers[number + 1 :] for rv in (layer.variable, *layer.means)]
            later = at(names + self._followers)
            kept = np.concatenate([own, at(self._given), *nudges[:number]])
            rows = hessian[np.ix_(own, kept)] + hessian[np.ix_(own, later)] @ regression(later, kept)
            values, vectors = linalg.eigh(rows[:, : own.size])
            precisions.append((vectors * np.maximum(values, 0)) @ vectors.T)
            crosses.append(-rows[:, own.size :])
        images = [image.ravel() for image in density.evaluate([layer.image for layer in self.layers], x)]
        follow = regression(at(self._followers), np.concatenate(nudges))
        slopes, point = [slope[own] for own in nudges], x[: nudges[0][0]]
        return Evidence(point, self._given, self._followers, images, slopes, precisions, crosses, follow)

    def start(self, evidence: Evidence) -> np.ndarray:
        """The measured point in the new coordinates, in which each layer is at zero."""
        return np.where(self.density.mask(self._own)[: evidence.point.size], 0, evidence.point)

    def change(self, evidence: Evidence, density: Density) -> Any:
        """Let each layer's coordinates be standard normal under its approximation. Gives the log Jacobian."""
        values, places, log_jacobian = density.values, density.places, 0
        moved = [values[name].ravel() - evidence.point[places[name]] for name in evidence.given]
        for number, layer in enumerate(self.layers):
            image, slope = evidence.images[number], evidence.slopes[number]
            if moved:
                slope = slope + evidence.crosses[number] @ pt.concatenate(moved)
            log_jacobian += _condition(density, layer, image, slope, evidence.precisions[number])
            moved.append(density.express(layer.image).ravel() - image)
        shift, first = evidence.follow @ pt.concatenate(moved[len(evidence.given) :]), 0
        for name in evidence.followers:
            size = places[name].stop - places[name].start
            values[name] += shift[first : first + size].reshape(values[name].shape)
            first += size
        return log_jacobian


def _condition(density: Density, layer: Layer, about: np.ndarray, slope: Any, precision: np.ndarray) -> Any:
    """Change the values of a layer and its means. With image = offset + B·noise, the noise has precision I + BᵀHB."""
    names = [rv.name for rv in (layer.variable, *layer.means)]
    w = pt.concatenate([density.values[name].ravel() for name in names])
    noise, values, image, log_scale = _in_noise(density, layer)
    [total], size = noise.type.shape, int(np.prod(density.shapes[names[0]]))

    def at(point: np.ndarray) -> TensorVariable:
        return vectorize_graph(image, {noise: pt.constant(point)})

    offset = at(np.zeros(total))
    pull = slope + precision @ (about - offset)
    # B is a diagonal for an entrywise layer, beside a column for each of its means.
    first = size if layer.entrywise else 0
    spread, columns = at(1.0 * (np.arange(total) < first)) - offset, at(np.eye(total)[first:]) - offset
    if (
        layer.entrywise
        and all(pt.as_tensor(layer.scale).type.broadcastable)
        and not (layer.factors or layer.means)
    ):
        own, axes = linalg.eigh(precision)  # one spread leaves these axes as they are
        root = pt.sqrt(1 + np.maximum(own, 0) * pt.sqr(spread[0]))
        draw = axes @ ((w + spread[0] * (pull @ axes) / root) / root)
    elif layer.entrywise and size > _LONGEST_DENSE:
        own = np.diag(precision)
        root = pt.sqrt(1 + own * pt.sqr(spread))
        draw = w[:size].set((w[:size] + spread * (slope + own * (about - offset)) / root) / root)
    else:
        weighted, square = columns @ precision, spread[:, None] * precision * spread
        if not layer.entrywise:
            inner, whole = weighted @ columns.T, columns @ pull
        elif not layer.means:
            inner, whole = square, spread * pull
        else:
            edge = weighted * spread
            blocks = [square, edge.T], [edge, weighted @ columns.T]
            inner = pt.concatenate([pt.concatenate(row, axis=1) for row in blocks])
            whole = pt.concatenate([spread * pull, columns @ pull])
        factor = pt.linalg.cholesky(np.eye(total) + inner)
        root = pt.diagonal(factor)
        half = pt.linalg.solve_triangular(factor, whole, lower=True)
        draw = pt.linalg.solve_triangular(factor.T, w + half, lower=False)
    density.values |= dict(zip(names, graph_replace(values, {noise: draw}), strict=True))
    return log_scale - pt.log(root).sum()


def _in_noise(density: Density, layer: Layer) -> tuple[TensorVariable, list, TensorVariable, TensorVariable]:
    """A vector of noise, and in terms of it the values of a layer and its means, its image, and their log Jacobian."""
    laws = {layer.variable: (layer.location, layer.scale), **layer.means}
    shapes = [density.shapes[rv.name] for rv in laws]
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
    noise, values, log_scale = pt.tensor(shape=(edges[-1],)), {}, pt.zeros(())
    for number, (rv, (location, scale)) in enumerate(laws.items()):
        own, multivariate = noise[edges[number] : edges[number + 1]], rv.owner.op.ndim_supp
        own = own.reshape(shapes[number]) if rv.ndim else own[0]
        value = location + (pt.matvec(scale, own) if multivariate else scale * own)
        values[rv] = rv.type.filter_variable(value)
        diagonal = pt.diagonal(scale, axis1=-2, axis2=-1) if multivariate else scale
        log_scale += (pt.log(diagonal) + pt.zeros(shapes[number])).sum()
    if layer.means:
        values[layer.variable] = graph_replace(values[layer.variable], {rv: values[rv] for rv in layer.means})
    image = graph_replace(layer.image.ravel(), {layer.variable: values[layer.variable]})
    return noise, [*map(density.express, values.values())], density.express(image), density.express(log_scale)
