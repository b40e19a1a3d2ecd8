import matplotlib.pyplot as plt
import numpy as np
import pytest

import mortzoo as mz
from tests.causes import cause_fit
from tests.checked import NU, book, conjugate_fit


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_heat_map_puts_each_residual_at_its_age_and_leaves_gaps_empty():
    data = book().assign_coords(age_width=("age", np.ones(8))).drop_sel(age=63)
    fit = conjugate_fit(data, draws=50)
    [mesh] = mz.plot_residuals(fit, "pearson").axes[0].collections
    expected = mz.residuals(fit, "pearson").reindex(age=range(60, 68))
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected)
    assert mesh.get_coordinates()[0, 0].tolist() == [1999.5, 59.5]


def test_each_sex_and_cause_has_a_panel():
    titles = [ax.get_title() for ax in mz.plot_residuals(cause_fit("map")).axes[:-1]]
    assert len(set(titles)) == 6
    assert "male, other" in titles
    with pytest.raises(mz.InputError, match="6 panels"):
        mz.plot_residuals(cause_fit("map"), ax=plt.gca())


def test_loo_pit_of_too_narrow_a_model_is_a_u(small_poisson_fit):
    heights = [bar.get_height() for bar in mz.plot_loo_pit(small_poisson_fit).axes[0].containers[0]]
    assert sum(heights) == pytest.approx(1)
    assert min(heights[0], heights[-1]) > max(heights[1:-1])


def test_the_prior_plot_shows_the_observed_life_expectancy():
    data = book().assign_coords(age_width=("age", [1.0] * 7 + [np.inf]))
    figure = mz.plot_prior_predictive(mz.PoissonGamma(nu=NU), data, reference=data.rate, draws=50, seed=1)
    life = figure.axes[2]
    assert life.get_title() == "Life expectancy at 60"
    np.testing.assert_allclose(
        life.lines[-1].get_ydata(), mz.life_expectancy(data.deaths / data.exposure, 60)
    )


def test_a_prior_beyond_the_axes_is_pointed_out():
    figure = mz.plot_prior_predictive(
        mz.LeeCarter(priors={"alpha": "Normal(-90, 1)"}), book(), draws=20, seed=1
    )
    assert [text.get_text() for text in figure.axes[0].texts] == ["100% of the prior's rates are below 1e-08"]


def test_one_call_refits_and_overlays():
    data = book()
    model = mz.PoissonGamma(priors={"nu": NU})
    fit = mz.fit(model, data, reference=data.rate, method="exact", seed=1)
    ax = mz.plot_sensitivity(fit, "theta", [{"nu": 1e6}]).axes[0]
    assert [line.get_label() for line in ax.lines] == ["as fitted", "nu = 1e+06"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.posterior.theta.median(("chain", "draw")))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 1, atol=0.01)
    [curve] = mz.plot_sensitivity({"a": fit}, lambda fit: fit.posterior.theta.sel(age=60)).axes[0].lines
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.02)
    with pytest.raises(mz.InputError, match="one axis besides chain and draw"):
        mz.plot_sensitivity(fit, lambda fit: fit.rates, [{"nu": 1}])
