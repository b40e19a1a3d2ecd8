"""What a user can say about a file that the file does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mortzoo._errors import InputError, require_choice


@dataclass(frozen=True)
class Answers:
    """The arguments of `read` that apply to any table; its docstring describes them."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    codes: Mapping[Any, Any] = field(default_factory=dict)
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "codes"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a dict, not {getattr(self, name)!r}.")
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, (".", ","))
        if self.date_order is not None:
            require_choice("date order", self.date_order, ("dmy", "mdy", "ymd", "excel"))


def how(name: str, value: str | dict[str, str]) -> str:
    """An answer spelled for Python and for the command line, to end a question with."""
    typed = ",".join(f"{key}={item}" for key, item in value.items()) if isinstance(value, dict) else value
    quoted = f"'{typed}'" if " " in typed else typed
    return f"{name}={value!r} (--{name.replace('_', '-')} {quoted})"
