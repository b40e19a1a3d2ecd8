"""Blocks of draws of future rates, from a fit or from rates that are given."""

from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, checked_seed
from mortzoo.forecast.projection import MAX_HORIZON, projected
from mortzoo.forecast.replay import Tape
from mortzoo.forecast.tables import require_rates
from mortzoo.inference.results.fit import Fit
from mortzoo.risk.annuities.valuation import DRAW_DIMS

#: Draws forecast at once. A lifetime of rates by cause takes about 0.3 MB a draw.
BLOCK = 500


class Forecasts:
    """Paths from evenly spaced draws of a fit. One with fewer draws repeats them, each time with a new path."""

    def __init__(self, fit: Fit, year: int | None, draws: int, seed: int | None) -> None:
        first = int(fit.data.year[-1]) + 1
        self.year = first if year is None else year
        if not first <= self.year < first + MAX_HORIZON:
            raise InputError(
                f"year must be a forecast year, {first} to {first + MAX_HORIZON - 1}, not {year}."
            )
        self.fit, self._lead, self.seed = fit, int(self.year) - first, checked_seed(seed, fit.seed)
        self.chosen = np.arange(draws) * draws_in(fit.posterior) // draws

    def block(
        self, start: int, years: int, tape: Tape | None = None, again: tuple[int, ...] = ()
    ) -> xr.Dataset:
        """Each value of `again` gives other random numbers."""
        seed = int(np.random.SeedSequence([self.seed, start, *again]).generate_state(1)[0])
        posterior = chosen_draws(self.fit.posterior, self.chosen[start : start + BLOCK])
        future = projected(self.fit, posterior, self._lead + years, seed, tape=tape)
        return future.isel(chain=0, year=slice(self._lead, None), drop=True)


class GivenRates:
    """Rates that are given. Those without a year hold for every year."""

    def __init__(self, rates: Any, year: int | None, draws: int) -> None:
        rates = (
            rates["rate"]
            if isinstance(rates, xr.Dataset) and "rate" in rates and "draw" in rates.dims
            else rates
        )
        if not isinstance(rates, xr.DataArray):
            raise InputError(
                "A book is valued on a fit, the result of mz.fit or mz.load, or on a DataArray of rates, "
                f"not {type(rates).__name__}."
            )
        self.rate = require_rates(rates).drop_vars("exposure", errors="ignore")
        self.year = int(self.rate["year"].min()) if year is None and "year" in self.rate.coords else year
        self._sampling = {dim: self.rate.sizes[dim] for dim in DRAW_DIMS if dim in self.rate.dims}
        count = draws_in(self.rate)
        self.chosen = np.arange(min(draws, count)) * count // min(draws, count)

    def block(self, start: int, years: int) -> xr.Dataset:
        rate, chosen = self.rate.drop_vars(DRAW_DIMS, errors="ignore"), self.chosen[start : start + BLOCK]
        if "year" not in rate.dims:
            rate = rate.drop_vars("year", errors="ignore").expand_dims(year=[0])
        elif (absent := np.setdiff1d(wanted := (self.year or 0) + np.arange(years), rate["year"])).size:
            raise InputError(
                f"The book needs rates from {wanted[0]} to {wanted[-1]}, and these lack {absent[0]}. To hold one "
                "year's rates for ever, select it, as in rate.isel(year=-1)."
            )
        else:
            rate = rate.sel(year=wanted)
        if not self._sampling:
            return rate.expand_dims(draw=1).to_dataset(name="rate")
        places = zip(self._sampling, np.unravel_index(chosen, tuple(self._sampling.values())), strict=True)
        picked = rate.isel({dim: xr.Variable("chosen", at) for dim, at in places})
        return picked.rename(chosen="draw").to_dataset(name="rate")


def draws_in(draws: xr.Dataset | xr.DataArray) -> int:
    return int(np.prod([draws.sizes.get(dim, 1) for dim in DRAW_DIMS]))


def chosen_draws(posterior: xr.Dataset, chosen: np.ndarray) -> xr.Dataset:
    """One chain of the chosen draws, which are numbered through all chains."""
    chain, draw = (xr.Variable("chosen", at) for at in np.divmod(chosen, posterior.sizes["draw"]))
    picked = posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw).rename(chosen="draw")
    return (
        picked.assign_coords(draw=np.arange(len(chosen)))
        .expand_dims(chain=[0])
        .transpose("chain", "draw", ...)
    )
