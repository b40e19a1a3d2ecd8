"""What is noted beside a PyMC graph while it is declared, for inference and projection to read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from mortzoo.distributions.likelihoods import Likelihood
from mortzoo.distributions.pymc_internals import UNSET


class Draws(Protocol):
    """Gives the value of any expression of the graph in each draw, with the draws on the first axis."""

    def __call__(self, expression: Any, /) -> np.ndarray:
        """With each time series as it was fitted."""

    def ahead(self, expression: Any, /) -> np.ndarray:
        """With each time series carried on to the end of the forecast."""


@dataclass(frozen=True)
class Role:
    """What a variable is for. Each field is a keyword of `mz.declare`, and docs/own-model.md explains it.

    `working` and `scale` are None where nothing was declared, which leaves them to be read from the graph.
    Other variables are held by name. `goes_on` takes the draws, the years to add and a generator.
    """

    working: bool | str | None = None
    scale: bool | None = None
    loading_of: str | None = None
    smooth: bool = False
    jump_off: bool = False
    goes_on: Callable[[Draws, int, np.random.Generator], np.ndarray] | None = None
    in_units_of: str | None = None
    rho_beside: str | None = None
    total_logp: TensorVariable | None = None
    pointwise_logp: TensorVariable | None = None
    unit: str = "cell"
    likelihood: str | None = None
    axes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Observation:
    """An observed variable in the form that a fused likelihood takes: whole grids, zero where unused."""

    likelihood: Likelihood
    predictor: TensorVariable
    parameters: Sequence[TensorVariable]
    deaths: np.ndarray
    exposure: np.ndarray


class CorrelatedSteps(NamedTuple):
    """The names of the variables behind several period indices whose steps are correlated."""

    drift: str
    sigma: str
    correlation: str
    steps: list[str]


class Followers(NamedTuple):
    """`size` series with the sds `sigma`, whose errors are correlated with those of so many `leaders` before them."""

    sigma: str
    correlation: str
    leaders: int
    size: int


class Cointegration(NamedTuple):
    """Indices under error correction, with the rank and the lags that were asked for."""

    indices: list[str]
    rank: int | None
    lags: int


@dataclass
class Notes:
    data: xr.Dataset = field(default_factory=xr.Dataset)
    #: The priors that were used, with their constants worked out.
    priors: dict[str, Any] = field(default_factory=dict)
    #: Each variable that a prior made -> the name of that prior.
    made_by: dict[str, str] = field(default_factory=dict)
    roles: dict[str, Role] = field(default_factory=dict)
    observations: dict[str, Observation] = field(default_factory=dict)
    #: For each observed variable, the age, year and so on of its entries.
    labels: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: For each variable from `Model.observe`, the deaths and exposure that it was given.
    grids: dict[str, xr.Dataset] = field(default_factory=dict)
    #: For each walk, the parameters of its steps, which must not change when years are added.
    laws: dict[str, list[TensorVariable]] = field(default_factory=dict)
    #: For each walk, the whole law of its steps, as `walks.Steps`.
    walks: dict[str, Any] = field(default_factory=dict)
    #: The part of the log rate, on (age, year), that is put down to shocks, where the graph has one by itself.
    shocks: TensorVariable | None = None
    correlated: CorrelatedSteps | None = None
    #: Whether there are trends, and deviations from them that are correlated with them.
    deviations: bool = False
    followers: Followers | None = None
    cointegration: Cointegration | None = None
    #: The terms that add up to the log rate, by name. Only their priors tell them apart.
    parts: dict[str, TensorVariable] = field(default_factory=dict)


def notes(graph: pm.Model | None = None) -> Notes:
    """The notes on a graph, or on the one being declared."""
    return vars(pm.modelcontext(graph)).setdefault("_mortzoo_notes", Notes())


def replace_transform(graph: pm.Model, variable: TensorVariable, transform: Transform) -> None:
    """Give a free variable other unconstrained coordinates, in place."""
    del graph.values_to_rvs[graph.rvs_to_values[variable]]
    graph.create_value_var(variable, default_transform=transform, transform=UNSET)
