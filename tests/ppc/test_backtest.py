import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mortzoo as mz
from mortzoo.ppc.backtest.scoring import crps, life_expectancy_scores
from mortzoo.ppc.backtest.widths import relative_width

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")

QUICK = {"draws": 150, "tune": 100, "chains": 1, "paths": 1500, "cores": 1, "progress": False}
MODELS = {name: mz.LeeCarter(likelihood=name) for name in ("poisson", "negbin")}


@pytest.fixture(scope="module")
def overdispersed():
    return mz.simulate(ages=range(70, 90), years=range(1990, 2014), dispersion=0.02, seed=2)


@pytest.fixture(scope="module")
def result(overdispersed):
    return mz.backtest(MODELS, overdispersed, horizon=4, origins=2, **QUICK)


def test_crps_is_the_normal_closed_form():
    outcome = np.array([-2.0, 0, 0.7])
    exact = outcome * (2 * stats.norm.cdf(outcome) - 1) + 2 * stats.norm.pdf(outcome) - np.pi**-0.5
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    np.testing.assert_allclose(crps(draws, outcome), exact, atol=2e-4)


def test_relative_width_is_the_mean_ratio_of_lognormal_intervals():
    z = xr.DataArray(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), dims="draw")
    sd = xr.DataArray([[0.1, 0.2, 0.6], [0.1, 0.1, 0.1]], {"age": [65, 90], "year": [2020, 2021, 2022]})
    own, baseline = np.exp(sd * z), np.exp(0.2 * z).broadcast_like(sd)
    for level in (0.95, 0.5):
        reach = stats.norm.ppf(0.5 + level / 2)
        exact = (np.sinh(reach * sd) / np.sinh(reach * 0.2) - 1).mean("year")
        np.testing.assert_allclose(relative_width(own, baseline, level=level), exact, atol=2e-3)
    for other, message in [
        (baseline.sel(year=[2020]), "same values of year"),
        (baseline.isel(age=0), "same values of age"),
        (0 * baseline, "no width"),
        (baseline.isel(draw=slice(5)), "at least 40 draws"),
        (sd, "with draws"),
    ]:
        with pytest.raises(mz.InputError, match=message):
            relative_width(own, other)


def test_widths_are_measured_against_a_baseline(result):
    width = result.scores.upper_95 - result.scores.lower_95
    increase = width.sel(model="negbin") / width.sel(model="poisson") - 1
    table = result.summary("age", baseline="poisson").relative_width.unstack()
    np.testing.assert_allclose(table.negbin, increase.mean(["population", "origin", "horizon"]))
    assert (table.poisson == 0).all()
    assert table.negbin.mean() > 0
    with pytest.raises(mz.InputError, match="Unknown baseline"):
        result.summary(baseline="naive")


def test_life_expectancy_is_scored_at_each_age_under_a_constant_force():
    def lived(force, years):
        return -np.expm1(-force * years) / force

    grid, forces = mz.simulate(ages=range(60, 80), years=[2000]), np.linspace(0.01, 0.05, 401)
    predicted = np.broadcast_to(forces[:, None, None], (401, 20, 1))
    for force, covered in ((0.04, 1), (0.0495, 0)):
        scores = life_expectancy_scores(
            np.full((3, 20, 1), 0.02)[:1], predicted, np.full((20, 1), force), grid
        )
        years = np.arange(20, 0, -1)[:, None]
        np.testing.assert_allclose(scores["e_error"], lived(0.02, years) - lived(force, years))
        np.testing.assert_allclose(
            scores["e_width"], (lived(0.011, years) - lived(0.049, years)) / lived(force, years)
        )
        assert (scores["e_covered"] == covered).all()


def test_the_naive_forecast_is_a_random_walk_with_an_unsure_drift():
    """With one shared walk and countless deaths, h years ahead has mean h·drift and variance s²(h + h²/n)."""
    steps = np.random.default_rng(0).normal(-0.02, 0.03, 24)
    rate = xr.DataArray(0.02 * np.exp(np.append(0, steps.cumsum())), {"year": range(1990, 2015)})
    exposure = xr.DataArray(np.full((6, 25), 1e10), {"age": range(60, 66), "year": rate.year})
    data = xr.Dataset({"deaths": exposure * rate, "exposure": exposure})
    result = mz.backtest(["naive"], data, horizon=4, origins=[2010], draws=7, method="gibbs", progress=False)
    assert result.summary().index.tolist() == ["naive"]
    paths = np.log(result.forecast(12, paths=20_000).rate.sel(age=62, year=2026) / rate[-1])
    assert float(paths.mean()) == pytest.approx(12 * steps.mean(), abs=0.004)
    assert float(paths.var()) == pytest.approx(steps.var() * (12 + 12**2 / 24), rel=0.04)


