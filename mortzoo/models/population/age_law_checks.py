"""Which ages each law can be fitted to, and what its user should be told."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data.export import group_labels
from mortzoo.data.grid import age_widths, usable

#: Each term of a law for the whole of life: its parameters, and the ages among which some group must start.
_TERMS = {
    "siler": {"childhood": ("a1 b1", 0, 4), "ageing": ("a3 b3", 50, np.inf)},
    "heligman_pollard": {
        "childhood": ("A B C", 0, 4),
        "the accident hump": ("D E F", 15, 29),
        "ageing": ("G H", 50, np.inf),
    },
}
#: The age from which a law for adults can hold.
_YOUNGEST = {"gompertz": 30, "makeham": 20, "kannisto": 30}
_BACKGROUND_HIDDEN = 70
_WIDEST_GROUP, _LOW_OPEN_AGE = 10, 95


def check_ages(law: str, free: Collection[str], grid: xr.Dataset) -> None:
    """`free` names the parameters that still have their default priors, and so are to be learned from the data."""
    seen = usable(grid).any("year").values
    ages, widths = grid.age.values[seen], age_widths(grid)
    if not ((widths >= 1) & (widths == np.floor(widths))).all() or np.isinf(widths[:-1]).any():
        raise InputError("Each age_width must be a whole number of years. Only the last may be inf.")
    labels, widths = np.array(group_labels(grid))[seen], widths[seen]
    for term, (names, first, last) in _TERMS.get(law, {}).items():
        unknown = [name for name in names.split() if name in free]
        if unknown and not ((first <= ages) & (ages <= last)).any():
            wanted = f"{first} or more" if np.isinf(last) else f"{first} to {last}"
            raise InputError(
                f"The {law} law has a term for {term}, but no age group in the data starts at {wanted}, so they say "
                f"nothing of {', '.join(unknown)}. Fit the whole of life, use law='makeham' for adults, or set "
                "those parameters yourself in `priors`."
            )
    if ages.size < len(free):
        raise InputError(
            f"The {law} law has {len(free)} parameters to learn, and needs as many age groups, but the data hold "
            f"{ages.size}. More years do not help. Give more ages, or set some parameters yourself in `priors`."
        )
    if ages[0] < _YOUNGEST.get(law, 0):
        warn(
            f"The {law} law describes adults, and these data start at age {ages[0]}. It cannot follow the deaths "
            f"of the young, which bend the curve at every age. Start at {_YOUNGEST[law]} or later, or fit the whole of "
            "life with law='siler' or 'heligman_pollard'."
        )
    if law == "makeham" and "c" in free and ages[0] >= _BACKGROUND_HIDDEN:
        warn(
            f"From age {ages[0]}, ageing hides Makeham's constant c, so its estimate says little about background "
            "mortality. Add younger ages, or use law='gompertz'."
        )
    wide = np.where(np.isinf(widths), ages < _LOW_OPEN_AGE, widths > _WIDEST_GROUP)
    if wide.any():
        warn(
            f"The people in the group {labels[wide][-1]} are taken to be spread over its ages as in the law's life "
            "table. A real population's are not, which can put so wide a group's rate out by several percent or "
            "more. Use narrower groups, or leave that one out."
        )


def warn_of_no_trend(data: xr.Dataset) -> None:
    used = usable(data).any("age").values
    middles = data.year.values[used]
    widths = data["pooled_years"].values[used] if "pooled_years" in data.coords else np.ones_like(middles)
    starts = middles - widths // 2
    first, last = starts[0], starts[-1] + widths[-1] - 1
    warn(
        f"A law of age has no trend, so it carries forward the rates of {first}"
        f"{f'-{last} pooled' * bool(last > first)}, and intervals and capital leave out all risk that mortality "
        "changes. If it falls, lives will be longer than this. To forecast, fit mz.GaussianProcess() to many years."
    )
