"""The sections of a report that look across fits: their ranks and their forecasts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mortzoo import _html as html
from mortzoo.plots.backtest import plot_backtest
from mortzoo.plots.report import figures
from mortzoo.plots.report.findings import FORECAST_FIGURES, Findings, Subject, criteria, obstacle
from mortzoo.plots.report.parts import heading, note, paragraph, picture
from mortzoo.plots.report.sections import first_groups
from mortzoo.ppc.backtest.result import Backtest

#: A column of a table of ranks -> its heading and its format.
_COLUMNS = {
    "elpd": ("elpd", ",.1f"),
    "se": ("se", ",.1f"),
    "loglik": ("Log likelihood", ",.1f"),
    "p": ("Effective parameters", ",.1f"),
    "aic": ("AIC", ",.1f"),
    "elpd_diff": ("Difference", ",.1f"),
    "diff": ("Difference", ",.1f"),
    "dse": ("Its se", ",.1f"),
    "log_score": ("Log score", ".3f"),
    "crps": ("CRPS", ".4f"),
    "coverage": ("Coverage", ".1%"),
    "coverage_80": ("At 80%", ".1%"),
    "e_mae": ("Error in life expectancy", ".2f"),
    "e_coverage": ("Its coverage", ".1%"),
    "e_width": ("Its relative width", ".1%"),
    "weight": ("Weight", ".2f"),
    "unreliable": ("High Pareto k", ",.0f"),
}
#: Below this difference in elpd its standard error is itself unreliable, and the models predict alike.
_SMALL_DIFFERENCE = 4


def _ranked(table: pd.DataFrame) -> str:
    shown = {name: title for name, (title, _) in _COLUMNS.items() if name in table}
    frame = table[list(shown)].rename(columns=shown).rename_axis("Fit").reset_index()
    return html.table(frame, dict(_COLUMNS.values()))


def comparison(findings: Findings, backtest: Backtest | bool | None) -> Iterator[str]:
    for ranking in findings.rankings:
        yield heading("Leave-one-out cross-validation (LOO)" if ranking.by == "loo" else "AIC")
        if (table := ranking.table.value) is not None:
            yield paragraph(_loo_verdict(table) if ranking.by == "loo" else _aic_verdict(table))
            yield _ranked(table)
        if table is not None and ranking.by == "loo":
            yield paragraph(
                f"elpd is the log probability of each {table.attrs.get('unit', 'cell')} given the others, summed; "
                "higher is better. Weights are those of the best mixture. LOO measures interpolation, and only a "
                "backtest measures forecasts.",
                "aside",
            )
        yield ranking.table.notes()
    ranked = {name for ranking in findings.rankings for name in ranking.names}
    for name, subject in findings.subjects.items():
        if name not in ranked:
            yield note(_why_unranked(subject, findings))
    if isinstance(backtest, Backtest):
        yield heading("Backtest")
        yield from _backtest(backtest)
    elif backtest:
        yield heading("Backtest")
        yield paragraph(
            "Each model was fitted again without its last years, and is scored on those beside the naive forecast, a "
            "random walk with drift at each age. One origin is little evidence, and mz.backtest takes more."
        )
        for study in findings.short_backtests():
            yield from _backtest(study.value) if study.value is not None else ()
            yield study.notes()


def _backtest(result: Backtest) -> Iterator[str]:
    yield paragraph(result._headline())
    yield _ranked(result.summary())
    caption = "Forecasts scored against years that the fits did not see. Intervals should cover 95% of cells."
    yield picture("the backtest", caption, plot_backtest, result)


def _loo_verdict(table: pd.DataFrame) -> str:
    (best, second), gap, error = table.index[:2], abs(table.elpd_diff.iloc[1]), table.dse.iloc[1]
    lead = f"by {gap:,.1f} in elpd, with a standard error of {error:,.1f}"
    if gap > max(2 * error, _SMALL_DIFFERENCE):
        return f"{best} predicts best. It leads {second} {lead}."
    return f"LOO does not separate {best} from {second}: the first leads {lead}."


def _aic_verdict(table: pd.DataFrame) -> str:
    return (
        f"{table.index[0]} has the lowest AIC, {table['diff'].iloc[1]:,.1f} below that of {table.index[1]}."
    )


def _why_unranked(subject: Subject, findings: Findings) -> str:
    others = [other for other in findings.subjects.values() if other is not subject]
    if not others:
        return "There is only one fit, so there is nothing to rank it against."
    lead, own = f"{subject.name} is not ranked.", criteria(subject.fit)
    if [subject] in findings.rivals:
        return f"{lead} {obstacle(subject, others[0])}"
    if not own:
        return f"{lead} LOO needs a posterior and AIC a maximised likelihood, and it has neither."
    return f"{lead} It can be scored by {' or '.join(own).upper()}, and no other fit to its data can."


def forecasts(findings: Findings) -> Iterator[str]:
    yield paragraph(
        f"Each forecast runs {findings.horizon} years past the data. Its intervals take the model to be right, "
        "and any trends that it has to go on."
    )
    for group in findings.by_data:
        if with_tables := [subject for subject in group if subject.expectancy.value is not None]:
            yield from _expectancy(with_tables)
    for name, subject in findings.subjects.items():
        yield heading(f"{name}: death rates")
        if (future := subject.future.value) is not None:
            draws = subject.light.posterior.sizes["chain"] * subject.light.posterior.sizes["draw"]
            caption = (
                "Crude rates (dots), fitted rates, and forecast medians with 50%, 80% and 95% intervals, "
                f"from {future.chain.size * future.draw.size:,} paths."
            )
            caption += " A point estimate leaves out the uncertainty of its parameters." * (draws == 1)
            caption += first_groups(future.rate)
            yield picture("the rates", caption, figures.rates_figure, subject.light, future)
            for draw in FORECAST_FIGURES.serving(subject.fit.model):
                yield from draw(subject)
        yield subject.future.notes()
        yield subject.expectancy.notes()


def _expectancy(subjects: list[Subject]) -> Iterator[str]:
    pairs = {subject.name: subject.expectancy.value for subject in subjects}
    age, (_, first) = int(subjects[0].future.value.age[0]), subjects[0].expectancy.value
    yield heading(f"Period life expectancy at age {age}")
    caption = "Fitted and forecast medians, with the forecasts' 95% intervals dashed." + first_groups(first)
    yield picture("life expectancy", caption, figures.expectancy_figure, pairs, age)
    rows = []
    for name, (past, future) in pairs.items():
        ahead = np.unique(np.ceil(future.year.size * np.array([1, 2, 3]) / 3).astype(int) - 1)
        for group, place in figures.groups_of(future).items():
            columns = [past.sel(place).isel(year=-1), *(future.sel(place).isel(year=step) for step in ahead)]
            cells = {str(int(draws.year)): _interval(draws.values) for draws in columns}
            rows.append({"Fit": f"{name}, {group}" if group else name} | cells)
    yield html.table(pd.DataFrame(rows))
    if closure := first.attrs.get("closure"):
        yield paragraph(f"Medians and 95% intervals. Life table closure: {closure}.", "aside")


def _interval(draws: np.ndarray) -> str:
    median, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975])
    if np.isnan(median):
        return "unknown"
    return f"{median:.1f}" if draws.size == 1 else f"{median:.1f} ({lower:.1f} to {upper:.1f})"
