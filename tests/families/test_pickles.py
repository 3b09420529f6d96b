"""Stored fits hold pickles of families, so those of an earlier release must still open.

tests/data/families.pickle must never be regenerated. It holds only bcell's own objects: the user's
function and the SciPy law are named in it, and supplied here.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bcell.families import (
    ContaminatedNormal,
    CustomGenerator,
    Normal,
    PowerExponential,
    ScaleMixture,
    Slash,
    StudentT,
)

U = np.array([0.01, 1.0, 30.0])
MIXING = stats.gamma(1.5, scale=1 / 1.5)


def log_t3(u, p):
    return -(3 + p) / 2 * np.log1p(u / 3)


#: How each family was made, and the `log_scale` in two dimensions that it had then.
STORED = {
    "normal": (Normal, 0.0),
    "t": (lambda: StudentT(3), 0.0),
    "slash": (lambda: Slash(2.5), 0.0),
    "powerexp": (lambda: PowerExponential(0.7), 0.41393549688386244),
    "contaminated": (lambda: ContaminatedNormal(0.1, 4, name="wide", abbreviation="W"), 0.0),
    "discrete": (lambda: ScaleMixture([1, 0.25], [0.9, 0.1]), 0.06931471805599453),
    "continuous": (lambda: ScaleMixture(MIXING), 0.18448756706479397),
    "custom": (lambda: CustomGenerator(log_t3, uses_dim=True, name="mine"), 0.1199652796798038),
}


class Unpickler(pickle.Unpickler):
    def persistent_load(self, name):
        return {"log_g": log_t3, "mixing": MIXING}[name]


@pytest.fixture(scope="module")
def stored():
    with (Path(__file__).parents[1] / "data" / "families.pickle").open("rb") as file:
        return Unpickler(file).load()


@pytest.mark.parametrize("name", STORED)
def test_an_old_pickle_is_the_same_family(stored, name):
    build, log_scale = STORED[name]
    old = stored[name]
    new = build()
    assert type(old) is type(new)
    assert repr(old) == repr(new)
    assert old.__getstate__().keys() == new.__getstate__().keys()
    assert_array_equal(old.law(2).log_density(U), new.law(2).log_density(U))
    for family in old, new:
        assert_allclose(family.log_scale(2, *family.values), log_scale, rtol=1e-10)
    # A continuous mixture's identity includes a quadrature, whose last digit may vary by machine.
    if name != "continuous":
        assert old == new


def test_an_old_pickle_keeps_its_shape_to_be_estimated(stored):
    old = stored["t unset"]
    assert old.estimated == StudentT.shapes
    assert old.with_values([3]) == StudentT(3)
