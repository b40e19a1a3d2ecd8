"""Maximum likelihood, with its classical refinements and its bootstraps."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import all_causes
from mortzoo.inference.diagnostics.standard import without_chains
from mortzoo.inference.method import Estimate, Job, serves
from mortzoo.inference.mle import bootstrap as resampling
from mortzoo.inference.mle.counts import Refit, Sample, Solution, Solver
from mortzoo.inference.mle.graph_solver import GraphSolver, solver_class
from mortzoo.inference.mle.penalty import cross_validate
from mortzoo.inference.results.observed import observed_values, pointwise_log_likelihood
from mortzoo.models.core import Model, check_size

_REPLICATES = 1000
# A cell fitted this far below its age's overall rate is on its way to zero.
_VANISHING = 1e-5


@serves("mle", Model)
def mle(
    job: Job,
    *,
    refit: str | None = None,
    refit_age: int | None = None,
    penalty: float | str | None = None,
    bootstrap: str | None = None,
) -> Estimate:
    """The estimate as one draw, or with `bootstrap`, its `job.draws` replicates as the draws of one chain."""
    _check(job, refit, refit_age, penalty, bootstrap)
    try:
        return _estimate(job, refit, refit_age, penalty, bootstrap)
    except np.linalg.LinAlgError:  # Newton steps have stretched a flat direction past all precision
        raise InputError(_why_no_maximum(job.data)) from None


def _why_no_maximum(data: xr.Dataset) -> str:
    if (empty := int((~(all_causes(data.deaths) > 0)).sum())) > 0:
        return (
            f"The likelihood has no single finite maximum, and {empty:,} cells have no deaths or no data: deaths are "
            "too few, or a flat prior leaves open a parameter without data. Group or leave out ages, or use "
            "method='nuts' with proper priors."
        )
    return (
        "The search for the maximum broke down, though every cell has deaths: the likelihood is flat in some "
        "direction, so these data do not tell the model's terms apart. Try a simpler model, or method='nuts'."
    )


def _estimate(
    job: Job, refit: str | None, refit_age: int | None, penalty: Any, bootstrap: str | None
) -> Estimate:
    kind = solver_class(job.model)
    adjust = kind.refitter(job, refit, refit_age) if refit is not None else None
    solver = kind.chosen(job, penalty, on_graph=bootstrap == "parametric")
    sample, groups, penalty = solver.sample, {}, 0
    others, held = (solver.surface.others, solver.held) if isinstance(solver, GraphSolver) else ([], [])
    if others and bootstrap not in (None, "parametric"):
        raise InputError(
            f"{type(job.model).__name__} observes more than `deaths`. Use bootstrap='parametric'."
        )
    if isinstance(solver, GraphSolver):
        if (penalty := solver.wanted_penalty) == "cv":
            groups["cross_validation"] = cross_validate(solver)
            penalty = groups["cross_validation"].loglik.idxmax().item()
        solver.penalty = float(penalty)

    top = solver.solve(sample)
    count, faults = solver.count(top), _faults(job, sample, top)
    fitted = solver.through(adjust(sample, top.predictor), top) if adjust else top
    estimate = groups["posterior"] = solver.posterior([fitted])
    loglik, cells = sample.loglik(fitted.predictor, fitted.parameter), int(sample.used.sum())
    for other in others:
        loglik += pointwise_log_likelihood(job.graph, other.name, estimate).sum()
        cells += observed_values(job.graph, other.name).size
    if cells <= count:
        faults.append(f"It has {count:.0f} parameters for {cells} cells, so nothing measures its error.")
    groups["statistics"] = xr.Dataset({"loglik": loglik, "n_parameters": count, "n_observations": cells})
    message = f"Maximum likelihood: log likelihood {loglik:,.2f}, free parameters {count:.5g}."
    if held:
        message += f" The likelihood does not settle {', '.join(held)}: these are posterior modes."

    if bootstrap:
        if faults:
            raise InputError(" ".join(["This estimate cannot be bootstrapped.", *faults]))
        wanted = job.draws or _REPLICATES
        check_size("The bootstrap", wanted * sum(array.size for array in estimate.values()))
        kept = resampling.replicates(job, _replicate(solver, bootstrap, fitted, adjust), wanted)
        if len(kept) < wanted / 2:
            raise InputError(
                "Most bootstrap samples have no finite maximum. Group ages, or use method='nuts'."
            )
        if len(kept) < wanted:
            faults.append(
                f"{wanted - len(kept):,} of {wanted:,} bootstrap samples have no finite maximum and are left "
                "out, so the intervals are too narrow. Group ages, or use method='nuts'."
            )
        groups |= {"posterior": solver.posterior(kept), "estimate": estimate}
        message += f" The draws are {len(kept):,} {bootstrap} bootstrap replicates."

    verdict = without_chains(" ".join([message, *faults]), not faults)
    settings = {"refit": refit, "refit_age": refit_age and int(refit_age), "penalty": float(penalty)}
    return Estimate(groups, verdict, settings | {"bootstrap": bootstrap}, priors={})


def _replicate(solver: Solver, kind: str, fitted: Solution, adjust: Refit | None) -> resampling.Replicate:
    if kind == "parametric":
        assert isinstance(solver, GraphSolver)
        return resampling.from_normal_limit(solver, fitted)
    redraw = (resampling.from_residuals if kind == "residual" else resampling.from_law)(solver.sample, fitted)

    def replicate(rng: np.random.Generator) -> Solution | None:
        sample = redraw(rng)
        try:
            top = solver.solve(sample, fitted)
            if not top.reached or _vanishing(sample, top).any():
                return None
            return solver.through(adjust(sample, top.predictor), top) if adjust else top
        except (np.linalg.LinAlgError, InputError):  # the latter: no kappa meets a year without deaths
            return None

    return replicate


def _check(job: Job, refit: Any, refit_age: Any, penalty: Any, bootstrap: Any) -> None:
    weight = isinstance(penalty, Real) and not isinstance(penalty, bool) and 0 <= float(penalty) < np.inf
    if not (penalty is None or weight or (isinstance(penalty, str) and penalty == "cv")):
        raise InputError(f"penalty must be 'cv' or a number of at least 0, not {penalty!r}.")
    if penalty and job.data.sizes["age"] < 3:
        raise InputError("A penalty on the second differences of beta needs at least three ages.")
    if bootstrap is not None:
        require_choice("bootstrap", bootstrap, resampling.KINDS)
    elif job.draws is not None:
        raise InputError(
            "Maximum likelihood gives one estimate. For `draws`, add bootstrap='semiparametric'."
        )
    if refit is None and refit_age is not None:
        raise InputError("refit_age needs refit='life_expectancy' or 'deaths'.")
    if refit is not None and bootstrap == "parametric":
        raise InputError("A refitted kappa has no normal law to draw from. Use bootstrap='semiparametric'.")


def _vanishing(sample: Sample, solution: Solution) -> np.ndarray:
    if sample.deaths.all():
        return np.zeros(sample.deaths.shape, dtype=bool)
    with np.errstate(all="ignore"):
        overall = np.maximum(sample.deaths.sum(axis=1), 0.5) / sample.base.sum(axis=1)
        floor = np.log(_VANISHING * overall)[:, None]
    return sample.used & (sample.deaths == 0) & (solution.predictor < floor)


def _faults(job: Job, sample: Sample, solution: Solution) -> list[str]:
    vanishing = _vanishing(sample, solution)
    if vanishing.any():
        first = np.unravel_index(vanishing.argmax(), job.data.deaths.shape)
        place = zip(job.data.deaths.dims, first, strict=True)
        return [
            f"The likelihood has no finite maximum: deaths are so few that the rate at "
            f"{', '.join(f'{dim} {job.data[dim].values[i]}' for dim, i in place)} goes to zero. "
            "Group or leave out ages, or use method='nuts'."
        ]
    if not solution.reached:
        return [
            "The maximum was not reached: the data may not identify this model. "
            "Try a simpler one, or method='nuts'."
        ]
    return []
