"""The options that every model of the Lee-Carter family shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.models.components import age_terms
from mortzoo.models.components.dynamics import Dynamics, as_dynamics
from mortzoo.models.components.leaving_out import LeavingOut
from mortzoo.models.components.typical_priors import CORRELATION_PRIOR
from mortzoo.models.components.walks import ZEROS
from mortzoo.models.core import declare


@dataclass(frozen=True, kw_only=True)
class PeriodModel(LeavingOut):
    """A model with period indices. They follow `dynamics`, and the years in `leave_out` count as missing.

    A subclass gives `default_priors` and `log_rate`, in which it may call `loadings` and `indices`.
    """

    dynamics: Dynamics | str = "random_walk"

    def __post_init__(self) -> None:
        object.__setattr__(self, "dynamics", as_dynamics(self.dynamics))
        super().__post_init__()

    def dynamics_priors(self, count: int = 1) -> dict[str, Any]:
        """The default priors that `count` indices need besides their drift and their sigma."""
        between = {"correlation": CORRELATION_PRIOR} if count > 1 else {}
        return between | as_dynamics(self.dynamics)._priors(count)

    def loadings(
        self, name: str, count: int = 1, *, size: str = "sphere", smooth: bool = False
    ) -> list[TensorVariable]:
        """Declare age loadings called `name`, or for several terms name1, name2 and so on.

        The prior of the same name gives their direction. `size` gives them unit length ("sphere") or a sum of
        one ("sum"). Those that are `smooth` have the priors `roughness` and `tilt` instead.
        """
        require_choice("size of loadings", size, ("sphere", "sum"))
        if count == 1:
            return [(age_terms.smooth_loadings if smooth else age_terms.loadings)(self, name, size)]
        if smooth:
            raise InputError(age_terms.SMOOTH_IS_SINGLE)
        return age_terms.several_loadings(self, _numbered(name, count), size)

    def indices(
        self,
        name: str,
        count: int = 1,
        *,
        drift: str = "drift",
        sigma: str = "sigma",
        zero: str | None = "first",
        loadings: Sequence[Any] = (),
    ) -> list[TensorVariable]:
        """Declare a period index called `name`, or correlated ones called name1, name2 and so on.

        They follow `dynamics`, with the priors that `drift` and `sigma` name. They are zero in the "first" year,
        the "last" or the "mean"; with `zero=None` they begin at the prior `start`. `loadings` multiply them.
        """
        require_choice("zero", "first" if zero is None else zero, ZEROS)
        paths = as_dynamics(self.dynamics)._declare(self, _numbered(name, count), drift, sigma, zero)
        if not isinstance(loadings, list | tuple) or len(loadings) not in (0, count):
            raise InputError(f"`loadings` must be a list with one entry for each of the {count} indices.")
        for loading, path in zip(loadings, paths, strict=False):
            declare(loading, loading_of=path)
        return paths


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{number}" for number in range(1, count + 1)]
