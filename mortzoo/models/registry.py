"""The zoo: every model that the package exports, by the name that the command line and saved fits use."""

import re
from functools import cache
from importlib import import_module
from importlib.resources import files

from mortzoo._errors import require_choice
from mortzoo.models.core import Model

#: A line of `__init__.pyi` that exports from a folder of particular models.
_EXPORT = re.compile(r"^from (\.models\.(?!core\.|components\.)\S+) import \(?\s*(\w+)", re.MULTILINE)


@cache
def zoo() -> dict[str, type[Model]]:
    """`LeeCarter` is "lee-carter". Saved fits hold these names, so a released class is never renamed."""
    exports = _EXPORT.findall(files("mortzoo").joinpath("__init__.pyi").read_text(encoding="utf-8"))
    kinds = [getattr(import_module(module, "mortzoo"), name) for module, name in exports]
    models = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Model)]
    return {re.sub(r"(?<=[a-z\d])(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in models}


def model_class(name: str) -> type[Model]:
    require_choice("model", name, zoo())
    return zoo()[name]


def zoo_name(kind: type) -> str | None:
    """The name of a class that is itself in the zoo."""
    return next((name for name, own in zoo().items() if own is kind), None)
