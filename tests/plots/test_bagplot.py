"""Bagplots against depth by brute force, the normal law and order statistics."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bcell import plots
from bcell.plots._numerics.bag import bag_of


def depth_of(point, cases):
    """Count the cases in a halfplane between each two angles at which the count can change."""
    away = cases - point
    others = away[away.any(axis=1)]
    angles = np.arctan2(others[:, 1], others[:, 0])
    turns = np.unique((np.append(angles + np.pi / 2, angles - np.pi / 2) % (2 * np.pi)).round(9))
    between = (turns + np.append(turns[1:], turns[0] + 2 * np.pi)) / 2
    return (away @ [np.cos(between), np.sin(between)] >= 0).sum(axis=0).min()


def drawn(ax):
    """Return the median, the bag, the loop and the outliers."""
    median, outliers = (line.get_xydata() for line in ax.lines)
    return median[0], *(patch.get_xy() for patch in ax.patches), outliers


@pytest.fixture(scope="module")
def skewed():
    return np.exp(np.random.default_rng(0).normal(size=(60, 2)) @ [[1, 0.6], [0, 0.8]])


@pytest.mark.parametrize("tied", [False, True])
def test_depth_is_that_of_brute_force(skewed, tied):
    cases = np.round(2 * skewed) if tied else skewed
    parts = bag_of(cases)
    assert_array_equal(parts.depth, [depth_of(case, cases) for case in cases])
    tried = np.vstack([cases, np.random.default_rng(1).uniform(0, 3, (300, 2))])
    assert depth_of(parts.median.round(7), cases) >= max(depth_of(at, cases) for at in tried)


def test_the_depth_of_many_cases_is_a_close_upper_bound():
    cases = np.random.default_rng(0).standard_t(2, (1500, 2)) @ [[1, 100], [0, 1]]
    excess = bag_of(cases).depth[:12] - [depth_of(case, cases) for case in cases[:12]]
    assert excess.min() >= 0 and excess.max() < 0.003 * len(cases)


def test_the_picture_follows_the_definitions(skewed):
    median, bag, loop, outliers = drawn(plots.bagplot(skewed, log=False, fig=Figure()).axes[0])
    depth = np.array([depth_of(case, skewed) for case in skewed])
    inside, last = Path(bag).contains_points(skewed), np.sort(depth)[29]
    assert inside[depth > last].all() and not inside[depth < last].any()
    beyond = ~Path(median + 3 * (bag - median)).contains_points(skewed)
    assert beyond.any()
    assert_array_equal(outliers, skewed[beyond])
    for direction in np.random.default_rng(0).normal(size=(20, 2)):
        furthest = (np.vstack([skewed[~beyond], bag]) @ direction).max()
        assert (loop @ direction).max() == pytest.approx(furthest)


def test_a_normal_law_has_its_ellipses_in_memory_that_is_not_quadratic():
    n, root = 40_000, np.array([[2, 3], [0, 0.1]])
    cases = np.random.default_rng(0).normal(size=(n, 2)) @ root
    tracemalloc.start()
    parts = bag_of(cases)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2 / 10
    radius, back = stats.chi(2).median(), np.linalg.inv(root)
    assert_allclose(parts.median @ back, 0, atol=0.02)
    assert_allclose(np.linalg.norm(parts.bag @ back, axis=1), radius, rtol=0.02)
    assert Path(parts.bag).contains_points(cases).mean() == pytest.approx(0.5, abs=0.002)
    assert parts.outliers.mean() == pytest.approx(stats.chi(2).sf(3 * radius), rel=0.3)


@pytest.mark.parametrize("slope", [0, 0.1, -3e6])
@pytest.mark.parametrize("half", [10, 200])
def test_collinear_columns_give_a_box(slope, half):
    x = np.concatenate([[-9 * half], np.arange(1 - half, half), [2 * half]])
    parts = bag_of(np.column_stack([x, 7 + slope * x]))
    assert_allclose(parts.median, [0, 7], atol=1e-6 * max(abs(slope), 1))
    assert_allclose([parts.bag[:, 0].min(), parts.bag[:, 0].max()], [-half / 2, half / 2], atol=1)
    assert x[parts.outliers].tolist() == [-9 * half, 2 * half]


def test_a_heap_of_most_cases_is_the_whole_bag(skewed):
    parts = bag_of(np.vstack([np.ones((100, 2)), skewed]))
    assert_allclose(np.vstack([parts.median, parts.bag]), 1, atol=1e-7)
    assert parts.outliers.tolist() == [False] * 100 + [True] * 60
    assert not bag_of(np.ones((5, 2))).outliers.any()


def test_a_heap_on_the_edge_of_the_bag_is_let_in():
    cases = np.repeat([[0, 0], [1, 0], [0, 1], [1, 1]], [7, 6, 2, 2], axis=0)
    assert_array_equal(bag_of(cases).outliers, cases[:, 1] == 1)


def test_a_name_is_no_table():
    with pytest.raises(TypeError, match="not of a str"):
        plots.bagplot("a + b", fig=Figure())


def test_depth_is_measured_on_the_scale_of_the_axes(skewed):
    logged = plots.bagplot(skewed, fig=Figure()).axes[0]
    plain = plots.bagplot(np.log(skewed), fig=Figure()).axes[0]
    assert (logged.get_xscale(), plain.get_xscale()) == ("log", "linear")
    for own, expected in zip(drawn(logged), drawn(plain), strict=True):
        assert_allclose(np.log(own), expected, atol=1e-9)


def test_a_matrix_leaves_out_missing_values_pair_by_pair(skewed):
    table = pd.DataFrame(skewed, columns=["a", "b"]).assign(c=np.arange(60.0), d=np.nan, text="x")
    table.loc[:19, "c"], table.loc[:1, "d"] = np.nan, [1, 2]
    axes = plots.bagplot(dict(table), responses=list("abcd"), log=False, fig=Figure()).axes
    assert [ax.get_xlabel() for ax in axes[6:]] == list("abcd")
    assert_allclose(drawn(axes[1])[0], bag_of(skewed).median)
    assert_allclose(drawn(axes[3])[0], bag_of(table[["a", "c"]].dropna().to_numpy()).median)
    assert drawn(axes[5])[0][0] == pytest.approx(table["c"].median())
    assert [len(ax.collections[0].get_offsets()) for ax in axes[6:]] == [2, 2, 0, 2]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, 2, 3], {}, "got 1 column"),
        (np.ones((2, 500)), {}, "a row for each case"),
        ({"a": [1, 2], "b": ["x", "y"]}, {}, "'b' has 2 non-numeric.*responses="),
        ({"a": [1, 2], "b": [np.nan, np.nan]}, {}, "'b' has no values"),
        ({"a": [1, np.inf], "b": [1, 2]}, {}, "'a' has 1 infinite value"),
        ({"a": [1, 0], "b": [1, 2]}, {"log": True}, "'a' has 1 value <= 0"),
        ({"a": [1, 2], "b": [1, 2]}, {"responses": ["a", "c"]}, "no response 'c'"),
    ],
)
def test_bad_tables_are_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        plots.bagplot(data, fig=Figure(), **options)
