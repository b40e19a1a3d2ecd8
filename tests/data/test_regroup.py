import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_allclose, assert_identical

from mortzoo import InputError, MortzooWarning
from mortzoo.data.exposure import central_exposure, initial_exposure
from mortzoo.data.regroup import group_ages, set_open_age


@pytest.fixture
def data():
    """Ages 3 to 12, with as many deaths from each of two causes as the age."""
    ages = np.arange(3, 13)
    deaths = np.ones((10, 1, 2)) * ages[:, None, None]
    return xr.Dataset(
        {
            "deaths": (("age", "year", "cause"), deaths),
            "exposure": (("age", "year"), np.full((10, 1), 100.0)),
        },
        {"age": ages, "year": [2000], "cause": ["a", "b"], "age_width": ("age", np.ones(10))},
    )


def summary(data):
    columns = data.age, data.age_width, data.deaths.sel(cause="a"), data.exposure
    return [column.values.ravel().tolist() for column in columns]


def test_grouping_and_the_open_age(data):
    before = data.copy(deep=True)
    assert summary(group_ages(data, 5)) == [[3, 5, 10], [2, 5, 3], [7, 35, 33], [200, 500, 300]]
    assert summary(group_ages(data, [3, 4])) == [[3, 4], [1, 9], [3, 72], [100, 900]]
    assert summary(set_open_age(data, 4)) == [[3, 4], [1, np.inf], [3, 72], [100, 900]]
    assert summary(group_ages(set_open_age(data, 7), 5)) == [[3, 5], [2, np.inf], [7, 68], [200, 800]]
    assert_identical(group_ages(data.drop_vars("age_width"), 5), group_ages(data, 5))
    assert_identical(data, before)


def test_a_missing_age_makes_its_group_missing(data):
    with pytest.warns(MortzooWarning, match="2 grouped cells"):
        grouped = group_ages(data.where(data.age != 6), 5)
    assert list(grouped.exposure.isnull().values.flat) == [False, True, False]


def test_groups_cannot_be_split_or_leave_ages_out(data):
    for call, message in [
        (lambda: set_open_age(group_ages(data, 5), 7), "No group can start at age 7"),
        (lambda: set_open_age(data, 20), "No group can start at age 20"),
        (lambda: group_ages(data, [5, 10]), "from the first age"),
        (lambda: group_ages(data, 0), "whole number"),
        (lambda: group_ages(data.sel(age=[3, 5, 6]), 5), "without gaps"),
        (lambda: group_ages(data.deaths, 5), "needs a Dataset"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_initial_and_central_exposure_convert_both_ways(data):
    initial = initial_exposure(data)
    assert list(initial.sel(year=2000)) == list(range(103, 113))
    assert_allclose(central_exposure(initial, data.deaths), data.exposure)
    with pytest.raises(InputError, match="age 12, year 2000"):
        central_exposure(xr.full_like(initial, 12), data.deaths)
