import numpy as np
import pytest
import xarray as xr

import mortzoo as mz
from tests.causes import simulate_causes


def test_merging_keeps_the_total_the_exposure_and_the_callers_data():
    data = simulate_causes()
    data.deaths[0, 0, 1, 0] = np.nan
    before = data.copy(deep=True)
    merged = mz.merge_causes(data, {"other": ["heart"]})
    assert merged.cause.values.tolist() == ["cancer", "other"]
    np.testing.assert_array_equal(
        merged.deaths[:, :, 1], data.deaths[:, :, 1].values + data.deaths[:, :, 2].values
    )
    xr.testing.assert_equal(merged.exposure, data.exposure)
    total = mz.merge_causes(merged)
    assert "cause" not in total.coords
    np.testing.assert_array_equal(total.deaths, data.deaths.values.sum(axis=2))
    total.exposure[:] = merged.exposure[:] = 0
    xr.testing.assert_identical(data, before)


def test_comparability_factors_touch_only_the_named_causes_up_to_the_year():
    data = simulate_causes()
    bridged = mz.apply_comparability(data, {"heart": 0.8}, until=2003)
    wanted = simulate_causes().deaths
    wanted[:, :, 1, :4] *= 0.8
    xr.testing.assert_allclose(bridged.deaths, wanted)
    xr.testing.assert_identical(data, simulate_causes())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: mz.merge_causes(data, {"a": ["haert"]}), "heart"),
        (lambda data: mz.merge_causes(data, {"a": ["heart"], "b": "heart"}), "two groups"),
        (lambda data: mz.merge_causes(data, {"a": []}), "no causes"),
        (lambda data: mz.merge_causes(data, ["heart"]), "by name"),
        (lambda data: mz.merge_causes(data.sel(cause="heart")), "by cause"),
        (lambda data: mz.apply_comparability(data, {"lung": 1.1}, until=2003), "lung"),
        (lambda data: mz.apply_comparability(data, {"heart": np.nan}, until=2003), "positive"),
        (lambda data: mz.apply_comparability(data, {"heart": 1.1}, until="2003"), "until"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mz.InputError, match=message):
        call(simulate_causes())
