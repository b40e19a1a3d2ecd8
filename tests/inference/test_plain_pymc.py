"""method="pymc", against closed forms and enumeration."""

import json
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats

import mortzoo as mz
from scripts.examples import BOOK, TABLE
from tests.own_graphs import DATA, Break, Forces, chances_of_breaks, exact_forces, table
from tests.support import assert_same_posterior

RUN = {"method": "pymc", "cores": 1, "seed": 1, "progress": False}
SHORT = RUN | {"draws": 20, "tune": 20, "chains": 2}
#: PyTensor's plain Python back end compiles nothing.
PYTHON = {"backend": "FAST_COMPILE"}
CHAIN = mz.AutoregressiveGamma(nu=10, rho=0.6, latent_counts=True)
unconverged = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    return mz.fit(Forces(), DATA, target_accept=0.9, **RUN)


def test_it_finds_the_closed_form(fit):
    assert fit.diagnostics.converged
    assert (fit.settings["nuts_sampler"], fit.settings["target_accept"]) == ("nutpie", 0.9)
    assert_same_posterior(fit.posterior, exact_forces(), ["force"])


def test_its_fit_is_like_any_other(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert loaded.settings == fit.settings == json.loads(json.dumps(fit.settings))
    xr.testing.assert_equal(loaded.idata["sample_stats"]["diverging"], fit.idata["sample_stats"]["diverging"])
    np.testing.assert_allclose(mz.forecast(loaded, 2).rate.isel(year=1), fit.posterior.force)
    ranks = mz.compare({"pymc": loaded, "exact": mz.from_draws(Forces(), DATA, exact_forces())})
    assert np.ptp(ranks.elpd) < 0.5


@unconverged
def test_the_seed_decides_and_stdout_stays_empty(capfd):
    runs = [mz.fit(Forces(), DATA, **SHORT | PYTHON | {"seed": seed, "progress": True}) for seed in (1, 1, 2)]
    first, again, other = (run.posterior.force for run in runs)
    assert first.shape == (2, 20, 3)
    assert first.equals(again)
    assert not first.equals(other)
    assert capfd.readouterr().out == ""


@unconverged
def test_a_discrete_variable_has_the_chances_that_enumeration_gives():
    data = table(np.array([12, 11, 12, 9, 10, 9]))
    fit = mz.fit(Break(), data, **RUN | PYTHON | {"chains": 2, "tune": 200, "draws": 600})
    assert fit.settings["steps"] == ["NUTS: force", "Metropolis: first"]
    assert np.isfinite(fit.diagnostics.rhat_max)
    assert fit.summary().loc["early", "mean"] == (fit.posterior["first"] < 2).mean()
    for first, chance in enumerate(chances_of_breaks(data)):
        chosen = 1.0 * (fit.posterior["first"].values == first)
        assert abs(chosen.mean() - chance) < 4.5 * array_stats.mcse(chosen, 0, 1)


@unconverged
def test_a_step_that_is_used_twice_gives_the_same_draws():
    step = pm.Metropolis(model=Forces().build(DATA), compile_kwargs={"mode": "FAST_COMPILE"})
    first, again = (mz.fit(Forces(), DATA, step=step, **SHORT | PYTHON | {"tune": 150}) for _ in range(2))
    assert first.posterior.equals(again.posterior)


@pytest.mark.parametrize("form", ["class", "function", "instance"])
def test_a_step_may_be_given_in_three_ways(form):
    step = {
        "class": mz.LatentCountGibbs,
        "function": lambda graph: [mz.LatentCountGibbs(sweeps=5)],
        "instance": mz.LatentCountGibbs(model=CHAIN.build(BOOK, TABLE)),
    }[form]
    fit = mz.fit(CHAIN, BOOK, reference=TABLE, step=step, tune=50, draws=500, **RUN | PYTHON)
    exact = mz.fit(mz.AutoregressiveGamma(nu=10, rho=0.6), BOOK, reference=TABLE, method="exact", seed=1)
    assert fit.settings["steps"] == ["LatentCountGibbs: theta, count"]
    assert_same_posterior(fit.posterior, exact.posterior, ["theta"])


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (CHAIN, BOOK.assign(deaths=BOOK.deaths + 1)),
        (mz.AutoregressiveGamma(nu=11, rho=0.6, latent_counts=True), BOOK),
        (CHAIN, BOOK.isel(age=slice(4))),
    ],
)
def test_a_step_made_for_another_posterior_is_refused(model, data):
    with pytest.raises(mz.InputError, match="another posterior"):
        mz.fit(CHAIN, BOOK, reference=TABLE, step=mz.LatentCountGibbs(model=model.build(data, TABLE)), **RUN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "metropolis"}, "step takes PyMC steps"),
        ({"step": pm.BinaryGibbsMetropolis}, "needs to be told its variables"),
        ({"target_acept": 0.9}, "Did you mean 'target_accept'"),
        ({"target_accept": 2}, "between 0 and 1"),
        ({"initvals": {"forse": 1}}, "Did you mean 'force'"),
        ({"initvals": {"force": -np.ones(3)}}, "no finite density"),
        ({"initvals": {"force": np.ones(5)}}, r"must have shape \(3,\)"),
        ({"step": mz.LatentCountGibbs}, "needs the graph of AutoregressiveGamma"),
        ({"nuts_sampler": "stan"}, "Unknown nuts_sampler"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.fit(Forces(), DATA, **SHORT | options)


@dataclass(frozen=True, kw_only=True)
class Mirrored(mz.Model):
    """The likelihood has a mode at ±0.2, and the prior all but rules out the negative one."""

    likelihood: str = "poisson"

    def log_rate(self):
        return pm.math.log(pm.Normal("root", 0.3, 0.1) ** 2)

    def start_values(self, data):
        return {"root": np.array(0.2)}


@unconverged
@pytest.mark.parametrize("options", [PYTHON, pytest.param({}, marks=pytest.mark.reproduce)])
def test_chains_begin_at_the_start_values_unless_given_others(options):
    data, run = table(4000, 100_000), SHORT | options | {"chains": 8}
    assert (mz.fit(Mirrored(), data, **run).posterior.root > 0).all()
    assert (mz.fit(Mirrored(), data, initvals={"root": -0.2}, **run).posterior.root < 0).all()


def test_a_users_method_of_that_name_wins():
    kind = dataclass(frozen=True, kw_only=True)(type("Own", (Forces,), {}))
    mz.register_method("pymc", kind)(lambda job: exact_forces())
    np.testing.assert_array_equal(mz.fit(kind(), DATA, method="pymc").posterior.force, exact_forces().force)


@pytest.mark.reproduce
@unconverged
def test_no_chain_of_lee_carter_is_stranded():
    data, model = mz.simulate(ages=range(60, 90), years=range(1990, 2015)), mz.LeeCarter(likelihood="poisson")
    fit = mz.fit(model, data, chains=8, tune=400, draws=300, **RUN)
    usual = mz.fit(model, data, seed=1, cores=1, progress=False)
    assert_same_posterior(fit.posterior, usual.posterior, ["alpha", "beta", "kappa", "drift", "sigma"])


@pytest.mark.reproduce
@unconverged
@pytest.mark.parametrize("kind", [mz.M6, mz.PSplines])
def test_no_chain_is_stranded_by_a_jittered_slope(kind):
    data = mz.simulate(population=2_000_000, ages=range(76, 86), years=range(1992, 2008), dispersion=0)
    fit = mz.fit(kind(likelihood="poisson"), data, chains=8, draws=50, **RUN)
    assert abs(np.log(fit.rates.mean("draw") / data.rate)).max() < 0.15
