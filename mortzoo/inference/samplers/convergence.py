"""The loop that every sampler runs in: draw, judge, and double the run until it meets the standard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from mortzoo.inference.diagnostics.standard import Diagnostics, diagnose
from mortzoo.inference.method import Estimate, Job
from mortzoo.inference.processes import run_chains

#: Chains that disagree this much will not converge within this many times their length.
_HOPELESS_RHAT, _HOPELESS_REACH = 1.2, 8


@dataclass(frozen=True)
class Leg:
    """One stretch of one chain."""

    seed: np.random.SeedSequence
    tune: int
    draws: int
    #: How many times as much work each draw should take as in the first leg.
    stride: int


#: (where the chain stands, the leg, a function to tell of progress) -> its trace on `draw`, and where it ends.
#: A variable of the trace with no other axis is a statistic of the sampler.
Advance = Callable[[Any, Leg, Callable[[int], None]], tuple[xr.Dataset, Any]]


@dataclass(frozen=True)
class Run:
    trace: xr.Dataset
    ends: Sequence[Any]
    stride: int
    to_posterior: Callable[[xr.Dataset], xr.Dataset]
    cores: int

    @property
    def divergences(self) -> int:
        return int(np.sum(self.trace.get("diverging", 0)))

    @cached_property
    def posterior(self) -> xr.Dataset:
        return self.to_posterior(self.trace)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.posterior, self.divergences, self.cores)

    @property
    def efficiency(self) -> float:
        """The share of the draws that are effective, for the worst parameter."""
        ess = np.fmin(self.diagnostics.ess_bulk_min, self.diagnostics.ess_tail_min)
        return float(ess / (self.trace.sizes["chain"] * self.trace.sizes["draw"] * self.stride))

    def estimate(self, settings: dict[str, Any], priors: dict[str, Any] | None = None) -> Estimate:
        stats = self.trace[[name for name, array in self.trace.items() if array.ndim == 2]]
        labelled = stats.assign_coords(chain=self.posterior.chain, draw=self.posterior.draw)
        groups = {"posterior": self.posterior} | ({"sample_stats": labelled} if stats else {})
        return Estimate(groups, self.diagnostics, settings, priors)


def run_until_converged(
    job: Job,
    advance: Advance,
    starts: Sequence[Any] | np.ndarray,
    to_posterior: Callable[[xr.Dataset], xr.Dataset],
    *,
    tune: int,
    most_draws: int,
    most_kept: int | None = None,
    retune: bool = False,
    label: str = "Sampling",
    least_efficiency: float = 0,
) -> Run:
    """Stop at the standard, at a divergence, at `most_draws`, or once it is hopeless. `job.draws` is never doubled.

    A run with `most_kept` draws is thinned before it grows. `retune` gives every leg the warm-up of the first.
    A run whose `efficiency` is below the least is not worth doubling.
    """
    draws, warm_up, stride, before, places = job.first_draws, tune, 1, list[xr.Dataset](), list(starts)
    while True:
        legs = (Leg(seed, warm_up, draws, stride) for seed in job.seed.spawn(job.chains))
        chains = [partial(advance, place, leg) for place, leg in zip(places, legs, strict=True)]
        done = run_chains(chains, warm_up + draws, cores=job.cores, label=label, progress=job.progress)
        trace, places = xr.concat([own for own, _ in done], "chain"), [end for _, end in done]
        trace = xr.concat([*before, trace], "draw") if before else trace
        run, made = Run(trace, places, stride, to_posterior, job.cores), stride * trace.sizes["draw"]
        if job.draws or made >= most_draws or run.divergences or run.diagnostics.converged:
            return run
        if run.efficiency < least_efficiency:
            return run
        if before and made * _HOPELESS_REACH >= most_draws and run.diagnostics.rhat_max > _HOPELESS_RHAT:
            return run
        if most_kept and trace.sizes["draw"] >= most_kept:
            trace, stride = trace.isel(draw=slice(1, None, 2)), 2 * stride
        before, draws, warm_up, label = [trace], trace.sizes["draw"], tune * retune, "Drawing more"
