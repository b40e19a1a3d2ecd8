"""Models and priors as JSON and back. Decoding looks names up in tables; it never imports or runs anything."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mortzoo._errors import InputError
from mortzoo.distributions.labelled import Axis, Labelled
from mortzoo.distributions.prior import FromData, Prior, show
from mortzoo.models.core import Model, Part, Priors, UnsavedPrior
from mortzoo.models.registry import model_class, zoo, zoo_name


def encode(value: Any) -> Any:
    """Plain JSON for a model, a prior or an option. What is code is kept as a description only."""
    match value:
        case np.generic():
            return value.item()
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray():
            return {"array": value.tolist()}
        case Labelled():  # not as "array", which a release that ignores labels would use by position
            return {"labelled": value.values.tolist(), "axes": encode(value.axes)}
        case tuple() | list() | range():
            return [encode(item) for item in value]
        case Priors():
            return encode(value.edited)
        case Mapping():
            return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
        case Prior() if not _needs_data(value):
            return {"prior": value.name, "dims": encode(value.dims), "params": encode(value.params)}
        case Model() | Part():
            options = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
            return {"class": _name(type(value)), "options": encode(options)}
    return {"code": show(value)}


def decode(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(decode, value))
        case {"array": numbers}:
            return np.array(numbers)
        case {"labelled": numbers, "axes": axes}:
            return Labelled(np.array(numbers), tuple(Axis(*axis) for axis in decode(axes)))
        case {"mapping": pairs}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"prior": name, "dims": dims, "params": params}:
            return Prior(name, dims=decode(dims), **decode(params))
        case {"class": name, "options": options}:
            return _class(name)(**decode(options))
        case {"code": description}:
            return UnsavedPrior(str(description))
    return value


def _needs_data(value: Any) -> bool:
    parts = tuple(value.params.values()) if isinstance(value, Prior) else value
    return isinstance(value, FromData) or (isinstance(parts, tuple) and any(map(_needs_data, parts)))


def _name(kind: type) -> str:
    if name := zoo_name(kind):
        return name
    # Ours go by their bare name, so that moving one between modules does not strand saved fits.
    return kind.__name__ if kind.__module__.startswith("mortzoo.") else f"user:{kind.__name__}"


def _descendants(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def _class(name: str) -> type:
    if name in zoo():
        return model_class(name)
    found = [kind for base in (Model, Part) for kind in _descendants(base) if _name(kind) == name]
    if found:
        return found[-1]  # the latest, when a notebook has defined it more than once
    if name.startswith("user:"):
        raise InputError(f"This fit uses your own class {name[5:]}. Define or import it, then load the fit.")
    raise InputError(f"This fit uses {name}, which this version of mortzoo lacks. Upgrade mortzoo.")
