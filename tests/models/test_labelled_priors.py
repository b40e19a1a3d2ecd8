"""A prior's numbers go to the ages, groups and indices that their labels name."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import mortzoo as mz
from mortzoo.models.core.evaluation import numpy_function
from mortzoo.models.core.priors import Priors, create_variable

COORDS = {"sex": ["female", "male"], "age": [70, 71, 72]}
BY_AGE = pd.Series([-1.0, -2.0, -3.0, -4.0, np.nan], index=[73, 72, 71, 70, 69])
TABLE = pd.DataFrame({"male": [1.0, 2.0, 3.0], "female": [4.0, 5.0, 6.0]}, index=[72, 70, 71])
SORTED = [[5, 6, 4], [2, 3, 1]]
QUICK = {"method": "laplace", "draws": 20, "chains": 1, "cores": 1, "seed": 1, "progress": False}


def declared(prior, dims):
    with pm.Model(coords=COORDS) as graph:
        create_variable(Priors({"x": None}, {"x": prior})["x"], "x", dims)
    return graph


def value(expression):
    return numpy_function([], [expression])()[0]


@pytest.mark.parametrize(
    ("given", "dims", "expected"),
    [
        (BY_AGE, "age", [-4, -3, -2]),
        (BY_AGE.rename(index=str), "age", [-4, -3, -2]),
        (BY_AGE.rename_axis("Age").astype("Float64"), ("sex", "age"), [[-4, -3, -2]] * 2),
        (xr.DataArray([1, 2], {"sex": ["male", "female"]}), ("sex", "age"), [[2] * 3, [1] * 3]),
        (TABLE, ("sex", "age"), SORTED),
        (TABLE.T, ("sex", "age"), SORTED),
        (TABLE.stack(), ("sex", "age"), SORTED),
        ([TABLE.female, TABLE.male], ("sex", "age"), SORTED),
        (xr.DataArray(TABLE, dims=("age", "sex")), ("sex", "age"), SORTED),
        (xr.DataArray([1, 2], dims="sex"), ("sex", "age"), [[1] * 3, [2] * 3]),
        (pd.Series([7, 8, 9]), "age", [7, 8, 9]),
    ],
)
def test_fixed_values_and_parameters_are_aligned(given, dims, expected):
    np.testing.assert_array_equal(value(declared(given, dims)["x"]), expected)
    tight = mz.Prior("Normal", given, 1e-9)
    for prior in (tight, mz.Prior("Normal", tight, 1e-9), mz.Prior("Truncated", tight, lower=-10)):
        np.testing.assert_allclose(value(declared(prior, dims)["x"]), expected, atol=1e-6)


def test_matrices_and_components_are_aligned():
    cov = pd.DataFrame([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]], index=[72, 71, 70], columns=[72, 71, 70])
    means, x = TABLE.rename(columns={"male": "low", "female": "high"}), np.array([0.1, 0.2, 0.3])
    for prior, plain in (
        (mz.Prior("MvNormal", BY_AGE, cov), pm.MvNormal.dist([-4, -3, -2], cov.values[::-1, ::-1])),
        (
            mz.Prior("NormalMixture", [0.2, 0.8], means.T, 1),
            pm.NormalMixture.dist([0.2, 0.8], means.sort_index().values, 1),
        ),
    ):
        np.testing.assert_allclose(value(pm.logp(declared(prior, "age")["x"], x)), value(pm.logp(plain, x)))
    with pytest.raises(mz.InputError, match="Cholesky"):
        declared(mz.Prior("MvNormal", BY_AGE, chol=cov), "age")


def test_a_nested_prior_follows_its_own_axis():
    prior = mz.Prior("Normal", mz.Prior("Normal", TABLE.loc[70], 1e-9, dims="sex"), 1e-9)
    np.testing.assert_allclose(value(declared(prior, ("sex", "age"))["x"]), [[5] * 3, [2] * 3], atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (BY_AGE.drop(71), "lack age 71"),
        (pd.Series([1, 2, 3], index=[40, 41, 42]), "lack age 70, 71, 72"),
        (pd.Series([1, 2, 3, 4], index=[70, 71, 72, 71]), "more than once: 71"),
        (BY_AGE.shift(2), "missing at age 72"),
        (xr.DataArray([1, 2, 3], {"year": [2000, 2001, 2002]}), "vary by year"),
        (xr.DataArray(TABLE, dims=("age", "sex")), "vary by sex"),
        (pd.Series([1, 2, 3, 4]), "4 of them, without labels"),
        (pd.Series(["a", "b", "c"], index=[70, 71, 72]), "must hold numbers"),
    ],
)
def test_labels_that_do_not_suit_are_named(given, message):
    for prior in (lambda: given, lambda: mz.Prior("Normal", given, 1)):
        with pytest.raises(mz.InputError, match=message):
            declared(prior(), "age")


def test_row_numbers_are_read_as_ages_only_with_a_warning():
    with pytest.warns(mz.MortzooWarning, match="read as age"):
        np.testing.assert_array_equal(
            value(declared(pd.Series(np.arange(111) / 2), "age")["x"]), [35, 35.5, 36]
        )


@pytest.mark.filterwarnings("ignore:The data do not identify", "ignore:The Gaussian approximation")
def test_labels_survive_printing_pickling_saving_and_fewer_years(tmp_path):
    data = mz.simulate(population=50_000, ages=range(70, 73), years=range(2000, 2008), seed=1)
    falling = mz.FromData("loadings", lambda data: (data.age - 69.0)[::-1])
    model = mz.LeeCarter(priors={"alpha": BY_AGE, "beta": mz.Prior("Normal", falling, 1e-4)})
    assert "for labels 73, 72, …, 69" in repr(model)
    assert pickle.loads(pickle.dumps(model)) == model
    assert (
        len(
            {
                mz.Prior("Normal", given, 1)
                for given in (BY_AGE, BY_AGE.copy(), BY_AGE.rename(lambda x: x + 1))
            }
        )
        == 2
    )
    fit = mz.fit(model, data, **QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert loaded.priors == fit.priors
    xr.testing.assert_equal(mz.forecast(loaded, 2), mz.forecast(fit, 2))
    again = mz.fit(loaded.model, data.isel(age=slice(1, None), year=slice(6)), **QUICK).posterior
    np.testing.assert_array_equal(again.alpha[0, 0], [-3, -2])
    np.testing.assert_allclose(again.beta[0, 0], np.array([2, 3]) / 13**0.5, atol=1e-3)
