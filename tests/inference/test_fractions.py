"""PyMC's own count distributions drop the fractions of deaths, which must not pass in silence."""

import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import mortzoo as mz
from tests.own_graphs import Forces, table

OBSERVERS = {
    "poisson": lambda mu, d: pm.Poisson("deaths", mu, observed=d.values),
    "negative binomial": lambda mu, d: pm.NegativeBinomial("deaths", mu=mu, alpha=50, observed=d),
    "binomial": lambda mu, d: pm.Binomial("deaths", 100, mu / 100, observed=d.values.T),
    "zero-inflated": lambda mu, d: pm.ZeroInflatedPoisson("y", 0.9, mu, observed=d.values.ravel()),
    "masked": lambda mu, d: pm.Poisson("y", mu, observed=d.values[d.values > 0][1:]),
    "summed": lambda mu, d: pm.Poisson("y", 6 * mu, observed=d.sum("year").to_series()),
    "data": lambda mu, d: pm.Poisson("deaths", mu, observed=pm.Data("counts", d.values)),
    "cast": lambda mu, d: pm.Poisson("deaths", mu, observed=d.values.astype(int)),
    "potential": lambda mu, d: pm.Potential("y", pm.logp(pm.Poisson.dist(mu), d.values)),
}
SOUND = {
    "advised": lambda mu, d: pm.CustomDist(
        "deaths", mu, logp=lambda value, mu: pm.logp(pm.Poisson.dist(mu), value), observed=d
    ),
    "rounded": lambda mu, d: pm.Poisson("deaths", mu, observed=d.values.round()),
    "normal": lambda mu, d: pm.Normal("deaths", mu, 1, observed=d.values),
}
POINT = xr.Dataset({"force": (("chain", "draw"), [[0.019]])})


@dataclass(frozen=True, kw_only=True)
class ByHand(mz.Model):
    way: str = "poisson"

    def build(self, data):
        with pm.Model(coords={"age": data.age.values, "year": data.year.values}) as graph:
            force = pm.Gamma("force", 1, 1)
            pm.Deterministic("rate", force * np.ones(data.deaths.shape), dims=("age", "year"))
            (OBSERVERS | SOUND)[self.way](100 * force, data.deaths)
        return graph


@pytest.mark.parametrize("way", OBSERVERS)
def test_dropped_fractions_are_warned_of_and_whole_counts_are_not(way):
    with pytest.warns(mz.MortzooWarning, match=r"drops the fractions.*self\.observe") as told:
        mz.from_draws(ByHand(way=way), table(1.9), POINT)
    assert len(told) == 1
    with warnings.catch_warnings(action="error", category=mz.MortzooWarning):
        mz.from_draws(ByHand(way=way), table(2.0), POINT)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
@pytest.mark.parametrize("method", ["nuts", "laplace", "mle", "pymc"])
def test_the_warning_comes_before_any_method_runs(method):
    data = table(np.array([1.9] * 5 + [np.nan]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The graph drops")
        with pytest.raises(mz.MortzooWarning, match=r"sees 15 where there are 28\.5"):
            mz.fit(ByHand(), data, method=method)
    assert pm.Model.make_obs_var.__module__.startswith("pymc")


@pytest.mark.filterwarnings("error::mortzoo.MortzooWarning")
def test_what_keeps_or_rounds_the_fractions_is_left_alone():
    for way in SOUND:
        mz.from_draws(ByHand(way=way), table(1.9), POINT)
    mz.fit(Forces(), table(1.9), method="mle")


@pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")
def test_the_advice_gives_the_closed_form():
    fit = mz.fit(ByHand(way="advised"), table(1.9), chains=2, draws=1000, cores=1, seed=1, progress=False)
    assert fit.posterior.force.mean() == pytest.approx((1 + 18 * 1.9) / 1801, rel=0.03)
