"""Fits to simulated data that earlier releases saved. These files never change."""

import json

import numpy as np
import pytest

import mortzoo as mz
from mortzoo.inference.results.saving import FORMAT_VERSION
from mortzoo.models.registry import zoo
from scripts.freeze_fits import FOLDER, forecast_log_rates, results


def test_every_format_and_every_model_has_a_file():
    assert {path.name for path in FOLDER.iterdir()} == {f"format-{n + 1}" for n in range(FORMAT_VERSION)}
    assert {path.stem for path in FOLDER.glob(f"format-{FORMAT_VERSION}/*.nc")} >= set(zoo())


@pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")
@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_it_still_loads_and_means_the_same(path):
    fit, known = mz.load(path), json.loads(path.with_suffix(".json").read_text())
    now = results(fit)
    for name, values in known["results"].items():
        np.testing.assert_allclose(now[name], values, rtol=1e-8, atol=1e-12, err_msg=name)
    # The random numbers may change between releases, and the law of the forecast may not.
    paths, (mean, sd) = forecast_log_rates(fit, seed=2), known["forecast"]
    assert paths.mean() == pytest.approx(mean, abs=4.5 * sd * np.sqrt(2 / paths.size) + 1e-9)
    assert paths.std() == pytest.approx(sd, rel=0.3, abs=1e-9)
