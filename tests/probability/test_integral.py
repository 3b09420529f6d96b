"""The record of an integral, and the dropping of open sides, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell._probability.integral import Integral, outer
from bcell._probability.open_sides import fill_without_open_sides


def test_the_logarithm_of_a_product_is_a_sum():
    x, y = np.array([[2.0, 0.5], [3.0, 7.0]])
    hessian = np.tile([[0.0, 1], [1, 0]], (2, 1, 1))
    product = Integral(x * y, np.full(2, 1e-9), np.column_stack([y, x]), hessian)
    logs = product.log()
    assert_allclose(logs.value, np.log(x) + np.log(y))
    assert_allclose(logs.error, 1e-9 / (x * y))
    assert_allclose(logs.gradient, np.column_stack([1 / x, 1 / y]))
    assert_allclose(logs.hessian, -outer(logs.gradient) * np.eye(2), atol=1e-15)
    assert_allclose(logs.relative_hessian, hessian / (x * y)[:, None, None], atol=1e-15)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_derivatives_return_to_the_arguments_of_the_limited_coordinates(order):
    limited = np.array([[1, 0, 1], [0, 0, 0], [1, 1, 1], [1, 0, 1], [0, 1, 0]], dtype=bool)
    nonempty = np.array([True, True, False, True, True])

    def integrate(rows, coordinates):
        """Label the limits 1x and 2x, the correlations 3xx, and a further argument 9."""
        pairs = [300 + 10 * j + k for j in coordinates for k in coordinates if j < k]
        labels = np.concatenate([10 + coordinates, 20 + coordinates, pairs, [9]])
        part = Integral.constant(len(coordinates), len(rows), len(labels), order)
        if order:
            part.gradient[:] = labels
        if order == 2:
            part.hessian[:] = np.outer(labels, labels)
        return part

    whole = Integral.constant(-1, 5, 10, order)
    fill_without_open_sides(whole, integrate, limited, nonempty, sides=2)
    two = [10, 0, 12, 20, 0, 22, 0, 302, 0, 9]
    expected = np.array([two, [0] * 9 + [9], [0] * 10, two, [0, 11, 0, 0, 21, 0, 0, 0, 0, 9]])
    assert_array_equal(whole.value, [2, 0, -1, 2, 1])
    assert_array_equal(whole.gradient, expected if order else np.empty((5, 0)))
    assert_array_equal(whole.hessian, outer(expected) if order == 2 else np.empty((5, 0, 0)))
