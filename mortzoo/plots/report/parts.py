"""The pieces of a report's page. One that cannot be made gives its reason, and spoils no other."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from mortzoo._errors import InputError, MortzooWarning, warn
from mortzoo._html import environment, joined, macros, table

_MACROS = """
{% macro heading(text) %}<h3>{{ text }}</h3>{% endmacro %}
{% macro mark(text, good) %}<span class="{{ 'good' if good else 'bad' }}">{{ text }}</span>{% endmacro %}
{% macro figure(png, width, height, caption) %}
<figure><img src="data:image/png;base64,{{ png }}" width="{{ width }}" height="{{ height }}" alt="{{ caption }}">
<figcaption>{{ caption }}</figcaption></figure>
{% endmacro %}
"""
#: Dots an inch in the file and on the page. The file has more, for dense screens and for print.
_STORED, _SHOWN = 130, 88


@cache
def _own_macros() -> Any:
    return environment().from_string(_MACROS).module


def heading(text: str) -> str:
    return _own_macros().heading(text)


def mark(text: str, good: bool) -> str:
    return _own_macros().mark(text, good)


def marked_table(rows: list[dict[str, str]]) -> str:
    # As plain objects: pandas' own strings would forget which cells are HTML.
    return table(pd.DataFrame(rows, dtype=object))


def paragraph(text: str, kind: str = "") -> str:
    return macros().paragraph(text, kind)


def note(text: str) -> str:
    return paragraph(text, "note")


@dataclass(frozen=True)
class Attempt:
    """A result or the reason that there is none, with the warnings given on the way."""

    value: Any
    reason: str
    warnings: list[str]

    def result(self) -> Any:
        """The value, for use off the page, where failures and warnings are raised as usual."""
        if self.reason:
            raise InputError(self.reason)
        for message in self.warnings:
            warn(message)
        return self.value

    def notes(self) -> str:
        return joined(map(note, filter(None, [self.reason, *self.warnings])))


def attempt(what: str, work: Callable[..., Any], *arguments: Any, **options: Any) -> Attempt:
    value, reason, fault = None, "", False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MortzooWarning)
        try:
            value = work(*arguments, **options)
        except (InputError, NotImplementedError) as error:
            reason = f"No {what}. {error}"
        except Exception as error:  # a user's model can fail in any way
            reason, fault = f"No {what}, because of an error. {type(error).__name__}: {error}", True
    if fault:
        warn(f"The report is incomplete. {reason}")
    for other in caught:
        if not issubclass(other.category, MortzooWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    said = (str(warning.message) for warning in caught if issubclass(warning.category, MortzooWarning))
    return Attempt(value, reason, list(dict.fromkeys(said)))


def picture(what: str, caption: str, draw: Callable[..., Figure], *arguments: Any, **options: Any) -> str:
    """A figure inlined as a PNG, in which no label can act as markup."""

    def inlined() -> str:
        figure, content = draw(*arguments, **options), io.BytesIO()
        figure.savefig(content, format="png", dpi=_STORED, metadata={"Software": None})
        width, height = (round(inches * _SHOWN) for inches in figure.get_size_inches())
        return _own_macros().figure(base64.b64encode(content.getvalue()).decode(), width, height, caption)

    theirs = set(plt.get_fignums())
    try:
        with plt.ioff(), plt.style.context("default"):
            made = attempt(f"figure of {what}", inlined)
    finally:
        for ours in set(plt.get_fignums()) - theirs:
            plt.close(ours)
    return joined([made.value or "", made.notes()])
