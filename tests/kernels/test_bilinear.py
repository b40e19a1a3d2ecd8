import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mortzoo.kernels.bilinear import CellDensities, NegativeBinomialBilinear, PoissonBilinear
from tests.support import numerical_gradient

KERNELS = [PoissonBilinear(), NegativeBinomialBilinear()]


def arguments(seed, height, width, terms, cohorts, by_row):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(1, 3000, (height, width)) * (rng.random((height, width)) > 0.15)
    index = np.arange(width) - np.arange(height)[:, None] + height - 1
    return [
        rng.normal(-4, 1, height),
        rng.normal(0, 0.5, (terms, height)),
        rng.normal(0, 0.5, (terms, width)),
        rng.normal(0, 0.2, (height + width - 1) * cohorts),
        rng.uniform(-25, 2, height if by_row else 1),
        index if cohorts else np.zeros((0, 0), int),
        rng.poisson(exposure * 0.02) * 0.75,
        exposure,
    ]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@given(
    st.integers(0, 999),
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(0, 3),
    st.booleans(),
    st.booleans(),
)
def test_c_and_reference_agree(kernel, seed, height, width, terms, cohorts, by_row):
    inputs = arguments(seed, height, width, terms, cohorts, by_row)
    for native, reference in zip(kernel.run(*inputs), kernel.reference(*inputs), strict=True):
        np.testing.assert_allclose(native, reference, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("position", range(5))
def test_gradients_match_differences(kernel, position):
    inputs = arguments(1, 4, 5, 2, cohorts=True, by_row=True)
    inputs[4] = np.array([-12.0, -5, -2, 1])

    def logp(flat):
        return kernel.run(*inputs[:position], flat.reshape(inputs[position].shape), *inputs[position + 1 :])[
            0
        ]

    expected = numerical_gradient(logp, inputs[position].ravel())
    np.testing.assert_allclose(kernel.run(*inputs)[1 + position].ravel(), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_cell_densities_agree_over_the_range_of_exp(kernel):
    inputs = [
        np.linspace(-690, 690, 600).reshape(6, 100),
        np.linspace(-9, 1, 6),
        np.ones((3, 100)),
        np.ones((3, 100)),
    ]
    cells = CellDensities(kernel)
    np.testing.assert_allclose(cells.run(*inputs)[0], cells.reference(*inputs)[0], rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_nan_gets_through_and_mismatches_are_refused(kernel):
    inputs = arguments(2, 3, 9, 1, cohorts=True, by_row=False)
    assert np.isnan(kernel.run(np.full(3, np.nan), *inputs[1:])[0])
    with pytest.raises(ValueError, match="do not match"):
        kernel.run(np.zeros(2), *inputs[1:])
    with pytest.raises(ValueError, match="outside"):
        kernel.run(*inputs[:5], inputs[5] + 1, *inputs[6:])
