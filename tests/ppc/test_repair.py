import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.cli.compare import compare as compare_command
from mortzoo.models.core.notes import notes
from mortzoo.ppc.comparison import criteria, repair
from tests.checked import NU, QUIET, book, conjugate_fit, own_fit
from tests.portfolios import population, portfolio_of


@pytest.fixture(scope="module")
def lopsided():
    """One year holds most of the exposure at four ages, so that the other years barely predict it."""
    data = book()
    for name in ("deaths", "exposure"):
        data[name][:4, 2] *= 40
    return conjugate_fit(data)


def exact_loo(fit):
    deaths, expected = fit.data.deaths.values, (fit.data.exposure * fit.reference).values
    shape, rate = (NU + x.sum(axis=1, keepdims=True) - x for x in (deaths, expected))
    return stats.nbinom.logpmf(deaths, shape, rate / (rate + expected)).ravel()


@pytest.mark.parametrize("refits", [1, 10])
def test_refits_give_the_exact_leave_one_out(lopsided, refits):
    rough, exact = criteria.loo(lopsided), exact_loo(lopsided)
    mended, faulty = repair.repaired("a", lopsided, rough, refits), rough.unreliable
    assert faulty.sum() >= 3
    assert np.abs(rough.elpd - exact)[faulty].max() > 0.5
    np.testing.assert_allclose(mended.elpd[faulty], exact[faulty], atol=0.2)
    np.testing.assert_array_equal(mended.elpd[~faulty], rough.elpd[~faulty])
    assert not mended.unreliable.any()


def test_the_warning_offers_the_repair_and_the_command_makes_it(lopsided, tmp_path, capsys):
    with pytest.warns(mz.MortzooWarning, match=r"Pareto k above 0.7.*refits=\d \(--refits \d\)"):
        before = mz.compare({"a": lopsided}).loc["a"]
    lopsided.save(tmp_path / "a.nc")
    compare_command([tmp_path / "a.nc"], by="all", refits=5)
    header, row = (line.split(",") for line in capsys.readouterr().out.splitlines())
    after = pd.Series(row[1:], header[1:]).astype(float)
    assert (after.unreliable, after.repaired) == (0, before.unreliable)
    assert after.elpd == pytest.approx(exact_loo(lopsided).sum(), abs=0.4)
    assert after.elpd + after.p == pytest.approx(before.elpd + before.p)


def test_the_bridge_reaches_an_outlier_and_knows_when_it_cannot():
    rng = np.random.default_rng(0)

    def estimate(y):
        # theta ~ N(0, 1) without the observation y ~ N(theta, 1), and N(y / 2, 1 / 2) with it.
        without, within = rng.normal(0, 1, 4000), rng.normal(y / 2, 0.5**0.5, 4000)
        return repair.bridge(stats.norm.logpdf(y, without), stats.norm.logpdf(y, within))

    density, overlap = estimate(9)
    assert density == pytest.approx(stats.norm.logpdf(9, 0, 2**0.5), abs=3 / overlap**0.5)
    assert overlap > 10
    assert estimate(30)[1] < 1


def test_cells_that_share_an_age_or_a_year_go_to_different_folds():
    cells = [[("age", age), ("year", year)] for age in range(2) for year in range(2)]
    assert repair.spread_over_folds(cells, 2) == [[0, 3], [1, 2]]
    assert repair.spread_over_folds(cells, 9) == [[0], [1], [2], [3]]


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
def test_a_joint_refit_does_not_see_the_cell_through_the_rest():
    whole = population()
    options = {"reference": whole, "method": "gibbs", "chains": 1, "draws": 20, "tune": 20}
    fit = mz.fit(mz.JointPortfolio(), portfolio_of(whole), **options, **QUIET)
    refit = repair._without("a", fit, (fit.data.age == 72) & (fit.data.year == 2012), seed=2)
    before, after = (notes(own.graph).observations for own in (fit, refit))
    assert (before["deaths"].exposure != after["deaths"].exposure).sum() == 1
    np.testing.assert_allclose(after["rest_deaths"].deaths, before["rest_deaths"].deaths)
    np.testing.assert_allclose(after["rest_deaths"].exposure, before["rest_deaths"].exposure)


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
def test_refits_that_would_mislead_are_refused(lopsided):
    with pytest.raises(mz.InputError, match=r"own cannot be refitted.*leave the cells whose deaths are NaN"):
        mz.compare({"own": own_fit(lopsided.data)}, refits=1, progress=False)
    with pytest.raises(mz.InputError, match="do nothing for WAIC"):
        mz.compare({"a": lopsided}, by="waic", refits=1)
    with pytest.raises(mz.InputError, match="refits must be a whole number"):
        mz.compare({"a": lopsided}, refits=-1)
