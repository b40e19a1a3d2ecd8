"""Solvency II's standard formula for mortality, longevity and catastrophe: Regulation 2015/35, Articles 136 to 143."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortzoo.data.formats.sources import Source
from mortzoo.distributions.lifetime import CERTAIN
from mortzoo.risk.annuities.valuation import Discount, Interest
from mortzoo.risk.capital.liabilities import Policies
from mortzoo.risk.capital.mean_table import MeanTable
from mortzoo.risk.capital.outlook import Basis, Outlook

#: What each shock multiplies every q by, and what it adds to the next year's.
SHOCKS = {"mortality": (1.15, 0), "longevity": (0.8, 0), "catastrophe": (1, 0.0015)}
CORRELATIONS = np.array([[1, -0.25, 0.25], [-0.25, 1, 0], [0.25, 0, 1]])


def standard_formula(
    fit: Basis,
    policies: Source,
    *,
    interest: Interest,
    year: int | None = None,
    closure: str = "kannisto",
    draws: int = 2000,
    seed: int | None = None,
) -> pd.Series:
    """The Solvency II capital for `mortality`, `longevity` and `catastrophe`, and their `total` after correlation.

    Each shock is applied to the best-estimate table, for the rows whose liability it raises. `attrs["standard_error"]`
    is the Monte Carlo error of the total. The arguments are those of `best_estimate`.
    """
    discount = Discount(interest)
    outlook = Outlook(fit, policies, year, draws, seed, closure)
    book, table = Policies.of(outlook, discount), MeanTable.of(outlook)
    return charges(book, table, book.values(table, check_curve=True))


def charges(book: Policies, table: MeanTable, values: np.ndarray) -> pd.Series:
    result = pd.Series(_charges(book, table, values), [*SHOCKS, "total"], name="standard_formula")
    error = book.standard_error(table, lambda few, own: _charges(few, own, few.values(own))[-1])
    result.attrs["standard_error"] = float(error)
    return result


def _charges(book: Policies, table: MeanTable, values: np.ndarray) -> np.ndarray:
    rises = np.array(
        [np.maximum(book.values(_shocked(table, *own)) - values, 0).sum() for own in SHOCKS.values()]
    )
    return np.append(rises, np.sqrt(rises @ CORRELATIONS @ rises))


def _shocked(table: MeanTable, factor: float, added: float) -> MeanTable:
    # A last row is added, since that one holds for ever. Where the table ends, it still ends.
    hazard = np.concatenate([table.hazard, table.hazard[-1:]])
    q = -np.expm1(-hazard) * factor
    q[0] += added
    with np.errstate(divide="ignore"):
        return replace(
            table, hazard=np.where((q >= 1) | (hazard >= CERTAIN), CERTAIN, -np.log1p(-np.minimum(q, 1)))
        )
