"""Bad shapes, mixing laws, generators and names."""

import math

import numpy as np
import pytest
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
from bcell.families._registry import from_state, resolve, to_state

SHAPED = [(StudentT, "df"), (Slash, "q"), (PowerExponential, "beta"), (ContaminatedNormal, "share")]


@pytest.mark.parametrize("kind, name", SHAPED)
def test_bad_or_unset_shape(kind, name):
    for value in 0, -1, np.nan, -np.inf:
        with pytest.raises(ValueError, match=f"'{name}' must be .* None to estimate"):
            kind(value)
    for value in "4", True, [4]:
        with pytest.raises(TypeError, match=f"'{name}' is .* not a number"):
            kind(value)
    with pytest.raises(ValueError, match=f"leaves '{name}' unset"):
        kind().law(1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: PowerExponential(np.inf), "positive and finite"),
        (lambda: PowerExponential(1e-3).law(2), "overflows"),
        (lambda: ContaminatedNormal(1, 4), "between 0 and 1"),
        (lambda: ContaminatedNormal(0.1, 0.25), "at least 1"),
        (lambda: ContaminatedNormal(name=""), "'name'"),
        (lambda: ScaleMixture([1, 2], [0.5, 0.6]), "sum to 1.1"),
        (lambda: ScaleMixture([1, 2], [1.5, -0.5]), "non-negative"),
        (lambda: ScaleMixture([1, 2], [1]), "one probability for each"),
        (lambda: ScaleMixture([0, 2], [0.5, 0.5]), "takes the value 0"),
        (lambda: ScaleMixture([np.nan, 2], [0.5, 0.5]), "takes the value nan"),
        (lambda: ScaleMixture(stats.poisson(2)), "takes the value 0"),
        (lambda: ScaleMixture(stats.norm(1)), "support from -inf"),
        (lambda: ScaleMixture(stats.gamma(-1)), "no single gamma"),
        (lambda: ScaleMixture(stats.gamma([1, 2])), "no single gamma"),
        (lambda: ScaleMixture(stats.zipf(2)), "too many"),
        (lambda: CustomGenerator(lambda u: np.exp(-u)).law(1), "not integrable.*log of g"),
        (lambda: CustomGenerator(lambda u: -np.log1p(u)).law(2), "not integrable in 2 dim"),
        (lambda: CustomGenerator(lambda u: -np.log(u) - u).law(1), "towards u = 0"),
        (lambda: CustomGenerator(lambda u: np.log(1 - u)).law(1), "bounded support"),
        (lambda: CustomGenerator(lambda u: np.log(np.exp(-u))).law(1), "work in logs"),
        (lambda: CustomGenerator(lambda u: -u + 1e-4 * np.sin(1e9 * np.tanh(u))).law(1), "rough"),
        (lambda: resolve("student"), "'student'.*'normal', 't', 'slash', 'powerexp'"),
        (lambda: from_state({"kind": "later"}), "Upgrade"),
    ],
)
def test_wrong_values(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: ScaleMixture(stats.gamma), "not a frozen"),
        (lambda: ScaleMixture([1, 2]), "'probabilities'"),
        (lambda: ScaleMixture(stats.gamma(2), [1]), "Leave 'probabilities' out"),
        (lambda: CustomGenerator("logistic"), "not a function"),
        (lambda: CustomGenerator(lambda u: -math.sqrt(u)), "vectorised"),
        (lambda: CustomGenerator(lambda u: -u.sum()), "vectorised"),
        (lambda: CustomGenerator(lambda u: -u / u.max()), "vectorised"),
        (lambda: CustomGenerator(lambda u, p: -u), "uses_dim=True"),
        (lambda: resolve(StudentT), r"Call it: StudentT\("),
        (lambda: resolve(stats.t(4)), "not a family"),
    ],
)
def test_wrong_types(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_names_and_saved_states_are_stable():
    named = [resolve(name) for name in ("normal", "t", "slash", "powerexp")]
    assert named == [Normal(), StudentT(), Slash(), PowerExponential()]
    assert to_state(StudentT(np.inf)) == {"kind": "t", "values": ["inf"]}
    assert from_state({"kind": "slash", "values": ["inf"]}) == Slash(np.inf)
    assert from_state({"kind": "powerexp", "values": [None]}) == PowerExponential()
    assert StudentT(4) != Slash(4) and StudentT(4) != StudentT(5)


def test_a_mixture_does_not_follow_later_changes_to_its_arguments():
    values = np.array([1.0, 0.25])
    family = ScaleMixture(values, [0.9, 0.1])
    values[1] = 3
    assert family == ScaleMixture([1, 0.25], [0.9, 0.1])
