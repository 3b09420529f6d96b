"""Functions of a batch of Box-Cox laws, in which rows that are alike share the work."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from bcell._distributions.batch import Batch
from bcell._distributions.quantiles import quantiles
from bcell._probability.correlation import groups
from bcell._typing import Array
from bcell._util.interpolation import interpolated

#: How many rows must share their parameters before interpolation is quicker than solving for each.
_CROWD = 500
#: Parameters this close differ only by rounding.
SAME = 1e-13
#: Ratios of densities whose logs are larger than this would lose their last good digits.
_REMOTE = 1e5


def crowded(keys: Array) -> list[Array] | None:
    """Return the rows that have each distinct key, if on average they make a crowd."""
    crowds = [rows for _, rows in islice(groups(keys), len(keys) // _CROWD + 1)]
    return crowds if len(crowds) * _CROWD <= len(keys) else None


def _rescaled(batch: Batch, scale: Array) -> Batch:
    assert batch.lmbda is not None
    return Batch.boxcox(batch.law, batch.corr, batch.centre[0], scale, batch.lmbda)


def weighed(batch: Batch) -> Batch:
    """Return the batch, with its masses found once for each distinct scale."""
    if len(batch) == 1 or batch.varies:
        return batch.with_mass(batch.log_mass)
    distinct, back = np.unique(batch.scale, axis=0, return_inverse=True)
    return batch.with_mass(_rescaled(batch, distinct).log_mass[back.ravel()])


def by_scale(f: Callable[[Batch], Array], shape: tuple[int, ...], batch: Batch) -> Array:
    """Evaluate a smooth function of distinct laws, by interpolation if only their scales differ."""
    if len(batch) == 1 or batch.varies:
        return f(batch)
    # One covariate of the dispersion moves all the log scales along one line.
    logs = np.log(batch.scale)
    centre = logs.mean(axis=0)
    _, sizes, axes = np.linalg.svd(logs - centre, full_matrices=False)
    axes = axes[sizes > SAME * np.sqrt(len(logs))]
    if len(axes) in (0, len(centre)):
        axes = np.eye(len(centre))

    def flat(x: Array) -> Array:
        return f(_rescaled(batch, np.exp(centre + x @ axes))).reshape(len(x), -1)

    return interpolated(flat, (logs - centre) @ axes.T).reshape(-1, *shape)


def log_tails(batch: Batch, t: Array) -> Array:
    """Return the log cdf and log sf of every coordinate, as (n, 2, p)."""
    return np.transpose([batch.log_tails(t[:, k], k) for k in range(batch.p)], (2, 1, 0))


def log_probability(batch: Batch, ends: Array) -> Array:
    """Return the log probabilities of boxes, given their lower and upper corners side by side."""
    every, finite = list(range(batch.p)), np.isfinite(ends[0])
    if len(batch) > 1 or not (np.isfinite(ends).all(0) | (ends == ends[0]).all(0)).all():
        return weighed(batch).log_probability(ends[:, : batch.p], ends[:, batch.p :], every)

    # The same sides are open in every row, so only the finite limits vary.
    def logs(x: Array) -> Array:
        limits = np.tile(ends[0], (len(x), 1))
        limits[:, finite] = x
        return batch.log_probability(limits[:, : batch.p], limits[:, batch.p :], every)[:, None]

    return np.minimum(interpolated(logs, ends[:, finite])[:, 0], 0)


def conditioned(batch: Batch, given: list[int], t: Array) -> list[tuple[Array, Batch]]:
    """Return rows with their conditional laws."""
    if not given:
        return [(np.arange(len(t)), weighed(batch))]
    batch = batch.given(given, t)
    remote = np.abs(batch.law.marginal(len(given)).log_density(batch.q)) > _REMOTE
    near = [] if remote.all() else [(np.flatnonzero(~remote), batch.take(np.flatnonzero(~remote)))]
    return near + [(i, batch.take(i).alone()) for i in np.argwhere(remote)]


def conditional_quantiles(batch: Batch, t: Array, given: list[int], odds: Array) -> Array:
    """Return the `quantiles` of the other coordinates, given that these are `t`."""
    shape = batch.p - len(given), len(odds)

    def solve(batch: Batch, t: Array) -> Array:
        out = np.empty((len(t), *shape))
        for rows, part in conditioned(batch, given, t):
            out[rows] = quantiles(part, range(part.p), odds)
        return out.reshape(len(t), -1)

    # Rows with one dispersion differ only in how far the given values are from their own nu.
    crowds = None if batch.varies else crowded(np.broadcast_to(batch.scale, (len(t), batch.p)))
    if crowds is None:
        return solve(batch, t).reshape(-1, *shape)
    out = np.empty((len(t), shape[0] * shape[1]))
    for rows in crowds:
        out[rows] = interpolated(partial(solve, batch.take(rows[:1])), t[rows])
    return out.reshape(-1, *shape)
