"""The limits of infinite dispersion, at which the law of the responses stays proper.

On the *ridge* a response's centre has reached its wall. In a *corner* several have, and their
correlations close in on a singular matrix whose mass lies almost wholly outside the support.
On a *partial ridge* some cases have and others have not, which takes infinite slopes of the
dispersion. The ridge is a bound of kappa. The other two have no coordinate, so a run can only
come close to them.
"""

from __future__ import annotations

import numpy as np

from bcell._typing import Array

#: A centre this many standard deviations from its wall, or fewer, is close to the ridge.
CLOSE = 0.25
#: A run towards a partial ridge stops when kappa is this far from its bound. Any nearer, and
#: rounding error in the cases that are clear of the wall would defeat the gradient test.
LEAST_GAP = 1e-6
_THIN = 5e-3


def on_ridge(kappa: Array, gauge: Array) -> Array:
    """Tell for each response whether it is on the ridge."""
    return np.asarray((gauge > 0) & (np.abs(kappa) > 1 - 1e-14))


def in_corner(kappa: Array, gauge: Array, corr: Array) -> Array:
    """Tell for each response whether it is in a corner."""
    near = np.where(gauge > 0, np.abs(kappa) > 0.9, np.abs(kappa) > 5)
    if near.sum() < 2:
        return np.zeros(len(kappa), dtype=bool)
    folded = corr * np.outer(np.sign(kappa) * near, np.sign(kappa) * near)
    values, vectors = np.linalg.eigh(folded[near][:, near])
    if values[0] < _THIN and abs(np.sign(vectors[:, 0]).sum()) == near.sum():
        return near
    return np.asarray((folded < _THIN - 1).any(axis=1))
