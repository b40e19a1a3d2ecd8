"""What every method of inference is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo.inference.diagnostics import Diagnostics
from mortzoo.models.model import Model


@dataclass(frozen=True)
class Job:
    model: Model
    data: xr.Dataset
    reference: Any
    graph: pm.Model
    seed: np.random.SeedSequence
    #: None leaves the choice to the method.
    draws: int | None
    tune: int | None
    chains: int
    cores: int
    progress: bool


@dataclass(frozen=True)
class Estimate:
    #: "posterior", on (chain, draw, ...), and any other groups that the fit should keep and save.
    groups: dict[str, xr.Dataset]
    diagnostics: Diagnostics
    #: The settings that were used in the end, as plain JSON values.
    settings: dict[str, Any] = field(default_factory=dict)
