"""Better coordinates than PyMC's own, chosen with the data in view: map 1 of docs/sampler.md, and then the rest."""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.knee import KneeTransform
from mortzoo.distributions.two_normals import mixtures
from mortzoo.inference.compiler.density import MOST_SCALES, Change, Density, is_bounded, starting_point
from mortzoo.inference.geometry.autoregressions import split_autoregressions
from mortzoo.inference.geometry.conditioning import Conditioner, centre
from mortzoo.inference.geometry.correlated_indices import (
    faint_indices,
    regress_followers,
    regress_indices,
    regressed,
)
from mortzoo.inference.geometry.error_correction import straighten_error_correction
from mortzoo.inference.geometry.faint_terms import absorb_faint_terms
from mortzoo.inference.geometry.integrated import Integrated, integrate
from mortzoo.inference.geometry.layers import Layer, find_layers, only_spreading, parents
from mortzoo.inference.geometry.loadings import weigh_loadings
from mortzoo.inference.geometry.mode import NoMode
from mortzoo.inference.geometry.rescaled import Rescaled, rescale
from mortzoo.inference.geometry.switching import switching, without_mixtures
from mortzoo.inference.geometry.whitening import Whitened, whiten
from mortzoo.inference.method import Job
from mortzoo.models.core import check_size, declare, role
from mortzoo.models.core.notes import notes, replace_transform

#: The most entries of a layer that is conditioned through a matrix, such as a Gaussian process.
_LONGEST_MIXED = 400
_MEASUREMENTS = 3
#: With so many deaths in a year, a step of 1% in a later index is three standard errors.
_FEW_DEATHS = 100_000

type Coordinates = Whitened | Rescaled | Integrated


class Geometry:
    """The coordinates that a job's posterior can be sampled in. Making it changes the transforms of the job's graph."""

    def __init__(self, job: Job) -> None:
        self.graph = graph = job.graph
        soften_dispersion(graph)
        self._rescalings = weigh_loadings(graph)
        self.start: Any = job.model.start_values(job.data)
        # The weights of error correction are multiplied by a ratio of sigmas, which is only their unit.
        weights = (
            set(ancestors([graph["short_run"]])) if (own := notes(graph).cointegration) and own.lags else ()
        )
        self.layers = [layer for layer in find_layers(graph) if layer.variable not in weights]
        self._spreading = only_spreading(graph, self.layers)
        self._sizes = dict(zip(graph.free_RVs, map(np.size, starting_point(graph, self.start)), strict=True))
        self.size = sum(self._sizes.values())
        check_size("The posterior", job.chains * job.first_draws * self.size)
        self._declare_scales()

    def has_faint_indices(self) -> bool:
        """Whether there are correlated Gaussian indices, and too few deaths in a year to see the later ones well."""
        if any(getattr(layer.variable.owner.op, "name", None) == "t" for layer in self.layers):
            return False
        observation = notes(self.graph).observations.get("deaths")
        if observation is None or notes(self.graph).correlated is None:
            return False
        return bool(observation.deaths.sum() / observation.deaths.shape[-1] < _FEW_DEATHS)

    def whitened(self) -> Whitened:
        """The posterior as close to a standard normal as we can bring it."""
        if layers := self._conditionable(layer for layer in self.layers if not layer.plain):
            return self._conditioned(layers, whiten)
        changes = [*self._rescalings, split_autoregressions, *self._centring(()), regress_followers]
        if notes(self.graph).cointegration:
            return whiten(
                Density(self.graph, self.start, [*changes, absorb_faint_terms, straighten_error_correction])
            )
        density = Density(self.graph, self.start, [*changes, regress_indices])
        whitened = whiten(density)
        if not (names := regressed(density)):
            return whitened
        if not whitened.settled:  # the first index is too faint to regress on
            return whiten(Density(self.graph, self.start, changes))
        if faint := faint_indices(whitened, names):
            return whiten(Density(self.graph, self.start, [*changes, partial(regress_indices, faint=faint)]))
        return whitened

    def conditioned(self) -> Rescaled:
        """With every layer conditioned on its parents, and no other use of a Hessian."""
        if not (layers := self._conditionable(self.layers)):
            raise NoMode("there is no layer to condition")
        return self._conditioned(layers, lambda density: rescale(density, self._held(density, layers)))

    def integrated(self) -> Integrated:
        """With the latent field's approximation factorised anew for each value of the scales."""
        # ARIMA's weights are no scales to whitening, but they set the field's precision just as much.
        setting = parents(self.graph, (part for rv in self.graph.free_RVs for part in rv.owner.inputs))
        layers = self._conditionable(layer for layer in self.layers if not layer.plain)
        bounded = [rv for rv in setting - self._freed(layers) if is_bounded(self.graph, rv)]

        def finish(density: Density) -> Integrated:
            return integrate(density, density.scales() | (density.locations & density.mask(bounded)))

        if mixtures(self.graph):
            changes = [*self._rescalings, *self._centring(()), without_mixtures]
            return switching(Density(self.graph, self.start, changes))
        if layers:
            return self._conditioned(layers, finish)
        return finish(
            Density(self.graph, self.start, [*self._rescalings, *self._centring(()), absorb_faint_terms])
        )

    def as_written(self) -> Rescaled:
        density = Density(self.graph, self.start, self._rescalings)
        return rescale(density, self._held(density, []))

    def _held(self, density: Density, conditioned: list[Layer]) -> np.ndarray:
        """The spreads that would lead a climb into a funnel."""
        return (density.scales() | density.mask(self._spreading)) & ~density.mask(self._freed(conditioned))

    def _freed(self, conditioned: list[Layer]) -> set[TensorVariable]:
        """What sets the spread of conditioned layers and of nothing else, and so makes no funnel any more."""
        done = {layer.variable for layer in conditioned}
        spreads = [spread for layer in self.layers if layer.variable not in done for spread in layer.spreads]
        laws = [part for rv in self.graph.free_RVs if rv not in done for part in rv.owner.inputs]
        own = parents(self.graph, (spread for layer in conditioned for spread in layer.spreads))
        return own - parents(self.graph, spreads + laws + self.graph.potentials)

    def _conditionable(self, layers: Iterable[Layer]) -> list[Layer]:
        """One that only spreads others is seen too faintly to be measured."""
        known = (
            layer for layer in layers if layer.scale is not None and layer.variable not in self._spreading
        )
        return [layer for layer in known if layer.entrywise or self._sizes[layer.variable] <= _LONGEST_MIXED]

    def _centring(self, conditioned: Collection[Layer]) -> list[Change]:
        plain = [layer for layer in self.layers if layer.plain and layer.factors and layer not in conditioned]
        return [partial(centre, plain)] if plain else []

    def _conditioned[Kind: Coordinates](self, layers: list[Layer], finish: Callable[[Density], Kind]) -> Kind:
        """Measure the evidence on the layers, find the spreads that it favours, and measure it again there."""
        conditioner = Conditioner(self.graph, self.start, layers, self._spreading)
        touched = conditioner.parents | {layer.variable for layer in layers}
        in_units = any(role(self.graph, rv.name).in_units_of for rv in touched)
        others: list[Change] = [
            *([] if in_units else self._rescalings),
            split_autoregressions,
            *self._centring(layers),
        ]
        evidence = conditioner.measure()
        others.append(partial(self._free_from_scales, layers))
        for _ in range(_MEASUREMENTS):
            changes: list[Change] = [*others, partial(conditioner.change, evidence)]
            try:
                density = Density(self.graph, conditioner.start(evidence), changes)
            except InputError:  # the graph itself was sound, so the mode lies against a bound
                raise NoMode("conditioning its layers leads across a bound") from None
            found = finish(density)
            centre_point = found.density.unchanged(found.unwhiten(np.zeros(found.size)))
            earlier, evidence = evidence, conditioner.measure(centre_point)
            if evidence.agrees_with(earlier):
                break
        return found

    def _free_from_scales(self, conditioned: list[Layer], density: Density) -> int:
        """They are then whitened like any other variable."""
        density.locations |= density.mask(self._freed(conditioned))
        return 0

    def _declare_scales(self) -> None:
        """A spread such as exp(log_sd) has no bound to show that it is a scale."""
        spreads = [spread for layer in self.layers if layer.plain for spread in layer.spreads]
        with self.graph:
            for rv in self._spreading & parents(self.graph, spreads):
                unbounded = self.graph.rvs_to_transforms[rv] is None and self._sizes[rv] <= MOST_SCALES
                if unbounded and role(self.graph, rv.name).scale is None:
                    declare(rv, scale=True)


