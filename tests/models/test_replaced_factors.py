"""Every top-level prior can be replaced, and what rests on the gamma law for theta then says so."""

import numpy as np
import pytest
from pytensor.graph.traversal import ancestors
from scipy import stats

import mortzoo as mz
from mortzoo.models.core import build_graph
from mortzoo.models.core.notes import notes
from mortzoo.models.registry import zoo
from scripts.examples import example
from tests.portfolios import QUICK, population, portfolio_of

WHOLE = population()
BOOK, TABLE = portfolio_of(WHOLE, share=0.002), (WHOLE.deaths / WHOLE.exposure).mean("year")
THETA = {"theta": "LogNormal(-0.5, 0.3)"}


@pytest.mark.parametrize("kind", zoo().values())
def test_every_variable_of_the_zoo_has_a_prior_or_follows_from_one(kind):
    graph = build_graph(kind(), *example(kind()))
    made = {graph[name] for name in notes(graph).made_by}
    assert [variable for variable in graph.free_RVs if made.isdisjoint(ancestors([variable]))] == []


@pytest.mark.parametrize(
    "model", [mz.PoissonGamma(by_age=False, priors=THETA), mz.AutoregressiveGamma(priors=THETA)], ids=repr
)
def test_the_posterior_is_that_of_the_new_prior(model, tmp_path):
    mz.fit(model, BOOK, reference=TABLE, **QUICK).save(tmp_path / "fit.nc")
    fit = mz.load(tmp_path / "fit.nc")
    assert fit.model == model
    assert list(fit.priors) == list(model.priors) == ["theta"]
    by_age = getattr(model, "by_age", True)
    cells = BOOK.assign(expected=BOOK.exposure * TABLE).sel(age=[70] if by_age else BOOK.age).sum()
    grid = np.linspace(0.01, 3, 3000)
    weights = stats.lognorm(0.3, scale=np.exp(-0.5)).pdf(grid)
    weights *= stats.poisson.pmf(float(cells.deaths), grid * float(cells.expected))
    row = fit.summary().loc["theta[70]"]
    assert abs(row["mean"] - np.average(grid, weights=weights)) < 4 * row.sd / row.ess_bulk**0.5
    assert mz.predict_claims(fit, scenarios=100).mean() > 0
    np.testing.assert_allclose(mz.forecast(fit, 1).rate.isel(year=0) / TABLE, fit.posterior.theta)
    with pytest.raises(mz.InputError, match="no longer applies"):
        mz.portfolio_factors(fit, [69, 70]) if by_age else mz.credibility(fit)


@pytest.mark.parametrize(
    ("kind", "method"),
    [(mz.PoissonGamma, "exact"), (mz.AutoregressiveGamma, "exact"), (mz.AutoregressiveGamma, "gibbs")],
)
def test_the_gamma_laws_methods_no_longer_apply(kind, method):
    with pytest.raises(mz.InputError, match=f"method='{method}' no longer applies"):
        mz.fit(kind(priors=THETA), BOOK, reference=TABLE, method=method)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mz.PoissonGamma, {"nu": 10}),
        (mz.PoissonGamma, {"nu": "dispersion"}),
        (mz.PoissonGamma, {"priors": THETA | {"nu": 10}}),
        (mz.AutoregressiveGamma, {"rho": 0.5}),
        (mz.AutoregressiveGamma, {"latent_counts": True}),
    ],
)
def test_what_would_go_unused_is_refused(kind, options):
    with pytest.raises(mz.InputError, match="own law for theta"):
        kind(**{"priors": THETA} | options)


def test_the_default_is_shown_and_may_be_given_back():
    model = mz.PoissonGamma()
    assert "theta ~ Gamma(alpha=nu, beta=nu)" in repr(model.priors)
    assert mz.PoissonGamma(priors=dict(model.priors)) == model
