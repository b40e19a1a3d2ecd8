"""A country beside its peer group, against simulated truths, SciPy's optimiser and the Belgian standard."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import mortzoo as mz
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.correlated_indices import regress_followers
from tests.support import numerical_gradient

pytestmark = pytest.mark.filterwarnings("ignore:The forecast starts")
AGES, YEARS, SEXES = np.arange(60, 72), np.arange(1980, 2020), ["female", "male"]
DRIFT, SIGMA = np.array([-0.06, -0.08]), np.array([0.06, 0.05, 0.04, 0.05])
CORRELATION = np.array([[1, 0.8, -0.3, 0], [0.8, 1, -0.2, -0.2], [-0.3, -0.2, 1, 0.4], [0, -0.2, 0.4, 1]])


def simulated(rho=(0.6, 0.8), lives=3e6):
    """The country, its peers as two halves, and the truth."""
    rng, own = np.random.default_rng(0), [np.zeros(2)]
    errors = rng.multivariate_normal(np.zeros(4), CORRELATION * np.outer(SIGMA, SIGMA), YEARS.size)
    for error in errors[1:, 2:]:
        own.append(np.multiply(rho, own[-1]) + error)
    paths = (DRIFT + errors[:, :2]).cumsum(axis=0), np.array(own)
    kappa, own_kappa = (
        xr.DataArray(path - path.mean(axis=0), {"year": YEARS, "sex": SEXES}) for path in paths
    )
    beta, own_beta = (
        xr.DataArray(shape / np.linalg.norm(shape), {"age": AGES})
        for shape in (np.linspace(1.3, 0.7, 12), np.linspace(-0.2, 1.5, 12))
    )
    rate = np.exp(-4.5 + 0.1 * (beta.age - 60) + xr.DataArray([0, 0.5], {"sex": SEXES}) + beta * kappa)

    def counts(rate, lives):
        return xr.Dataset({"deaths": rate.copy(data=rng.poisson(lives * rate)), "exposure": lives + 0 * rate})

    peers = xr.concat([counts(rate, 20 * lives) for _ in "ab"], pd.Index(["A", "B"], name="population"))
    truth = {"kappa": kappa, "own_kappa": own_kappa, "beta": beta, "own_beta": own_beta, "own_alpha": 0.1}
    return counts(rate * np.exp(0.1 + own_beta * own_kappa), lives), peers, truth


COUNTRY, PEERS, TRUTH = simulated()


def standard(country=COUNTRY, peers=PEERS, **options):
    return mz.fit(mz.CommonTrend(**options), country, reference=peers, method="mle", seed=1)


@pytest.fixture(scope="module")
def fit():
    return standard()


def test_the_two_steps_recover_the_terms_and_solve_their_likelihood_equations(fit):
    found = fit.posterior.isel(chain=0, draw=0)
    for name, truth in TRUTH.items():
        assert abs(found[name] - truth).max() < 0.03, name
    whole = PEERS.sum("population")
    common = np.exp(found.alpha + found.beta * found.kappa)
    for data, rate, prefix in ((whole, common, ""), (COUNTRY, fit.rates[0, 0], "own_")):
        residual, beta, kappa = (
            data.deaths - data.exposure * rate,
            found[f"{prefix}beta"],
            found[f"{prefix}kappa"],
        )
        for score in (residual.sum("year"), (residual * kappa).sum("year"), (residual * beta).sum("age")):
            assert abs(score).max() < 0.01
        np.testing.assert_allclose([kappa.sum("year"), (beta**2).sum("age") - 1], 0, atol=1e-9)
    expected = stats.poisson.logpmf(COUNTRY.deaths, COUNTRY.exposure * fit.rates[0, 0]).sum()
    assert (fit.loglik, fit.n_parameters) == pytest.approx((expected, 2 * (2 * 12 + 40 - 2)))


def test_the_series_maximise_their_joint_likelihood_when_the_years_differ():
    fit = standard(COUNTRY.sel(year=slice(1990, None)), PEERS.sel(year=slice(2018)))
    found = fit.posterior.isel(chain=0, draw=0)
    assert found.kappa.diff("year")[:, -1].values == pytest.approx(found.drift.values)
    steps, own = np.diff(found.kappa).T, found.own_kappa.values.T

    def loss(x):
        root = np.zeros((4, 4))
        root[np.tril_indices(4)] = x[6:]
        errors, covariance = np.hstack([steps - x[:2], own[1:] - x[2:4] - x[4:6] * own[:-1]]), root @ root.T
        parts = (slice(10), slice(2)), (slice(10, -1), slice(4)), (slice(-1, None), slice(2, 4))
        return -sum(
            stats.multivariate_normal(cov=covariance[s, s]).logpdf(errors[t, s]).sum() for t, s in parts
        )

    best = optimize.minimize(loss, np.r_[DRIFT, 0, 0, 0.5, 0.5, 0.05 * np.eye(4)[np.tril_indices(4)]]).x
    np.testing.assert_allclose(np.r_[found.drift, found.own_constant, found.own_rho], best[:6], atol=1e-4)
    root = np.zeros((4, 4))
    root[np.tril_indices(4)] = best[6:]

    future = mz.forecast(fit, 15, paths=4000, indices=True)
    first = np.hstack([future[name][0, :, :, 0] for name in ("kappa", "own_kappa")])
    np.testing.assert_allclose(np.cov(first.T), root @ root.T, atol=3e-4)
    expected = own[-1]
    for _ in range(15):
        expected = best[2:4] + best[4:6] * expected
    np.testing.assert_allclose(future.own_kappa[0, :, :, -1].median("draw"), expected, atol=1e-3)
    assert fit.rates.year.values.tolist() == [*range(1990, 2020)]


def test_the_prior_of_a_country_that_begins_later_is_that_of_its_own_years():
    sigma, rho, first_step = np.array([0.06, 0.04]), 0.7, 0.03
    fixed = {"sigma": sigma[0], "own_sigma": sigma[1], "correlation": -0.5, "drift": DRIFT[0]}
    model = mz.CommonTrend(priors=fixed | {"own_rho": rho, "own_drift": first_step})
    graph = model.build(COUNTRY.sel(sex="male", year=slice(1990, None)), PEERS)
    rng = np.random.default_rng(0)
    trend, own = rng.normal(0, 0.05, 39), rng.normal(0, 0.05, 29)
    steps = [graph["kappa_all_step"], graph["own_kappa_all_step"]]
    found = graph.logp(steps).eval(dict(zip(map(graph.rvs_to_values.get, steps), (trend, own), strict=True)))
    level = np.r_[0, own.cumsum()]
    errors = np.column_stack([trend[10:] - DRIFT[0], level[1:] - first_step - rho * level[:-1]])
    joint = stats.multivariate_normal(cov=np.array([[1, -0.5], [-0.5, 1]]) * np.outer(sigma, sigma))
    alone = stats.norm(DRIFT[0], sigma[0])
    assert found == pytest.approx(alone.logpdf(trend[:10]).sum() + joint.logpdf(errors).sum())


def test_one_sex_has_the_same_terms(fit):
    men = standard(COUNTRY.sel(sex="male"))
    np.testing.assert_allclose(men.rates, fit.rates.sel(sex="male"))
    assert mz.forecast(men, 2, trend_years=(2000, 2019)).rate.dims == ("chain", "draw", "age", "year")


def test_a_deviation_that_does_not_revert_is_warned_of_and_can_be_made_to():
    country, peers, _ = simulated(rho=(0.6, 1.12))
    with pytest.warns(mz.MortzooWarning, match=r"does not revert.*1\.\d+ for male"):
        assert "does not revert" in str(standard(country, peers).diagnostics)
    assert (standard(country, peers, priors={"own_rho": 0.9}).posterior.own_rho == 0.9).all()


@pytest.mark.reproduce
def test_the_samplers_coordinates_have_the_right_jacobian():
    few = {"age": slice(2), "year": slice(4)}
    graph = mz.CommonTrend().build(*(data.isel(few) / 1e5 for data in (COUNTRY, PEERS)))
    plain, changed = Density(graph), Density(graph, None, [regress_followers])
    moved = np.flatnonzero(changed.mask([graph["own_sigma"], graph["correlation"]]))
    rng, gaps = np.random.default_rng(0), []
    for x in changed.start + 0.3 * rng.standard_normal((2, changed.start.size)):

        def values(own, x=x):
            return changed.unchanged(x + (own - x[moved]) @ np.eye(x.size)[moved])[moved]

        log_jacobian = np.linalg.slogdet(numerical_gradient(values, x[moved]))[1]
        gaps.append(changed(x)[0] - plain(changed.unchanged(x))[0] - log_jacobian)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.mark.parametrize(
    ("country", "peers", "reason"),
    [
        (PEERS, PEERS, "fits one population"),
        (COUNTRY, None, "needs the deaths and exposure of a peer group"),
        (COUNTRY, PEERS.deaths / PEERS.exposure, "Rates alone"),
        (COUNTRY, PEERS.sel(sex="male"), "lacks sex female"),
        (COUNTRY, PEERS.sel(age=slice(70)), "lacks age 71"),
        (COUNTRY.sel(sex="male", drop=True), PEERS, "2 values of sex"),
        (mz.group_ages(COUNTRY, [60, 65, 70]), PEERS, "group ages differently"),
        (COUNTRY, PEERS.sel(year=slice(1990, None)), "Select the years from 1990"),
        (COUNTRY, COUNTRY, "nothing but the population itself"),
        (COUNTRY.sel(year=slice(2014, None)), PEERS, "needs 8 yearly changes"),
    ],
)
def test_refusals(country, peers, reason):
    with pytest.raises(mz.InputError, match=reason):
        standard(country, peers)


def test_a_changing_group_and_unused_years_are_warned_of():
    with pytest.warns(mz.MortzooWarning, match="lacks 120 cells of B"):
        standard(peers=PEERS.where((PEERS.population == "A") | (PEERS.year >= 1985)))
    with pytest.warns(mz.MortzooWarning, match="years after 2010"):
        standard(COUNTRY.sel(year=slice(2010)))


@pytest.mark.reproduce
def test_nuts_recovers_the_parameters_and_adds_their_uncertainty(fit):
    bayes = mz.fit(mz.CommonTrend(), COUNTRY, reference=PEERS, seed=1, progress=False)
    assert bayes.diagnostics.converged
    truths = {"drift": DRIFT, "sigma": SIGMA[:2], "own_sigma": SIGMA[2:], "own_rho": [0.6, 0.8]}
    for name, truth in (truths | TRUTH).items():
        draws = bayes.posterior[name]
        assert (abs((draws - truth).mean(("chain", "draw"))) < 4 * draws.std(("chain", "draw"))).all(), name
    wide, narrow = (
        np.log(mz.forecast(own, 40).rate.isel(year=-1)).std(("chain", "draw")) for own in (bayes, fit)
    )
    assert (wide > 1.2 * narrow).all()


def test_the_belgian_standard(shared_data):
    europe = mz.read(shared_data / "tidy" / "europe14_1970_2018.csv.gz")
    recent = europe.sel(year=slice(1988, None))
    fit = standard(recent.sel(population="BE"), recent)
    assert fit.posterior.drift.values.ravel() == pytest.approx([-0.1882, -0.2285], abs=0.001)
    best = np.exp(np.log(mz.forecast(fit, 122, paths=2).rate).mean(("chain", "draw")))
    for age, published in ((0, [91.49, 89.75]), (65, [23.15, 20.24])):
        found = mz.life_expectancy(mz.life_table(best).mx, age, "cohort").sel(year=2020)
        print(found.values)
        assert found.values == pytest.approx(published, abs=0.1)
    with pytest.warns(mz.MortzooWarning, match="does not revert.* for male"):
        standard(europe.sel(population="BE"), europe)
