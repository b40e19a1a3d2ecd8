import numpy as np
import pytest
from scipy import stats

import mortzoo as mz
from tests.causes import simulate_causes


def test_the_shares_of_chance_and_growth_are_those_of_negative_binomial_intervals():
    data = mz.merge_causes(simulate_causes(ages=(80,)))
    fit = mz.fit(mz.CauseOfDeath(factors="common", variance_growth=0.5), data, method="moments", seed=1)
    split = mz.variance_split(fit, 2, by_age=True, by_sex=True, interval=0.9).sel(
        age=80, sex="male", year=2015
    )
    sd, mean = fit.posterior.risk_sd.item(), split["mean"].item()
    calm, grown = (stats.nbinom.ppf([0.05, 0.95], s**-2, 1 / (1 + mean * s**2)) for s in (sd, 2 * sd))
    assert [split.lower.item(), split.upper.item()] == pytest.approx(grown, rel=0.005)
    chance = np.ptp(calm) / np.ptp(grown)
    assert split.share.values == pytest.approx([chance, 1 - chance, 0, 0], abs=0.015)


@pytest.mark.reproduce
def test_for_nearly_normal_deaths_the_shares_follow_from_the_variances(small_poisson_fit):
    split = mz.variance_split(small_poisson_fit, 4, interval=0.8).isel(year=-1)
    reached = np.cumsum([split.poisson, 0, split.trend, split.parameter]) / split.variance.item()
    assert split.share.values.cumsum() == pytest.approx(np.sqrt(reached), abs=0.04)


@pytest.mark.parametrize(
    ("options", "problem"), [({"interval": 90}, "like 0.9"), ({"by_sex": True}, "the sexes")]
)
def test_bad_options_are_refused(small_poisson_fit, options, problem):
    with pytest.raises(mz.InputError, match=problem):
        mz.variance_split(small_poisson_fit, 1, **options)
