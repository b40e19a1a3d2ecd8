import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from xarray.testing import assert_identical

from mortzoo.data.export import csv_text, tidy_frame
from mortzoo.data.reading import read

LABELS = ["=1+1", "'=quoted", "-x", "@risk", 'a, "b"', "cœur", "NA", "007", "# 1", "two; parts", "source: x"]


@st.composite
def datasets(draw):
    widths = draw(st.lists(st.sampled_from([1.0, 4.0, 5.0]), min_size=1, max_size=4))
    ages = draw(st.integers(0, 80)) + np.cumsum([0, *widths[:-1]]).astype(int)
    if draw(st.booleans()):
        widths[-1] = np.inf
    coords = {"age": ages, "year": draw(st.integers(1750, 2100)) + np.arange(draw(st.integers(1, 3)))}
    for dim, labels in {"sex": ["female", "male", "total"], "cause": LABELS, "population": LABELS}.items():
        if chosen := draw(st.sets(st.sampled_from(labels), max_size=2)):
            coords[dim] = sorted(chosen)

    def variable(dims, low, high):
        shape = [len(coords[dim]) for dim in dims]
        values = draw(arrays(float, shape, elements=st.floats(low, high) | st.just(np.nan)))
        values.flat[0] = low + 0.1
        return dims, values

    deaths = variable(list(coords), 0, 1e3)
    exposure = variable([dim for dim in coords if dim != "cause"], 1e4, 1e9)
    return xr.Dataset({"deaths": deaths, "exposure": exposure}, {**coords, "age_width": ("age", widths)})


@pytest.mark.filterwarnings("ignore:.*no known exposure")
@settings(max_examples=25)
@given(datasets(), st.sampled_from([(",", "."), (";", ","), ("\t", ".")]), st.integers(0, 99))
def test_what_is_written_reads_back_exactly(data, marks, seed):
    written = csv_text(tidy_frame(data))
    assert_identical(read(io.StringIO(written)), data)
    shuffled = tidy_frame(data).sample(frac=1, random_state=seed)
    saved = shuffled.replace("'=quoted", "''=quoted").to_csv(sep=marks[0], decimal=marks[1], index=False)
    assert_identical(read(io.BytesIO(saved.encode("utf-16")), decimal=marks[1]), data)


def test_rates_read_back(small):
    rate = (small.deaths / small.exposure).rename("rate")
    for table in (rate, rate.isel(year=0, drop=True)):
        assert_identical(read(io.StringIO(csv_text(tidy_frame(table)))), table)


def test_a_selected_sex_keeps_its_column(small):
    frame = tidy_frame(small.assign_coords(sex="male"))
    assert list(frame) == ["year", "age", "sex", "deaths", "exposure"]
    assert list(frame.iloc[1]) == [2000, "61", "male", 0, 980]


def test_no_label_becomes_a_formula_and_numbers_stay_numbers():
    frame = pd.DataFrame(
        {"=head": ["+A1", " =A1", "\tx"], "kind": pd.Categorical(["@a", "-b", "c"]), "n": [-1.5, 2, 3]},
        pd.Index(["=i", "j", "-2"], name="@index"),
    )
    before = frame.copy()
    assert list(csv.reader(io.StringIO(csv_text(frame, index=True)))) == [
        ["'@index", "'=head", "kind", "n"],
        ["'=i", "'+A1", "'@a", "-1.5"],
        ["j", "' =A1", "'-b", "2.0"],
        ["-2", "'\tx", "c", "3.0"],
    ]
    pd.testing.assert_frame_equal(frame, before)
