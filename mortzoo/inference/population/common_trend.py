"""The common trend as its standard estimates it: the group, then the country, then their series together."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.grid import refuse_cells, usable
from mortzoo.distributions.reverting import hardly_reverts
from mortzoo.inference.diagnostics.standard import without_chains
from mortzoo.inference.method import FINISHERS, Estimate, Job, serves, with_doubt
from mortzoo.inference.mle.completion import completed, partial_correlations
from mortzoo.inference.results.observed import pointwise_log_likelihood
from mortzoo.models.components.bilinear_estimate import Bilinear, climb, filled, poisson_cells, rough_estimate
from mortzoo.models.components.trend_and_deviation import series_names
from mortzoo.models.core import edited_priors, is_fixed
from mortzoo.models.core.notes import notes
from mortzoo.models.population.common_trend import CommonTrend
from mortzoo.models.population.peer_group import peers_in

_MAX_ROUNDS, _SPARE_STEPS = 2000, 4


@serves("mle", CommonTrend)
def standard(job: Job[CommonTrend]) -> Estimate:
    model, graph = job.model, job.graph
    if model.likelihood != "poisson" or type(model).log_rates is not CommonTrend.log_rates:
        raise InputError(
            "method='mle' gives the standard, which has Poisson deaths and its own terms. Use 'nuts'."
        )
    if others := sorted(
        name for name, prior in edited_priors(model).items() if name != "own_rho" or not is_fixed(prior)
    ):
        raise InputError(
            f"The standard has no priors, and only own_rho can be fixed. For {others[0]}, use 'nuts'."
        )
    both = notes(graph).data
    sexes = both.sex.values.tolist() if "sex" in both.dims else []
    terms = [_two_steps(own) for own in ([both.sel(sex=sex) for sex in sexes] or [both])]
    common, own = (Bilinear(*map(np.array, zip(*parts, strict=True))) for parts in zip(*terms, strict=True))
    fixed = graph["own_rho"].eval(mode="FAST_COMPILE") if is_fixed(model.priors["own_rho"]) else None
    drift, constant, rho, covariance = _joint_series(common.kappa, own.kappa, fixed)

    trends = np.array([*map(_continued, common.kappa, drift, np.ones_like(drift))])
    deviations = np.array([*map(_continued, own.kappa, constant, rho)])
    sigma, own_sigma = np.split(np.sqrt(covariance.diagonal()), 2)
    by_sex = {
        "alpha": common.alpha,
        "drift": drift,
        "sigma": sigma,
        "own_alpha": own.alpha,
        "own_sigma": own_sigma,
    }
    by_sex |= {"own_rho": rho, "own_drift": constant + (rho - 1) * deviations[:, 0]}
    values = {name: own_values if sexes else own_values[0] for name, own_values in by_sex.items()}
    for name, rows in (("beta", common.beta), ("own_beta", own.beta)):
        values |= {f"{name}_{i}_raw": row for i, row in enumerate(rows)}
    steps = [*np.diff(trends), *np.diff(deviations[:, both.attrs["peers_lead"] :])]
    values |= {f"{name}_step": row for name, row in zip(series_names(sexes), steps, strict=True)}
    values["correlation"] = partial_correlations(covariance)
    posterior = completed(graph, {name: np.asarray(value)[None] for name, value in values.items()})

    # The group's rates are given, as a table would be, so that AIC compares the country's deaths alone.
    loglik = pointwise_log_likelihood(graph, "deaths", posterior).sum()
    count = 2 * own.alpha.size + np.isfinite(own.kappa).sum() - 2 * len(terms)
    statistics = {"loglik": loglik, "n_parameters": count, "n_observations": int(usable(job.data).sum())}
    message = (
        f"Maximum likelihood given the peer group: log likelihood {loglik:,.2f}, free parameters {count}."
    )
    return Estimate(
        {"posterior": posterior, "statistics": xr.Dataset(statistics)}, without_chains(message), priors={}
    )


def _two_steps(both: xr.Dataset) -> tuple[Bilinear, Bilinear]:
    """One sex's terms. An index is NaN in the years without data."""
    common = _lee_carter(peers_in(both), 0, "peer group")
    known = np.flatnonzero(np.isfinite(common.kappa))
    drift = np.diff(common.kappa[known[[0, -1]]])[0] / np.ptp(known)
    offset = common._replace(kappa=_continued(common.kappa, drift, 1)).predictor()
    return common, _lee_carter(both, offset, "country's deviation")


