import numpy as np
import pytest
import statsmodels.api as sm

import mortzoo as mz
from mortzoo.inference.mle.bootstrap import deaths_with_residuals, deviance_residuals

POISSON = mz.LeeCarter(likelihood="poisson")


def bootstrap(model, data, kind, draws, cores=1, **options):
    return mz.fit(
        model, data, method="mle", bootstrap=kind, draws=draws, seed=1, cores=cores, progress=False, **options
    )


@pytest.fixture(scope="module")
def data():
    return mz.simulate(population=2e6, ages=range(70, 85), years=range(1995, 2015), dispersion=0)


@pytest.mark.parametrize("kind", ["semiparametric", "residual", "parametric"])
def test_replicates_spread_as_the_information_matrix_says(data, kind):
    fit = bootstrap(POISSON, data, kind, 400)
    _, beta, kappa = (fit.idata.estimate[name].values[0, 0] for name in ("alpha", "beta", "kappa"))
    ages, years = np.eye(beta.size), np.eye(kappa.size)
    design = np.c_[
        np.kron(ages, np.ones((kappa.size, 1))), np.kron(ages, kappa[:, None]), np.kron(beta[:, None], years)
    ]
    best = mz.fit(POISSON, data, method="mle")
    mean = (best.rates[0, 0] * data.exposure).values.ravel()
    variance = np.diag(design @ np.linalg.pinv(design.T * mean @ design, 1e-12) @ design.T)
    if kind == "residual":
        variance = variance * np.mean((data.deaths.values.ravel() - mean) ** 2 / mean)
    spread = np.log(fit.rates).var("draw").values.ravel() / variance
    assert spread.mean() == pytest.approx(1, abs=0.05)
    assert np.abs(spread - 1).max() < 0.35
    assert fit.loglik == pytest.approx(best.loglik)
    np.testing.assert_allclose(fit.posterior.drift, fit.posterior.kappa.diff("year").mean("year"), rtol=1e-4)


@pytest.mark.parametrize("likelihood", ["negbin", "binomial", "normal"])
def test_every_likelihood_is_redrawn_about_its_fit(small, likelihood):
    model = mz.LeeCarter(likelihood=likelihood, constraint="jump_off")
    for kind in ("semiparametric", "residual"):
        fit = bootstrap(model, small, kind, 40)
        alpha = fit.posterior.alpha
        assert (np.abs(alpha.mean("draw") - fit.idata.estimate.alpha[:, 0]) < alpha.std("draw")).all()


@pytest.mark.parametrize(
    ("spread", "family"),
    [(0, sm.families.Poisson()), (0.3, sm.families.NegativeBinomial(alpha=0.3)), (-1 / 40, None)],
)
def test_deviance_residuals_are_statsmodels_and_invert(spread, family):
    deaths, mean = np.array([0, 1, 3, 5, 12.5, 30, 40]), np.array([2, 0.01, 3, 20, 11, 4, 35])
    ours = deviance_residuals(deaths, mean, np.full(7, spread))
    if family:
        theirs = family.resid_dev(deaths, mean)
    else:
        theirs = sm.families.Binomial().resid_dev(deaths / 40, mean / 40, var_weights=40)
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    np.testing.assert_allclose(deaths_with_residuals(ours, mean, np.full(7, spread)), deaths, atol=2e-3)
    assert not deaths_with_residuals(np.full(7, -30.0), mean, np.full(7, spread)).any()


def test_a_bootstrap_is_the_same_on_two_cores_and_after_saving(small, tmp_path):
    fit = bootstrap(POISSON, small, "semiparametric", 9, refit="deaths")
    assert fit.posterior.equals(
        bootstrap(POISSON, small, "semiparametric", 9, cores=2, refit="deaths").posterior
    )
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert (loaded.bic, loaded.settings, str(loaded)) == (fit.bic, fit.settings, str(fit))
    assert mz.forecast(loaded, 3).equals(mz.forecast(fit, 3))
    with pytest.raises(mz.InputError, match="LOO needs a posterior"):
        mz.compare({"bootstrap": loaded})


def test_samples_without_a_maximum_are_counted(small):
    deaths = small.deaths.where(small.age != 83, 1.0 * small.year.isin([2002, 2005, 2009]))
    with pytest.warns(mz.ConvergenceWarning, match=r"\d+ of 100 bootstrap samples have no finite maximum"):
        fit = bootstrap(POISSON, small.assign(deaths=deaths), "semiparametric", 100)
    assert 50 <= fit.posterior.draw.size < 100
