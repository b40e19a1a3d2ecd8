import numpy as np
import pandas as pd
import pytest

import mortzoo as mz
from mortzoo.distributions.knee import KneeTransform
from mortzoo.ppc.calibration.ranks import RANKS

GRID = mz.simulate(population=20_000, ages=range(70, 73), years=range(2000, 2005))
SHORT = {"chains": 1, "draws": 95, "progress": False}
NUTS = SHORT | {"tune": 80, "target_accept": 0.9}


def judged(ranks):
    return mz.Calibration(ranks=pd.DataFrame(ranks), fits=pd.DataFrame({"error": [""] * len(ranks)}))


def test_the_verdict_has_its_stated_level_and_names_the_fault():
    rng = np.random.default_rng(0)

    def ranks(shift=0.0, scale=1.0):
        below = shift + scale * rng.standard_normal((RANKS - 1, 100, 3)) < rng.standard_normal((100, 3))
        return pd.DataFrame(below.sum(axis=0), columns=["a[0]", "a[1]", "b"])

    assert np.mean([judged(ranks()).p_value < 0.1 for _ in range(150)]) < 0.17
    faults = {
        "draws too high": ranks(shift=0.7),
        "draws too low": ranks(shift=-0.7),
        "too narrow": ranks(scale=0.4),
        "too wide": ranks(scale=2.5),
    }
    for fault, wrong in faults.items():
        assert not judged(wrong).passed
        assert judged(wrong).summary().fault.iloc[0] == fault


def test_nuts_passes_and_is_plotted():
    result = mz.calibrate(mz.LeeCarter(), GRID, simulations=24, **NUTS)
    assert result.passed, result
    assert set(result.summary().index) == {
        "alpha",
        "beta",
        "kappa",
        "drift",
        "sigma",
        "dispersion",
        "log_likelihood",
    }
    assert len(mz.plot_calibration(result).axes) == 7


@pytest.mark.reproduce
def test_nuts_fails_with_a_wrong_jacobian(monkeypatch):
    monkeypatch.setattr(KneeTransform, "log_jac_det", lambda self, value, *inputs: 0 * value)
    result = mz.calibrate(mz.LeeCarter(), GRID, simulations=24, **NUTS)
    assert not result.passed
    assert result.summary().fault["dispersion"] == "draws too low"


def test_an_exact_method_passes():
    model = mz.PoissonGamma(nu=5)
    assert mz.calibrate(model, GRID, reference=GRID.rate, simulations=60, method="exact", **SHORT).passed


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mz.LeeCarter(), {"method": "mle"}, "gives none"),
        (mz.LeeCarter(priors={"drift": "Flat()"}), {}, "drift is improper"),
        (mz.LeeCarter(priors={"alpha": "Normal(5, 0.1)"}), {}, "too vague"),
        (mz.LeeCarter(constraint="jump_off"), {}, "depends on the observed deaths"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(model, options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.calibrate(model, GRID, simulations=10, progress=False, **options)
