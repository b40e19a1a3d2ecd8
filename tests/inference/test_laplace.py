import numpy as np
import pymc as pm
import pytest
from scipy import special

import mortzoo as mz


class OneRate(mz.Model):
    """Its posterior is a gamma."""

    def log_rate(self):
        return pm.math.log(pm.Gamma("level", 0.3, 1))


def test_a_posterior_that_is_nearly_gaussian_is_met(small):
    fit = mz.fit(OneRate(likelihood="poisson"), small, method="laplace", seed=1)
    shape, rate = 0.3 + small.deaths.sum().item(), 1 + small.exposure.sum().item()
    draws, sd = np.log(fit.posterior.level), np.sqrt(special.polygamma(1, shape))
    assert draws.shape == (4, 1000)
    assert draws.mean() == pytest.approx(special.digamma(shape) - np.log(rate), abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.05)
    assert fit.diagnostics.converged


def test_a_skewed_posterior_is_reported(small):
    with pytest.warns(mz.ConvergenceWarning, match="approximation is rough"):
        fit = mz.fit(
            OneRate(likelihood="poisson"), small.assign(deaths=0 * small.deaths), method="laplace", seed=1
        )
    assert fit.settings["pareto_k"] > 0.7


@pytest.mark.filterwarnings("ignore::mortzoo.ConvergenceWarning")
def test_lee_carter_rates_are_close_to_nuts(small, small_poisson_fit, tmp_path):
    mz.fit(small_poisson_fit.model, small, method="laplace", seed=1).save(tmp_path / "fit.nc")
    ours, exact = (
        np.log(fit.rates).stack(s=["chain", "draw"])
        for fit in (mz.load(tmp_path / "fit.nc"), small_poisson_fit)
    )
    assert (np.abs(ours.mean("s") - exact.mean("s")) / exact.std("s")).max() < 0.3
    np.testing.assert_allclose(ours.std("s"), exact.std("s"), rtol=0.15)
