"""Score a fit's forecast against the years that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from mortzoo._errors import InputError
from mortzoo.data.grid import all_causes, usable
from mortzoo.distributions.lifetime import Schedule, expectation_of_life
from mortzoo.distributions.likelihoods import LIKELIHOODS, Likelihood
from mortzoo.forecast.projection import one_draw_a_path, projected
from mortzoo.forecast.tables import age_groups
from mortzoo.inference.results.fit import Fit
from mortzoo.inference.results.observed import pointwise_log_likelihood
from mortzoo.models.core import role
from mortzoo.models.core.evaluation import evaluate_batch
from mortzoo.models.core.notes import notes

#: What is known of each held-out cell: its scores, four crude death rates, and life expectancy's scores at its age.
CELL_SCORES = (
    *("log_score", "crps", "covered", "covered_80", "pit"),
    *("observed", "median", "lower_95", "upper_95"),
    *("e_error", "e_covered", "e_width"),
)


@dataclass(frozen=True)
class Predictive:
    """A forecast's law of deaths from all causes, in the same form for every model."""

    likelihood: Likelihood
    #: `rate` and the likelihood's parameters, each on (draw, ..., age, year).
    draws: xr.Dataset

    @classmethod
    def of(cls, fit: Fit, horizon: int, paths: int, jump_off: str, seed: int) -> "Predictive":
        """At least `paths` paths."""
        likelihood, chains = likelihood_of(fit), fit.posterior.sizes["chain"]
        paths = -(-paths // chains) * chains
        posterior = one_draw_a_path(fit, paths, horizon)
        rate = _all_causes(projected(fit, posterior, horizon, seed, jump_off))
        rate = rate.transpose("chain", "draw", ..., "age", "year")
        return cls(likelihood, _beside(rate, posterior, likelihood))


def score_forecast(
    fit: Fit, *, names: Sequence[str], held_out: xr.Dataset, paths: int, jump_off: str
) -> dict[str, np.ndarray]:
    """Scores in the shape of `held_out`, which ends in (age, year), and NaN where it has no data."""
    future = Predictive.of(fit, held_out.sizes["year"], paths, jump_off, fit.seed)
    likelihood, used = future.likelihood, usable(held_out).values
    draws = future.draws.sel({dim: held_out[dim].values for dim in held_out.deaths.dims})
    rates, *parameters = _by_cell(draws, held_out)
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise InputError("The forecast holds rates that are missing, negative or infinite.")
    deaths, exposure = held_out.deaths.values[used], held_out.exposure.values[used]
    drawn = likelihood.simulate(np.random.default_rng([fit.seed, 2]), rates, exposure, *parameters)
    lower, low, median, high, upper = np.quantile(drawn, [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    densities = log_density(likelihood, held_out, rates, parameters)
    cells = {
        "log_score": special.logsumexp(densities, axis=0) - np.log(len(rates)),
        "crps": crps(np.log(drawn + 0.5), np.log(deaths + 0.5)),
        "covered": (lower <= deaths) & (deaths <= upper),
        "covered_80": (low <= deaths) & (deaths <= high),
        "pit": ((drawn < deaths).mean(axis=0) + (drawn <= deaths).mean(axis=0)) / 2,
        "observed": deaths / exposure,
        "median": median / exposure,
        "lower_95": lower / exposure,
        "upper_95": upper / exposure,
    }

    def on_grid(values: np.ndarray) -> np.ndarray:
        grid = np.full((*values.shape[:-1], *used.shape), np.nan)
        grid[..., used] = values
        return grid

    scores = {name: on_grid(values) for name, values in cells.items()}
    scores |= life_expectancy_scores(on_grid(rates), on_grid(drawn / exposure), scores["observed"], held_out)
    return {name: scores[name] for name in names}


def _all_causes(future: xr.Dataset) -> xr.DataArray:
    if "risk_factor" in future:
        return future.rate * xr.dot(future.weight, future.risk_factor, dim="cause")
    return all_causes(future.rate)


def _beside(rate: xr.DataArray, posterior: xr.Dataset, likelihood: Likelihood) -> xr.Dataset:
    """The rates and the likelihood's parameters on the same cells, with the chains run together."""
    arrays = {"rate": rate} | {name: posterior[name] for name in likelihood.priors}
    spread = {
        name: a.variable.set_dims(rate.sizes).transpose(*rate.dims).values for name, a in arrays.items()
    }
    flat = {name: (rate.dims[1:], values.reshape(-1, *rate.shape[2:])) for name, values in spread.items()}
    return xr.Dataset(flat, rate.isel(chain=0, draw=0, drop=True).coords)


def _by_cell(draws: xr.Dataset, data: xr.Dataset) -> list[np.ndarray]:
    return [
        array.transpose("draw", *data.deaths.dims).values[:, usable(data).values] for array in draws.values()
    ]


def log_density(
    likelihood: Likelihood, data: xr.Dataset, rates: np.ndarray, parameters: list[np.ndarray]
) -> np.ndarray:
    """Of the deaths in each usable cell, given each draw."""
    used = usable(data).values
    with np.errstate(divide="ignore", over="ignore"):
        predictor = np.clip(likelihood.link(rates), -700, 700)
    inputs = {pt.vector(shape=(int(used.sum()),)): values for values in (predictor, *parameters)}
    first, *others = inputs
    law = likelihood.distribution.dist(first, likelihood.exposure(data).values[used], *others)
    return evaluate_batch([pm.logp(law, data.deaths.values[used])], inputs)[0]


def likelihood_of(fit: Fit) -> Likelihood:
    """The law of a cell's deaths from all causes, given its rate."""
    if name := role(fit.graph, "deaths").likelihood:
        return fit.model.likelihoods[name]
    if "cause" not in fit.data.dims and (observation := notes(fit.graph).observations.get("deaths")):
        return observation.likelihood
    # A graph written by hand is scored by whichever likelihood gives its own density.
    few = replace(fit, _groups={"posterior": fit.posterior.isel(chain=[0], draw=slice(3))})
    own = pointwise_log_likelihood(few.graph, "deaths", few.posterior)
    truncated = fit.data.assign(deaths=np.floor(fit.data.deaths))  # as PyMC's own counts are
    for name in ("poisson", "negbin", "normal"):
        likelihood = LIKELIHOODS[name]
        if likelihood.priors.keys() <= set(few.posterior) and (
            name == "poisson" or "cause" not in fit.data.dims
        ):
            for data in (fit.data, truncated):
                rates, *parameters = _by_cell(_beside(few.rates, few.posterior, likelihood), data)
                ours = log_density(likelihood, data.broadcast_like(data.deaths), rates, parameters)
                if np.allclose(ours.sum(axis=1), own.reshape(len(ours), -1).sum(axis=1), rtol=1e-6):
                    return likelihood
    raise InputError(
        f"The deaths of {type(fit.model).__name__} cannot be forecast: given its `rate`, they are neither Poisson "
        "nor negative binomial with a variable called `dispersion`. Define `log_rate` and choose a likelihood."
    )


def crps(draws: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """E|X − y| − E|X − X′|/2 from draws on the first axis, without bias."""
    count = len(draws)
    spread = (2 * np.arange(count) - count + 1) @ np.sort(draws, axis=0) / (count * (count - 1))
    return np.abs(draws - outcome).mean(axis=0) - spread


def life_expectancy_scores(
    rates: np.ndarray, predicted: np.ndarray, crude: np.ndarray, data: xr.Dataset
) -> dict[str, np.ndarray]:
    """Scores of the years lived from each age, as far as the data reach. Closing the table would score the closure.

    The error is that of the median under the `rates`. The 95% interval comes from the `predicted` crude rates, since
    what was observed has their noise, and its width is a share of what was observed.
    """
    try:
        age, width = age_groups(data.deaths)
    except InputError:  # ages with gaps make no life table
        return dict.fromkeys(("e_error", "e_covered", "e_width"), np.full(crude.shape, np.nan))
    closed = np.isfinite(width)[:, None]
    reached = np.logical_and.accumulate(np.isfinite(crude) & ((crude > 0) | closed), axis=-2)

    def lived(rate: np.ndarray) -> np.ndarray:
        by_age = np.moveaxis(np.where(reached, np.maximum(rate, 1e-100), np.nan), -2, 0)
        years = expectation_of_life(Schedule.from_rates(age, width.astype(float), by_age), ~np.isnan(by_age))
        return np.where(reached, np.moveaxis(years, 0, -2), np.nan)

    observed = lived(crude)
    # An open group with no deaths would live for ever.
    lower, upper = np.quantile(
        lived(np.where(closed | (predicted > 0), predicted, rates)), [0.025, 0.975], axis=0
    )
    return {
        "e_error": np.median(lived(rates), axis=0) - observed,
        "e_covered": np.where(reached, (lower <= observed) & (observed <= upper), np.nan),
        "e_width": (upper - lower) / observed,
    }
