"""The sections of a report. Each yields pieces of HTML."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo import _html as html
from mortzoo.data.grid import usable
from mortzoo.inference.diagnostics.standard import MAX_RHAT, MIN_ESS, convergence_table
from mortzoo.inference.results.fit import Fit, has_posterior
from mortzoo.models.core.notes import notes
from mortzoo.plots.checks import plot_residuals
from mortzoo.plots.parameters import plot_parameters
from mortzoo.plots.parts import plot_parts
from mortzoo.plots.report import figures
from mortzoo.plots.report.findings import PARAMETER_FIGURES, Findings, Subject
from mortzoo.plots.report.parts import attempt, heading, mark, marked_table, note, paragraph, picture

_CHECKS = {"overdispersion": "Dispersion", "actual_expected": "Actual against expected", "loo_pit": "LOO-PIT"}


def summary(findings: Findings) -> Iterator[str]:
    rows = [
        {
            "Fit": name,
            "Model": f"{type(subject.fit.model).__name__}, {subject.fit.model.likelihood}",
            "Method": html.method_name(subject.fit),
            "Convergence": _converged(subject.fit),
            "Checks": _flags(subject),
        }
        | ({"Rank": "; ".join(_ranks(findings, name)) or "Not ranked"} if len(findings.subjects) > 1 else {})
        for name, subject in findings.subjects.items()
    ]
    yield marked_table(rows)
    if unsettled := [name for name, own in findings.subjects.items() if not own.fit.diagnostics.converged]:
        yield paragraph(
            f"Not converged: {', '.join(unsettled)}. Parameters, checks, ranks and forecasts that rest on such "
            "a fit may be wrong.",
            "bad",
        )
    if len(findings.by_data) > 1:
        yield note(
            f"These fits are to {len(findings.by_data)} different sets of data, and are ranked within each."
        )


def _converged(fit: Fit) -> str:
    good = fit.diagnostics.converged
    return mark("Not converged" if not good else "Exact" if fit.method == "exact" else "Converged", good)


def _flags(subject: Subject) -> str:
    checks = subject.checks.value
    if checks is None or not (made := int(checks.p_value.notna().sum())):
        return "Not checked"
    flagged = int(checks.flagged.sum())
    return mark(f"{flagged or 'None'} of {made} flagged", not flagged)


def _ranks(findings: Findings, name: str) -> Iterator[str]:
    for ranking in findings.rankings:
        if name in ranking.names and (table := ranking.table.value) is not None:
            yield f"{table['rank'][name] + 1} of {len(table)} by {ranking.by.upper()}"


def data(findings: Findings) -> Iterator[str]:
    for group in findings.by_data:
        grid = group[0].fit.data
        if len(findings.by_data) > 1:
            yield heading(", ".join(subject.name for subject in group))
        yield html.facts(_data_facts(grid))
        caption = "Crude rates by age, pooled over years, and deaths by year. A rate of zero is not drawn."
        yield picture("the data", caption + first_groups(grid.exposure), figures.data_figure, grid)


def first_groups(array: xr.DataArray) -> str:
    count = len(figures.groups_of(array))
    most = figures.MOST_GROUPS
    return f" Only the first {most} of {count} groups are drawn." if count > most else ""


def _data_facts(grid: xr.Dataset) -> dict[str, str]:
    used, totals = usable(grid), figures.all_causes(grid)
    if "sex" in totals.dims and "total" in totals.sex.values.tolist():
        totals = totals.sel(sex="total")  # which holds the others already
    facts = {"Source": str(grid.attrs["source"])} if "source" in grid.attrs else {}
    left_out, empty = int((~used).sum()), int((used & (grid.deaths == 0)).sum())
    return facts | {
        "Covers": html.extent(grid),
        "Deaths": f"{float(totals.deaths.sum()):,.0f}",
        "Exposure": f"{float(totals.exposure.sum()):,.0f} person-years",
        "Cells": f"{int(used.sum()):,} fitted, of which {empty:,} have no deaths; {left_out:,} left out",
    }


def models(findings: Findings) -> Iterator[str]:
    for name, subject in findings.subjects.items():
        fit = subject.fit
        yield heading(f"{name}: {type(fit.model).__name__}")
        yield from html.model_parts(fit.model, fit.priors)
        if fit.method == "mle":
            yield note("Maximum likelihood takes no account of priors.")
        if fit.reference is not None:
            yield paragraph(f"Reference: {_reference(fit.reference)}.")


def _reference(reference: Any) -> str:
    if isinstance(reference, Fit):
        doubt = "" if reference.diagnostics.converged else ", which has not converged,"
        return f"a fit of {type(reference.model).__name__}{doubt} on {html.extent(reference.data)}"
    kind = "deaths and exposure" if isinstance(reference, xr.Dataset) else "rates"
    known = isinstance(reference, xr.Dataset | xr.DataArray)
    return f"{kind} on {html.extent(reference)}" if known else type(reference).__name__


def convergence(findings: Findings) -> Iterator[str]:
    if any(subject.has_chains for subject in findings.subjects.values()):
        yield paragraph(
            f"A sampler has converged if R-hat is at most {MAX_RHAT} and both effective sample sizes (ESS) are "
            f"at least {MIN_ESS} for every parameter, and no transition diverged."
        )
    for name, subject in findings.subjects.items():
        fit = subject.fit
        yield heading(name)
        yield html.verdict(fit)
        ending = "" if subject.has_chains else " This method runs no chains, so R-hat and ESS do not apply."
        yield paragraph(f"{html.method_of(fit)}, seed {fit.seed}.{ending}")
        if subject.has_chains:
            yield from _chains(fit)
        record = {key: repr(value) for key, value in fit.settings.items()}
        record["versions"] = ", ".join(f"{library} {number}" for library, number in fit.versions.items())
        yield html.macros().details("Settings and versions", html.facts(record))


def _chains(fit: Fit) -> Iterator[str]:
    if traces := figures.slowest_entries(fit.posterior):
        caption = (
            "The two parameters whose successive draws are most alike. Chains should overlap, without trends."
        )
        yield picture("the chains", caption, figures.trace_figure, traces)
    if fit.diagnostics.converged:
        return
    rows = [
        (name, np.nanmax(own[0]), np.nanmin(own[1]), np.nanmin(own[2]))
        for name, own in convergence_table(fit.posterior).items()
        if not np.isnan(own).all()
    ]
    formats = {"Largest R-hat": ".3f", "Least bulk ESS": ",.0f", "Least tail ESS": ",.0f"}
    yield html.table(pd.DataFrame(rows, columns=["Parameter", *formats]), formats, code=["Parameter"])


def parameters(findings: Findings) -> Iterator[str]:
    for name, subject in findings.subjects.items():
        fit = subject.fit
        yield heading(name)
        spread = "Bootstrap medians and 95% intervals." if "estimate" in fit._groups else "Point estimates."
        caption = "Posterior medians and 95% intervals." if has_posterior(fit) else spread
        yield picture("the parameters", caption, _untitled_parameters, fit)
        if attempt("parts", _has_parts, fit).value:
            caption = "The terms that add up to the log rate. Red raises it and blue lowers it."
            yield picture("the parts", caption, plot_parts, subject.light)
        if attempt("curve", figures.is_one_curve, subject.light).value:
            caption = "The fitted rates, and the crude rates of all years together (dots). A rate of zero is not drawn."
            yield picture("the fitted curve", caption, figures.curve_figure, subject.light)
        for draw in PARAMETER_FIGURES.serving(fit.model):
            yield from draw(subject)
        short = html.short_parameters(fit)
        yield html.estimates(fit, short)
        if longer := [parameter for parameter in fit._shown() if parameter not in short]:
            yield html.macros().details(f"Every value of {', '.join(longer)}", html.estimates(fit, longer))


def _has_parts(fit: Fit) -> bool:
    return bool(notes(fit.graph).parts)


def _untitled_parameters(fit: Fit) -> Any:
    figure = plot_parameters(fit)
    figure.suptitle("")
    return figure


def checks(findings: Findings) -> Iterator[str]:
    yield paragraph(
        "Each check asks whether data simulated from the fit would look like the observed data in one respect. "
        "It is flagged when its p-value is below 0.01."
    )
    for name, subject in findings.subjects.items():
        yield heading(name)
        yield subject.checks.notes()
        if subject.checks.value is None:
            continue
        yield marked_table([*map(_check_row, subject.checks.value.itertuples())])
        caption = (
            "Residuals, red where there were more deaths than fitted. A good fit leaves pale noise; "
            "diagonal stripes are cohorts, and vertical ones are single years."
        )
        if subject.fit.data.year.size == 1:
            caption = (
                "Residuals, positive where there were more deaths than fitted. A good fit leaves no pattern."
            )
        yield picture("the residuals", caption, plot_residuals, subject.light, seed=subject.seed)


def _check_row(row: Any) -> dict[str, str]:
    result = mark("Flagged" if row.flagged else "Passed", not row.flagged)
    made = {"Result": result, "p": "<0.001" if row.p_value < 0.001 else f"{row.p_value:.3f}"}
    title = _CHECKS.get(row.Index, row.Index.replace("_", " ").capitalize())
    shown = dict.fromkeys(made, "") if np.isnan(row.p_value) else made
    return {"Check": title, **shown, "Finding": row.sentence}
