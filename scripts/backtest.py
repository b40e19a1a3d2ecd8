"""The backtest of docs/backtest.md: every population model and the naive forecast, on twelve real series.

It needs the HMD files in ../shared/data, keeps its fits in build/backtest, and resumes if it is stopped.
"""

import argparse
import sys
import warnings
from pathlib import Path

import pandas as pd

import mortzoo as mz
from mortzoo.models.registry import zoo
from scripts.populations import SHARED, hmd

SERIES = [
    *((country, "male") for country in ("NLD", "FRATNP", "FIN", "IRL", "POL", "CAN")),
    *((country, "female") for country in ("GBRTENW", "SWE", "DNK", "AUT", "LTU", "BGR")),
]
AGES, ORIGINS, WINDOW, HORIZON = slice(0, 94), [1989, 2004], 30, 15


def study(name, model, origins, **options):
    """A model of several groups is given both sexes, and is scored on the one in the list."""
    both = name == "li-lee"
    data = {
        country if both else f"{country} {sex}": hmd(country).sel(age=AGES, **{} if both else {"sex": sex})
        for country, sex in SERIES
    }
    return mz.backtest(
        {name: model}, data, origins=origins, window=WINDOW, horizon=HORIZON, progress=False, **options
    )


def main():
    models = {name: kind() for name, kind in zoo().items() if ".population." in kind.__module__}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help="By default, all.")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--folder", type=Path, default=Path("build/backtest"))
    given = parser.parse_args()
    for name in given.models:
        r = study(name, (models | {"naive": "naive"})[name], ORIGINS, cores=given.cores, folder=given.folder)
        print(r, r.summary("age").loc[65].round(3).to_string(), flush=True)


if __name__ == "__main__":
    sys.exit(main())
