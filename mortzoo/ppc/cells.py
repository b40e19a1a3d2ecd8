"""Read from a fit's graph which cells it observes, and the law that it gives their deaths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from mortzoo._errors import InputError, checked_seed
from mortzoo.data.grid import usable
from mortzoo.distributions.deaths import SMALLEST_DISPERSION
from mortzoo.inference.results.fit import Fit, require_fit
from mortzoo.inference.results.observed import observed_values, replicate
from mortzoo.models.core import evaluate, flat_draws, role
from mortzoo.ppc.laws import Binomial, Counts, Law, LogNormal, Tabulated

#: The name of a random Op -> the law that its parameters stand for. The last three are PyMC's own.
_LAWS: dict[str, Callable[..., Law]] = {
    "poisson_deaths": lambda log_rate, exposure: Counts(exposure * np.exp(log_rate), np.zeros_like(log_rate)),
    "negative_binomial_deaths": lambda log_rate, exposure, extra: Counts(exposure * np.exp(log_rate), extra),
    "binomial_deaths": lambda logit, lives: Binomial(lives * special.expit(logit), lives),
    "rate_binomial_deaths": lambda log_rate, exposure: Binomial(exposure * np.exp(log_rate), exposure),
    "log_normal_deaths": lambda log_rate, exposure, noise: LogNormal(
        exposure * np.exp(log_rate + noise**2 / 2), noise
    ),
    "poisson": lambda mean: Counts(mean, np.zeros_like(mean)),
    "negative_binomial": lambda size, chance: Counts(size * (1 - chance) / chance, 1 / size),
    "binomial": lambda lives, chance: Binomial(lives * chance, 1.0 * lives),
}
_VALUES_AT_ONCE = 2_500_000
#: The simulations behind the mean and variance of a law that is not listed above.
_REPLICATES = 400


@dataclass(frozen=True)
class Cells:
    """The cells of a fit's "deaths" that hold data, on one flat axis."""

    fit: Fit
    deaths: np.ndarray
    #: Each cell's place in the flattened observed variable, and in the flattened `fit.data.deaths`.
    entries: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "Cells":
        require_fit(fit, "This")
        if "deaths" not in [variable.name for variable in fit.graph.observed_RVs]:
            raise InputError(f"The graph of {type(fit.model).__name__} has no observed variable 'deaths'.")
        observed = observed_values(fit.graph, "deaths")
        places = _places(observed, fit.data, role(fit.graph, "deaths").axes)
        entries = np.flatnonzero(usable(fit.data).transpose(*fit.data.deaths.dims).values.ravel()[places])
        return cls(fit, observed.values.ravel()[entries].astype(float), entries, places[entries])

    def positions(self) -> dict[str, np.ndarray]:
        """Each cell's position along each axis of the data."""
        grid = self.fit.data.deaths
        return dict(zip(map(str, grid.dims), np.unravel_index(self.places, grid.shape), strict=True))

    def on_grid(self, values: np.ndarray, name: str) -> xr.DataArray:
        """One value a cell, laid out like the data, with NaN in the cells that were not fitted."""
        like = self.fit.data.deaths
        grid = np.full(like.size, np.nan)
        grid[self.places] = values.ravel()
        return xr.DataArray(grid.reshape(like.shape), like.coords, like.dims, name=name).copy()

    def generator(self, seed: int | None) -> np.random.Generator:
        """By default the fit's own seed decides, so that the same fit always gives the same answer."""
        # The key keeps these numbers apart from those of the fit, or of data simulated with the same seed.
        return np.random.default_rng([checked_seed(seed, self.fit.seed), 0xC4EC])

    def some_draws(self) -> xr.Dataset:
        """The point estimate, or evenly spaced draws: fewer on a larger grid, from 2,000 down to 100."""
        posterior = self.fit._groups.get("estimate", self.fit.posterior)
        return thinned(posterior, int(np.clip(_VALUES_AT_ONCE // self.deaths.size, 100, 2000)))

    def fitted_law(self) -> Law:
        """The law at the posterior mean of each cell's expected deaths and dispersion."""
        posterior = self.fit._groups.get("estimate", self.fit.posterior)
        if _op_name(self.fit.graph) not in (*_LAWS, "shared_factor_deaths"):
            return self.law(self.some_draws()).averaged()
        count = posterior.draw.size
        pieces = min(count, 1 + count * posterior.chain.size * self.deaths.size // _VALUES_AT_ONCE)
        parts = np.array_split(np.arange(count), pieces)
        laws = [self.law(posterior.isel(draw=part)).averaged() for part in parts]
        means = np.average([law.parameters() for law in laws], axis=0, weights=[*map(len, parts)])
        return type(laws[0])(*means)

    def law(self, posterior: xr.Dataset, rng: np.random.Generator | None = None) -> Law:
        """The law in each draw. Factors that the graph integrates out are drawn, or without `rng` averaged."""
        graph, draws = self.fit.graph, flat_draws(posterior)
        node, shape = graph["deaths"].owner, observed_values(graph, "deaths").shape

        def by_cell(expression: pt.TensorVariable) -> np.ndarray:
            return self._flat(evaluate(graph, pt.broadcast_to(expression, shape), draws))

        if has_usual_law(graph):
            return _LAWS[_op_name(graph)](*map(by_cell, node.op.dist_params(node)))
        if _op_name(graph) == "shared_factor_deaths":
            parameters = [evaluate(graph, parameter, draws) for parameter in node.op.dist_params(node)]
            mean = self._flat(_given_factors(observed_values(graph, "deaths").values, rng, *parameters))
            return Counts(mean, np.zeros_like(mean))
        return self._tabulated(posterior, by_cell)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1)[:, self.entries]

    def _tabulated(self, posterior: xr.Dataset, by_cell: Callable[..., np.ndarray]) -> Law:
        graph = self.fit.graph
        variable, observed = graph["deaths"], observed_values(graph, "deaths").values
        try:
            log_cdf = by_cell(pm.logcdf(variable, observed, warn_rvs=False))
        except NotImplementedError:
            raise InputError(
                f"Residuals and checks need each cell's distribution function, and the likelihood of "
                f"{type(self.fit.model).__name__} ({_op_name(graph)}) has no logcdf."
            ) from None
        logp = by_cell(pm.logp(variable, observed, warn_rvs=False))
        jump = np.exp(logp) if variable.dtype.startswith("int") else 0
        repeats = np.resize(np.arange(posterior.draw.size), max(posterior.draw.size, _REPLICATES))
        repeated = posterior.isel(draw=repeats).assign_coords(draw=np.arange(repeats.size))
        copies = self._flat(replicate(graph, "deaths", repeated, self.fit.seed).reshape(-1, observed.size))
        mean, variance = (np.broadcast_to(x, logp.shape) for x in (copies.mean(axis=0), copies.var(axis=0)))
        return Tabulated(mean, variance, np.maximum(np.exp(log_cdf) - jump, 0), -np.expm1(log_cdf), logp)


def thinned(posterior: xr.Dataset, draws: int) -> xr.Dataset:
    """At most about this many draws in all, evenly spaced along each chain."""
    step = -(-posterior.chain.size * posterior.draw.size // draws)
    return posterior.isel(draw=slice(None, None, step))


def has_usual_law(graph: pm.Model) -> bool:
    return _op_name(graph) in _LAWS


def _op_name(graph: pm.Model) -> str:
    return str(getattr(graph["deaths"].owner.op, "name", None))


def _given_factors(
    deaths: np.ndarray, rng: np.random.Generator | None, *parameters: np.ndarray
) -> np.ndarray:
    """Poisson means on (draw, cause, year, ...), given each block's gamma factor, whose posterior is gamma."""
    log_rate, exposure, variance, leader = parameters
    mean, leaders = exposure * np.exp(log_rate), leader[0, :, 0]
    sharing, size = 1.0 * (leaders == leaders[:, None]), 1 / np.maximum(variance, SMALLEST_DISPERSION)
    shape = size + sharing @ deaths.reshape(*deaths.shape[:2], -1).sum(axis=-1)
    rate = size + sharing @ mean.reshape(*mean.shape[:3], -1).sum(axis=-1)
    factor = ((shape if rng is None else rng.gamma(shape)) / rate)[:, leaders]
    return mean * factor.reshape(factor.shape + (1,) * (mean.ndim - 3))


def _places(observed: xr.DataArray, data: xr.Dataset, axes: Mapping[str, str]) -> np.ndarray:
    """Where each entry of the observed variable lies in the flattened data."""
    grid = data.deaths
    number = grid.copy(data=np.arange(grid.size).reshape(grid.shape)).reset_coords(drop=True)
    labels = {axes.get(str(name), str(name)): coord for name, coord in observed.coords.items()}
    if set(grid.dims) <= set(labels):
        chosen = {
            dim: xr.Variable("entry", labels[str(dim)].variable.set_dims(observed.sizes).values.ravel())
            for dim in grid.dims
        }
        return number.sel(chosen).values
    # A graph without labels: its deaths must be the data's, in order. PyMC's own counts drop fractions.
    for layout in (number, number.T):
        flat = layout.values.ravel()
        for places in (flat, flat[usable(data).transpose(*layout.dims).values.ravel()]):
            theirs = grid.values.ravel()[places]
            if places.size == observed.size and not (np.abs(observed.values.ravel() - theirs) >= 1).any():
                return places
    raise InputError(
        "The graph's 'deaths' cannot be matched to the cells of the data. Give it dims=('age', 'year'), "
        "or observe the usable cells in the order of data.deaths."
    )
