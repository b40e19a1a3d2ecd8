"""What is noted beside a PyMC graph while it is declared, for inference and projection to read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import Transform
from pymc.util import UNSET
from pytensor.tensor import TensorVariable

from mortzoo.distributions.likelihoods import Likelihood

#: Gives the value of any expression of the graph in each draw, with the draws on the first axis.
Draws = Callable[[Any], np.ndarray]


@dataclass(frozen=True)
class Role:
    """What a variable is for. Each field is a keyword of `mz.declare`, and docs/own-model.md explains them."""

    #: Left out of summaries and plots. A name says which parameter it stands behind.
    working: bool | str | None = None
    #: Whether it sets the spread of other variables. None leaves that to be read from the graph.
    scale: bool | None = None
    #: The period index that these age loadings multiply.
    loading_of: str | None = None
    #: These loadings have a fixed size and a prior on their roughness.
    smooth: bool = False
    #: This age term is the last year's crude rates, on the scale of the predictor.
    jump_off: bool = False
    #: (draws, years to add, generator) -> this time series with those years added, draws first.
    goes_on: Callable[[Draws, int, np.random.Generator], np.ndarray] | None = None
    #: The time series in whose units this is measured, as its drift and its steps are.
    in_units_of: str | None = None
    #: This is the rho of an AR(1) series, and that the standard deviation of its innovations.
    rho_beside: str | None = None
    #: A faster expression of this variable's summed log density.
    total_logp: TensorVariable | None = None
    #: What LOO scores in place of this observed variable's log density, in the same shape, and what an entry is.
    pointwise_logp: TensorVariable | None = None
    unit: str = "cell"
    #: The name of the likelihood that these deaths, added over causes, follow given a forecast's rate.
    likelihood: str | None = None
    #: Each axis of this observed variable that holds a part of an axis of the data -> that axis.
    axes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Observation:
    """An observed variable in the form that a fused likelihood takes: whole grids, zero where unused."""

    likelihood: Likelihood
    predictor: TensorVariable
    parameters: Sequence[TensorVariable]
    deaths: np.ndarray
    exposure: np.ndarray


@dataclass(frozen=True)
class CorrelatedSteps:
    """The names of the variables behind several period indices whose steps are correlated."""

    drift: str
    sigma: str
    correlation: str
    steps: list[str]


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
    correlated: CorrelatedSteps | None = None


def notes(graph: pm.Model | None = None) -> Notes:
    """The notes on a graph, or on the one being declared."""
    return vars(pm.modelcontext(graph)).setdefault("_mortzoo_notes", Notes())


def axis(dim: str) -> np.ndarray:
    """The labels of an axis of the graph being declared. In a projection, `year` runs on into the future."""
    return np.asarray(pm.modelcontext(None).coords[dim])


def replace_transform(graph: pm.Model, variable: TensorVariable, transform: Transform) -> None:
    """Give a free variable other unconstrained coordinates, in place."""
    del graph.values_to_rvs[graph.rvs_to_values[variable]]
    graph.create_value_var(variable, default_transform=transform, transform=UNSET)
