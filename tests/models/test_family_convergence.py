"""Every model of the family meets the convergence standard on national data, with default settings."""

import numpy as np
import pytest

import mortzoo as mz

pytestmark = pytest.mark.reproduce


@pytest.mark.parametrize(
    "model",
    [
        mz.APC(),
        mz.RenshawHaberman(),
        mz.CBD(),
        mz.M6(),
        mz.M7(),
        mz.Plat(),
        mz.LeeCarter(terms=2),
        mz.LeeCarter(smooth=True),
        mz.RenshawHaberman(cohort_loading="free"),
        mz.CBD(likelihood="binomial", dynamics="student_t"),
        mz.LeeCarter(likelihood="normal", dynamics="arima(1,1,1)"),
        mz.LeeCarter(dynamics="shocks"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_england_and_wales_men(shared_data, model):
    men = mz.read(shared_data / "tidy" / "ew_male_stmomo_1961_2011.csv").sel(age=slice(55, 89))
    fit = mz.fit(model, men, seed=1, progress=False)
    print(fit)
    assert fit.diagnostics.converged, fit.diagnostics


def test_li_lee_on_dutch_men_and_women(shared_data):
    both = mz.read(shared_data / "tidy" / "nld_1950_2009.csv").sel(sex=["female", "male"], age=slice(55, 89))
    fit = mz.fit(mz.LiLee(), both, seed=1, progress=False)
    print(fit)
    assert fit.diagnostics.converged, fit.diagnostics
    # Forecasts end up on the common trend, so it must lie between those of the sexes.
    women, men = np.polyfit(
        both.year, np.log(both.deaths / both.exposure).mean("age").transpose("year", ...), 1
    )[0]
    common = (fit.posterior.beta.mean("age") * fit.posterior.kappa).mean(("chain", "draw"))
    assert women < np.polyfit(both.year, common, 1)[0] < men


@pytest.mark.parametrize("model", [mz.APC(), mz.RenshawHaberman()], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(("country", "years"), [("BEL", slice(1970, 1999)), ("LUX", slice(1980, None))])
def test_cohorts_whose_rho_the_data_hardly_know(shared_data, model, country, years):
    """Of men. For Luxembourg's women, Renshaw-Haberman's rho spans both signs and mixes too slowly."""
    deaths, exposures = (
        shared_data / "raw" / "hmd" / f"{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")
    )
    data = mz.read(deaths, exposures=exposures).sel(sex="male", age=slice(60, 89), year=years)
    fit = mz.fit(model, data, seed=1, progress=False)
    assert fit.diagnostics.converged, fit.diagnostics


@pytest.mark.parametrize("country", ["GBRTENW", "LUX"])
@pytest.mark.parametrize(
    "model",
    [mz.PSplines(), mz.CBD(dynamics="trend_change"), mz.LeeCarter(terms=2, dynamics="vecm")],
    ids=lambda model: type(model).__name__,
)
def test_smooth_surfaces_broken_lines_and_error_correction(shared_data, model, country):
    files = (shared_data / "raw" / "hmd" / f"{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures"))
    data = mz.read(*files).sel(sex="male", age=slice(55, 89), year=slice(1961, 2011))
    fit = mz.fit(model, data, seed=1, progress=False)
    assert fit.diagnostics.converged, fit.diagnostics


@pytest.mark.parametrize(
    ("country", "peers_from"), [("BE", 1988), ("BE", 1970), ("GBRTENW", 1988), ("LU", 1988)]
)
def test_a_country_beside_its_peers(shared_data, country, peers_from):
    europe = mz.read(shared_data / "tidy" / "europe14_1970_2018.csv.gz").sel(year=slice(peers_from, None))
    if country in europe.population:
        data = europe.sel(population=country, year=slice(1988, None))
    else:
        files = (
            shared_data / "raw" / "hmd" / f"{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")
        )
        data = mz.read(*files).sel(sex=["female", "male"], age=slice(90), year=slice(1988, 2018))
    fit = mz.fit(mz.CommonTrend(), data, reference=europe, seed=1, progress=False)
    print(fit, fit.settings)
    assert fit.diagnostics.converged, fit.diagnostics