class NoStart(InputError):
    """No chain can begin in some coordinates."""


def chain_starts(whitened: Coordinates, job: Job) -> np.ndarray:
    """A draw of the Gaussian approximation for each chain, pulled in until its density is sound."""
    starts = np.random.default_rng(job.seed.spawn(1)[0]).standard_normal((job.chains, whitened.size))
    floor = whitened(np.zeros(whitened.size))[0] - 50 - 2 * whitened.size
    for start in starts:
        for _ in range(60):
            logp, gradient = whitened(start)
            if logp > floor and np.isfinite(gradient).all():
                break
            start *= -0.7  # to the other side too, since the mode may lie on a bound
        else:
            # nutpie would crash the process.
            raise NoStart("The posterior has no finite density near its mode. Check the priors.")
    return starts


def soften_dispersion(graph: pm.Model) -> None:
    """Change the transform of the likelihood's dispersion in place, if it is the log.

    On the log scale the likelihood is flat towards zero and then falls as a wall, on which NUTS diverges.
    The wall stands at the dispersion's standard error under Poisson, √(2 / Σμ²), so the scale bends there.
    """
    observation = notes(graph).observations.get("deaths")
    if observation is None or not observation.likelihood.overdispersed:
        return
    for name, parameter in zip(observation.likelihood.priors, observation.parameters, strict=True):
        variable = graph[name]
        shared = tuple(axis for axis, same in enumerate(parameter.type.broadcastable) if same)
        squared_means = np.maximum(observation.deaths * (observation.deaths - 1), 0).sum(axis=shared)
        if squared_means.ndim == variable.ndim and isinstance(
            graph.rvs_to_transforms.get(variable), LogTransform
        ):
            knee = 0.3 * np.sqrt(2 / (squared_means + 1e-4))
            replace_transform(graph, variable, KneeTransform(knee))
