import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.cli import main
from mortzoo.data.export import csv_text, tidy_frame
from mortzoo.models.registry import zoo
from scripts.examples import example

SAMPLE = ("chain", "draw")


@pytest.fixture
def run(small, small_fit, small_poisson_fit, tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds data.csv, negbin.nc and poisson.nc."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text(
        csv_text(tidy_frame(small[["deaths", "exposure"]].expand_dims(sex=["male"])))
    )
    small_fit.save("negbin.nc")
    small_poisson_fit.save("poisson.nc")

    def run(line, *more, status=0):
        assert main([*line.split(), *more]) == status
        return capsys.readouterr()

    return run


def table(printed, **options):
    return pd.read_csv(io.StringIO(printed.out), **options)


def test_fit_gives_what_python_gives(run, small, tmp_path):
    line = "fit lee-carter --data data.csv --sex male --ages 80-85 --years 2001-2010 --likelihood poisson --seed 3"
    printed = run(
        f"{line} --option constraint=sum --out new.nc --plot new.png --prior", "drift=Normal(0, 0.5)"
    )
    model = mz.LeeCarter(likelihood="poisson", constraint="sum", priors={"drift": mz.Prior("Normal", 0, 0.5)})
    saved = mz.load("new.nc")
    assert saved.model == model
    np.testing.assert_allclose(
        saved.data.exposure, small.exposure.sel(age=slice(80, 85), year=slice(2001, 2010))
    )
    assert saved.posterior.equals(mz.fit(model, saved.data, seed=3, progress=False).posterior)
    assert table(printed, index_col=0).loc["drift", "mean"] == pytest.approx(saved.posterior.drift.mean())
    assert "Converged" in printed.err
    assert (tmp_path / "new.png").read_bytes().startswith(b"\x89PNG")


def test_compare_prints_the_table_and_warns_beside_it(run):
    printed = run("compare poisson.nc negbin.nc --by waic")
    assert table(printed).model.tolist() == ["negbin", "poisson"]
    assert printed.err.startswith("warning: poisson: ")


def test_forecast_prints_each_quantity(run, small, small_fit, tmp_path):
    future = mz.forecast(small_fit, 12, exposure=small.exposure.sel(year=2011))
    expected = {
        "life-expectancy --age 82": mz.life_expectancy(future.rate, 82),
        "rates --age 85": future.rate.sel(age=85),
        "deaths --age 85 --exposure data.csv": future.deaths.sel(age=85),
        "annuity --age 80 --interest 0.02": mz.annuity_value(future.rate, 80, interest=0.02),
    }
    for what, draws in expected.items():
        printed = table(run(f"forecast negbin.nc --horizon 12 --plot fan.svg --what {what}"))
        np.testing.assert_allclose(printed["mean"], draws.mean(SAMPLE), rtol=1e-6)
        np.testing.assert_allclose(printed.upper_95, draws.quantile(0.975, SAMPLE), rtol=1e-6)
    assert "<svg" in (tmp_path / "fan.svg").read_text()
    for kind in ("period", "cohort"):
        printed = table(
            run(f"forecast negbin.nc --what life-table --year 2013 --kind {kind} --plot table.png")
        )
        expectancy = mz.life_expectancy(future.rate, 80, kind).sel(year=2013).mean()
        assert printed.query("column == 'ex'")["mean"].iloc[0] == pytest.approx(expectancy)


def test_forecast_takes_scenarios_and_prints_an_index(run, small_fit):
    options = {
        "jump_off": "observed",
        "trend_years": (2004, 2011),
        "long_run_rate": 0.01,
        "long_run_after": 5,
    }
    future = mz.forecast(small_fit, 8, indices=True, **options)
    flags = "--horizon 8 --jump-off observed --trend-years 2004-2011 --long-run-rate 0.01 --long-run-after 5"
    for what, draws in {
        "rates --age 85": future.rate.sel(age=85),
        "index --plot k.png": future.kappa,
    }.items():
        printed = table(run(f"forecast negbin.nc {flags} --what {what}"))
        np.testing.assert_allclose(printed["mean"], draws.mean(SAMPLE), rtol=1e-6)
    assert "Valid: kappa" in run("forecast negbin.nc --what index --index gamma", status=2).err
    assert "2000-2019" in run("forecast negbin.nc --trend-years 10", status=2).err


def test_backtest_takes_the_naive_forecast(run, small):
    printed = table(
        run("backtest naive --data data.csv --horizon 3 --origins 1 --cores 1"), index_col="model"
    )
    expected = mz.backtest(["naive"], small, horizon=3, origins=1, cores=1, progress=False).summary()
    np.testing.assert_allclose(printed[expected.columns], expected, rtol=1e-5)


def test_models_lists_the_zoo_and_shows_each_one(run):
    assert [line.split()[0] for line in run("models").out.splitlines()] == list(zoo())
    assert "sigma ~ HalfNormal(sigma=2)" in run("models lee-carter --prior sigma=HalfNormal(2)").out
    for name in zoo():
        assert run(f"models {name}").out.startswith(f"{name}: ")


@pytest.mark.parametrize("name", zoo())
def test_every_model_is_fitted_and_forecast(name, run, tmp_path):
    data, reference = example(zoo()[name]())
    (tmp_path / "own.csv").write_text(csv_text(tidy_frame(data[["deaths", "exposure"]])))
    line = f"fit {name} --data own.csv --out own.nc --seed 1"
    if reference is not None:
        population = (
            reference
            if isinstance(reference, xr.Dataset)
            else mz.simulate(ages=range(55, 90), years=range(2000, 2012))
        )
        (tmp_path / "nation.csv").write_text(csv_text(tidy_frame(population[["deaths", "exposure"]])))
        line += " --reference nation.csv"
    run(line if zoo()[name]().default_method() == "mle" else f"{line} --draws 10 --tune 50 --chains 1")
    assert type(mz.load("own.nc").model) is zoo()[name]
    assert table(run("forecast own.nc --what rates --horizon 2"))["mean"].between(0, 1).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit lee --data data.csv", "Valid: lee-carter"),
        ("fit lee-carter", "--data"),
        ("fit lee-carter --data absent.csv", "absent.csv"),
        ("fit lee-carter --data data.csv --draws many", "--draws"),
        ("fit lee-carter --data data.csv --prior drift", "NAME=VALUE"),
        ("fit lee-carter --data data.csv --option colour=red", "Unknown option"),
        ("fit lee-carter --data data.csv --out nowhere/fit.nc", "Cannot write nowhere/fit.nc"),
        ("fit lee-carter --data data.csv --out data.csv", "already uses"),
        ("fit lee-carter --data data.csv --plot plot.doc", "Valid: png"),
        ("compare data.csv negbin.nc", "not a fit"),
        ("forecast negbin.nc --horizon 0", "horizon"),
        ("forecast negbin.nc --what annuity", "--interest"),
        ("forecast negbin.nc --what rates --age 3", "no age 3"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, line, message):
    printed = run(line, status=2)
    [error] = printed.err.splitlines()
    assert message in error
    assert not printed.out


def test_the_demo_writes_plots_of_simulated_data(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--draws", "50"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert printed.index("negbin", printed.index("LOO")) < printed.index("poisson", printed.index("LOO"))
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "parameters.png",
        "rates.png",
        "life-expectancy.png",
    }


def test_help_and_data_do_not_import_pymc(run):
    code = (
        "import sys; from mortzoo.cli import main; main([]); main(['data', 'data.csv']); print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "pandas" in modules
    assert not {"pymc", "pytensor", "matplotlib"} & set(modules)
