import numpy as np
import pytest
from scipy import stats

from mortzoo.kernels.causes import CauseLikelihood, laplace_log_cdf
from tests.support import numerical_gradient


def arguments(binomial, groups=3, years=7):
    rng, causes = np.random.default_rng(0), 1 if binomial else 5
    exposure = rng.uniform(50, 100, (groups, causes, years)) * (rng.random((groups, causes, years)) > 0.1)
    # A wide factor, a narrow one that two causes share, one that is given, and none.
    log_variance = np.array([-np.inf] if binomial else [0.5, -6, -np.inf, -np.inf])
    return [
        rng.normal(-0.5, 1.5, (groups, years)),  # on both sides of the link's knee
        *rng.normal(size=(2, groups, causes)),
        rng.normal(size=(causes, years)),
        rng.normal(0, 0.2, (log_variance.size, years)) * (not binomial),
        log_variance,
        np.array([0] if binomial else [1, 0, 1, 2, 3]),
        exposure * rng.uniform(0, 0.3, exposure.shape),
        exposure,
    ]


@pytest.mark.parametrize("binomial", [False, True])
@pytest.mark.parametrize("shape", [(3, 7), (1, 1), (2, 21)])
def test_the_c_code_matches_the_reference(binomial, shape):
    kernel, given = CauseLikelihood(binomial), arguments(binomial, *shape)
    for ours, theirs in zip(kernel.run(*given), kernel.reference(*given), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("binomial", [False, True])
def test_every_gradient_matches_differences(binomial):
    kernel, given = CauseLikelihood(binomial), arguments(binomial)
    for position, slope in enumerate(kernel.run(*given)[1:]):

        def logp(values, position=position):
            moved = values.reshape(given[position].shape)
            return kernel.run(*given[:position], moved, *given[position + 1 :])[0]

        np.testing.assert_allclose(
            slope.ravel(), numerical_gradient(logp, given[position].ravel()), atol=1e-6
        )


def test_scores_far_apart_do_not_overflow():
    given = arguments(False)
    given[1] *= 1000
    kernel = CauseLikelihood()
    assert kernel.run(*given)[0] == pytest.approx(kernel.reference(*given)[0])


def test_terms_that_do_not_fit_the_grid_are_refused():
    given = arguments(False)
    with pytest.raises(ValueError, match="do not match"):
        CauseLikelihood().run(given[0][1:], *given[1:])
    with pytest.raises(ValueError, match="does not exist"):
        CauseLikelihood().run(*given[:6], given[6] + 1, *given[7:])


def test_the_link_is_the_laplace_distribution_function():
    x = np.array([-30, -1, 0, 0.3, 9])
    np.testing.assert_allclose(laplace_log_cdf(x), stats.laplace.logcdf(x))
