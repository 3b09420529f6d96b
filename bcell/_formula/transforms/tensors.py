"""Tensor products of bases, for ``te``, for interactions and for smooth surfaces."""

from typing import Any

import numpy as np

from bcell._formula.transforms.constraints import null_space
from bcell._typing import Array


def row_products(first: Array, second: Array) -> Array:
    """Return the row-wise Kronecker product of an (n, a) and an (n, b) matrix, as (n, a b).

    Column j b + k is ``first[:, j] * second[:, k]``, so the second's columns vary fastest.
    """
    if second.shape[1] == 1:
        return np.asarray(first * second)
    products = first[:, :, None] * second[:, None, :]  # (n, a, b)
    return np.asarray(products.reshape(len(first), -1))


def learn_te(products: Array, counts: Array | None, /, constraints: Any = None) -> dict[str, Any]:
    """Learn the combinations of the `row_products` that meet the constraints, if there are any."""
    if constraints is None:
        return {}
    return {"combinations": null_space(constraints, products, counts).tolist()}


def apply_te(products: Array, combinations: Any = None) -> Array:
    """Return the columns of ``te`` from the `row_products` of its arguments."""
    if combinations is None:
        return products
    return np.asarray(products @ np.array(combinations))
