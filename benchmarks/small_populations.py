"""Default fits of the models with faint indices on three small countries, each timed beside Lee-Carter.

    python benchmarks/small_populations.py

It needs the HMD files in ../shared/data. The grid is ages 55-89 from 1975.
"""

import sys
import warnings
from itertools import product

import mortzoo as mz
from benchmarks.measuring import timed
from scripts.populations import SHARED, hmd

TARGET = 15
MODELS = {
    "CBD": mz.CBD(),
    "M6": mz.M6(),
    "M7": mz.M7(),
    "Plat": mz.Plat(),
    "RenshawHaberman": mz.RenshawHaberman(),
    "Two terms": mz.LeeCarter(terms=2),
}


def population(country, sex):
    return hmd(country).sel(sex=sex, age=slice(55, 89), year=slice(1975, None))


def main():
    if not SHARED.exists():
        return print("Skipped, since ../shared/data is absent.")
    warnings.simplefilter("ignore", mz.MortzooWarning)  # that the data hardly see a term
    timed(mz.LeeCarter(), population("LUX", "male"))  # which compiles, and imports the sampler
    print("| Population | Lee-Carter, seconds |", " | ".join(MODELS), "|\n|---|" + "--:|" * (1 + len(MODELS)))
    missed = 0
    for country, sex in product(("LUX", "IRL", "LTU"), ("female", "male")):
        data = population(country, sex)
        unit, cells = sorted(timed(mz.LeeCarter(), data)[0] for _ in range(3))[1], []
        for model in MODELS.values():
            seconds, converged = timed(model, data)
            cells.append(f"{seconds / unit:.1f}" + ("" if converged else ", not converged"))
            missed += not converged or seconds > TARGET * unit
        print(f"| {country} {sex} | {unit:.1f} |", " | ".join(cells), "|", flush=True)
    print(f"\n{missed} fits missed the standard, or took over {TARGET} times Lee-Carter's time.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
