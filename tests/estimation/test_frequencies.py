"""Integer weights give the fit of repeated rows."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcell import BoundaryWarning, BoxCoxElliptical, families
from bcell._estimation.local.starts import usual_start
from bcell._estimation.search import subsamples


def models(y, counts, **options):
    weighted = BoxCoxElliptical(y, freq_weights=counts, **options)
    return weighted, BoxCoxElliptical(np.repeat(y, counts, axis=0), **options)


def fits(y, counts, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        return [model.fit() for model in models(y, counts, **options)]


def test_the_search_starts_at_the_same_point(draw):
    # The quantiles' levels fall exactly between two cases.
    y, counts = draw(0, 40, [0.5, -0.5, 0.2]), np.tile([1, 1, 3, 5], 10)
    weighted, repeated = (usual_start(model._problem.objective) for model in models(y, counts))
    assert_allclose(weighted, repeated, rtol=0, atol=1e-10)


def test_a_heap_in_one_row_is_a_spike(draw):
    y, counts = draw(0, 60, 0.3), np.r_[15, np.ones(59, dtype=int)]
    weighted, repeated = fits(y, counts)
    assert weighted.mle_retvals["unbounded"] and repeated.mle_retvals["unbounded"]
    assert_allclose(weighted.llf, repeated.llf, rtol=0, atol=1e-6)


def test_standard_errors_on_a_cusp(draw):
    y, counts = draw(1, 80, 0.3), np.random.default_rng(0).integers(1, 5, 80)
    weighted, repeated = fits(y, counts, family=families.PowerExponential(0.5))
    assert_allclose(weighted.params, repeated.params, rtol=1e-5)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-4)


@pytest.mark.parametrize("heavy", [0, 1, 2])
def test_a_subsample_keeps_the_share_of_a_heavy_row(draw, heavy):
    y, counts = draw(2, 21_000, 0.3), np.ones(21_000, dtype=int)
    counts[heavy] = 9000
    objective = BoxCoxElliptical(y, freq_weights=counts)._problem.objective
    cases = objective.cases
    (part,) = subsamples.subsamples(cases, objective.layout)
    share = part.weights[part.log_y[0] == cases.log_y[0, heavy]].sum() / part.total_weight
    assert_allclose(share, 0.3, atol=0.02)
