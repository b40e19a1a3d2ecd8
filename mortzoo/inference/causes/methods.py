"""What the cause-of-death model adds to the general methods: a Gibbs sampler, its factors and their growth."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mortzoo.inference.causes.factors import conditional_law, expected_deaths
from mortzoo.inference.causes.growth import estimate_growth
from mortzoo.inference.method import FINISHERS, Estimate, Job, serves
from mortzoo.inference.samplers.block_metropolis import block_metropolis
from mortzoo.models.causes.cause_of_death import CauseOfDeath

_VALUES_PER_CHUNK = 5_000_000

# The paper moves one parameter at a time. The factors tie every age to every other, so such a chain crawls.
serves("gibbs", CauseOfDeath)(block_metropolis)


@FINISHERS.register(CauseOfDeath)
def complete(job: Job[CauseOfDeath], estimate: Estimate) -> Estimate:
    model, posterior, settings = job.model, estimate.groups["posterior"], estimate.settings
    layout = model.layout(job.data)
    if layout.factors and "risk_factor" not in posterior:
        posterior = posterior.assign(risk_factor=_recovered(model, job, posterior))
    if model.variance_growth == "estimate":
        growth, by_origin = estimate_growth(job)
        shape = posterior.chain.size, posterior.draw.size
        posterior = posterior.assign(variance_growth=(("chain", "draw"), np.full(shape, growth)))
        settings = settings | {"variance_growth_by_origin": by_origin}
    return replace(estimate, groups=estimate.groups | {"posterior": posterior}, settings=settings)


def _recovered(model: CauseOfDeath, job: Job[CauseOfDeath], posterior: xr.Dataset) -> xr.DataArray:
    """An exact draw of the factors for each draw of the rest. A point estimate gets their conditional mean."""
    layout, chains, draws = model.layout(job.data), posterior.chain.size, posterior.draw.size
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
