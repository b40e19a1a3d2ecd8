"""The Society of Actuaries' XTbML tables of death probabilities."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from mortzoo._errors import InputError, require_choice
from mortzoo.data import limits
from mortzoo.data.formats.files import decode
from mortzoo.data.text import Answers, Table, Vocabulary, from_frame, how, key

AXES = {"age": "age", "attainedage": "age", "year": "year", "calendaryear": "year"}


def read_xtbml(content: bytes, name: str, vocabulary: Vocabulary, answers: Answers) -> Table:
    root = _parse(content, name, answers)
    kind = root.findtext("{*}ContentClassification/{*}ContentType", "").strip()
    # Only the reader of improvement scales knows that word.
    quantity = "improvement" if "improvement" in vocabulary.known else "q"
    if kind and (quantity == "improvement") != bool(re.search("projection scale", kind, flags=re.IGNORECASE)):
        wanted = (
            "mortality. Give it to mz.apply_improvement_scale" if quantity == "q" else "yearly improvements"
        )
        raise InputError(f"{name} is a table of {kind!r}, not of {wanted}.")
    if quantity == "q" and kind and not re.search(r"mortality|life|cso|cet", kind, flags=re.IGNORECASE):
        raise InputError(f"{name} is a table of {kind!r}, not of mortality.")
    table = _choose(root.findall("{*}Table"), name, answers.sheet)
    axes = _axes(table)
    if "age" not in axes or not set(axes) <= {"age", "year"} or len(set(axes)) < len(axes):
        raise InputError(
            f"{name} has rates by {' and '.join(axes) or 'no axis'}, not by age or age and year."
        )
    scaling = table.findtext("{*}MetaData/{*}ScalingFactor", "0").strip()
    if key(scaling) not in ("0", ""):
        raise InputError(f"{name} has a ScalingFactor of {scaling}; only unscaled tables can be read.")
    rows = [
        (*[outer.get("t")] * (len(axes) - 1), value.get("t"), value.text)
        for outer in table.findall("{*}Values/{*}Axis")
        for value in outer.findall(".//{*}Y")
    ]
    frame = pd.DataFrame(rows, columns=[*axes, quantity], index=range(1, len(rows) + 1))
    return from_frame(frame, name, vocabulary, replace(answers, decimal="."))


def _parse(content: bytes, name: str, answers: Answers) -> Any:
    limits.require_within(len(content), limits.XML_BYTES, name, "bytes of XML")
    try:
        root = ElementTree.fromstring(decode(content, name, answers.encoding)[0].strip(), forbid_dtd=True)
    except DefusedXmlException as error:
        raise InputError(f"{name} declares a DTD or entities, which XTbML tables do not have.") from error
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is not well-formed XML: {error}.") from error
    if not root.tag.endswith("XTbML") or root.find("{*}Table") is None:
        raise InputError(f"{name} is XML or HTML, but not an XTbML table.")
    return root


def _axes(table: Any) -> list[str]:
    names = [
        axis.findtext("{*}AxisName") or axis.get("id", "") for axis in table.findall("{*}MetaData/{*}AxisDef")
    ]
    return [AXES.get(key(name), key(name)) for name in names]


def _choose(tables: list[Any], name: str, sheet: str | None) -> Any:
    numbered = {str(number): table for number, table in enumerate(tables, start=1)}
    if sheet is not None:
        require_choice("table number", sheet, numbered)
        return numbered[sheet]
    if len(tables) == 1:
        return tables[0]
    if "duration" in _axes(tables[0]):
        raise InputError(
            f"{name} is a select-and-ultimate table: its rates depend on the duration since selection, which "
            f"the models do not use. For its ultimate rates alone, pass {how('sheet', str(len(tables)))}."
        )
    raise InputError(f"{name} holds {len(tables)} tables. Choose one by number, as in {how('sheet', '1')}.")
