"""Fits to simulated data that earlier releases saved. These files never change."""

import json

import numpy as np
import pytest

import mortzoo as mz
from mortzoo.inference.results.saving import FORMAT_VERSION
from mortzoo.models.registry import zoo
from scripts.freeze_fits import FOLDER, default_fit, forecast_log_rates, freeze, results

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
FIRST_RELEASE = 18


def test_every_format_has_its_files():
    assert {path.name for path in FOLDER.iterdir()} == {f"format-{n + 1}" for n in range(FORMAT_VERSION)}
    assert len([*FOLDER.glob("format-1/*.nc")]) >= FIRST_RELEASE


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_it_still_loads_and_means_the_same(path):
    assert_means_the_same(path)


@pytest.mark.parametrize("name", zoo())
def test_a_fit_of_every_model_saved_today_means_the_same(name, tmp_path):
    freeze(default_fit(name), tmp_path / "fit.nc")
    assert type(mz.load(tmp_path / "fit.nc").model) is zoo()[name]
    assert_means_the_same(tmp_path / "fit.nc")


@pytest.mark.reproduce
def test_every_model_has_a_file_before_a_release():
    assert {path.stem for path in FOLDER.glob(f"format-{FORMAT_VERSION}/*.nc")} >= set(zoo())


def assert_means_the_same(path):
    fit, known = mz.load(path), json.loads(path.with_suffix(".json").read_text())
    now = results(fit)
    for name, values in known["results"].items():
        np.testing.assert_allclose(now[name], values, rtol=1e-8, atol=1e-12, err_msg=name)
    # The random numbers may change between releases, and the law of the forecast may not.
    paths, (mean, sd) = forecast_log_rates(fit, seed=2), known["forecast"]
    assert paths.mean() == pytest.approx(mean, abs=4.5 * sd * np.sqrt(2 / paths.size) + 1e-9)
    assert paths.std() == pytest.approx(sd, rel=0.3, abs=1e-9)
