"""Save a small fit of every kind in the current format, with the results that later releases must give for it.

Run it once for each new format, and when a model joins the zoo. It never replaces a file.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mortzoo as mz
from mortzoo.inference.results.saving import FORMAT_VERSION
from mortzoo.models.registry import zoo
from scripts.examples import example

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "saved"


def results(fit: mz.Fit) -> dict[str, list[float]]:
    """Figures that depend on the meaning of every variable, and on no random numbers."""
    rates = fit.rates.mean(["chain", "draw"]).values.ravel()
    likelihood = fit.idata.log_likelihood["deaths"].mean(["chain", "draw"]).values.ravel()
    means = {f"mean of {name}": [array.values.mean()] for name, array in fit.posterior.items()}
    return {"rates": rates[::5].tolist(), "log_likelihood": likelihood[::5].tolist(), **means}


def forecast_log_rates(fit: mz.Fit, seed: int) -> np.ndarray:
    """Paths of the mean log rate three years ahead."""
    rate = mz.forecast(fit, 3, paths=500, seed=seed).rate.isel(year=-1)
    return np.log(rate.values).reshape(500, -1).mean(axis=1)


def fit(model: mz.Model, data: xr.Dataset, **options: object) -> mz.Fit:
    short = {} if options.get("method", model.default_method()) == "mle" else {"draws": 10, "chains": 1}
    return mz.fit(model, data, seed=1, progress=False, **short | options)


def default_fit(name: str) -> mz.Fit:
    model = zoo()[name]()
    data, reference = example(model)
    return fit(model, data, reference=reference)


def freeze(made: mz.Fit, path: Path) -> None:
    paths = forecast_log_rates(made, seed=1)
    known = {"results": results(made), "forecast": [paths.mean(), paths.std()]}
    path.with_suffix(".json").write_text(json.dumps(known) + "\n")
    made.save(path)


def fits() -> dict[str, mz.Fit]:
    grid = {"ages": range(70, 75), "years": range(2000, 2008)}
    simulated = mz.simulate(population=500_000, **grid)
    nation, other = simulated[["deaths", "exposure"]], mz.simulate(**grid, seed=1)[["deaths", "exposure"]]
    book = np.ceil(nation.isel(year=slice(-3, None)) / 200)
    sexes = xr.concat([nation, other], pd.Index(["female", "male"], name="sex"))
    causes = nation.assign(deaths=nation.deaths * xr.DataArray([0.6, 0.4], {"cause": ["other", "heart"]}))
    lee_carter = fit(mz.LeeCarter(priors={"drift": "Normal(0, HalfNormal(0.5))"}), nation)
    chosen = {
        "lee-carter": lee_carter,
        "lee-carter-smooth": fit(mz.LeeCarter(smooth=True, constraint="sum", dynamics="shocks"), nation),
        "lee-carter-terms": fit(mz.LeeCarter(terms=2, likelihood="negbin_by_age"), nation),
        "lee-carter-mle": fit(
            mz.LeeCarter(likelihood="poisson", constraint="jump_off"), nation, method="mle"
        ),
        "apc": fit(mz.APC(dynamics="arima(1,1,1)", leave_out=[2003]), nation),
        "renshaw-haberman": fit(mz.RenshawHaberman(), nation),
        "cbd": fit(mz.CBD(likelihood="binomial", dynamics="student_t"), nation),
        "cbd-trend-change": fit(mz.CBD(dynamics="trend_change"), nation),
        "cbd-error-correction": fit(mz.CBD(dynamics="vecm(1,1)"), nation),
        "common-trend": fit(mz.CommonTrend(), sexes, reference=sexes + other),
        "m6": fit(mz.M6(likelihood="normal"), nation),
        "m7": fit(mz.M7(), nation),
        "plat": fit(mz.Plat(), nation),
        "li-lee": fit(mz.LiLee(), sexes),
        "gaussian-process-groups": fit(mz.GaussianProcess(), mz.group_ages(sexes, [70, 72, 74])),
        "joint-portfolio": fit(
            mz.JointPortfolio(factors="lognormal"), book, reference=nation, method="gibbs"
        ),
        "two-step": fit(mz.TwoStep(), book, reference=nation),
        "poisson-gamma": fit(mz.PoissonGamma(), book, reference=simulated.rate),
        "autoregressive-gamma": fit(
            mz.AutoregressiveGamma(nu=10, rho=0.9), book, reference=lee_carter, method="exact"
        ),
        "age-shift": fit(mz.AgeShift(), book, reference=simulated.rate),
        "relational": fit(mz.Relational(knots=4), book, reference=simulated.rate),
        "cause-of-death": fit(mz.CauseOfDeath(idiosyncratic="other"), causes),
    }
    return chosen | {name: default_fit(name) for name in zoo() if name not in chosen}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mz.MortzooWarning)
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, made in fits().items():
        if not (path := folder / f"{name}.nc").exists():
            freeze(made, path)
