"""Small simulated data of each kind that a model may need, so that a new model is calibrated and saved unasked."""

import warnings
from typing import Any

import pandas as pd
import xarray as xr

import mortzoo as mz
from mortzoo.models.core import build_graph, takes_reference

POPULATION = mz.simulate(population=1_000_000, ages=range(70, 78), years=range(1995, 2007))
BOOK = mz.simulate(population=4_000, ages=range(70, 78), years=range(2004, 2007), seed=1)
TABLE = mz.simulate(ages=range(55, 90), years=range(2000, 2007)).rate
PEERS = mz.simulate(population=20_000_000, ages=range(70, 78), years=range(1995, 2007), seed=2)
SEXES = xr.concat([POPULATION[["deaths", "exposure"]]] * 2, pd.Index(["female", "male"], name="sex"))
CAUSES = (
    POPULATION[["exposure"]]
    .assign(deaths=POPULATION.deaths * xr.DataArray([0.6, 0.4], {"cause": ["other", "heart"]}))
    .isel(age=slice(3))
)


def example(model: mz.Model) -> tuple[xr.Dataset, Any]:
    """The first data, with their reference, that the model accepts."""
    tables = [CAUSES] if "cause" in model.dims else [POPULATION, SEXES]
    choices = [(BOOK, TABLE), (BOOK, POPULATION)] if takes_reference(model) else [(t, None) for t in tables]
    choices += [(POPULATION, PEERS)] * takes_reference(model)
    refusals = []
    for data, reference in choices:
        try:
            with warnings.catch_warnings(action="ignore", category=mz.MortzooWarning):
                build_graph(model, data, reference)
            return data, reference
        except mz.InputError as error:
            refusals.append(str(error))
    raise LookupError(f"scripts/examples.py has no data for {type(model).__name__}: {' '.join(refusals)}")
