"""A user's time series go on by their own laws, and a log rate that changes with the horizon is mended or refused."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz

AGES, YEARS, DRAWS, HORIZON = np.arange(70, 73), np.arange(2001, 2011), 4000, 4
DATA = mz.simulate(population=10_000, ages=AGES, years=YEARS, seed=1)
PAST = np.array([0.0, -0.1, 0.1, -0.2, -0.15, -0.3, -0.2, -0.4, -0.35, -0.5])
AHEAD = np.arange(1, HORIZON + 1)


def years():
    return np.array(pm.modelcontext(None).coords["year"], float)


def log_rates(term, values, horizon=HORIZON, draws=DRAWS):
    """On (draw, age, year), when the log rate is `term()` and every draw holds the same `values`."""

    class Own(mz.Model):
        def log_rate(self):
            return term()

    posterior = xr.Dataset(coords={"chain": [0], "draw": np.arange(draws)})
    for name, value in values.items():
        dims = ("chain", "draw", *(f"{name}_{axis}" for axis in range(np.ndim(value))))
        posterior[name] = dims, np.broadcast_to(value, (1, draws, *np.shape(value)))
    return np.log(Own().project(posterior, DATA, horizon, np.random.default_rng(1)).values[0])


def assert_moments(values, mean, variance):
    """Within four and a half standard errors."""
    for sample, expected in ((values, mean), ((values - mean) ** 2, variance)):
        assert (abs(sample.mean(axis=0) - expected) <= 4.5 * sample.std(axis=0) / len(sample) ** 0.5).all()


def start():
    return pm.Normal.dist(0, 1)


def walk(innovation):
    return pm.RandomWalk("k", init_dist=start(), innovation_dist=innovation, dims="year")


def volatile():
    return mz.random_walk("k", 0, 0.1 * pt.exp(mz.random_walk("h", 0, 0.2)[1:]))


def kernel(x):
    return 0.09 * np.exp(-abs(x[:, None] - x) / 5)


AR_MEAN = [0.1 + 0.5 * PAST[-1] + 0.2 * PAST[-2]]
for _ in range(HORIZON - 1):
    AR_MEAN.append(0.1 + 0.5 * AR_MEAN[-1] + 0.2 * [PAST[-1], *AR_MEAN][-2])
FADING = np.exp(-AHEAD / 5)

#: The term, the fitted values, and the mean and variance of its future.
SERIES = {
    "gaussian walk": (
        lambda: pm.GaussianRandomWalk(
            "k", pm.Normal("d"), pm.HalfNormal("s"), init_dist=start(), dims="year"
        ),
        {"k": PAST, "d": -0.05, "s": 0.1},
        (-0.5 - 0.05 * AHEAD, 0.01 * AHEAD),
    ),
    "student walk": (
        lambda: walk(pm.StudentT.dist(8, mu=0.1, sigma=0.3)),
        {"k": PAST},
        (-0.5 + 0.1 * AHEAD, 0.12 * AHEAD),
    ),
    "walk with jumps": (
        lambda: walk(pm.NormalMixture.dist([0.9, 0.1], [0, 1], [pm.HalfNormal("s"), 0.1])),
        {"k": PAST, "s": 0.1},
        (-0.5 + 0.1 * AHEAD, 0.1 * AHEAD),
    ),
    "autoregression": (
        lambda: pm.AR("k", pm.Normal("rho", shape=3), 0.1, constant=True, init_dist=start(), dims="year"),
        {"k": PAST, "rho": [0.1, 0.5, 0.2]},
        (np.array(AR_MEAN), 0.01 * np.cumsum(np.square([1, 0.5, 0.45, 0.325]))),
    ),
    "yearly effects": (lambda: pm.Laplace("k", 0.1, 0.2, dims="year"), {"k": PAST}, (0.1, 0.08)),
    "truncated effects": (
        lambda: pm.Truncated("k", pm.Exponential.dist(2), upper=1, dims="year"),
        {"k": -PAST},
        stats.truncexpon(2, scale=0.5).stats(),
    ),
    "cumulative sum": (
        lambda: pm.Deterministic(
            "k",
            pt.concatenate([[0.0], pm.Normal("z", 0.02, 0.1, shape=years().size - 1).cumsum()]),
            dims="year",
        ),
        {"k": PAST, "z": np.diff(PAST)},
        (-0.5 + 0.02 * AHEAD, 0.01 * AHEAD),
    ),
    "drift by period": (
        lambda: mz.random_walk("k", pm.Normal("d", shape=3)[np.digitize(years()[1:], [2005, 2013])], 0.1),
        {"k": PAST, "d": [1, 0.1, -0.2]},
        (-0.5 + np.cumsum([0.1, 0.1, -0.2, -0.2]), 0.01 * AHEAD),
    ),
    "wandering drift": (
        lambda: mz.random_walk(
            "k", pm.GaussianRandomWalk("d", 0, 0.1, init_dist=start(), dims="year")[1:], 0.1
        ),
        {"k": PAST, "d": PAST / 5},
        (-0.5 - 0.1 * AHEAD, 0.01 * AHEAD + 0.01 * np.cumsum(AHEAD**2)),
    ),
    "volatility": (volatile, {"k": PAST, "h": PAST}, (-0.5, 0.01 * np.cumsum(np.exp(-1 + 0.08 * AHEAD)))),
    "gaussian process": (
        lambda: pm.MvNormal("k", np.zeros(years().size), kernel(years()), dims="year"),
        {"k": PAST},
        (-0.5 * FADING, 0.09 * (1 - FADING**2)),
    ),
    "latent process": (
        lambda: pm.gp.Latent(cov_func=pm.HalfNormal("v") * pm.gp.cov.Matern12(1, 5)).prior(
            "k", years()[:, None]
        ),
        {
            "v": 0.09,
            "k": PAST,
            "k_rotated_": np.linalg.solve(np.linalg.cholesky(kernel(YEARS) + 1e-6 * np.eye(10)), PAST),
        },
        (-0.5 * FADING, 0.09 * (1 - FADING**2)),
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_series_has_its_closed_form_moments_and_a_longer_horizon_extends_it(name):
    term, values, moments = SERIES[name]
    future = log_rates(term, values)
    assert_moments(future[:, 0], *moments)
    np.testing.assert_allclose(log_rates(term, values, horizon=2), future[..., :2], atol=1e-9)


@pytest.mark.parametrize("nu", [None, 10])
def test_a_walk_of_vectors_keeps_its_covariance(nu):
    mu, cov = np.array([0.1, 0, -0.1]), 0.01 * np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 2]])

    def term():
        options = {"mu": mu, "init_dist": pm.MvNormal.dist(mu, cov), "dims": ("year", "age")}
        if nu:
            return pm.MvStudentTRandomWalk("k", nu=nu, scale=cov, **options).T
        return pm.MvGaussianRandomWalk("k", cov=cov, **options).T

    last, weights = (
        log_rates(term, {"k": np.outer(PAST, [1, 2, 3])})[..., -1],
        np.array([[1, 1, 0], [0, 1, 1]]),
    )
    mean = -0.5 * np.array([1, 2, 3]) + HORIZON * mu
    variance = HORIZON * (nu / (nu - 2) if nu else 1) * np.diag(weights @ cov @ weights.T)
    assert_moments(last @ weights.T, weights @ mean, variance)


def test_each_age_has_its_own_autoregression():
    rho, sigma = np.array([0.9, 0.5, -0.5]), np.array([0.1, 0.2, 0.3])
    future = log_rates(
        lambda: pm.AR("k", rho[:, None], sigma, init_dist=start(), dims=("age", "year")), {"k": [PAST] * 3}
    )
    assert_moments(future[..., 1], -0.5 * rho**2, sigma**2 * (1 + rho**2))


def test_other_parameters_meet_the_same_shocks():
    def term():
        return pm.StudentT("k", nu=pm.Gamma("nu", 2, 0.1), sigma=0.1, dims="year")

    few, many = (log_rates(term, {"k": PAST, "nu": nu}, draws=50)[:, 0].ravel() for nu in (3.0, 30.0))
    np.testing.assert_array_equal(few.argsort(), many.argsort())


def test_a_walk_over_age_stays_as_it_was_fitted():
    future = log_rates(lambda: mz.random_walk("a", 0, 1, "age")[:, None], {"a": PAST[:3]}, draws=2)
    np.testing.assert_allclose(future[0, :, -1], PAST[:3], atol=1e-12)


@pytest.mark.parametrize("horizon", [1, 25])
@pytest.mark.parametrize("origin", [np.mean, np.max])
def test_a_line_is_measured_from_the_fitted_years_origin(origin, horizon):
    slopes = np.array([-0.01, -0.02, 0.03])
    future = log_rates(
        lambda: pm.Normal("b", dims="age")[:, None] * (years() - origin(years())), {"b": slopes}, horizon, 2
    )
    np.testing.assert_allclose(future[0], np.outer(slopes, 2011 + np.arange(horizon) - origin(YEARS)))


def test_a_walk_less_its_mean_is_less_its_fitted_mean():
    def term():
        k = mz.random_walk("k", 0, 0.1)
        return k - k.mean()

    assert_moments(log_rates(term, {"k": PAST})[:, 0], -0.5 - PAST.mean(), 0.01 * AHEAD)


def hilbert(x):
    return pm.gp.HSGP(m=[4], c=2, cov_func=pm.gp.cov.Matern52(1, 5)).prior("f", X=x[:, None])


def penalised():
    k = pm.Normal("k", 0, 1, dims="year")
    pm.Potential("smooth", -pt.sqr(pt.diff(k)).sum())
    return k


@pytest.mark.parametrize(
    ("term", "values", "message"),
    [
        (lambda: pm.Normal("b") * np.linspace(0, 1, years().size), {"b": 0.1}, "change with the horizon"),
        (lambda: pm.Normal("b") * (years() - years().mean()) ** 2, {"b": 0.1}, r"fitted_data\(\).year"),
        (lambda: pm.Normal("b") * (years() == years()[-1]), {"b": 0.1}, "change with the horizon"),
        (lambda: hilbert(years()), {"f_hsgp_coeffs": PAST[1:5]}, "fixed run of years"),
        (
            lambda: mz.random_walk("k", pm.Normal("b") / years().size, 0.1),
            {"k": PAST, "b": 1},
            "the law of k",
        ),
        (lambda: walk(pm.Normal.dist(0, years().size ** -0.5)), {"k": PAST}, "the law of k"),
        (lambda: mz.random_walk("k", np.diff(PAST), 0.1), {"k": PAST}, "one for each of the 13 years"),
        (lambda: pm.Normal("b") * PAST, {"b": 0.1}, "a value for each future year"),
        (lambda: pm.ZeroSumNormal("k", dims="year"), {"k": PAST}, "ties all the years together"),
        (lambda: pm.Flat("k", dims="year"), {"k": PAST}, "flat"),
        (penalised, {"k": PAST}, "the potential smooth"),
        (
            lambda: pm.Normal("k", dims="year", transform=pm.distributions.transforms.ordered),
            {"k": np.sort(PAST)},
            "its transform",
        ),
        (
            lambda: pm.CustomDist("k", dist=lambda size: pm.Normal.dist(size=size).cumsum(), dims="year"),
            {"k": PAST},
            "goes_on=function",
        ),
    ],
)
def test_what_cannot_go_on_is_refused_with_what_to_write(term, values, message):
    with pytest.raises(mz.InputError, match=message):
        log_rates(term, values, draws=2)


def test_the_advice_for_a_basis_works():
    def term():
        return hilbert(YEARS[0] + np.arange(YEARS.size + 100.0))[: years().size]

    short, long = (log_rates(term, {"f_hsgp_coeffs": PAST[1:5]}, horizon, 2) for horizon in (1, 20))
    np.testing.assert_allclose(short, long[..., :1])


def test_free_yearly_effects_under_a_vague_prior_are_warned_of():
    with pytest.warns(mz.MortzooWarning, match="drawn afresh from its prior"):
        log_rates(lambda: pm.Normal("k", 0, 10, dims="year"), {"k": PAST}, draws=50)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("saved/*/*.nc")), ids=lambda path: path.stem
)
@pytest.mark.filterwarnings("ignore:The reference ends")
def test_the_zoo_passes_the_check_that_it_is_spared(path):
    fit = mz.load(path)
    options = {field.name: getattr(fit.model, field.name) for field in fields(fit.model) if field.init}
    checked = replace(fit, model=type("Copy", (type(fit.model),), {"__module__": __name__})(**options))
    xr.testing.assert_equal(*(mz.forecast(own, 6, paths=4) for own in (checked, fit)))


def test_a_trend_of_causes_that_depends_on_its_span_is_refused():
    class Bent(mz.Trend):
        def curve(self, time, parameter):
            return np.arctan((time - time.mean()) / 20)

    fit = mz.load(Path(__file__).parents[1] / "saved/format-1/cause-of-death.nc")
    with pytest.raises(mz.InputError, match="changes with the other years"):
        mz.forecast(replace(fit, model=replace(fit.model, trend=Bent())), 3)