def test_the_naive_forecast_takes_gaps_and_no_options(overdispersed):
    holed = overdispersed.where(~overdispersed.year.isin([1995, 2008, 2009]) & (overdispersed.age != 75))
    table = mz.backtest({"baseline": "naive"}, holed, horizon=4, origins=[2009], progress=False).summary()
    assert table.cells["baseline"] == 19 * 4
    assert table.coverage["baseline"] > 0.8
    with pytest.raises(mz.InputError, match="takes no options"):
        mz.backtest({"baseline": ("naive", {"draws": 5})}, holed)
    with pytest.raises(mz.InputError, match="or 'naive'"):
        mz.backtest(["lee-carter"], holed)


def test_scores_are_those_of_the_conjugate_predictive_law():
    book = mz.simulate(population=3000, ages=range(75, 85), years=range(2000, 2008), seed=4)
    options = QUICK | {"draws": 20_000, "tune": None, "paths": 20_000, "method": "exact"}
    model = mz.PoissonGamma(nu=10)
    scores = mz.backtest([model], book, reference=book.rate, horizon=2, origins=[2005], **options).scores
    expected, past, later = book.rate * book.exposure, slice(None, 2005), {"year": slice(2006, None)}
    shape, rate = (10 + value.sel(year=past).sum("year").values[:, None] for value in (book.deaths, expected))
    law = stats.nbinom(shape, rate / (rate + expected.sel(later).values))
    deaths, scores = book.deaths.sel(later).values, scores.squeeze()
    np.testing.assert_allclose(scores.log_score, law.logpmf(deaths), atol=0.03)
    np.testing.assert_allclose(scores.pit, law.cdf(deaths) - law.pmf(deaths) / 2, atol=0.015)
    np.testing.assert_allclose(scores.upper_95 * book.exposure.sel(later).values, law.ppf(0.975), atol=1.01)
    clear = (np.abs(deaths - law.ppf(0.1)) > 1) & (np.abs(deaths - law.ppf(0.9)) > 1)
    inside = (law.ppf(0.1) <= deaths) & (deaths <= law.ppf(0.9))
    np.testing.assert_array_equal(scores.covered_80.values[clear], inside[clear])


def test_the_true_model_wins_and_covers(result):
    table = result.summary()
    assert list(table.index) == ["negbin", "poisson"]
    assert table.coverage["poisson"] < 0.9 < table.coverage["negbin"]
    assert table.coverage_80["poisson"] < 0.7 < table.coverage_80["negbin"] < 0.9
    assert table.e_width["negbin"] == pytest.approx(
        float(result.scores.e_width.sel(model="negbin", age=70).mean())
    )
    assert result.summary("age").e_mae[70, "negbin"] == table.e_mae["negbin"]
    assert result.weights["negbin"] > 0.7
    assert result.weights.sum() == pytest.approx(1)
    assert result.scores.origin.values.tolist() == [2005, 2009]
    assert result.summary("horizon").cells.tolist() == [40] * 8


def test_held_out_years_do_not_reach_the_fit(overdispersed, result):
    changed = overdispersed.assign(deaths=overdispersed.deaths * xr.where(overdispersed.year > 2009, 2, 1))
    again = mz.backtest({"negbin": MODELS["negbin"]}, changed, horizon=4, origins=[2009], **QUICK).scores
    before = result.scores.sel(model=["negbin"], origin=[2009])
    xr.testing.assert_equal(again["median"], before["median"])
    assert (again.life_expectancy_error > before.life_expectancy_error + 1).all()


def test_the_stacked_forecast_mixes_whole_paths(result):
    weights = {"poisson": 1, "negbin": 3}
    future = result.forecast(5, weights=weights, exposure=1000, paths=200, progress=False)
    assert future.rate.dims == future.deaths.dims == ("chain", "draw", "age", "year")
    assert future.year.values.tolist() == list(range(2014, 2019))
    assert (future.model == "poisson").sum() == 50
    assert future.deaths.values.mean() == pytest.approx(1000 * future.rate.values.mean(), rel=0.01)
    assert np.isfinite(mz.life_expectancy(future.rate, age=70)).all()


def test_the_plot_has_a_line_for_each_model(result):
    figure = mz.plot_backtest(result)
    assert [text.get_text() for text in figure.legends[0].texts] == list(MODELS)
    np.testing.assert_allclose(
        figure.axes[2].lines[0].get_ydata(), result.summary("horizon").coverage[:, "poisson"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": [2013]}, "origin 2013 needs 3 years up to it and one after"),
        ({"horizon": 30}, "Shorten the horizon"),
        ({"thinning": 2}, "thinning"),
        ({"executor": 3}, "executor must be"),
        ({"reference": xr.DataArray(0.1)}, "None of these models takes a reference"),
    ],
)
def test_bad_arguments_are_named_before_any_fit(overdispersed, options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.backtest(MODELS, overdispersed, **{"horizon": 4} | options)
