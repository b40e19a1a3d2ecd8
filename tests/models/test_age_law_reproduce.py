"""The laws of age at full size: recovery, calibration, and convergence on real populations."""

from functools import cache

import numpy as np
import pytest

import mortzoo as mz
from tests.age_laws import TRUTH, poisson_maximum, simulated

pytestmark = pytest.mark.reproduce
each_law = pytest.mark.parametrize("law", TRUTH)
RUN = {"seed": 1, "cores": 1, "progress": False}
REAL_AGES = {"gompertz": (40, 100), "makeham": (30, 100), "kannisto": (80, 110)}


@cache
def country(folder, code):
    return mz.read(*(folder / "raw" / "hmd" / f"{code}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")))


def real(folder, code, law, sex, years):
    return country(folder, code).sel(sex=sex, year=years, age=slice(*REAL_AGES.get(law, (0, 100))))


@each_law
def test_the_posterior_recovers_the_parameters(law, tmp_path):
    mz.fit(mz.AgeLaw(law=law), simulated(law, lives=1_000_000), **RUN).save(tmp_path / "fit.nc")
    fit = mz.load(tmp_path / "fit.nc")
    assert fit.diagnostics.converged
    assert fit.model == mz.AgeLaw(law=law)
    assert set(fit.summary().index) == set(fit.priors) == {*TRUTH[law], "dispersion"}
    for name, value in TRUTH[law].items():
        logs = np.log(fit.posterior[name])
        assert abs(logs.mean() - np.log(value)) < 3.5 * logs.std() < 1, name


@each_law
def test_it_is_calibrated(law):
    short = {"chains": 1, "draws": 190, "tune": 150, "target_accept": 0.92}
    result = mz.calibrate(mz.AgeLaw(law=law), simulated(law, lives=20_000), simulations=40, **RUN, **short)
    assert len(result.ranks) == 40
    assert result.p_value > 0.01 / len(TRUTH)


def test_loo_finds_the_true_law_and_the_report_draws_each_curve(tmp_path):
    data = simulated("makeham")
    fits = {law: mz.fit(mz.AgeLaw(law=law), data, **RUN) for law in ("gompertz", "makeham")}
    assert mz.compare(fits, by="loo").index[0] == "makeham"
    assert [mz.check(fit).flagged["age_correlation"] for fit in fits.values()] == [True, False]
    mz.report(fits, tmp_path / "laws.html")
    page = (tmp_path / "laws.html").read_text(encoding="utf-8")
    assert page.count("<figcaption>The fitted rates, and the crude") == page.count("has no trend, so") == 2
    assert "because of an error" not in page


def test_a_bootstrap_leaves_the_boundary_on_which_the_estimate_lies():
    model, data = mz.AgeLaw(law="makeham", likelihood="poisson"), simulated("makeham", c=-1e-4)
    with pytest.warns(mz.MortzooWarning, match="end of a parameter's range"):
        fit = mz.fit(model, data, method="mle", bootstrap="semiparametric", draws=200, **RUN)
    # When the true constant is zero, so are half of the estimates.
    assert (fit.posterior.c > 1e-7).mean() == pytest.approx(0.5, abs=0.125)


@each_law
@pytest.mark.parametrize("code", ["GBRTENW", "LUX"])
@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize("years", [1980, 2019, slice(2015, 2019)], ids=str)
def test_the_defaults_converge_on_real_populations(law, code, sex, years, shared_data):
    fit = mz.fit(mz.AgeLaw(law=law), real(shared_data, code, law, sex, years), **RUN)
    assert fit.diagnostics.converged, fit.diagnostics


@each_law
def test_maximum_likelihood_agrees_with_scipy_on_england_and_wales(law, shared_data):
    data = real(shared_data, "GBRTENW", law, "male", 1990).sel(age=slice(100))
    fit = mz.fit(mz.AgeLaw(law=law, likelihood="poisson"), data, method="mle")
    expected, loglik = poisson_maximum(law, data, TRUTH[law])
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert {name: fit.posterior[name].item() for name in expected} == pytest.approx(expected, rel=1e-3)
