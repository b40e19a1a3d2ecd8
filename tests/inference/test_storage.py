import json
import resource
import signal
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import mortzoo as mz

pytestmark = pytest.mark.filterwarnings("ignore::mortzoo.MortzooWarning")


@pytest.fixture
def saved(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def assert_same_fit(loaded, fit):
    for name in ("method", "seed", "settings", "versions", "diagnostics"):
        assert getattr(loaded, name) == getattr(fit, name)
    xr.testing.assert_identical(loaded.data, fit.data)
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    xr.testing.assert_identical(*(mz.forecast(one, 5, exposure=1000, seed=2) for one in (loaded, fit)))
    pd.testing.assert_frame_equal(*(mz.compare({"fit": one}, by="waic") for one in (loaded, fit)))


def test_a_loaded_fit_is_the_fit(small_fit, saved):
    loaded = mz.load(saved)
    assert_same_fit(loaded, small_fit)
    assert (loaded.model, loaded.priors) == (small_fit.model, small_fit.priors)
    assert loaded.idata.sample_stats.identical(small_fit.idata.sample_stats)
    loaded.save(saved)
    assert mz.load(saved).posterior.identical(small_fit.posterior)


def test_the_file_is_plain_netcdf(small_fit, saved):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        assert tree.attrs["mortzoo_format"] == 1
        assert json.loads(tree.attrs["model"])["class"] == "lee-carter"
        assert tree.posterior["beta"].equals(small_fit.posterior.beta)


def test_edited_priors_come_back_and_code_does_not(small, tmp_path):
    def hierarchical(name, dims):
        return pm.Deterministic(name, pm.Normal("centre", -3) + pm.Normal("offset", dims=dims), dims=dims)

    priors = {"alpha": hierarchical, "drift": "Normal(0, HalfNormal(0.2))", "sigma": 0.1}
    fit = mz.fit(
        mz.LeeCarter(priors=priors), small.expand_dims(sex=["male"]), draws=20, seed=1, progress=False
    )
    fit.save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, fit)
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.idata.posterior_predictive["deaths"].mean() == pytest.approx(
        small.deaths.values.mean(), rel=0.02
    )
    with pytest.raises(mz.InputError, match="prior for alpha was code"):
        mz.fit(loaded.model, loaded.data)


def test_a_users_model_needs_only_its_class(small, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Parallel(mz.Model):
        noise: float = 0.1

        def default_priors(self):
            return {"level": mz.Prior("Normal", -3, 2), "drift": mz.Prior("Normal", 0, 0.1)}

        def log_rate(self):
            return self.prior("level", "age")[:, None] + mz.random_walk(
                "index", self.prior("drift"), self.noise
            )

    fit = mz.fit(Parallel(noise=0.02), small, draws=20, seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(mz.load(tmp_path / "fit.nc"), fit)
    Parallel.__name__ = "Renamed"
    with pytest.raises(mz.InputError, match="your own class Parallel"):
        mz.load(tmp_path / "fit.nc")


def test_a_default_that_changes_later_does_not_change_a_saved_model(small_fit, saved, monkeypatch):
    later = mz.LeeCarter().default_priors() | {"alpha": mz.Prior("Normal", 0, 100)}
    monkeypatch.setattr(mz.LeeCarter, "default_priors", lambda self: later)
    assert mz.LeeCarter().priors["alpha"] == later["alpha"]
    assert mz.load(saved).model.priors["alpha"] == small_fit.priors["alpha"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "not a fit"),
        (lambda content: b"year,age\n", "not a fit"),
        (lambda content: content[: len(content) // 2], "damaged or incomplete"),
        (lambda content: content[:90_000] + bytes([content[90_000] ^ 1]) + content[90_001:], "checksum"),
    ],
)
def test_a_damaged_file_is_refused(saved, damage, message):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(mz.InputError, match=message):
        mz.load(saved)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file.attrs.modify("mortzoo_format", 99), "format 99.*Upgrade"),
        (lambda file: file.attrs.pop("mortzoo_format"), "not a fit"),
        (lambda file: file.pop("posterior"), "incomplete"),
        (lambda file: file.attrs.create("model", '{"class": "os:system", "options": {}}'), "mortzoo lacks"),
        (lambda file: file.update(more=h5py.ExternalLink("other.nc", "/")), "links to other"),
        (lambda file: file.create_dataset("more", (4,), "f8", external=[("other", 0, 32)]), "other files"),
        (lambda file: file.create_dataset("more", (10**11,), "f8", chunks=True), "more data than it holds"),
    ],
)
def test_a_file_that_is_not_ours_is_refused(saved, edit, message):
    saved.write_bytes(saved.read_bytes().rpartition(b"\nmortzoo-sha256:")[0])
    with h5py.File(saved, "r+") as file:
        edit(file)
    with pytest.raises(mz.InputError, match=message):
        mz.load(saved)


def test_a_full_disk_leaves_the_earlier_file_whole(small_fit, saved):
    earlier = saved.read_bytes()
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
    try:
        with pytest.raises(mz.InputError, match="earlier file is unchanged"):
            replace(small_fit, seed=2).save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert saved.read_bytes() == earlier
    assert list(saved.parent.iterdir()) == [saved]


def test_labels_and_attributes_of_any_kind_can_be_saved(small_fit, tmp_path):
    data = small_fit.data.assign_coords(population=np.array("Île =1", object)).assign_attrs(
        note="kept", odd={1: 2}
    )
    data = data.assign_coords(remark=("age", np.array(list("abcdefghij"), np.dtypes.StringDType())))
    replace(small_fit, data=data).save(tmp_path / "fit.nc")
    loaded = mz.load(tmp_path / "fit.nc").data
    assert "".join(loaded.remark.values) == "abcdefghij"
    assert (loaded.population.item(), loaded.attrs["note"]) == ("Île =1", "kept")
