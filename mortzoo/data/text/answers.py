"""What a user can say about a file that the file does not say itself."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mortzoo._errors import InputError, require_choice
from mortzoo.data.text.account import Account

EXPOSURE_TYPES = ("central", "initial", "january", "december")


@dataclass(frozen=True)
class Answers:
    """The arguments of `read` that apply to any table; its docstring describes them."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    codes: Mapping[Any, Any] = field(default_factory=dict)
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    units: Mapping[str, Any] = field(default_factory=dict)
    exposure_type: str | None = None
    absent_rows: str | None = None
    #: What reading has understood so far, which it fills in as it goes.
    account: Account = field(default_factory=Account)

    def __post_init__(self) -> None:
        for name in ("columns", "codes", "units"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a dict, not {getattr(self, name)!r}.")
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, (".", ","))
        if self.date_order is not None:
            require_choice("date order", self.date_order, ("dmy", "mdy", "ymd", "excel"))
        if self.exposure_type is not None:
            require_choice("exposure type", self.exposure_type, EXPOSURE_TYPES)
        if self.absent_rows is not None:
            require_choice("meaning of absent rows", self.absent_rows, ("zero", "missing"))
        object.__setattr__(self, "units", {name: _unit(name, unit) for name, unit in self.units.items()})


def _unit(name: str, unit: Any) -> float:
    require_choice("quantity with a unit", name, ("deaths", "exposure", "rate", "year"))
    with suppress(TypeError, ValueError):
        if float(unit) in range(1, 101) if name == "year" else 0 < float(unit) < math.inf:
            return float(unit)
    wanted = (
        "a whole number of years, such as 5" if name == "year" else "a positive number, such as 1000 or 0.001"
    )
    raise InputError(f"The unit of {name} must be {wanted}, not {unit!r}.")


def how(name: str, value: str | dict[str, Any]) -> str:
    """An answer spelled for Python and for the command line, to end a question with."""
    typed = ",".join(f"{key}={item}" for key, item in value.items()) if isinstance(value, dict) else value
    quoted = f"'{typed}'" if re.search(r"[ $()<>&;*|]", typed) else typed
    return f"{name}={value!r} (--{name.replace('_', '-')} {quoted})"
