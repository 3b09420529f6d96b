"""Find the rows that say something about each parameter, if some responses are incomplete.

A missing cell says nothing about its response, and a zero informs only the zero model. A censored
cell *informs* a curve, and so has a say in its knots. But it bounds the curve from one side only.
Only a value or a closed interval *determines* it, and counts towards its fitted range.
"""

import numpy as np

from bcell._typing import Array
from bcell._util.bounds import Bounds


def informing_rows(cells: Bounds, predictor: str, entry: int) -> Array:
    """Tell which rows have a say in the coefficients of one of a predictor's designs.

    `cells` are (n, p). `entry` is the response whose design it is, unless all share it.
    """
    if predictor == "zero":
        return ~cells.missing[:, entry]
    positive = ~cells.blank
    if predictor == "shape":
        return np.asarray(positive.any(axis=1))
    if predictor == "correlation":
        return np.asarray(positive.sum(axis=1) >= 2)
    return positive[:, entry]


def determining_rows(cells: Bounds, predictor: str, responses: tuple[int, ...]) -> Array:
    """Tell which rows bound a parameter from both sides.

    `responses` are whose parameter it is: one, the pair of a correlation, or none for the shape.
    """
    if predictor == "zero":
        return ~cells.missing[:, responses[0]]
    two_sided = cells.seen | cells.closed
    if predictor == "shape":
        return np.asarray(two_sided.any(axis=1))
    return np.asarray(two_sided[:, responses].all(axis=1))
