import mortzoo as mz
from mortzoo.forecast import projection


def test_every_public_name_loads_and_is_documented():
    for name in mz.__all__:
        assert getattr(mz, name).__doc__, name


def test_the_forecast_folder_does_not_hide_the_function():
    assert mz.forecast is projection.forecast
