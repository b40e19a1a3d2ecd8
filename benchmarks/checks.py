"""How often each check flags a Lee-Carter model that is true: python benchmarks/checks.py [DATA SETS]."""

import sys
import warnings

import pandas as pd

import mortzoo as mz


def alarms(seed: int) -> pd.Series:
    """Data sets go from about 2 deaths a cell to about 2,000."""
    population = 10.0 ** (2.7 + seed % 4)
    data = mz.simulate(
        population=population, ages=range(70, 85), years=range(2000, 2015), dispersion=0, seed=seed
    )
    fit = mz.fit(mz.LeeCarter(likelihood="poisson"), data, chains=1, draws=300, seed=seed, progress=False)
    return mz.check(fit).flagged


if __name__ == "__main__":
    warnings.simplefilter("ignore", mz.MortzooWarning)  # one short chain cannot meet the convergence standard
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    table = pd.DataFrame([alarms(seed) for seed in range(count)])
    print(f"False alarms in {count} data sets:\n{table.assign(any=table.any(axis=1)).sum().to_string()}")
