from dataclasses import dataclass, replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import mortzoo as mz
from mortzoo.ppc.comparison.ranking import stacking_weights
from tests.checked import NU, book, conjugate_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto|variance)")


def test_waic_is_its_formula(small, small_poisson_fit):
    posterior = small_poisson_fit.posterior
    mean = np.exp(posterior.alpha + posterior.beta * posterior.kappa) * small.exposure
    logp = stats.poisson.logpmf(small.deaths.values, mean.values).reshape(-1, 120)
    penalty = logp.var(axis=0, ddof=1)
    pointwise = np.log(np.exp(logp).mean(axis=0)) - penalty
    with pytest.warns(mz.MortzooWarning, match=f"{(penalty > 0.4).sum()} of 120 cells .* above 0.4"):
        row = mz.compare({"poisson": small_poisson_fit}, by="waic").loc["poisson"]
    assert (row.elpd, row.p, row.se) == pytest.approx(
        (pointwise.sum(), penalty.sum(), np.sqrt(120) * pointwise.std(ddof=1))
    )


def test_loo_is_arvizs_and_prefers_the_true_likelihood(small_fit, small_poisson_fit):
    fits = {"poisson": small_poisson_fit, "negbin": small_fit}
    with pytest.warns(mz.MortzooWarning, match=r"poisson: \d+ of 120 cells have Pareto k above 0.7"):
        ours = mz.compare(fits)
    theirs = az.compare({name: fit.idata for name, fit in fits.items()}, round_to="none")
    assert list(ours.index) == ["negbin", "poisson"]
    for column in ("rank", "elpd", "se", "p", "elpd_diff", "dse"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-6)
    np.testing.assert_allclose(ours.weight, theirs.weight, atol=0.01)


def test_dic_is_its_formula(small, small_poisson_fit):
    mean = (small_poisson_fit.rates * small.exposure).values
    mean_deviance = -2 * stats.poisson.logpmf(small.deaths.values, mean).sum(axis=(2, 3)).mean()
    p = mean_deviance + 2 * stats.poisson.logpmf(small.deaths.values, mean.mean(axis=(0, 1))).sum()
    row = mz.compare({"poisson": small_poisson_fit}, by="dic").loc["poisson"]
    assert (-2 * row.elpd, row.p) == pytest.approx((mean_deviance + p, p))


def test_dics_effective_parameters_are_the_conjugate_closed_form():
    data = book(exposure=200.0)
    deaths = data.deaths.sum("year").values
    exact = 2 * deaths @ (np.log(NU + deaths) - special.digamma(NU + deaths))
    fit = conjugate_fit(data, draws=2000)
    assert mz.compare({"a": fit}, by="dic").p["a"] == pytest.approx(exact, rel=0.04)


def test_one_table_holds_every_criterion(small_fit, small_poisson_fit):
    fits = {"poisson": small_poisson_fit, "negbin": small_fit}
    table = mz.compare(fits, by="all")
    assert list(table.index) == ["negbin", "poisson"]
    assert table.weight.sum() == pytest.approx(1)
    for by in ("waic", "dic"):
        np.testing.assert_allclose(table[[f"elpd_{by}", f"p_{by}"]], mz.compare(fits, by=by)[["elpd", "p"]])


def test_stacking_survives_densities_that_underflow():
    # Each model alone explains some cells, so its weight is their share.
    elpd = np.array([[-1000.0, -1000, -1000, -5000], [-5000, -5000, -5000, -1000]])
    np.testing.assert_allclose(stacking_weights(elpd), [0.75, 0.25], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.sel(age=slice(80, 85)), r"age 80 to 89 \(10\) against 80 to 85"),
        (lambda d: d.assign(deaths=d.deaths + (d.year == 2004)), "deaths differ at age 80, year 2004"),
        (lambda d: d.assign(deaths=d.deaths.where(d.age != 83)), "deaths differ at age 83"),
        (lambda d: d.assign(exposure=d.exposure * 1.01), "exposure differ"),
    ],
)
def test_fits_to_different_data_are_refused(small_fit, change, message):
    with pytest.raises(mz.InputError, match=f"a and b were fitted to different data.*{message}"):
        mz.compare({"a": small_fit, "b": replace(small_fit, data=change(small_fit.data))})


@dataclass(frozen=True, kw_only=True)
class Static(mz.Model):
    """A graph written by hand, which observes the whole grid."""

    axes: tuple = ("age", "year")

    def build(self, data):
        with pm.Model(coords={"age": data.age.values, "year": data.year.values}) as graph:
            level = pm.LogNormal("level", -2, 1, dims="age")[:, None] * np.ones(data.year.size)
            mean = pm.Deterministic("rate", level, dims=("age", "year")) * data.exposure.values
            observed = data.deaths.transpose(*self.axes).values
            pm.Poisson("deaths", mean if self.axes[0] == "age" else mean.T, observed=observed, dims=self.axes)
        return graph


def test_a_graph_on_the_grid_compares_with_ours_unless_its_cells_run_in_another_order(small, small_fit):
    by_hand = mz.fit(Static(), small, seed=1, progress=False)
    assert list(mz.compare({"static": by_hand, "trend": small_fit}, by="waic").index) == ["trend", "static"]
    with pytest.raises(mz.InputError, match="in different orders"):
        mz.compare({"static": replace(by_hand, model=Static(axes=("year", "age"))), "trend": small_fit})


def test_bad_arguments_are_named(small_fit):
    with pytest.raises(mz.InputError, match="Give the fits by name"):
        mz.compare([small_fit])
    with pytest.raises(mz.InputError, match="Valid: loo, waic"):
        mz.compare({"a": small_fit}, by="best")
