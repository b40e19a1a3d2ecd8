"""A digest of everything that a result depends on, a user's own code included. It is the same in every process."""

import hashlib
import secrets
import sys
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

from mortzoo.inference.fitting import library_versions

#: What Python adds to a class, which says nothing of what it computes.
_CLERICAL = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "__repr__"),
    *("__static_attributes__", "__annotations__", "__annotate_func__", "__annotations_cache__", "_abc_impl"),
    *("__dataclass_fields__", "__dataclass_params__", "__match_args__", "__orig_bases__"),
}
_GENERATED = {"__init__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__replace__"}
_DEEPEST, _MOST_PIECES = 150, 500_000


def fingerprint(*values: Any) -> str:
    """What cannot be looked into gets a new digest each time, and so is never taken for finished work."""
    digest = hashlib.sha256()
    try:
        for count, piece in enumerate(_pieces((library_versions(), values), ())):
            if count > _MOST_PIECES:
                raise ValueError("too large to follow")
            digest.update(len(piece).to_bytes(8) + piece)
    except (TypeError, ValueError, AttributeError, RuntimeError):
        return secrets.token_hex(12)
    return digest.hexdigest()[:24]


def _pieces(value: Any, inside: tuple[int, ...]) -> Iterator[bytes]:
    if value is None or value is ... or isinstance(value, bool | int | float | complex | str | bytes):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
    elif isinstance(value, np.integer):
        yield str(value).encode()
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        yield f"{value.dtype.str}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) in inside:
        yield f"again {inside.index(id(value))}".encode()
    elif len(inside) > _DEEPEST:
        raise ValueError("too deep to follow")
    elif isinstance(value, set | frozenset):
        yield from sorted(b"".join(_pieces(item, inside)) for item in value)
    else:
        parts = _parts(value)
        yield f"{type(value).__name__} of {len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, (*inside, id(value)))


def _parts(value: Any) -> list[Any]:
    match value:
        case list() | tuple():
            return list(value)
        case np.ndarray():
            return [value.tolist()]
        case xr.DataArray():
            return [value.to_dataset(name="values")]
        case xr.Dataset():
            return [{name: (variable.dims, variable.values) for name, variable in value.variables.items()}]
        case Mapping():
            return sorted(value.items(), key=lambda item: str(item[0]))
        case ModuleType():
            return [value.__name__, getattr(value, "__version__", None)]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case FunctionType():
            return _function(value)
        case type() if _installed(value.__module__):
            return [value.__module__, value.__qualname__]
        case type():
            skipped = _CLERICAL | (_GENERATED if is_dataclass(value) else set())
            return [value.__bases__, {name: v for name, v in vars(value).items() if name not in skipped}]
        case property():
            return [value.fget]
        case cached_property():
            return [value.func]
    if (callable(value) and hasattr(value, "__wrapped__")) or isinstance(value, classmethod):
        return [value.__wrapped__]
    if is_dataclass(type(value)) and hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    reduced = value.__reduce_ex__(4)
    return (
        [reduced]
        if isinstance(reduced, str)
        else [list(p) if isinstance(p, Iterator) else p for p in reduced]
    )


def _function(function: FunctionType) -> list[Any]:
    """Its code and whatever that reads from around it."""
    if _installed(function.__module__) and "<" not in function.__qualname__:
        return [function.__module__, function.__qualname__]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    names = set(_names(function.__code__))
    read = {} if _installed(function.__module__) else _read(function.__globals__, names, set())
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, read]


def _read(namespace: dict[str, Any], names: set[str], seen: set[str]) -> dict[str, Any]:
    read = {name: namespace[name] for name in names & namespace.keys()}
    for name, value in read.items():
        if isinstance(value, ModuleType) and not _installed(value.__name__) and value.__name__ not in seen:
            read[name] = _read(vars(value), names, seen | {value.__name__})
    return read


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _installed(module: str | None) -> bool:
    """Whether a module is Python's, ours or a library's, whose name and version say what its code is."""
    top = (module or "").partition(".")[0]
    if top in sys.stdlib_module_names or top == "mortzoo":
        return True
    libraries = ("numpy", "scipy", "pandas", "xarray", "pymc", "pymc_extras", "pytensor", "numba", "arviz")
    return top in libraries
