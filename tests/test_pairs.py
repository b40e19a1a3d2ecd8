"""Every model, with every pair of the dynamics, likelihoods and methods that it accepts, from data to a price."""

import re
from dataclasses import fields
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.inference.method import _METHODS, estimator
from mortzoo.models.core import build_graph, takes_reference
from mortzoo.models.registry import zoo

AGES = range(76, 86)
# Without overdispersion, so that the data suit every likelihood.
NATION, OTHER = (
    mz.simulate(population=2_000_000, ages=AGES, years=range(1992, 2018), dispersion=0, seed=seed)
    for seed in (2, 3)
)
COUNTS, OTHER = (own[["deaths", "exposure"]].sel(year=slice(2007)) for own in (NATION, OTHER))
SEXES = xr.concat([COUNTS, OTHER], pd.Index(["female", "male"], name="sex"))
CAUSES = COUNTS.assign(
    deaths=(COUNTS.deaths * xr.DataArray([0.6, 0.4], {"cause": ["other", "heart"]})).round()
)
BOOK = (COUNTS.sel(year=slice(2003, None)) / 20).round()
DYNAMICS = [
    "random_walk",
    "student_t",
    "shocks",
    "arima(1,1,0)",
    "arima(0,1,1)",
    "arima(1,0,0)",
    "arima(0,2,1)",
    "trend_change",
    "vecm",
]
#: For each method that may refuse, the options that it cannot serve, and what its refusal must say.
REFUSALS = {
    "mle": (
        lambda model: (
            isinstance(model, mz.GaussianProcess | mz.CommonTrend) or "change_chance" in model.priors
        ),
        "Only their priors|has Poisson deaths|stands on one mode",
    ),
    **dict.fromkeys(
        ("laplace", "pymc"), (lambda model: "change_chance" in model.priors, "stands on one mode")
    ),
    "exact": (lambda model: model.likelihood != "poisson", "needs likelihood='poisson'"),
    "gibbs": (
        lambda model: isinstance(model, mz.AutoregressiveGamma),
        "likelihood='poisson'|numbers for nu and rho",
    ),
}


def accepts(model, method):
    try:
        return bool(estimator(model, method))
    except mz.InputError:
        return False


def pairwise(every):
    """A few of the combinations that between them hold every pair of choices, found greedily in a seeded order."""
    every = [every[at] for at in np.random.default_rng(1).permutation(len(every))]
    pairs = {row: set(combinations(enumerate(row), 2)) for row in every}
    left = set().union(*pairs.values())
    while left:
        best = max(every, key=lambda row: len(pairs[row] & left))
        left -= pairs[best]
        yield best


def cases():
    every = []
    for name, kind in zoo().items():
        accepts(kind(), "nuts")  # the table of methods fills when first asked
        methods = [method for method in _METHODS if accepts(kind(), method)]
        dynamics = DYNAMICS if "dynamics" in {field.name for field in fields(kind)} else [""]
        if dynamics[0] and "correlation" not in kind().priors:  # error correction needs several indices
            dynamics = dynamics[:-1]
        every += product([name], dynamics, kind.likelihoods, methods)
    return [pytest.param(*row, id="-".join(filter(None, row))) for row in sorted(pairwise(every))]


def data_for(model):
    if isinstance(model, mz.CommonTrend):
        return COUNTS, COUNTS + OTHER
    if takes_reference(model):
        return BOOK, COUNTS
    if "cause" in model.dims:
        return (COUNTS if model.likelihood == "binomial" else CAUSES), None
    try:
        build_graph(model, COUNTS, None)
    except mz.InputError:
        return SEXES, None
    return COUNTS, None


def figures(fit):
    rate = mz.forecast(fit, 10, paths=200).rate
    rate = rate.sel(sex="female") if "sex" in rate.dims else rate
    return mz.life_table(rate.isel(year=0)).ex.sel(age=76), mz.annuity_value(rate, 76, interest=0.03).isel(
        year=0
    )


@pytest.mark.reproduce
@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
@pytest.mark.parametrize(("name", "dynamics", "likelihood", "method"), cases())
def test_plausible_figures_or_the_true_reason(name, dynamics, likelihood, method, tmp_path):
    model = zoo()[name](likelihood=likelihood, **({"dynamics": dynamics} if dynamics else {}))
    data, reference = data_for(model)
    short = {"draws": 50, "chains": 2, "cores": 1} if method in ("nuts", "pymc", "gibbs") else {}
    try:
        fit = mz.fit(model, data, reference=reference, method=method, seed=1, progress=False, **short)
    except mz.InputError as error:
        applies, reason = REFUSALS.get(method, (lambda model: False, ""))
        if applies(model) and re.search(reason, str(error)):
            return
        raise
    fit.save(tmp_path / "fit.nc")
    future = NATION.rate.sel(year=slice(2008, None))
    truth = mz.life_expectancy(future, 76)[0], mz.annuity_value(future, 76, interest=0.03)[0]
    for found, again, near in zip(figures(fit), figures(mz.load(tmp_path / "fit.nc")), truth, strict=True):
        xr.testing.assert_identical(found, again)
        assert np.isfinite(found).all()
        assert float(found.median()) == pytest.approx(float(near), rel=0.15)
        assert np.all(np.abs(np.log(found.quantile([0.25, 0.75]) / float(near))) < 0.25)
    book = pd.DataFrame({"age": [76], "amount": 1, "product": "annuity", "count": 1000})
    capital = mz.capital_requirement(
        fit, book.assign(sex="f") if data is SEXES else book, interest=0.03, draws=50
    )
    assert capital.best_estimate == pytest.approx(1000 * float(truth[1]), rel=0.15)
    assert 0 < capital.with_parameter_risk < capital.best_estimate
