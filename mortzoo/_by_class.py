"""How a general part finds the code that serves one kind of model, without importing it or naming it."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from pkgutil import walk_packages
from typing import Any


class ByClass:
    """Functions or classes, each registered for a class of model and so for its subclasses too.

    Unlike `functools.singledispatch`, it first imports the modules of `folder`, where the zoo's own register.
    """

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._entries: dict[type, Any] = {}

    def register[Entry](self, *kinds: type) -> Callable[[Entry], Entry]:
        def add(entry: Entry) -> Entry:
            self._entries.update(dict.fromkeys(kinds, entry))
            return entry

        return add

    def serving(self, model: object) -> list[Any]:
        """The entries for a model, that of its nearest class first."""
        import_folder(self._folder)
        return [self._entries[kind] for kind in type(model).__mro__ if kind in self._entries]


@cache
def import_folder(folder: str) -> None:
    for module in walk_packages(import_module(folder).__path__, f"{folder}."):
        import_module(module.name)
