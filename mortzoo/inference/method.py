"""What every method of inference is given, and what it gives back."""

import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo.inference.diagnostics.standard import Diagnostics
from mortzoo.models.core.model import Model

# After a divergence the run is thrown away and made again with the next, more cautious, target.
NUTS_TARGETS = (0.85, 0.95, 0.99, 0.998)


def takes_reference(model: Model) -> bool:
    return "reference" in inspect.signature(model.build).parameters


def build_graph(model: Model, data: xr.Dataset, reference: Any) -> pm.Model:
    options = {} if reference is None else {"reference": reference}
    return model.build(data, **options)


@dataclass(frozen=True)
class Job:
    model: Model
    data: xr.Dataset
    reference: Any
    seed: np.random.SeedSequence
    #: None leaves the choice to the method.
    draws: int | None
    tune: int | None
    chains: int
    cores: int
    progress: bool

    @cached_property
    def graph(self) -> pm.Model:
        """Built when first asked for, which a method with a closed form need never do."""
        return build_graph(self.model, self.data, self.reference)


@dataclass(frozen=True)
class Estimate:
    #: "posterior", on (chain, draw, ...), and any other groups that the fit should keep and save.
    groups: dict[str, xr.Dataset]
    diagnostics: Diagnostics
    #: The settings that were used in the end, as plain JSON values.
    settings: dict[str, Any] = field(default_factory=dict)
    #: The priors used, with their constants worked out. None stands for those of the graph, if it was built.
    priors: dict[str, Any] | None = None
