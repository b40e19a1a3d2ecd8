"""The backtest of docs/backtest.md: every population model and the naive forecast, on twelve real series.

It needs the HMD files in ../shared/data, keeps its fits in build/backtest, and resumes if it is stopped.
"""

import argparse
import json
import sys
from pathlib import Path

import mortzoo as mz
from mortzoo.models.population.gaussian_process import priors_from
from mortzoo.models.registry import zoo
from scripts.calibrate import source_digest
from scripts.populations import SHARED, hmd

SERIES = [
    *((country, "male") for country in ("NLD", "FRATNP", "FIN", "IRL", "POL", "CAN")),
    *((country, "female") for country in ("GBRTENW", "SWE", "DNK", "AUT", "LTU", "BGR")),
]
AGES, ORIGINS, WINDOW, HORIZON = slice(0, 94), [1989, 2004], 30, 15
#: From `python scripts/learn_gaussian_process.py --until 2004 --output scripts/gaussian_process_2004.json`.
WITHOUT_HINDSIGHT = Path(__file__).with_name("gaussian_process_2004.json")
BY_LIKELIHOOD = {"method": "mle"}
COLUMNS = {
    "CRPS": ".3f",
    "Cells inside 95%": ".1%",
    "Inside 80%": ".0%",
    "e65: mean error": ".2f",
    "e65 inside 95%": ".0%",
    "e65: width": ".0%",
    "e0 inside 95%": ".0%",
    "Fits converged": "",
}
#: The least and the most that the Gaussian process may score.
TARGETS = {
    "CRPS": (0, 0.097),
    "Cells inside 95%": (0.92, 0.97),
    "e65: mean error": (0, 0.33),
    "e65 inside 95%": (0.9, 1),
}


def rows():
    """A row's title -> the model's name, the model and its origins."""
    models = {name: kind() for name, kind in zoo().items() if ".population." in kind.__module__}
    del models["age-law"]  # which has no trend to score
    del models["common-trend"]  # which is scored as its standard fits it
    variants = {
        "common-trend, by maximum likelihood": ("common-trend", (mz.CommonTrend(), BY_LIKELIHOOD)),
        "apc, trend change": ("trend-change", mz.APC(dynamics="trend_change")),
        "lee-carter, two terms, error correction, by maximum likelihood": (
            "error-correction",
            (mz.LeeCarter(terms=2, dynamics="vecm"), BY_LIKELIHOOD),
        ),
    }
    name, earlier = "gaussian-process", priors_from(json.loads(WITHOUT_HINDSIGHT.read_text()))
    return {
        **{own: (own, model, ORIGINS) for own, model in (models | {"naive": "naive"}).items()},
        **{title: (*own, ORIGINS) for title, own in variants.items()},
        f"{name}, from 2004 only": (name, models[name], [2004]),
        f"{name}, from 2004 with constants learned by then": (
            name,
            mz.GaussianProcess(priors=earlier),
            [2004],
        ),
    }


def figures(name, model, origins, **options):
    """Li-Lee and the common trend are given both sexes, and are scored on the one in the list."""
    both = name in ("li-lee", "common-trend")
    if name == "common-trend":  # the twelve countries are the peer group
        each = [
            hmd(country).sel(age=AGES, year=slice(ORIGINS[0] - WINDOW + 1, ORIGINS[-1]))
            for country, _ in SERIES
        ]
        options["reference"] = sum(own.reset_coords(drop=True) for own in each)
    data = {
        country if both else f"{country} {sex}": hmd(country).sel(age=AGES, **{} if both else {"sex": sex})
        for country, sex in SERIES
    }
    result = mz.backtest({name: model}, data, origins=origins, window=WINDOW, horizon=HORIZON, **options)
    scores = result.scores.sel(population=[" ".join(own) for own in SERIES])
    old, born = scores.sel(age=65), scores.sel(age=0)
    cells = (
        scores.crps,
        scores.covered,
        scores.covered_80,
        abs(old.e_error),
        old.e_covered,
        old.e_width,
        born.e_covered,
    )
    converged = f"{result.fits.converged.sum()} of {len(result.fits)}" * (name != "naive")
    return dict(zip(COLUMNS, [*(float(own.mean(skipna=False)) for own in cells), converged], strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help="By default, all.")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--folder", type=Path, default=Path("build/backtest", source_digest()))
    given, table = parser.parse_args(), rows()
    if lacking := set(given.models) - {name for name, _, _ in table.values()}:
        parser.error(f"there is no population model {', '.join(sorted(lacking))}")
    if not SHARED.exists():
        return "The backtest needs the HMD files in ../shared/data."
    print("| Model |", " | ".join(COLUMNS), "|\n|---|" + "--:|" * len(COLUMNS))
    missed = []
    for title, row in table.items():
        if row[0] in (given.models or row[:1]):
            found = figures(*row, cores=given.cores, folder=given.folder, progress=sys.stderr.isatty())
            print(f"| {title} |", " | ".join(map(format, found.values(), COLUMNS.values())), "|", flush=True)
            if title == "gaussian-process":
                missed = [key for key, (least, most) in TARGETS.items() if not least <= found[key] <= most]
                missed += ["convergence"] * (len(set(found["Fits converged"].split(" of "))) > 1)
    return f"The Gaussian process missed its target for {', '.join(missed)}." if missed else 0


if __name__ == "__main__":
    sys.exit(main())
