"""The record in which every rule returns an integral with its error and its derivatives.

Rows are on the first axis, here and throughout `bcell._probability`. The same record holds an
integral I or its logarithm, and each function says which it returns. The two are related by

    d log I = dI / I,    d2 log I = d2I / I - (d log I) (d log I)',

in which ``d2I / I`` is called the relative Hessian. That of a sum of integrals is the weighted
mean of those of its terms, so rules that work in logs accumulate it, and convert at the end.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Integral(NamedTuple):
    """An integral, or its logarithm, for each of R rows, with derivatives in A arguments.

    The `order` that a rule is given says how many derivatives are wanted: 0, 1 or 2. Those beyond
    it have no columns (A = 0), so that slices and arithmetic need not ask for the order.

    The arguments are the limits, then the correlations in the order of `numpy.triu_indices`, then
    any parameters of the law, such as the working coordinates of its estimated shapes.
    """

    value: Array  #: (R,)
    error: Array  #: (R,), the estimated absolute error of `value`
    gradient: Array  #: (R, A) from order 1
    hessian: Array  #: (R, A, A) at order 2

    @classmethod
    def constant(cls, value: float, rows: int, arguments: int, order: int) -> Integral:
        """Return `value` for every row, with an error and derivatives of 0, ready to `fill`."""
        in_gradient = arguments if order >= 1 else 0
        in_hessian = arguments if order == 2 else 0
        return cls(
            np.full(rows, value, dtype=float),
            np.zeros(rows),
            np.zeros((rows, in_gradient)),
            np.zeros((rows, in_hessian, in_hessian)),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Integral]) -> Integral:
        """Return the rows of all the parts, one part after another."""
        if len(parts) == 1:
            return parts[0]
        return cls._make(np.concatenate(field) for field in zip(*parts, strict=True))

    def take(self, rows: Array | slice) -> Integral:
        """Return some of the rows."""
        return Integral._make(field[rows] for field in self)

    def fill(self, rows: Array | slice, part: Integral) -> None:
        """Overwrite some of the rows with those of `part`, which has the same arguments."""
        for field, replacement in zip(self, part, strict=True):
            field[rows] = replacement

    def log(self) -> Integral:
        """Return the logarithm of an integral. Its error is the relative error of that."""
        value = self.value
        gradient = self.gradient / value[:, None]
        relative_hessian = self.hessian / value[:, None, None]
        logarithm = Integral(np.log(value), self.error / value, gradient, relative_hessian)
        return logarithm.from_relative_hessian()

    @property
    def relative_hessian(self) -> Array:
        """``d2I / I``, from the record of ``log I`` at order 2."""
        return np.asarray(self.hessian + outer(self.gradient))

    def from_relative_hessian(self) -> Integral:
        """Finish a record of ``log I`` whose `hessian` holds ``d2I / I``. It changes in place."""
        hessian = self.hessian
        if hessian.shape[1]:
            hessian -= outer(self.gradient)
        return self


def outer(gradient: Array) -> Array:
    """Return the outer product of each row with itself: (..., A, A) from (..., A)."""
    return np.asarray(gradient[..., None] * gradient[..., None, :])
