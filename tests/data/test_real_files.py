"""Real files as downloaded, against tidy copies and totals that pandas works out on its own."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mortzoo import InputError, MortzooWarning
from mortzoo.data.reading import read


def assert_matches_tidy(data, path):
    tidy = pd.read_csv(path)
    cells = data.sel({name: tidy[name].to_xarray() for name in ("age", "year", "sex")})
    assert_allclose(cells.deaths, tidy.deaths)
    assert_allclose(cells.exposure, tidy.exposure)


@pytest.mark.parametrize(
    ("country", "tidy"),
    [
        ("NLD", "nld_1950_2009"),
        ("GBRTENW", "ew_male_1947_2005"),
        ("BEL", "bel_male_1974_2005"),
        ("LUX", None),
    ],
)
def test_hmd(country, tidy, shared_data):
    files = [shared_data / f"raw/hmd/{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
    data = read(*files)
    for name, path in zip(data, files, strict=True):
        raw = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")
        assert_allclose(data[name].sum(["age", "year"]), raw[["Female", "Male", "Total"]].sum())
    missing = data.year[data.deaths.isnull().any(["age", "sex"])]
    assert list(missing) == (list(range(1914, 1919)) if country == "BEL" else [])
    if tidy:
        assert_matches_tidy(data, shared_data / f"tidy/{tidy}.csv")


def test_hmd_deaths_with_rates(shared_data):
    files = [shared_data / f"raw/hmd/CAN.{kind}_5x1.txt" for kind in ("Deaths", "Mx")]
    with pytest.warns(MortzooWarning, match="nobody died"):
        data = read(files[0], rates=files[1])
    assert list(data.age_width) == [1, 4, *[5] * 21, np.inf]
    assert_allclose(
        data.deaths.sel(sex="male").sum(), pd.read_csv(files[0], sep=r"\s+", skiprows=2).Male.sum()
    )
    exposure = data.exposure.sel(age=slice(0, 90))
    assert_allclose(exposure.sel(sex=["female", "male"]).sum("sex"), exposure.sel(sex="total"), rtol=0.01)


def test_cmi(shared_data):
    with pytest.warns(MortzooWarning, match="half the deaths"):
        data = read(shared_data / "raw/cmi/CMI_Deaths.csv", shared_data / "raw/cmi/CMI_Exposures.csv")
    assert dict(data.sizes) == {"age": 90, "year": 59, "sex": 1}
    assert_matches_tidy(data, shared_data / "tidy/cmi_assured_male_1947_2005.csv")


def test_stmomo(shared_data):
    assert_matches_tidy(
        read(shared_data / "raw/r/EWMaleData.rda"), shared_data / "tidy/ew_male_stmomo_1961_2011.csv"
    )


def test_demogdata(shared_data):
    data = read(shared_data / "raw/r/france.rda")
    assert (dict(data.sizes), data.age_width[-1]) == ({"age": 111, "year": 191, "sex": 3}, np.inf)
    deaths = data.deaths.sum("age")
    assert_allclose(deaths.sel(sex=["female", "male"]).sum("sex"), deaths.sel(sex="total"), rtol=1e-3)


def test_wonder_adds_up_to_its_own_grand_total(shared_data):
    path = shared_data / "raw/other/cdc_wonder_export.txt"
    total = pd.read_csv(path, sep="\t").query("Notes == 'Total'").iloc[-1]
    data = read(path)
    assert (data.deaths.sum(skipna=False), data.exposure.sum()) == (total.Deaths, total.Population)


def test_causes(shared_data):
    path = shared_data / "tidy/aus_grim_1987_2011_age50plus.csv"
    data, raw = read(path), pd.read_csv(path)
    assert (
        data.deaths.sum(["age", "year", "sex"]).to_series().to_dict()
        == raw.groupby("cause").deaths.sum().to_dict()
    )
    assert data.exposure.sum() == raw.query("cause == 'other'").exposure.sum()


def test_policies(shared_data):
    path = shared_data / "raw/other/policies_artificial.csv"
    data, raw = read(path), pd.read_csv(path, parse_dates=["DateIn", "DateOut"])
    died = raw.query("Status == 'deceased'").DateOut.dt.year.value_counts().sort_index()
    assert list(data.deaths.sum(["age", "sex"])) == list(died)
    assert_allclose(data.exposure.sum(), (raw.DateOut - raw.DateIn).dt.days.sum() / 365.25, rtol=2e-4)


def test_wonder_s_other_word_for_hidden_rows(shared_data):
    export = (shared_data / "raw/other/cdc_wonder_export.txt").read_text(encoding="cp1252")
    disabled = export.replace("Show Zero Values: False", "Show Zero Values: Disabled")
    assert disabled != export
    assert read(io.StringIO(disabled)).identical(read(io.StringIO(export)))


#: Every sample and table: its first and last age, or words of its refusal.
XTBML = {
    ("xtbml/t2585", None): (0, 120),
    ("xtbml/t1152", None): "select-and-ultimate",
    ("xtbml/t1152", 1): "by age and duration",
    ("xtbml/t1152", 2): (25, 120),
    ("xtbml-more/t3534", None): (50, 120),
    ("xtbml-more/t3610", None): "apply_improvement_scale",
    ("xtbml-more/t1578", None): "year of birth",
    ("xtbml-more/t2855", None): "adjustment factors",
    ("xtbml-more/t2034", None): "holds 6 tables",
    **{("xtbml-more/t2034", number): "by month and age" for number in range(1, 6)},
    ("xtbml-more/t2034", 6): "by duration and age",
}


@pytest.mark.parametrize(("name", "number"), XTBML)
def test_xtbml(name, number, shared_data):
    path, right = shared_data / f"raw/{name}.xml", XTBML[name, number]
    if isinstance(right, str):
        with pytest.raises(InputError, match=right):
            read(path, sheet=number)
        return
    rate = read(path, sheet=number)
    assert (rate.age[0], rate.closing_age) == right
    published = pd.read_xml(path, xpath=f".//Table[{number or 1}]//Y", parser="etree")
    assert_allclose(1 - np.exp(-rate), published.Y[:-1])


def test_every_xtbml_sample_is_checked(shared_data):
    assert {path.stem for path in shared_data.glob("raw/*/*.xml")} == {
        name.split("/")[1] for name, _ in XTBML
    }
