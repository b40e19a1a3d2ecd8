"""The zoo: every model by the name that the command line and saved fits use. These names never change."""

from pkgutil import resolve_name

from mortzoo._errors import require_choice
from mortzoo.models.core.model import Model

#: Name -> "module:class" in this folder.
ZOO = {
    "lee-carter": "lee_carter:LeeCarter",
    "apc": "apc:APC",
    "renshaw-haberman": "renshaw_haberman:RenshawHaberman",
    "cbd": "cbd:CBD",
    "m6": "m6:M6",
    "m7": "m7:M7",
    "plat": "plat:Plat",
    "li-lee": "li_lee:LiLee",
    "joint-portfolio": "joint_portfolio:JointPortfolio",
    "two-step": "two_step:TwoStep",
    "poisson-gamma": "poisson_gamma:PoissonGamma",
    "autoregressive-gamma": "autoregressive_gamma:AutoregressiveGamma",
    "age-shift": "age_shift:AgeShift",
    "relational": "relational:Relational",
    "cause-of-death": "cause_of_death:CauseOfDeath",
}


def model_class(name: str) -> type[Model]:
    require_choice("model", name, ZOO)
    return resolve_name(f"mortzoo.models.{ZOO[name]}")


def zoo_name(kind: type) -> str | None:
    """The name of a class that is itself in the zoo."""
    place = f"{kind.__module__}:{kind.__name__}"
    return next((name for name, entry in ZOO.items() if f"mortzoo.models.{entry}" == place), None)
