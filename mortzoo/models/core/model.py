"""The base of every model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo._html import model_html
from mortzoo.data.grid import report_dropped, to_grid
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.distributions.prior import Dims, Prior, show
from mortzoo.models.core.evaluation import evaluate, flat_draws, labelled
from mortzoo.models.core.notes import new_graph, notes, observe
from mortzoo.models.core.priors import Priors, create_variable, require_correlation, require_positive


@dataclass(frozen=True)
class Part:
    """The base of a model's option that is an object, so that it is saved with the fit, field by field."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """A mortality model: its options and priors, and no data.

    A subclass gives `default_priors` and `log_rate`. One that is not a rate under a likelihood replaces
    `build` instead, with a graph that has a variable `rate` and observes `deaths`, and replaces `project`.
    """

    #: The axes of the data and of the rates. The year comes last.
    dims: ClassVar[tuple[str, ...]] = ("age", "year")

    likelihood: str = "negbin"
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __init_subclass__(cls) -> None:
        # @dataclass keeps a __repr__ that the class has itself, and its own would spread the priors over lines.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        require_choice("likelihood", self.likelihood, LIKELIHOODS)
        defaults = {**self.default_priors(), **LIKELIHOODS[self.likelihood].priors}
        object.__setattr__(self, "priors", Priors(defaults, self.priors))

    def default_priors(self) -> dict[str, Any]:
        """A prior for each name that `log_rate` asks for."""
        return {}

    def log_rate(self) -> TensorVariable:
        """Declare the log death rate on `dims`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_rate, or both build and project.")

    def prior(self, name: str, dims: Dims = None, *, positive: bool = False) -> TensorVariable:
        """Add the variable `name` to the graph being declared, with the prior that is in force."""
        prior = self._resolved_prior(name)
        variable = create_variable(prior, name, dims)
        if positive:
            require_positive(prior, name)
        return variable

    def build(self, data: xr.Dataset) -> pm.Model:
        """The model on these data, as an ordinary PyMC model."""
        grid = self._grid(data)
        self._report(grid)
        likelihood = LIKELIHOODS[self.likelihood]
        with new_graph(grid) as graph:
            predictor = pt.atleast_Nd(self.log_rate(), n=len(self.dims))
            pm.Deterministic(
                "rate", pt.broadcast_to(likelihood.rate(predictor), grid.deaths.shape), dims=self.dims
            )
            parameters = [self.prior(name, likelihood.dims, positive=True) for name in likelihood.priors]
            observe(
                "deaths", likelihood, predictor, grid, [self._along(p, likelihood.dims) for p in parameters]
            )
        return graph

    def project(
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.DataArray:
        """Rates in the `horizon` years after the data, one path a draw, on chain, draw and `dims`.

        The rule here declares `log_rate` over the longer run of years and lets each time series go on.
        """
        years = np.arange(int(data.year[0]), int(data.year[-1]) + horizon + 1)
        with new_graph(data, {"year": years}) as graph:
            shape = [len(graph.coords[dim]) for dim in self.dims]
            predictor = pt.broadcast_to(self.log_rate(), shape)[..., -horizon:]
        draws = flat_draws(posterior)
        continuations = notes(graph).continuations
        paths = {
            name: continuation(lambda expression: evaluate(graph, expression, draws), horizon, rng)
            for name, continuation in continuations.items()
        }
        known = [graph[name] for name in draws if name in graph.named_vars]
        for variable in set(ancestors([predictor], blockers=known)) & set(known):
            if variable.name not in paths and "year" in posterior[variable.name].dims:
                raise InputError(
                    f"{type(self).__name__} does not say how {variable.name} goes on after the data. "
                    "Declare it with mz.random_walk, or define `project`."
                )
        rate = evaluate(graph, LIKELIHOODS[self.likelihood].rate(predictor), draws | paths)
        coords = data.coords.to_dataset().drop_dims("year").assign_coords(year=years[-horizon:]).coords
        return labelled(rate, posterior, self.dims, coords)

    def _grid(self, data: xr.Dataset) -> xr.Dataset:
        """The checked data that a fit keeps. Applied to its own result, it changes nothing."""
        return to_grid(data, self.dims)

    def _report(self, grid: xr.Dataset) -> None:
        """Warn of the cells that drop out of the likelihood."""
        report_dropped(grid)

    def _default_method(self) -> str:
        return "nuts"

    def _start(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        """Values of free variables from which to seek the mode. The others start at their prior's centre."""
        return {}

    def _deaths(self, future: xr.Dataset, posterior: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
        """Deaths drawn from the likelihood, given a forecast's `rate` and `exposure`."""
        likelihood, rate = LIKELIHOODS[self.likelihood], future.rate
        given = [future.exposure, *(posterior[name] for name in likelihood.priors)]
        arrays = [array.variable.set_dims(rate.sizes).transpose(*rate.dims).values for array in given]
        deaths = np.empty(rate.shape)
        for chain, values in enumerate(rate.values):
            deaths[chain] = likelihood.simulate(rng, values, *(array[chain] for array in arrays))
        return rate.copy(deep=False, data=deaths)

    def _correlation(self, name: str, dims: Dims = None) -> TensorVariable:
        """As `prior`, for a variable that lies between −1 and 1."""
        variable = self.prior(name, dims)
        require_correlation(notes().priors[name], name)
        return variable

    def _resolved_prior(self, name: str) -> Any:
        require_choice("prior", name, self.priors)
        prior = self.priors[name]
        notes().priors[name] = prior.resolved(notes().data) if isinstance(prior, Prior) else prior
        return notes().priors[name]

    def _along(self, variable: TensorVariable, dim: str | None) -> TensorVariable:
        return variable.dimshuffle([0 if name == dim else "x" for name in self.dims])

    def _repr_html_(self) -> str:
        return model_html(self)

    def __repr__(self) -> str:
        options = [
            f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.init and f.name != "priors"
        ]
        if edited := getattr(self.priors, "edited", None):
            options.append(f"priors={{{', '.join(f'{name!r}: {show(p)}' for name, p in edited.items())}}}")
        return f"{type(self).__name__}({', '.join(options)})"
