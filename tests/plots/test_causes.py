import matplotlib.pyplot as plt
import numpy as np
import pytest

import mortzoo as mz
from tests.causes import cause_fit


def test_the_shares_add_up_and_the_factors_are_the_fits():
    fit = cause_fit("mle")
    future = mz.forecast(fit, 4, paths=50)
    axes = mz.plot_cause_shares(fit, future).axes
    np.testing.assert_allclose(
        sum(np.hstack([line.get_ydata() for line in ax.lines]) for ax in axes), np.ones(32)
    )
    one = {ax.get_title(): ax for ax in mz.plot_cause_shares(fit, future, age=70, sex="male").axes}["heart"]
    np.testing.assert_allclose(
        one.lines[2].get_ydata(), future.weight.sel(age=70, sex="male", cause="heart")[0, 0]
    )

    axes = mz.plot_risk_factors(fit, future).axes
    assert [ax.get_title() for ax in axes] == ["cancer", "heart"]
    np.testing.assert_allclose(axes[1].lines[1].get_ydata(), fit.posterior.risk_factor[0, 0, 1])
    plt.close("all")


def test_bad_input_is_named():
    fit = cause_fit("mle")
    with pytest.raises(mz.InputError, match="60, 70, 80"):
        mz.plot_cause_shares(fit, age=65)
    with pytest.raises(mz.InputError, match="this fit's forecast"):
        mz.plot_risk_factors(fit, fit.rates)