def _lee_carter(data: xr.Dataset, offset: np.ndarray | float, whose: str) -> Bilinear:
    used = usable(data)
    refuse_cells(
        ~(data.deaths.where(used).sum("year") > 0),
        f"No deaths to fit the {whose}",
        "Group ages, or use 'nuts'.",
    )
    years = used.any("age").values
    deaths, exposure = (
        np.where(used, grid, 0)[:, years] for grid in (data.deaths, data.exposure * np.exp(offset))
    )
    # A deviation has no strong trend to lead the climb, and may have several peaks.
    level = rough_estimate(deaths, exposure)
    expected = exposure * np.exp(level.alpha[:, None])
    noise = np.sqrt(expected.mean(axis=1))
    left, sizes, right = np.linalg.svd(
        (deaths - expected) / np.sqrt(expected + (expected == 0)), full_matrices=False
    )
    starts = [
        level,
        *(Bilinear(level.alpha, left[:, i] / noise, sizes[i] * right[i]) for i in range(min(3, sizes.size))),
    ]
    cells = poisson_cells(deaths, exposure)
    tops = [top for top, reached in (climb(cells, start) for start in starts) if reached]
    if not tops:
        raise InputError(
            f"The likelihood of the {whose} has no finite maximum, since deaths are too few. Group or leave out ages, "
            "or use method='nuts'."
        )
    top = max(tops, key=lambda own: cells(own.predictor())[0]).on_sphere()
    top, kappa = top.constrained(1, top.kappa.mean()), np.full(years.size, np.nan)
    kappa[years] = top.kappa
    return top._replace(kappa=kappa)


def _continued(path: np.ndarray, constant: float, rho: float) -> np.ndarray:
    """With gaps interpolated, and the years after the last known one at their expected values."""
    known = np.isfinite(path)
    whole = filled(path[known], known)
    for year in range(np.flatnonzero(known)[-1] + 1, path.size):
        whole[year] = constant + rho * whole[year - 1]
    return whole


def _joint_series(
    trends: np.ndarray, deviations: np.ndarray, rho: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Drifts, constants, rhos and the errors' covariance, as seemingly unrelated regressions by maximum likelihood.

    A year may lack some of the series, so the covariance comes by expectation and maximisation.
    """
    count, lagged = len(trends), deviations[:, :-1]
    held = np.zeros(count) if rho is None else np.atleast_1d(rho)
    responses = np.vstack([np.diff(trends), deviations[:, 1:] - held[:, None] * lagged]).T
    seen = np.isfinite(responses)
    if (whole := int(seen.all(axis=1).sum())) < 2 * count + _SPARE_STEPS:
        raise InputError(
            f"The errors' covariance needs {2 * count + _SPARE_STEPS} yearly changes of the country and its peers "
            f"together, and there are {whole}. Give more years, or use method='nuts'."
        )
    design = np.tile(np.eye(2 * count, 3 * count), (len(responses), 1, 1))
    design[:, count:, 2 * count :] = np.nan_to_num(lagged).T[:, :, None] * np.eye(count)
    design, responses = design[..., : None if rho is None else 2 * count], np.nan_to_num(responses)
    covariance, pairs = np.eye(2 * count), seen[:, :, None] & seen[:, None]
    for _ in range(_MAX_ROUNDS):
        precision = pairs * np.linalg.inv(np.where(pairs, covariance, np.eye(2 * count)))
        weighted = design.mT @ precision
        slopes = np.linalg.solve(
            (weighted @ design).sum(axis=0), (weighted @ responses[..., None]).sum(axis=0)
        )
        errors = covariance @ precision @ (responses[..., None] - design @ slopes)
        unknown = covariance - covariance @ precision @ covariance
        covariance, before = (errors @ errors.mT + unknown)[seen.any(axis=1)].mean(axis=0), covariance
        if np.abs(covariance - before).max() < 1e-12 * covariance.diagonal().min():
            break
    drift, constant, found = np.split(slopes[:, 0], [count, 2 * count])
    return drift, constant, found if rho is None else held, covariance


@FINISHERS.register(CommonTrend)
def _warn_if_it_does_not_revert(job: Job, estimate: Estimate) -> Estimate:
    rho = estimate.groups["posterior"]["own_rho"].median(("chain", "draw"))
    rho = rho.to_series() if rho.ndim else xr.DataArray([rho], {"sex": ["the population"]}).to_series()
    if (lasting := rho[hardly_reverts(rho)]).empty:
        return estimate
    verb = "does not revert, but grows without bound" if lasting.abs().max() >= 1 else "hardly reverts"
    return with_doubt(
        estimate,
        f"The deviation from the peer group {verb}: own_rho is "
        f"{' and '.join(f'{value:.3f} for {sex}' for sex, value in lasting.items())}. A forecast will drift away from "
        "the group. Fit fewer years, or make it revert, as with priors={'own_rho': 0.95}.",
    )
