import numpy as np
import pytest
from scipy import stats

import mortzoo as mz
from mortzoo.ppc.comparison.likelihood_tests import likelihood_ratio_test, overdispersion_test


@pytest.fixture(scope="module")
def fits(small):
    names = ("poisson", "negbin", "negbin_by_age", "normal")
    return {name: mz.fit(mz.LeeCarter(likelihood=name), small, method="mle") for name in names}


def test_dutch_men_have_the_published_overdispersion(shared_data):
    men = mz.read(shared_data / "tidy/nld_1950_2009.csv").sel(sex="male", age=slice(0, 99))
    fit = mz.fit(mz.LeeCarter(likelihood="poisson", constraint="jump_off"), men, method="mle")
    assert overdispersion_test(fit).statistic.tolist() == pytest.approx([287.40, 9.54, 20.22], rel=0.02)


def test_overdispersion_is_found_only_where_it_is(fits):
    assert (overdispersion_test(fits["poisson"]).p_value < 0.01).all()
    pure = mz.simulate(ages=range(70, 90), years=range(2000, 2020), dispersion=0)
    assert (overdispersion_test(mz.fit(fits["poisson"].model, pure, method="mle")).p_value > 0.05).all()
    with pytest.raises(mz.InputError, match="needs a Poisson fit"):
        overdispersion_test(fits["negbin"])


def test_one_dispersion_against_one_an_age(small, fits):
    def loglik(fit):
        mean, dispersion = (
            (fit.rates * small.exposure)[0, 0],
            np.maximum(fit.posterior.dispersion[0, 0], 1e-9),
        )
        size = (1 / dispersion).broadcast_like(mean)
        return stats.nbinom.logpmf(small.deaths, size, size / (size + mean)).sum()

    statistic = 2 * (loglik(fits["negbin_by_age"]) - loglik(fits["negbin"]))
    result = likelihood_ratio_test(fits["negbin"], fits["negbin_by_age"])
    assert result.tolist() == pytest.approx([statistic, 9, stats.chi2.sf(statistic, 9)], rel=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("poisson", "negbin", "boundary"),
        ("poisson", "normal", "not nested"),
        ("negbin_by_age", "negbin", "comes second"),
    ],
)
def test_ratios_without_a_chi_squared_law_are_refused(fits, first, second, message):
    with pytest.raises(mz.InputError, match=message):
        likelihood_ratio_test(fits[first], fits[second])


def test_fits_are_ranked_by_bic_and_weighted_as_prices_are(fits):
    table = mz.compare(fits, by="bic")
    expected = {name: np.log(120) * fit.n_parameters - 2 * fit.loglik for name, fit in fits.items()}
    assert list(table.index) == sorted(expected, key=expected.get)
    assert table.bic.to_dict() == pytest.approx(expected)
    average = mz.average_over_models({name: [1.0] for name in table.index}, criterion=table.bic)
    np.testing.assert_allclose(table.weight, average.models.weight)


def test_each_criterion_refuses_the_other_kind_of_fit(fits, small_fit):
    with pytest.raises(mz.InputError, match="by='aic' or by='bic'"):
        mz.compare(fits)
    with pytest.raises(mz.InputError, match="nuts has none"):
        mz.compare({"nuts": small_fit}, by="aic")
