import base64
import io
import re
import warnings
from dataclasses import dataclass, replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo._html import number
from mortzoo.cli import main
from tests.causes import simulate_causes
from tests.portfolios import population, portfolio_of

QUICK = {"seed": 1, "cores": 1, "progress": False}
LABEL = '<i>Ærø</i> "a" & $x^$ {{ 1 }}'


class Page(HTMLParser):
    """The text and table rows of each section, and every tag."""

    def __init__(self, html):
        super().__init__()
        self.text, self.rows, self.tags, self._in = {None: ""}, {None: []}, [], None
        self._cell = False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self._in = dict(attributes)["id"]
            self.text[self._in], self.rows[self._in] = "", []
        elif tag == "tr":
            self.rows[self._in].append([])
        elif tag in ("td", "th"):
            self.rows[self._in][-1].append("")
            self._cell = True

    def handle_endtag(self, tag):
        self._cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text[self._in] += data
        if self._cell:
            self.rows[self._in][-1][-1] += data

    def row(self, section, first):
        return next(row for row in self.rows[section] if row[0] == first)


def written(fits, folder, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The report is incomplete")
        mz.report(fits, folder / "report.html", **{"horizon": 6} | options)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def fits(small_fit, small_poisson_fit):
    return {"poisson": small_poisson_fit, "negbin": small_fit}


@pytest.fixture(scope="module")
def page(fits, tmp_path_factory):
    return written(fits, tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def point(small):
    return mz.fit(mz.LeeCarter(likelihood="poisson"), small, method="mle", **QUICK)


def test_the_page_stands_alone(page):
    sections = ["summary", "data", "models", "convergence", "parameters", "checks", "comparison", "forecasts"]
    assert list(page.text)[1:] == sections
    links = [value for _, own in page.tags for name, value in own.items() if name in ("src", "href")]
    assert all(link.startswith("data:") or link[1:] in sections for link in links)
    assert "script" not in dict(page.tags)
    assert "url(" not in page.text[None]
    images = [own["src"].partition(",")[2] for tag, own in page.tags if tag == "img"]
    assert len(images) == 10
    assert all(plt.imread(io.BytesIO(base64.b64decode(image))).std() > 0.02 for image in images)


def test_its_numbers_are_those_of_the_fits(page, fits, small):
    assert page.row("data", "Deaths")[1] == f"{small.deaths.values.sum():,.0f}"
    assert float(page.row("parameters", "drift")[1]) == pytest.approx(
        fits["poisson"].posterior.drift.values.mean(), 1e-3
    )
    assert page.row("comparison", "negbin")[1] == f"{mz.compare(fits).elpd['negbin']:,.1f}"
    assert "negbin predicts best" in page.text["comparison"]
    expectancy = mz.life_expectancy(mz.forecast(fits["negbin"], 6, seed=9).rate, age=80).isel(year=-1)
    shown = [float(part) for part in re.findall(r"[\d.]+", page.row("forecasts", "negbin")[-1])]
    # Rounding, and the simulation error of a far quantile of 1,000 paths.
    allowed = 0.05 + 0.4 * float(expectancy.std())
    np.testing.assert_allclose(shown, np.quantile(expectancy, [0.5, 0.025, 0.975]), atol=allowed)


def test_the_summary_gives_the_verdicts(page):
    assert page.row("summary", "negbin")[3:] == ["Converged", "None of 6 flagged", "1 of 2 by LOO"]
    assert page.row("summary", "poisson")[5] == "2 of 2 by LOO"
    assert page.row("checks", "Dispersion")[1] == "Flagged"


def test_fits_that_cannot_be_ranked_say_why(small, point, tmp_path):
    with pytest.warns(mz.ConvergenceWarning):
        short = mz.fit(mz.LeeCarter(priors={"drift": "Normal(0, 0.5)"}), small, draws=20, chains=2, **QUICK)
    young = mz.simulate(ages=range(40, 46), years=range(2000, 2008))
    fits = {"short": short, "point": point, "cbd": mz.fit(mz.CBD(), small, method="mle", **QUICK)}
    page = written(fits | {"young": mz.fit(point.model, young, method="mle", **QUICK)}, tmp_path)
    assert "Not converged: short." in page.text["summary"]
    assert "Largest R-hat" in page.text["convergence"]
    assert "runs no chains" in page.text["convergence"]
    assert page.row("models", "drift")[1::2] == ["Normal(mu=0, sigma=0.5)", "edited"]
    assert page.row("comparison", "point")[3] == f"{point.aic:,.1f}"
    assert "short is not ranked. It can be scored by LOO" in page.text["comparison"]
    assert "young is not ranked. young and short were fitted to different data" in page.text["comparison"]
    assert "No life expectancy." in page.text["forecasts"]


def test_portfolio_fits_name_their_reference(tmp_path):
    whole = population()
    options = {"data": portfolio_of(whole), "reference": whole, **QUICK}
    exact = mz.fit(mz.PoissonGamma(nu=10), method="exact", **options)
    page = written({"exact": exact, "two": mz.fit(mz.TwoStep(), **options)}, tmp_path)
    assert "Reference: deaths and exposure on ages 70 to 75; years 2000 to 2013" in page.text["models"]
    assert page.row("summary", "exact")[3] == "Exact"
    assert page.row("summary", "two")[5].endswith("of 2 by LOO")
    assert "relative to the reference" in page.text["parameters"]


def test_labels_stay_text(tmp_path):
    data = simulate_causes().assign_coords(cause=[LABEL, "heart", "other"]).assign_attrs(source=LABEL)
    fit = mz.fit(mz.CauseOfDeath(idiosyncratic=LABEL), data, method="map", **QUICK)
    page = written({LABEL: fit}, tmp_path, title=LABEL)
    for own in (page, Page(fit._repr_html_()), Page(fit.model._repr_html_())):
        assert "i" not in dict(own.tags)
        assert LABEL in own.text[None]
    assert all(LABEL in page.text[name] for name in ("summary", "data", "models", "parameters", "forecasts"))
    assert page.row("data", "Deaths")[1] == f"{data.deaths.values.sum():,.0f}"
    assert "No figure" not in "".join(page.text.values())


def test_missing_cells_and_several_populations(small, tmp_path):
    other = mz.simulate(population=600_000, ages=small.age.values, years=small.year.values, seed=4)
    both = xr.concat([small, other], xr.Variable("population", ["north", "south"]))[["deaths", "exposure"]]
    both.deaths[0, 0, 0] = np.nan
    with pytest.warns(mz.MortzooWarning):
        fit = mz.fit(mz.LiLee(likelihood="poisson"), both, method="mle", **QUICK)
    page = written(fit, tmp_path)
    assert page.row("data", "Cells")[1] == "239 fitted, of which 0 have no deaths; 1 left out"
    assert [row[0] for row in page.rows["forecasts"][1:]] == ["LiLee, north", "LiLee, south"]
    assert "only one fit" in page.text["comparison"]


def test_a_fault_in_a_users_model_spoils_one_part(point, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Unfinished(mz.LeeCarter):
        def project(self, posterior, data, horizon, rng):
            return posterior["no such thing"]

    ours = plt.figure()
    before = plt.get_fignums()
    with pytest.warns(mz.MortzooWarning, match="incomplete. No forecast"):
        mz.report(replace(point, model=Unfinished(likelihood="poisson")), tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "KeyError" in page.text["forecasts"]
    assert page.row("checks", "Dispersion")[1] == "Flagged"
    assert plt.get_fignums() == before
    plt.close(ours)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fits": {}}, "fits by name"),
        ({"fits": ["a.nc"]}, "fits by name"),
        ({"horizon": 0}, "horizon"),
        ({"seed": -1}, "seed"),
        ({"backtest": "yes"}, "mz.backtest"),
        ({"path": "fit.nc"}, "must end in .html"),
        ({"path": "absent/report.html"}, "Cannot write"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(point, tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "report.html").write_text("earlier")
    with pytest.raises(mz.InputError, match=message):
        mz.report(**{"fits": point, "path": "report.html"} | change)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_the_command_writes_the_same_page_from_a_saved_fit(point, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    point.save("men.nc")
    assert main(["report", "men.nc", "--out", "men.nc"]) == 2
    assert "already uses that file" in capsys.readouterr().err
    assert main(["report", "men.nc", "--title", "Men", "--horizon", "3"]) == 0
    mz.report({"men": point}, "direct.html", title="Men", horizon=3)
    assert (tmp_path / "report.html").read_bytes() == (tmp_path / "direct.html").read_bytes()


def test_jupyter_shows_a_fit_and_a_model(small_fit, point):
    card = Page(small_fit._repr_html_())
    summary = small_fit.summary(["sigma"]).iloc[0, :4]
    np.testing.assert_allclose([float(cell) for cell in card.row(None, "sigma")[1:]], summary, rtol=1e-3)
    assert small_fit.diagnostics.message in card.text[None]
    assert Page(point._repr_html_()).rows[None][0] == ["Parameter", "Estimate"]
    model = Page(mz.LeeCarter(priors={"sigma": 0.1})._repr_html_())
    assert model.row(None, "sigma") == ["sigma", "= 0.1", "edited"]
    assert "<typical log rate>" in model.row(None, "alpha")[1]


@pytest.mark.parametrize(
    ("value", "text"), [(0.002, "0.002000"), (-12345.6, "-12,346"), (3, "3"), (np.nan, ""), (np.inf, "inf")]
)
def test_numbers(value, text):
    assert number(value) == text


def test_a_short_backtest_is_shown_on_request(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = mz.fit(mz.LeeCarter(), small, method="mle", **QUICK)
    fit.save("point.nc")
    assert main(["report", "point.nc", "--backtest", "--horizon", "2"]) == 0
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    models = {"point": (fit.model, {"method": "mle"}), "naive": "naive"}
    study = mz.backtest(models, small, horizon=4, origins=[2007], paths=1000, **QUICK)
    header, *rows = page.rows["comparison"]
    assert {row[0]: row[header.index("CRPS")] for row in rows} == study.summary().crps.map(
        "{:.4f}".format
    ).to_dict()

    mz.report(
        mz.fit(fit.model, small.isel(year=slice(4)), method="mle"), "short.html", horizon=2, backtest=True
    )
    assert "A backtest needs 6 years" in (tmp_path / "short.html").read_text(encoding="utf-8")
