"""The zoo: every model by the name that the command line and saved fits use. These names never change."""

from mortzoo.models.lee_carter import LeeCarter
from mortzoo.models.model import Model

ZOO: dict[str, type[Model]] = {
    "lee-carter": LeeCarter,
}
