"""Parquet, Stata, xls, and R objects of other shapes than StMoMoData."""

import zipfile
from datetime import date

import numpy as np
import pandas as pd
import pytest
import rdata
import xlwt
from xarray.testing import assert_allclose, assert_identical

from mortzoo import InputError, MortzooWarning
from mortzoo.data import limits
from mortzoo.data.formats.r_objects import tables_of
from mortzoo.data.reading import read

pytestmark = pytest.mark.filterwarnings("error")


def to_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([list(frame.columns), *frame.astype(object).values.tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(
                row,
                column,
                cell,
                xlwt.easyxf(num_format_str="D-MMM-YY" if isinstance(cell, date) else "General"),
            )
    book.save(path)


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "stata": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old stata": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "xls": to_xls,
}


@pytest.fixture
def rows(small):
    return small.drop_vars("age_width").to_dataframe().reset_index()


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_read_bounded_and_known_when_damaged(kind, rows, small, tmp_path, monkeypatch):
    path = tmp_path / "table"
    WRITERS[kind](rows.assign(sex=pd.Categorical(["Men"] * 4)), path)
    assert_identical(read(path).sel(sex="male", drop=True), small)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "TABLE_CELLS", 19)
        with pytest.raises(InputError, match="limit of 19 cells"):
            read(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_dates_in_xls(tmp_path):
    lives = pd.DataFrame(
        {"birth": [date(1940, 1, 1)], "entry": [date(2000, 1, 1)], "exit": [date(2001, 1, 1)], "dead": 0}
    )
    to_xls(lives, tmp_path / "lives.xls")
    assert read(tmp_path / "lives.xls").exposure.sel(age=60, year=2000) == 1


def test_an_archive_is_no_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "files.zip", "w") as archive:
        archive.writestr("Deaths.txt", "")
    with pytest.raises(InputError, match=r"zip archive of 'Deaths\.txt'"):
        read(tmp_path / "files.zip")


def test_r_frames_and_lists_with_ordinary_names(rows, small, tmp_path):
    path = tmp_path / "objects.rda"
    rdata.write_rda(path, {"x": rows.rename(columns={"year": "time", "exposure": "popn"})})
    assert_identical(read(path), small)
    rdata.write_rda(
        path, {"x": {"deaths": rows.drop(columns="exposure"), "pop": rows.drop(columns="deaths")}}
    )
    assert_identical(read(path), small)
    axes = {"ages": small.age.values * 1.0, "years": small.year.values * 1.0}
    one = {"Dx": small.deaths.values, "Ex": small.exposure.values}
    rdata.write_rda(path, {"x": axes | {"female": one, "male": {name: 2 * own for name, own in one.items()}}})
    assert_allclose(read(path).sel(sex="male", drop=True), 2 * small)


def test_matrices_without_names_are_turned_to_fit_the_list_s_axes(tmp_path):
    cells = {"dtx": np.array([[1.0, 2, 3]]), "etx": np.full((1, 3), 50.0)}
    axes = {"ages": np.array([60.0, 61, 62]), "years": np.array([2000.0])}
    rdata.write_rds(tmp_path / "x.rds", axes | {"all": cells, "each": {"BE": cells}})
    data = read(tmp_path / "x.rds")
    assert list(data.population) == ["all", "each/BE"]
    assert data.deaths.sel(age=62).values.tolist() == [[3, 3]]


def test_demogdata_of_populations_are_those_of_1_january(small, tmp_path):
    people = {"type": "population", "age": np.array([60.0]), "year": np.array([2000.0, 2001.0])}
    rdata.write_rds(tmp_path / "pop.rds", people | {"pop": {"female": np.array([[100.0, 120.0]])}})
    with pytest.warns(MortzooWarning, match="1 January"):
        data = read(pd.DataFrame({"year": [2000], "age": 60, "deaths": 1}), tmp_path / "pop.rds")
    assert data.exposure.item() == 110


def test_an_array_s_axes_are_known_by_their_labels(small):
    """rdata cannot write dimnames, so this starts from the array that it reads them as."""
    array = small.deaths.drop_vars("age_width").expand_dims(group=["Female", "Male"]).transpose("year", ...)
    array = array.assign_coords({dim: array[dim].astype(str) for dim in array.dims})
    [(_, cells, title)] = tables_of(array.rename(year="dim_0", group="dim_1", age="dim_2"), "dxt")
    assert title == "deaths"
    assert cells.query("sex == 'Male' and age == '61' and year == '2001'").value.item() == 14
