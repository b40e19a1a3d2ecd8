"""Fits from draws made elsewhere, here from closed forms."""

import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.ppc.fit_again import fit_again
from tests.own_graphs import AGES, DATA, Break, Forces, exact_forces, law_of_forces, table
from tests.support import assert_same_posterior

pytestmark = pytest.mark.filterwarnings("error::mortzoo.MortzooWarning")
DRAWS = exact_forces()
BARE = DRAWS.drop_vars("age").rename(age="force_dim_0")
MEANS = DRAWS.force * DATA.exposure
LOG_LIKELIHOOD = MEANS.copy(data=stats.poisson.logpmf(DATA.deaths, MEANS)).to_dataset(name="deaths")


def tree(posterior=DRAWS, **groups):
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def changed(value, draws=DRAWS):
    draws = draws.copy(deep=True)
    draws["force"][1, 2] = value
    return draws


@pytest.mark.parametrize(
    "idata",
    [
        DRAWS,
        tree()["posterior"],
        tree(observed_data=DATA[["deaths"]], log_likelihood=LOG_LIKELIHOOD),
        DRAWS.isel(age=[2, 0, 1]).transpose("age", "draw", "chain"),
        DRAWS.isel(age=[2, 0, 1]).rename(age="x"),
        DRAWS.assign_coords(age=[str(age) for age in AGES]),
        BARE,
        BARE.assign_coords(force_dim_0=[1, 2, 3]),
        DRAWS.assign(level=np.log(DRAWS.force), force_log__=np.log(DRAWS.force), rate=MEANS / 1000),
        DRAWS.assign(level=np.log(DRAWS.force)).astype("float32"),
    ],
)
def test_every_layout_gives_the_same_fit(idata):
    fit = mz.from_draws(Forces(), DATA, idata)
    assert fit.diagnostics.converged
    assert list(fit.posterior) == ["force", "level"]
    xr.testing.assert_allclose(fit.posterior.level, np.log(DRAWS.force))


@pytest.mark.parametrize(
    ("idata", "message"),
    [
        ({"force": DRAWS.force.values}, "DataTree or a Dataset"),
        (xr.DataTree.from_dict({"prior": DRAWS}), "no posterior group"),
        (DRAWS.stack(sample=["chain", "draw"]), "chain and draw"),
        (DRAWS.rename(force="force_log__"), "no draws of force"),
        (DRAWS.assign_coords(age=[80, 81, 82]), r"age of 3 \(80 to 82\)"),
        (DRAWS.reindex(age=[69, *AGES], fill_value=0.1), "graph's axes"),
        (DRAWS.drop_vars("age").rename(age="year"), "graph's axes"),
        (BARE.isel(force_dim_0=[0, 1]), "graph's axes"),
        (changed(np.nan), "not finite"),
        (changed(-0.1), "support or the constraint of force, in 1 of 2,000"),
        (DRAWS.assign(level=np.log(DRAWS.force) + 0.01), "values of level"),
        (DRAWS.assign(rate=MEANS / 999), "values of rate"),
        (tree(observed_data=DATA[["deaths"]] + 1), "made on other data"),
        (tree(log_likelihood=LOG_LIKELIHOOD * 2), "under another likelihood"),
    ],
)
def test_refusals(idata, message):
    with pytest.raises(mz.InputError, match=message):
        mz.from_draws(Forces(), DATA, idata)


@pytest.mark.parametrize(
    "draws",
    [
        DRAWS.copy(data={"force": np.random.default_rng(2).gamma(2, 1 / 20, DRAWS.force.shape)}),
        exact_forces(DATA.assign(deaths=1.3 * DATA.deaths)),
        BARE.isel(force_dim_0=[2, 1, 0]),
    ],
    ids=["prior", "other data", "reversed without labels"],
)
def test_draws_from_another_distribution_are_noticed(draws):
    with pytest.warns(mz.ConvergenceWarning, match="not from this model's posterior"):
        assert not mz.from_draws(Forces(), DATA, draws).diagnostics.converged


def test_true_draws_of_a_skewed_posterior_pass():
    sparse, model = table(0), Forces(priors={"force": "Gamma(0.1, 20)"})
    values = np.random.default_rng(3).gamma(0.1, 1 / 620, DRAWS.force.shape)
    assert mz.from_draws(model, sparse, DRAWS.copy(data={"force": values})).diagnostics.converged


def test_a_parameter_that_the_graph_lacks_is_warned_of():
    with pytest.warns(mz.MortzooWarning, match="holds dispersion"):
        assert (
            "dispersion"
            not in mz.from_draws(Forces(), DATA, DRAWS.assign(dispersion=MEANS[..., 0, 0])).posterior
        )


def test_divergences_count_in_the_draws_that_are_kept(tmp_path):
    flags = xr.Dataset({"diverging": (DRAWS.draw < 2) & (DRAWS.chain == 0)})
    flags["divergence_message"] = flags.diverging.astype(object).where(False, None)
    with pytest.warns(mz.ConvergenceWarning, match="1 transitions diverged"):
        fit = mz.from_draws(Forces(), DATA, tree(DRAWS.isel(draw=slice(1, None)), sample_stats=flags))
    fit.save(tmp_path / "fit.nc")
    assert mz.load(tmp_path / "fit.nc").idata["sample_stats"]["diverging"].sum() == 1


def test_a_discrete_variable_is_whole_and_in_its_range():
    draws = DRAWS.isel(age=0, drop=True)
    for first, message in ((1.5, "whole numbers"), (9, "support or the constraint of first")):
        with pytest.raises(mz.InputError, match=message):
            mz.from_draws(Break(), DATA, draws.assign(first=xr.full_like(draws.force, first)))


@dataclass(frozen=True, kw_only=True)
class Shares(Forces):
    def log_rate(self):
        return super().log_rate() + 0 * pm.ZeroSumNormal("contrast", dims="age")[:, None]


def test_a_constraint_must_hold_up_to_rounding():
    noise = DRAWS.force.copy(data=np.random.default_rng(4).standard_normal(DRAWS.force.shape))
    fit = mz.from_draws(Shares(), DATA, DRAWS.assign(contrast=(noise - noise.mean("age")).astype("float32")))
    assert abs(fit.posterior.contrast.sum("age")).max() < 1e-12
    with pytest.raises(mz.InputError, match="constraint of contrast"):
        mz.from_draws(Shares(), DATA, DRAWS.assign(contrast=noise))
    with pytest.warns(mz.ConvergenceWarning, match="Every draw of contrast is the same"):
        mz.from_draws(Shares(), DATA, DRAWS.assign(contrast=0 * noise))


def test_it_is_forecast_reported_and_made_again(tmp_path):
    mz.from_draws(Forces(), DATA, DRAWS).save(tmp_path / "fit.nc")
    fit = mz.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.rates.mean(["chain", "draw", "year"]), law_of_forces().mean(), rtol=0.01)
    np.testing.assert_allclose(mz.forecast(fit, 2).rate.isel(year=1), DRAWS.force)
    assert "Made elsewhere" in fit._repr_html_()
    fewer = DATA.isel(year=slice(3))
    with warnings.catch_warnings(action="ignore"):
        assert_same_posterior(fit_again(fit, data=fewer).posterior, exact_forces(fewer), ["force"])
