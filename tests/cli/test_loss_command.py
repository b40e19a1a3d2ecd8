import io

import pandas as pd
import pytest

from mortzoo.cli import main
from mortzoo.risk.capital.payments import portfolio_loss
from mortzoo.risk.capital.requirement import capital_requirement
from tests.causes import cause_fit

BOOK = """age,sex,amount,term,product,count,group
80,m,50001,5,term,40,retail
84,m,2000,,annuity,90,staff
"""


@pytest.fixture
def run(small_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small_fit.save("fit.nc")

    def run(options="", book=BOOK, status=0):
        (tmp_path / "book.csv").write_text(book)
        assert main(f"loss fit.nc book.csv --draws 20 {options}".split()) == status
        printed = capsys.readouterr()
        if status:
            assert (printed.out, printed.err.count("\n")) == ("", 1)
            return printed.err
        return pd.read_csv(io.StringIO(printed.out), index_col=0)

    return run


def test_the_figures_are_those_of_python(run, small_fit, tmp_path):
    table = run("--parameter-risk --year 2014 --unit 500 --level 0.9 --seed 4 --plot loss.png")
    for column, mixed in (("without_parameter_risk", False), ("with_parameter_risk", True)):
        law = portfolio_loss(
            small_fit, "book.csv", year=2014, unit=500, parameter_risk=mixed, draws=20, seed=4
        )
        assert table[column].to_dict() == pytest.approx(
            {
                "mean": law.mean(),
                "sd": law.std(),
                "VaR 90%": law.quantile(0.9),
                "expected shortfall 90%": law.expected_shortfall(0.9),
                "mass left out": law.omitted_mass,
                "unit": 500,
                "standard error of VaR 90%": law.standard_error(0.9),
                "standard error of expected shortfall 90%": law.standard_error(0.9, "expected_shortfall"),
            },
            abs=0,
            rel=1e-7,
        )
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_capital(run, small_fit):
    table, capital = (
        run("--capital --interest 0.03"),
        capital_requirement(small_fit, "book.csv", interest=0.03, draws=20),
    )
    assert list(table.loc["capital 99.5%"]) == pytest.approx(
        [capital.without_parameter_risk, capital.with_parameter_risk]
    )
    assert list(table.loc["best estimate"]) == pytest.approx([capital.best_estimate] * 2)
    assert table.loc["standard error of capital 99.5%"].iloc[1] == pytest.approx(capital.standard_error)
    assert table.loc["standard formula total"].iloc[0] == pytest.approx(capital.standard_formula["total"])
    assert list(table.loc["mean"]) == [0, 0]


@pytest.mark.reproduce
def test_bernoulli_deaths_and_assets(run, small_fit):
    table = run("--capital --interest 0.03 --assets 1e6 --coupon 0.02 --deaths bernoulli --simulations 4000")
    options = {"assets": 1e6, "coupon": 0.02, "deaths": "bernoulli", "simulations": 4000}
    capital = capital_requirement(small_fit, "book.csv", interest=0.03, draws=20, **options)
    assert table.loc["asset term"].iloc[0] == pytest.approx(1e6 * (1 - 1.02 / 1.03))
    assert table.loc["capital 99.5%"].iloc[1] == pytest.approx(capital.with_parameter_risk)


@pytest.mark.reproduce
def test_a_scenario_prints_its_factor(run):
    cause_fit("mle").save("fit.nc")
    table = run("--scenario heart=0.75")
    law = portfolio_loss(cause_fit("mle"), "book.csv", scenario={"heart": 0.75}, draws=20)
    assert list(table.loc[["factor heart", "mean"]].iloc[:, 0]) == pytest.approx(
        [law.fixed_factors["heart"], law.mean()]
    )


def test_contributions_add_up(run):
    table = run("--contributions")
    assert (list(table.index), list(table.columns)) == (["retail", "staff"], ["all", "no deaths"])
    assert table.values.sum() == pytest.approx(run().loc["expected shortfall 99.5%"].item())


@pytest.mark.parametrize(
    ("options", "book", "problem"),
    [
        ("--capital", BOOK, "needs --interest"),
        ("--capital --interest 3%", BOOK, "takes numbers"),
        ("", BOOK.replace("count", "loading"), "--ignore loading"),
        ("--ignore Loading", BOOK, "no column 'Loading'"),
        ("--level 99.5", BOOK, "like 0.995"),
        ("--contributions --parameter-risk", BOOK, "does not go with --parameter-risk"),
        ("--given cancer=0.75", BOOK, "Unknown factor 'cancer'"),
        ("--contributions --deaths bernoulli", BOOK, "Bernoulli deaths have none"),
        ("--scenario heart=2 --capital --interest 0", BOOK, "does not go with --capital"),
        ("--assets 5 --coupon 0", BOOK, "with --capital"),
        ("--plot book.csv", BOOK, "kind of figure"),
        ("--unit 1", BOOK.replace("50001", "50000001"), "Try unit="),
        ("", BOOK.replace("84", "60"), "book.csv, row 3: age 60 is outside"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_input_is_one_line(run, options, book, problem):
    assert problem in run(options, book, status=2)
