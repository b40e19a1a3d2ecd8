"""Table 1 of van Berkum, Antonio and Vellekoop (2017): men aged 40-90, England and Wales and CMI assured lives."""

import numpy as np
import pytest

import mortzoo as mz
from mortzoo.forecast.variance import variance_split
from tests.support import assert_same_posterior

pytestmark = pytest.mark.reproduce

#: Divisor -> (age or None for all, year) -> mean and sd under two steps with the trend alone, with Poisson
#: noise too, and under gamma and log-normal factors.
TABLE = {
    1: {
        (45, 2001): [(58.1, 1.9), (58.1, 7.9), (54.4, 7.8), (54.6, 7.8)],
        (65, 2010): [(245.4, 25.8), (245.4, 30.2), (238.5, 32.8), (241.7, 33.2)],
        (85, 2025): [(157.0, 15.1), (157.0, 19.6), (153.7, 23.1), (154.8, 23.5)],
        (None, 2001): [(10302.8, 307.8), (10302.9, 324.1), (10077.4, 334.0), (10077.1, 332.7)],
        (None, 2010): [(9225.2, 868.2), (9225.2, 873.5), (8995.6, 970.7), (9002.3, 972.8)],
        (None, 2025): [(7682.1, 1134.5), (7682.1, 1137.9), (7484.7, 1416.9), (7493.6, 1425.5)],
    },
    100: {
        (None, 2001): [(103.2, 3.1), (103.2, 10.6), (104.7, 11.1), (102.3, 10.9)],
        (None, 2025): [(77.0, 11.3), (77.0, 14.3), (79.3, 17.5), (77.5, 17.4)],
    },
}


def fitted(model, folder, divisor, **options):
    whole, part = (
        mz.read(folder / "tidy" / f"{name}_male_1947_2005.csv").sel(
            age=slice(40, 90), year=slice(first, 2000)
        )
        for name, first in (("ew", 1950), ("cmi_assured", 1990))
    )
    assert part.deaths.sum() == 159_029
    part = part.assign(deaths=(part.deaths / divisor).round(), exposure=part.exposure / divisor)
    fit = mz.fit(model, part, reference=whole, seed=1, progress=False, **options)
    assert fit.diagnostics.converged, fit.diagnostics
    return fit


def assert_column(fit, divisor, column, part="variance"):
    total, by_age = (variance_split(fit, 25, by_age=by_age) for by_age in (False, True))
    for (age, year), row in TABLE[divisor].items():
        ours = (total if age is None else by_age.sel(age=age)).sel(year=year)
        mean, sd = row[column]
        assert float(ours["mean"]) == pytest.approx(mean, rel=0.03), (age, year)
        assert float(np.sqrt(ours[part])) == pytest.approx(sd, rel=0.06), (age, year)


@pytest.mark.parametrize("divisor", TABLE)
def test_two_step(shared_data, divisor):
    fit = fitted(mz.TwoStep(), shared_data, divisor)
    assert_column(fit, divisor, 0, "trend")
    assert_column(fit, divisor, 1)


@pytest.mark.parametrize("divisor", TABLE)
@pytest.mark.parametrize(("column", "factors"), [(2, "gamma"), (3, "lognormal")])
def test_joint_by_both_samplers(shared_data, divisor, column, factors):
    model = mz.JointPortfolio(factors=factors)
    nuts, gibbs = (fitted(model, shared_data, divisor, method=method) for method in ("nuts", "gibbs"))
    for fit in (nuts, gibbs):
        assert_column(fit, divisor, column)
    assert_same_posterior(gibbs.posterior, nuts.posterior, nuts._shown())
