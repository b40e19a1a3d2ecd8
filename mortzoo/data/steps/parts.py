"""One table through every step, to a grid of whatever quantities it holds."""

from dataclasses import dataclass, replace

import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.export import group_labels
from mortzoo.data.formats import wonder
from mortzoo.data.naming import first_cell
from mortzoo.data.steps import populations, rows, titles
from mortzoo.data.steps.assemble import assemble
from mortzoo.data.steps.cells import to_cells
from mortzoo.data.steps.columns import CHECK, Layout, Role, classify
from mortzoo.data.steps.label_columns import LABELS, distinct
from mortzoo.data.steps.selection import Selection, Span
from mortzoo.data.text import Table, how, is_total, key, words
from mortzoo.data.text.headers import counts_people

_SHOWN = {"m": "central death rate", "q": "probability of death", "value": "numbers of no stated kind"} | {
    CHECK: "a rate, to check the population against"
}


@dataclass(frozen=True)
class Part:
    table: Table
    data: xr.Dataset
    #: Each axis's labels in the whole table.
    labels: dict[str, set]
    #: Whether nothing but its role says what it holds.
    assumed: bool = False
    #: Whether its exposures count people, on a day that it does not name.
    undated: bool = False
    #: The end of the year at which its people were counted, if they were.
    counted: str | None = None

    @property
    def name(self) -> str:
        return self.table.name

    def place(self) -> str | None:
        """The one country or region that all its rows are for, if a column says."""
        for at, meaning in enumerate(self.table.meanings):
            header = key(self.table.rows.columns[at])
            if meaning.name is None and (
                header in words.PLACES or words.MORTALITY.get(header) == "population"
            ):
                cells = distinct(self.table.column(at))
                return str(cells[0]) if len(cells) == 1 and header != "population" else None
        return None


def read_part(table: Table, role: Role, selection: Selection) -> Part:
    if (hmd := titles.HMD_TITLE.match(table.title)) and hmd["kind"] == "cohort":
        raise InputError(f"{table.name} is by year of birth; the models need the HMD's period files.")
    if selection == Selection():
        table.require_aligned()
    rows.require_whole_years(table, selection.year is not None)
    whole = table = wonder.name_groupings(table) if wonder.is_wonder(table) else table
    layout = classify(table, role, selection.population)
    table = rows.with_strata(rows.with_repeats(layout.table), selection.population)
    layout = replace(layout, table=table)
    _note_columns(layout)

    exposures = [measure.at for measure in layout.measures if measure.quantity == "exposure"]
    years = distinct(table.require("year")) if table.named("year") else [own.label for own in layout.measures]
    people = any(counts_people(table.meanings[at]) for at in exposures)
    people |= bool(exposures) and not table.named("exposure") and titles.speaks_of_people(table)
    headers = list(table.rows.columns[exposures])
    counted = titles.counted_on(table, headers, years, people) if exposures else None
    if "survivors" in layout.quantities:  # q needs the next age too
        selection = replace(selection, age=None)
    margin = _margin(selection.year, counted or ("january" if CHECK in layout.quantities else None))
    cells = to_cells(layout, selection, margin)
    data = assemble(cells, replace(selection, year=margin or selection.year), table)

    if counted:
        data = populations.between_counts(data, counted, table)
    elif CHECK in data:
        data = populations.checked_against_rates(data, table)
    if margin and selection.year and "year" in data.dims:
        data = data.isel(year=selection.year.holds(data["year"].values, data["year"].values))
    if "deaths" in data:
        data = _with_absent_rows(data, whole if wonder.is_wonder(whole) else table)
    data = data.drop_vars("listed")
    by_title = (
        layout.across and "sex" not in data.dims and set(data) <= {"deaths", "exposure", "initial_exposure"}
    )
    if (sex := titles.stated_sex(table)) and "sex" not in data.dims and (by_title or sex == selection.sex):
        data = data.expand_dims(sex=[sex])
    labels = {axis: set(own[axis]) for axis, own in cells.labels.items()}
    undated = people and not counted and CHECK not in layout.quantities and not table.answers.exposure_type
    return Part(table, data, labels, layout.assumed, undated, counted)


def _margin(years: Span | None, counted: str | None) -> Span | None:
    """A year's exposure needs the counts at both its ends."""
    if years is None or counted is None:
        return None
    if counted == "december":
        return Span(years.first - 1, years.last, strict=False)
    return Span(years.first, None if years.last is None else years.last + 1, strict=False)


def _with_absent_rows(data: xr.Dataset, table: Table) -> xr.Dataset:
    absent, answer = ~data["listed"], table.answers.absent_rows
    if not absent.any():
        return data
    if answer == "zero":
        table.note("Labels", f"{int(absent.sum()):,} cells with no row have no deaths")
        if "exposure" in data and (lost := absent & data["exposure"].isnull()).any():
            table.warn(
                f"{table.name} gives no exposure where it has no row, at {first_cell(lost)}. Those cells still count "
                f"as missing, which overstates mortality. Give every cell's exposure with {how('exposures', 'FILE')}."
            )
        return data.assign(deaths=data["deaths"].where(~absent, 0.0))
    if answer is None and wonder.hides_rows(table):
        return wonder.restore_hidden_zeros(data, table)
    for axis in {"age", "year"} & set(absent.dims):  # whole ages and years have been told of
        absent = absent & ~absent.all([dim for dim in absent.dims if dim != axis])
    # A table that lists a zero has no reason to leave others out.
    if answer is None and absent.any() and not (data["deaths"] == 0).any():
        table.warn(
            f"{table.name} has no row for {first_cell(absent)}, and such cells are read as missing. If no row means no "
            f"deaths, that overstates mortality: pass {how('absent_rows', 'zero')}, or else 'missing'."
        )
    return data


def _note_columns(layout: Layout) -> None:
    table = layout.table
    table.note_columns(table.named(*LABELS), [measure.at for measure in layout.measures])
    for quantity, sex in dict.fromkeys((own.quantity, own.sex) for own in layout.measures):
        own = [
            it.at
            for it in layout.measures
            if (it.quantity, it.sex) == (quantity, sex) and not is_total(it.label)
        ]
        if not own:
            continue
        where = table.header(own[0]) + (f" to {table.header(own[-1])} are" if len(own) > 1 else " is")
        what = _SHOWN.get(quantity, quantity.replace("_", " ")) + (f", {sex}" if sex else "")
        table.note("Columns", f"{where} {what}" + (f", by {layout.across}" if layout.across else ""))


def extent(data: xr.Dataset | xr.DataArray, axis: str) -> str:
    """The ages or years that some data cover, as in "0 to 85+"."""
    labels = group_labels(data, axis)
    return labels[0] if len(labels) == 1 else f"{labels[0]} to {labels[-1]}"
