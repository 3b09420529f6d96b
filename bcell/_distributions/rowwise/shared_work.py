"""Functions of a batch of Box-Cox laws, in which rows that are alike share the work.

An integral or a quantile is costly, but smooth in the few numbers by which a regression's rows
differ. So it is computed once for equal rows, and interpolated in those numbers for many unequal
ones. `interpolated` checks its own error, and falls back on the function itself.

Points are log ratios t = log(y / nu), with a row for each point. A batch is a `TruncatedLaws`. One
of length 1 holds one law for all points, and a longer one has a law for each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

import numpy as np

from bcell._distributions.truncated import joint, margins
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantiles
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.interpolation import interpolated

#: Parameters this close differ only by rounding.
SAME = 1e-13
#: How many rows must share their parameters before interpolation is quicker than solving for each.
_CROWD = 500
#: Ratios of densities whose logs are larger than this would lose their last good digits.
_LARGEST_LOG_DENSITY = 1e5


def crowds(keys: Array) -> list[Array] | None:
    """Group the rows of the (n, any) `keys` by their values, and return each group's positions.

    The result is None unless the groups have on average at least `_CROWD` rows.
    """
    most = len(keys) // _CROWD
    rows_by_key = [rows for _, rows in islice(groups(keys), most + 1)]
    return rows_by_key if len(rows_by_key) <= most else None


def _with_scales(batch: TruncatedLaws, scale: Array) -> TruncatedLaws:
    """Return the laws with other (rows, p) scales, for a batch that differs only in its scales."""
    assert batch.lmbda is not None
    return TruncatedLaws.boxcox(batch.law, batch.corr, batch.centre[0], scale, batch.lmbda)


def with_masses(batch: TruncatedLaws) -> TruncatedLaws:
    """Return the batch with its normalising constants, computed once for each distinct scale.

    The batch must not be conditional, since those differ in their centres too.
    """
    if len(batch) == 1 or batch.varies:
        return batch.normalized()
    distinct, inverse = np.unique(batch.scale, axis=0, return_inverse=True)
    log_masses = _with_scales(batch, distinct).log_mass
    return batch.with_log_mass(log_masses[inverse.ravel()])


def interpolated_in_scale(
    function: Callable[[TruncatedLaws], Array], shape: tuple[int, ...], batch: TruncatedLaws
) -> Array:
    """Return a smooth function of each law, (rows, *shape), by interpolation if only scales differ.

    One covariate of the dispersion moves all p log scales along one line. So the interpolation is
    in the principal components of the log scales, of which there may be far fewer than p.
    """
    if len(batch) == 1 or batch.varies:
        return function(batch)
    log_scales = np.log(batch.scale)
    mean = log_scales.mean(axis=0)
    deviations = log_scales - mean
    _, singular_values, axes = np.linalg.svd(deviations, full_matrices=False)
    axes = axes[singular_values > SAME * np.sqrt(len(batch))]  # (components, p)
    if len(axes) in (0, batch.p):
        axes = np.eye(batch.p)

    def of_components(components: Array) -> Array:
        scales = np.exp(mean + components @ axes)
        return function(_with_scales(batch, scales)).reshape(len(components), -1)

    return interpolated(of_components, deviations @ axes.T).reshape(-1, *shape)


def log_tails(batch: TruncatedLaws, t: Array, coordinates: Sequence[int]) -> Array:
    """Return some coordinates' log cdf and log sf, (n, 2, coordinates), at their columns t."""
    tails = [margins.log_tails(batch, t[:, column], k) for column, k in enumerate(coordinates)]
    return np.transpose(tails, (2, 1, 0))


def log_probability(batch: TruncatedLaws, corners: Array) -> Array:
    """Return the log probabilities of boxes, (n,).

    `corners` is (n, 2 p), with each box's lower and upper corner side by side. Under one law, and
    with the same sides open in every row, the result is interpolated in the finite limits.
    """
    p = batch.p
    coordinates = list(range(p))
    first_box = corners[0]
    always_finite = np.isfinite(corners).all(axis=0)
    constant = (corners == first_box).all(axis=0)
    if len(batch) > 1 or not (always_finite | constant).all():
        return joint.log_probability(
            with_masses(batch), corners[:, :p], corners[:, p:], coordinates
        )

    def of_finite_limits(limits: Array) -> Array:
        boxes = np.tile(first_box, (len(limits), 1))
        boxes[:, always_finite] = limits
        return joint.log_probability(batch, boxes[:, :p], boxes[:, p:], coordinates)[:, None]

    logs = interpolated(of_finite_limits, corners[:, always_finite])[:, 0]
    return np.minimum(logs, 0)


def conditioned(
    batch: TruncatedLaws, given: list[int], t: Array
) -> list[tuple[Array, TruncatedLaws]]:
    """Return the laws of the other coordinates, given that these have the (n, given) values t.

    The result lists positions of rows, each with their batch. A conditional law is a ratio of the
    joint density to that of the given values. A row whose values are so far out that this ratio
    would be mostly rounding gets a batch to itself, with a spherical law derived for it.
    """
    if not given:
        return [(np.arange(len(t)), with_masses(batch))]
    conditional = batch.given(given, t)
    log_density = conditional.law.marginal(len(given)).log_density(conditional.q)
    is_far_out = np.abs(log_density) > _LARGEST_LOG_DENSITY

    parts = []
    ordinary = np.flatnonzero(~is_far_out)
    if ordinary.size:
        parts.append((ordinary, conditional.take(ordinary)))
    for row in np.flatnonzero(is_far_out)[:, None]:
        parts.append((row, conditional.take(row).with_conditional_generator()))
    return parts


def conditional_quantiles(batch: TruncatedLaws, t: Array, given: list[int], odds: Array) -> Array:
    """Return the other coordinates' quantiles, (n, others, m), at (m,) log odds.

    They are conditional on the coordinates `given` having the (n, given) values t.
    """
    shape = (batch.p - len(given), len(odds))

    def exact(batch: TruncatedLaws, t: Array) -> Array:
        solved = np.empty((len(t), *shape))
        for rows, conditional in conditioned(batch, given, t):
            solved[rows] = quantiles(conditional, range(conditional.p), odds)
        return solved.reshape(len(t), -1)

    # Rows with one dispersion differ only in t, so the quantiles are interpolated in that.
    rows_by_scale = None
    if not batch.varies:
        rows_by_scale = crowds(np.broadcast_to(batch.scale, (len(t), batch.p)))
    if rows_by_scale is None:
        return exact(batch, t).reshape(-1, *shape)
    flat = np.empty((len(t), shape[0] * shape[1]))
    for rows in rows_by_scale:
        flat[rows] = interpolated(partial(exact, batch.take(rows[:1])), t[rows])
    return flat.reshape(-1, *shape)
