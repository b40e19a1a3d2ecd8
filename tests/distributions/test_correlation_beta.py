import numpy as np
import pymc as pm
import pytest
from scipy import stats

from mortzoo.distributions.correlation_beta import CorrelationBeta
from mortzoo.models.core.evaluation import NUMPY_MODE


@pytest.mark.parametrize(("alpha", "beta"), [(2, 2), (8, 1), (0.5, 3)])
def test_it_is_scipys_beta_stretched(alpha, beta):
    law, ours = stats.beta(alpha, beta, loc=-1, scale=2), CorrelationBeta.dist(alpha, beta, size=4000)
    values = np.array([-1.2, -0.99, 0, 0.3, 0.999, 1.1])
    with np.errstate(invalid="ignore"):
        logp = pm.logp(CorrelationBeta.dist(alpha, beta), values).eval(mode=NUMPY_MODE)
    np.testing.assert_allclose(logp, law.logpdf(values))
    assert stats.kstest(pm.draw(ours, random_seed=1, mode=NUMPY_MODE), law.cdf).pvalue > 0.001
