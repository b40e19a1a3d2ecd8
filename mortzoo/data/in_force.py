"""A book of policies in force: who is covered, for how much and for how long."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortzoo._errors import require_choice
from mortzoo.data import limits
from mortzoo.data.formats.sources import Source, read_table
from mortzoo.data.text import COMMON, Answers, Table, each, how, key, synonyms
from mortzoo.data.text.numbers import looks_numeric, numbers

HEADERS = COMMON | synonyms(
    amount="amounts sumassured suminsured faceamount facevalue benefit benefitamount deathbenefit",
    product="producttype policytype type",
    term="remainingterm termremaining outstandingterm",
    deferred="deferral deferment",
    count="lives numberoflives numberofpolicies policycount",
    group="policygroup segment",
    population="popname",
)
PRODUCTS = synonyms(
    insurance="assurance term terminsurance termassurance termlife life lifeinsurance wholelife",
    annuity="annuities lifeannuity pension",
)
FOR_LIFE = {"life", "wholelife", "forlife", "inf"}


def read_policies(
    source: Source,
    *,
    product: str = "insurance",
    columns: Mapping[str, Any] | None = None,
    codes: Mapping[Any, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a book of policies from a file or a frame. The result is indexed by the source's row numbers.

    It needs `age` and `amount`, and may have `sex`, `product` ("insurance" or "annuity"), `term` (the years
    left; empty for life), `deferred`, `count`, `group` and `population`. The argument `product` stands in
    for a missing column. The other arguments are those of `read`.
    """
    require_choice("product", PRODUCTS.get(key(product), product), ("insurance", "annuity"))
    answers = Answers(columns or {}, codes or {}, decimal, None, encoding, sheet and str(sheet))
    if isinstance(source, pd.DataFrame) and source.index.name == "row":
        source = source.rename_axis(None)  # a named index would be taken for a column, and its numbers lost
    table = read_table(source, HEADERS, answers)
    # A last row that has an age is a policy, even if its sex or group is "all".
    if not looks_numeric(table.require("age").iloc[-1]):
        table = table.without_totals()

    book = {"age": _years(table, table.require("age"), 0, "is not an age in whole years.")}
    if (column := table.get("sex")) is not None:
        book["sex"] = table.sexes(column)
    book["amount"] = _size(table, "amount")
    book["product"] = _products(table, PRODUCTS[key(product)])
    book["term"], book["deferred"] = _terms(table), np.zeros(len(table.rows), int)
    if (column := table.get("deferred")) is not None:
        book["deferred"] = _years(table, column.replace("", 0), 0, "is not a whole number of years.")
    book["count"] = np.ones(len(table.rows)) if table.get("count") is None else _size(table, "count")
    for name in ("group", "population"):
        if (column := table.get(name)) is not None:
            book[name] = table.names(column)

    frame = pd.DataFrame(book, table.rows.index.rename("row"))
    # Later errors name the file, also when this frame is read a second time.
    frame.attrs["source"] = source.attrs.get("source") if isinstance(source, pd.DataFrame) else table.name
    return frame


def _size(table: Table, name: str) -> np.ndarray:
    column = table.require(name)
    values = numbers(table, [column])[0]
    table.refuse(column, np.isnan(values), f"is not a number, and every policy needs its {name}.")
    table.refuse(column, values > 1e15, "is too large.")
    return values * table.meanings[table.position(name) or 0].scale


def _years(table: Table, column: pd.Series, least: int, problem: str) -> np.ndarray:
    values = numbers(table, [column])[0]
    table.refuse(column, ~(values >= least) | (values % 1 != 0), problem)
    table.refuse(column, values > limits.OLDEST_AGE, f"is over {limits.OLDEST_AGE} years.")
    return values.astype(int)


def _terms(table: Table) -> np.ndarray:
    column = table.get("term")
    if column is None:
        return np.full(len(table.rows), np.inf)
    for_life = each(column, lambda cell: cell == "" or key(cell) in FOR_LIFE, bool)
    problem = "is not a term. Give the whole years left, at least 1, or leave the cell empty for life."
    return np.where(for_life, np.inf, _years(table, column.mask(for_life, 1), 1, problem))


def _products(table: Table, default: str) -> np.ndarray:
    column = table.get("product")
    if column is None:
        return np.full(len(table.rows), default, dtype=object)
    products = table.coded(column, "product", PRODUCTS)
    example = how("codes", {"CODE": "insurance", "OTHER": "annuity"})
    table.refuse(column, pd.isna(products), f"is not a product. Say what the codes mean, as in {example}.")
    return products
