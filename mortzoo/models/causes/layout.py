"""Deaths by cause as plain arrays on (group, cause, year), and what can be worked out from them directly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import usable

#: The one cause of data that have none.
ALL_CAUSES = "all"


@dataclass(frozen=True)
class CauseLayout:
    """A group is an age and, where the data have it, a sex. Cells that are left out hold zeros."""

    #: The axes that make up a group, and their lengths.
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    causes: np.ndarray
    #: The name of the factor that each cause loads on, or "".
    factor: np.ndarray
    #: The cause whose u and v are zero.
    baseline: int
    deaths: np.ndarray
    exposure: np.ndarray

    @property
    def factors(self) -> list[str]:
        return [name for name in dict.fromkeys(self.factor.tolist()) if name]

    @property
    def loads(self) -> np.ndarray:
        """Each cause's position in `factors`, or one past the end if it has no factor."""
        return np.array([[*self.factors, ""].index(name) for name in self.factor])

    def by_factor(self, values: np.ndarray) -> np.ndarray:
        """Values on (..., group, cause, year), added up to (..., factor, year)."""
        return (self.loads == np.arange(len(self.factors))[:, None]) @ values.sum(axis=-3)

    def by_cause(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """Values on (..., factor, year), spread to (..., cause, year)."""
        padding = np.full((*values.shape[:-2], 1, values.shape[-1]), otherwise)
        return np.concatenate([values, padding], axis=-2)[..., self.loads, :]


def lay_out(grid: xr.Dataset, factors: str, idiosyncratic: Sequence[str]) -> CauseLayout:
    dims = tuple(dim for dim in ("age", "sex") if dim in grid.dims)
    shape = tuple(grid.sizes[dim] for dim in dims)
    has_causes = "cause" in grid.dims
    causes = grid.cause.values if has_causes else np.array([ALL_CAUSES])
    names = [str(cause) for cause in causes]
    if idiosyncratic and not has_causes:
        raise InputError(f"idiosyncratic names the cause {idiosyncratic[0]!r}, but the data have no causes.")
    for name in idiosyncratic:
        require_choice("idiosyncratic cause", name, names)
    factor = {"by_cause": names if has_causes else [""], "common": ["common"] * len(names)}.get(factors)
    loaded = ["" if factor is None or name in idiosyncratic else factor[k] for k, name in enumerate(names)]
    used = usable(grid)
    deaths, exposure = (
        grid[name].where(used, 0).transpose(*dims, ..., "year").values.reshape(-1, len(names), grid.year.size)
        for name in ("deaths", "exposure")
    )
    baseline = names.index(idiosyncratic[0]) if idiosyncratic else 0
    return CauseLayout(dims, shape, causes, np.array(loaded), baseline, deaths, exposure)


def refuse_totals(grid: xr.Dataset) -> None:
    """A total beside its parts would count each death twice."""
    if grid.sizes.get("sex", 1) > 1 and "total" in grid.sex.values:
        raise InputError(
            "The data hold the sex 'total' beside its parts, so deaths would count twice. "
            "Leave it out with data.drop_sel(sex='total'), or select one sex."
        )
    if grid.sizes.get("cause", 1) > 2:
        deaths = grid.deaths.fillna(0)
        gap = abs(2 * deaths - deaths.sum("cause")).sum([dim for dim in deaths.dims if dim != "cause"])
        for cause in grid.cause.values[(gap < 1e-3 * deaths.sum()).values]:
            raise InputError(
                f"The cause {str(cause)!r} is the total of the others, so deaths would count twice. "
                f"Leave it out with data.drop_sel(cause={str(cause)!r})."
            )


def _regression(values: np.ndarray, time: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares intercept and slope along the last axis. A series of one point is level."""
    share = used / np.maximum(used.sum(axis=-1, keepdims=True), 1)
    middle = (share * time).sum(axis=-1)
    centred = time - middle[..., None]
    spread = (share * centred**2).sum(axis=-1)
    slope = (share * centred * values).sum(axis=-1) / np.where(spread > 1e-12, spread, np.inf)
    return (share * values).sum(axis=-1) - slope * middle, slope


def regressions(layout: CauseLayout, rate_time: np.ndarray, weight_time: np.ndarray) -> dict[str, np.ndarray]:
    """alpha, beta and the free u and v, by regressing crude rates on the trends (section 3.4 of the paper).

    The trends broadcast to (group, year) and (cause, year). A count of zero is taken as a half.
    """
    used = layout.exposure > 0
    exposure = np.where(used, layout.exposure, 1)
    total = (layout.deaths / exposure).sum(axis=1)
    crude = np.clip(np.where(total > 0, total, 0.5 / exposure.max(axis=1)), 1e-12, 0.99)
    link = np.where(crude < 0.5, np.log(2 * crude), -np.log(2 - 2 * crude))
    # A year that lacks a cause has no total, and serves only where a group has no complete year.
    complete = used.all(axis=1)
    alpha, beta = _regression(link, rate_time, np.where(complete.any(1)[:, None], complete, used.any(axis=1)))
    alpha = np.where(used.any(axis=(1, 2)), alpha, link[used.any(axis=1)].mean())
    fitted = np.minimum(alpha[:, None] + beta[:, None] * rate_time, np.log(2)) - np.log(2)
    log_rate = np.log(np.where(layout.deaths > 0, layout.deaths, 0.5) / exposure)
    weights = _regression(log_rate - fitted[:, None], weight_time, used)
    u, v = (np.delete(x - x[:, [layout.baseline]], layout.baseline, axis=1) for x in weights)
    found = {"alpha": alpha, "beta": beta, "u_raw": u, "v_raw": v}
    return {name: values.reshape(*layout.shape, *values.shape[1:]) for name, values in found.items()}
