import matplotlib.pyplot as plt
import numpy as np
import pytest

import mortzoo as mz


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_fan_shows_the_median_and_the_95_percent_interval(small_fit):
    draws = mz.life_expectancy(mz.forecast(small_fit, 6).rate, age=80)
    [ax] = mz.plot_fan(draws, past=mz.life_expectancy(small_fit.rates, age=80)).axes
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), draws.median(("chain", "draw")))
    [band] = [area for area in ax.collections if area.get_label() == "95% interval"]
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        draws.quantile(0.975, ("chain", "draw")).max()
    )
    with pytest.raises(mz.InputError, match="one axis"):
        mz.plot_fan(small_fit.rates)


def test_the_forecast_plot_shows_the_crude_rates(small, small_fit):
    future = mz.forecast(small_fit, 1)
    [ax] = mz.plot_forecast(small_fit, future, ages=[85]).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (small.deaths / small.exposure).sel(age=85))
    with pytest.raises(mz.InputError, match="no age 20"):
        mz.plot_forecast(small_fit, future, ages=[20])


def test_each_parameter_has_a_panel(small_fit):
    titles = [ax.get_title() for ax in mz.plot_parameters(small_fit).axes]
    assert titles == ["alpha", "beta", "kappa", "drift", "sigma", "dispersion"]
