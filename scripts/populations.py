"""The real populations in ../shared/data, for the scripts and benchmarks that need them."""

from functools import cache
from pathlib import Path

import xarray as xr

import mortzoo as mz

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SEXES = ["female", "male"]


@cache
def hmd(country: str) -> xr.Dataset:
    """Both sexes of a country of the Human Mortality Database, by its code."""
    deaths, exposures = (
        next(SHARED.glob(f"raw/hmd*/{country}.{kind}_1x1.txt*")) for kind in ("Deaths", "Exposures")
    )
    return mz.read(deaths, exposures=exposures).sel(sex=SEXES)
