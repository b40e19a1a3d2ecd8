"""What a fit foresees for a book in one year: draws of its lives' rates, causes and factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, checked_seed, require_count, warn
from mortzoo.data.formats.sources import Source
from mortzoo.data.in_force import read_policies
from mortzoo.forecast.projection import MAX_HORIZON, projected
from mortzoo.forecast.start import check_start
from mortzoo.inference.results.fit import Fit, require_fit
from mortzoo.risk.capital.cohorts import place

#: Draws forecast at once. A lifetime of rates by cause takes about 0.3 MB a draw.
_BLOCK = 500
MOST_DRAWS = 100_000


@dataclass(frozen=True, eq=False)
class Deaths:
    """The year's mortality in each draw. Factor 0 stands for the causes that follow no factor."""

    chance: np.ndarray  # (draw, life)
    weights: np.ndarray  # (draw, life, cause)
    variances: np.ndarray  # (draw, factor)
    causes: list[str]
    factors: list[str]
    #: On (cause, factor): 1 where the cause follows the factor.
    loading: np.ndarray

    def by_cause(self) -> np.ndarray:
        """The posterior mean of a life's expected deaths, on (life, cause)."""
        return np.einsum("dl,dlc->lc", self.chance, self.weights) / len(self.chance)

    def by_factor(self, draw: int) -> np.ndarray:
        return self.chance[draw, :, None] * (self.weights[draw] @ self.loading)


class Outlook:
    """A book at the start of a forecast year, and evenly spaced posterior draws to follow it with."""

    def __init__(self, fit: Fit, policies: Source, year: int | None, draws: int, seed: int | None) -> None:
        require_fit(fit, "This")
        first = int(fit.data.year[-1]) + 1
        self.year = first if year is None else year
        require_count("year", self.year, least=0)
        if not first <= self.year < first + MAX_HORIZON:
            raise InputError(
                f"year must be a forecast year, {first} to {first + MAX_HORIZON - 1}, not {year}."
            )
        require_count("draws", draws, least=2, most=MOST_DRAWS)
        self._fit, self._lead, self._seed = fit, int(self.year) - first, checked_seed(seed, fit.seed)
        self.book = read_policies(policies)
        # A fit with fewer draws repeats them, each time with a new path of the trend.
        self._chosen = np.arange(draws) * _count(fit) // draws
        self._year = xr.concat(
            list(self.forecasts(1)), "draw", data_vars="minimal", coords="minimal", compat="override"
        )
        self.cohorts = place(self.book, self._year.rate)
        check_start(fit)

    def forecasts(self, years: int, *, pinned: bool = False) -> Iterator[xr.Dataset]:
        """Blocks of draws, for `years` from this one. `pinned` keeps the shocks but one draw's parameters."""
        source = _pinned(self._fit) if pinned else self._fit
        for start in range(0, len(self._chosen), _BLOCK):
            chosen = self._chosen[start : start + _BLOCK]
            seed = int(np.random.SeedSequence([self._seed, start]).generate_state(1)[0])
            future = projected(source, _with_draws(source, chosen).posterior, self._lead + years, seed)
            yield future.isel(chain=0, year=slice(self._lead, None), drop=True)

    def deaths(self) -> Deaths:
        """Each life's chance of dying in the year, and how its causes follow the factors."""
        future, lives = self._year, len(self.cohorts.lives)
        chance = np.empty((future.sizes["draw"], lives))
        for life, hazard in self.cohorts.hazards(future.rate, np.ones(lives), "constant"):
            chance[:, life] = -np.expm1(-hazard[0])
        future = future.isel(year=0)
        if "weight" not in future:
            whole, none = np.ones((*chance.shape, 1)), np.zeros((len(chance), 1))
            return Deaths(self._overdispersed(chance), whole, none, ["all"], [""], np.ones((1, 1)))
        followed = [str(name) for name in future.factor.values]
        factors = list(dict.fromkeys(["", *followed]))
        variances = np.zeros((len(chance), len(factors)))
        by_cause = future.risk_variance.transpose("draw", "cause").values
        variances[:, 1:] = by_cause[:, [followed.index(name) for name in factors[1:]]]
        loading = np.equal.outer(followed, factors).astype(float)
        causes = [str(name) for name in future.cause.values]
        return Deaths(chance, self.cohorts.at(future.weight), variances, causes, factors, loading)

    def warn_if_point_estimate(self) -> None:
        if _count(self._fit) == 1:
            warn("The fit is a point estimate, so its parameter risk is only the randomness of its trend.")

    def _overdispersed(self, chance: np.ndarray) -> np.ndarray:
        """Add the likelihood's own shock to each age's year, which a forecast's rate leaves out."""
        model = self._fit.model
        names = model.likelihoods[model.likelihood].priors if model.likelihood in model.likelihoods else {}
        if not names or not all(name in self._fit.posterior for name in names):
            return chance
        # Where this many deaths are expected, their ratio to that number is the shock alone.
        rate = xr.ones_like(self._year.rate).expand_dims("chain")
        crowd = xr.Dataset({"rate": rate, "exposure": 1e14 * rate})
        rng = np.random.default_rng([self._seed, 2])
        deaths = model.simulate_deaths(crowd, _with_draws(self._fit, self._chosen).posterior, rng)
        shocked = chance * self.cohorts.at(deaths.isel(chain=0, year=0))
        # The shocks spread the loss, and must not move its mean.
        return shocked * (chance.sum(axis=0) / shocked.sum(axis=0).clip(1e-300))


def _count(fit: Fit) -> int:
    return fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]


def _with_draws(fit: Fit, chosen: np.ndarray) -> Fit:
    """The fit with one chain of the chosen draws, numbered through all chains."""
    chain, draw = (xr.Variable("chosen", at) for at in np.divmod(chosen, fit.posterior.sizes["draw"]))
    picked = fit.posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw).rename(chosen="draw")
    return _with_posterior(fit, picked.assign_coords(draw=np.arange(len(chosen))).expand_dims(chain=[0]))


def _with_posterior(fit: Fit, posterior: xr.Dataset) -> Fit:
    return replace(fit, _groups=fit._groups | {"posterior": posterior.transpose("chain", "draw", ...)})


def _pinned(fit: Fit) -> Fit:
    """The fit, and any fit that it refers to, with every draw equal to the first."""
    posterior = fit.posterior
    first = {dim: np.zeros(posterior.sizes[dim], int) for dim in ("chain", "draw")}
    same = _with_posterior(
        fit, posterior.isel(first).assign_coords(chain=posterior.chain, draw=posterior.draw)
    )
    return replace(same, reference=_pinned(fit.reference)) if isinstance(fit.reference, Fit) else same
