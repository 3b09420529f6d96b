"""Shapes of arguments and results, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell import TruncatedEllipticalDistribution as Truncated
from bcell.families import StudentT

EYE = np.eye(2)
SIGMA3 = np.array([[0.6, 0.2, -0.25], [0.2, 0.8, 0.1], [-0.25, 0.1, 0.5]])
LAW = BoxCox([5, 4, 2], [-1, 0.5, 0], SIGMA3, StudentT(6))
BOX = Truncated([0, 1, 2], SIGMA3, [0, -1, -np.inf], [2, 3, np.inf], StudentT(6))
laws = pytest.mark.parametrize("law", [LAW, BOX], ids=["Box-Cox", "truncated"])


@laws
@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 3)])
def test_shapes(law, shape):
    for part, axis in (law, (3,)), (law.marginal([1]), (1,)), (law.marginal(1), ()):
        x = np.ones(shape + axis)
        for method in part.pdf, part.logpdf, part.cdf, part.sf, part.probability:
            assert np.shape(method(x)) == shape
        assert np.shape(part.ppf(np.full(shape, 0.3))) == shape + axis
        assert np.shape(part.rvs(shape, 0)) == shape + axis
        assert np.shape(part.rvs(shape, 0, method="gibbs", burn_in=0)) == shape + axis
        assert np.shape(part.median()) == np.shape(part.rvs(random_state=0)) == axis


def test_a_number_gives_a_univariate_law():
    law = BoxCox(2, 0.5, 0.1)
    values = law.mu, law.lmbda, law.dispersion, law.cv(), law.mean(), law.cov(), law.pdf(1)
    assert all(isinstance(value, float) for value in values)
    assert_allclose(BoxCox([2], [0.5], [[0.1]]).pdf([1, 2, 3]), law.pdf([1, 2, 3]))


@laws
def test_margins_and_conditionals_keep_their_order(law):
    x = np.array([1.5, 2.5, 0.7])
    assert_allclose(law.marginal([2, 0, 1]).pdf(x[[2, 0, 1]]), law.pdf(x))
    assert_allclose(law.marginal([2, 0]).marginal(-1).cdf(1.5), law.marginal(0).cdf(1.5))
    assert_allclose(law.conditional({1: x[1]}).pdf(x[::2]), law.pdf(x) / law.marginal(1).pdf(x[1]))
    one_way = law.marginal([2, 0]).conditional({0: 0.7}).median()
    assert_allclose(one_way, law.conditional({2: 0.7}).marginal([0]).median())
    in_turn = law.conditional({0: 1.5}).conditional({1: 0.7}).median()
    assert_allclose(in_turn, law.conditional({2: 0.7, 0: 1.5}).median())


def test_a_law_does_not_share_its_arrays():
    mu, lmbda = np.array([1.0, 2.0]), np.array([0.5, 1.0])
    law = BoxCox(mu, lmbda, EYE)
    before = law.pdf([1, 1])
    for array in mu, lmbda, law.mu, law.lmbda, law.dispersion:
        array *= 2
    law.rescale(3).power(2)
    assert law.pdf([1, 1]) == before


def test_parameters_come_back_as_given():
    assert_array_equal(LAW.mu, [5, 4, 2])
    assert_array_equal([LAW.dispersion, BOX.dispersion], [SIGMA3, SIGMA3])


def test_seeds():
    assert_array_equal(LAW.rvs(3, np.random.RandomState(1)), LAW.rvs(3, np.random.RandomState(1)))
    rng = np.random.default_rng(0)
    assert (LAW.rvs(3, rng) != LAW.rvs(3, rng)).all()


def test_a_margin_outside_the_class_has_no_parameters():
    assert (
        repr(LAW.marginal(0))
        == "<BoxCoxEllipticalDistribution of dimension 1, from StudentT(df=6)>"
    )
    with pytest.raises(AttributeError, match="no 'dispersion'"):
        _ = LAW.marginal(0).dispersion
    assert_allclose(LAW.marginal([1, 0]).dispersion, [[0.8, 0.2], [0.2, 0.6]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BoxCox([1, 0], 0, EYE), "'mu'.*positive"),
        (lambda: BoxCox([1, np.nan], 0, EYE), "'mu'.*not finite"),
        (lambda: BoxCox(EYE, 0, EYE), "'mu' has shape"),
        (lambda: BoxCox([], 0, EYE), "'mu' has shape"),
        (lambda: BoxCox(["a", 1], 0, EYE), "'mu' cannot be read"),
        (lambda: BoxCox([1, 1], [0, 0, 0], EYE), "'lmbda' has shape"),
        (lambda: BoxCox([1, 1], None, EYE), "'lmbda' cannot be read"),
        (lambda: BoxCox([1, 1], 0, [1, 1]), "2 x 2 matrix"),
        (lambda: BoxCox([1, 1], 0, [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: BoxCox([1, 1], 0, [[1, 1], [1, 1]]), "not positive definite"),
        (lambda: BoxCox(1, 0, -1), "not positive definite"),
        (lambda: BoxCox(1, 0, np.inf), "finite matrix"),
        (lambda: BoxCox(1, 0, 1, StudentT()), "'df' unset"),
        (lambda: BoxCox(1, 0, 1, "t"), "'df' unset"),
        (lambda: Truncated([0, 0], EYE, [0, 1], 1), "empty: coordinate 1"),
        (lambda: Truncated(0, 1, np.nan), "'lower'"),
        (lambda: LAW.pdf([1, 1]), "dimension 3"),
        (lambda: LAW.cdf(1), "dimension 3"),
        (lambda: LAW.ppf(90), "not a probability"),
        (lambda: LAW.probability(2, 1), "lower corner first"),
        (lambda: LAW.probability(np.ones((2, 3)), np.ones((4, 3))), "broadcast"),
        (lambda: LAW.marginal(3), "no coordinate 3"),
        (lambda: LAW.marginal([0, -3]), "repeat"),
        (lambda: LAW.marginal([]), "empty"),
        (lambda: LAW.conditional({0: 0}), "outside its support"),
        (lambda: BOX.conditional({0: 2.5}), "outside its support"),
        (lambda: LAW.conditional({0: [1, 2]}), "one number"),
        (lambda: LAW.conditional({0: 1, 1: 1, 2: 1}), "every coordinate"),
        (lambda: LAW.conditional({1: 1e300}), "scale units"),
        (lambda: LAW.rvs(-1), "'size'"),
        (lambda: LAW.rvs(2.5), "'size'"),
        (lambda: LAW.rvs(2, "seed"), "'random_state'"),
        (lambda: LAW.rvs(2, method="mcmc"), "'method'"),
        (lambda: LAW.rvs(2, thin=2), "independent"),
        (lambda: LAW.rvs(2, method="gibbs", thin=0), "'thin'"),
        (lambda: LAW.mean(trim=99), "'trim'"),
        (lambda: LAW.mean(trim=0.05), r"from each end, give \(0.05, 0.95\)"),
        (lambda: LAW.moment([1, 1]), "'h' has shape"),
        (lambda: LAW.rescale(-1), "'factors'"),
        (lambda: LAW.power([1, 0, 1]), "constant"),
        (lambda: BoxCox.from_truncated(BOX), "not the range"),
    ],
)
def test_wrong_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAW.marginal("protein"), "no names"),
        (lambda: LAW.marginal([True, False]), "position"),
        (lambda: LAW.conditional([1, 9.0]), "dict"),
        (lambda: BoxCox(1, 0, 1, StudentT), "instance"),
        (lambda: BoxCox.from_truncated(LAW), "Give a Truncated"),
    ],
)
def test_wrong_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()
