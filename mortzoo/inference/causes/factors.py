"""What every fit of the cause-of-death model gets after its method: the factors, and their growth."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mortzoo.distributions.deaths import SMALLEST_DISPERSION
from mortzoo.inference.method import Estimate, Job
from mortzoo.models.causes.cause_of_death import CauseOfDeath
from mortzoo.models.causes.layout import CauseLayout
from mortzoo.models.causes.projection import rates_and_weights

_VALUES_PER_CHUNK = 5_000_000


def expected_deaths(model: CauseOfDeath, posterior: xr.Dataset, data: xr.Dataset) -> np.ndarray:
    """ρ = E m w on (draw, group, cause, year), with chains merged and zeros in cells that are left out."""
    fitted = rates_and_weights(model, posterior, data, data.year.values, np.random.default_rng(0))
    exposure = model._layout(data).exposure
    rate = fitted.rate.values.reshape(-1, len(exposure), 1, data.year.size)
    return exposure * rate * fitted.weight.values.reshape(-1, *exposure.shape)


def conditional_law(
    layout: CauseLayout, expected: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shape and rate of each factor's gamma law on (..., factor, year), given its `expected` deaths."""
    size = 1 / np.maximum(sd[..., None] ** 2, SMALLEST_DISPERSION)
    return size + layout.by_factor(layout.deaths), size + expected


def complete(job: Job, estimate: Estimate) -> Estimate:
    model, posterior, settings = job.model, estimate.groups["posterior"], estimate.settings
    assert isinstance(model, CauseOfDeath)
    layout = model._layout(job.data)
    if layout.factors and "risk_factor" not in posterior:
        posterior = posterior.assign(risk_factor=_recovered(model, job, posterior))
    if model.variance_growth == "estimate":
        from mortzoo.inference.causes.growth import estimate_growth  # which itself imports this module

        growth, by_origin = estimate_growth(job)
        shape = posterior.chain.size, posterior.draw.size
        posterior = posterior.assign(variance_growth=(("chain", "draw"), np.full(shape, growth)))
        settings = settings | {"variance_growth_by_origin": by_origin}
    return replace(estimate, groups=estimate.groups | {"posterior": posterior}, settings=settings)


def _recovered(model: CauseOfDeath, job: Job, posterior: xr.Dataset) -> xr.DataArray:
    """An exact draw of the factors for each draw of the rest. A point estimate gets their conditional mean."""
    layout, chains, draws = model._layout(job.data), posterior.chain.size, posterior.draw.size
    step = max(1, _VALUES_PER_CHUNK // (chains * layout.deaths.size))
    chunks = (posterior.isel(draw=slice(start, start + step)) for start in range(0, draws, step))
    totals = [layout.by_factor(expected_deaths(model, chunk, job.data)) for chunk in chunks]
    expected = np.concatenate([total.reshape(chains, -1, *total.shape[1:]) for total in totals], axis=1)
    shape, rate = conditional_law(layout, expected, posterior["risk_sd_raw"].values)
    rng = np.random.default_rng(job.seed.spawn(1)[0])
    values = (rng.gamma(shape) if chains * draws > 1 else shape) / rate
    return xr.DataArray(
        layout.by_cause(values, otherwise=1.0),
        dims=("chain", "draw", "cause", "year"),
        coords={"cause": layout.causes, "year": job.data.year.values},
    )
