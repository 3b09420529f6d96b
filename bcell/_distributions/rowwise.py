"""The fitted laws of many rows at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bcell._distributions import distances
from bcell._distributions.batch import Batch
from bcell._distributions.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.geometry import marginal
from bcell._distributions.interpolation import interpolated
from bcell._distributions.quantiles import quantile
from bcell._distributions.sampling import draw
from bcell._typing import Array
from bcell.families.base import Family

# Ratios of densities whose logs are larger than this would lose their last good digits.
_REMOTE = 1e5
#: Scales this close differ only by rounding.
_SAME_SCALE = 1e-13


def _exp(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(x))


@dataclass(frozen=True, eq=False)
class RowLaws:
    """Laws with ``boxcox(Y, lmbda, nu) = centre + scale * Z``, truncated to the transform's range.

    ``Z`` has the family's standard law and the correlation `corr`. The centre may lie on the
    wall. Data have a row for each law, and NaN in them gives NaN.
    """

    log_nu: Array  #: (n, p)
    lmbda: Array  #: (p,)
    centre: Array  #: (p,)
    scale: Array  #: (n, p), or (1, p) if all rows share it
    corr: Array  #: (p, p)
    family: Family

    @property
    def _all(self) -> list[int]:
        return list(range(len(self.corr)))

    def _at(self, scale: Array) -> Batch:
        law = self.family.law(len(self.corr))
        return Batch.boxcox(law, self.corr, self.centre, scale, self.lmbda)

    @cached_property
    def _batch(self) -> Batch:
        shared = (self.scale == self.scale[:1]).all()
        return self._at(self.scale[:1] if shared else self.scale)

    @cached_property
    def _weighed(self) -> Batch:
        """`_batch`, with its masses found once for each distinct scale."""
        batch = self._batch
        if len(batch) > 1:
            distinct, back = np.unique(self.scale, axis=0, return_inverse=True)
            vars(batch)["log_mass"] = self._at(distinct).log_mass[back.ravel()]
        return batch

    def _by_scale(self, f: Callable[[Batch], Array]) -> Array:
        """Evaluate a smooth function of the scale alone, for one row or for all."""
        if len(self._batch) == 1:
            return f(self._batch)
        distinct, back = np.unique(self.scale, axis=0, return_inverse=True)
        # One covariate of the dispersion moves all the log scales along one line.
        logs = np.log(distinct)
        centre = logs.mean(axis=0)
        _, sizes, axes = np.linalg.svd(logs - centre, full_matrices=False)
        axes = axes[sizes > 1e-13 * np.sqrt(len(logs))]
        if len(axes) in (0, len(centre)):
            axes = np.eye(len(centre))
        found = interpolated(
            lambda x: f(self._at(np.exp(centre + x @ axes))), (logs - centre) @ axes.T
        )
        return np.asarray(found[back.ravel()])

    def _logs(self, y: Array, keep: Sequence[int]) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(y, 0)) - self.log_nu[:, keep])

    @property
    def mass(self) -> Array:
        """The probability of the transform's range under each untruncated law, (n,)."""
        return np.broadcast_to(np.exp(self._weighed.log_mass), len(self.log_nu)).copy()

    def quantile(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the marginal quantiles at m levels, as (n, responses, m)."""
        keep = self._all if responses is None else list(responses)
        odds = special.logit(np.atleast_1d(np.asarray(q, dtype=float)))
        if not len(self.log_nu):
            return np.empty((0, len(keep), len(odds)))
        logs = self._by_scale(lambda batch: _quantiles(batch, keep, odds).reshape(len(batch), -1))
        return _exp(self.log_nu[:, keep, None] + logs.reshape(len(logs), len(keep), len(odds)))

    def logpdf(self, y: Array) -> Array:
        """Return the joint log density, (n,)."""
        t = self._logs(y, self._all)
        out = np.where(np.isnan(t).any(axis=1), np.nan, -np.inf)
        rows = np.flatnonzero(np.isfinite(t).all(axis=1))
        density = self._weighed.take(rows).log_density(t[rows], self._all)
        out[rows] = density - (t + self.log_nu)[rows].sum(axis=1)
        return out

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        """Return the log cdf and log sf of each margin, each (n, p)."""
        tails = _tails(self._weighed, self._logs(y, self._all))
        return tails[0], tails[1]

    def moved(self, y: Array, other: RowLaws) -> Array:
        """Return the values with the same marginal centiles under `other` as `y` has here.

        `other` differs only in nu and scale. It has one row, or one for each of these.
        """
        t = self._logs(y, self._all)
        # Every quantile is proportional to nu, so only another scale needs any solving.
        differs = ~np.isclose(self.scale, other.scale, rtol=_SAME_SCALE, atol=0).all(axis=1)
        if (rows := np.flatnonzero(np.broadcast_to(differs, len(t)))).size:
            odds = np.subtract(*_tails(self._weighed.take(rows), t[rows]))
            there = other._weighed.take(rows)
            t[rows] = np.column_stack([quantile(there, k, odds[:, k]) for k in self._all])
        return _exp(other.log_nu + t)

    def probability(self, lower: Array, upper: Array) -> Array:
        """Return the probability of a box, (n,). 0 and infinity leave a side open."""
        first, last = self._logs(lower, self._all), self._logs(upper, self._all)
        out = np.full(len(first), np.nan)
        rows = np.flatnonzero(~(np.isnan(first) | np.isnan(last)).any(axis=1))
        first, last, batch = first[rows], last[rows], self._weighed.take(rows)
        ends = np.hstack([first, last])
        if (
            len(batch) == 1
            and len(rows)
            and (np.isfinite(ends).all(0) | (ends == ends[0]).all(0)).all()
        ):
            # The same sides are open in every row, so only the finite limits vary.
            finite = np.isfinite(ends[0])

            def logs(x: Array) -> Array:
                limits = np.tile(ends[0], (len(x), 1))
                limits[:, finite] = x
                low, high = np.hsplit(limits, 2)
                return batch.log_probability(low, high, self._all)[:, None]

            out[rows] = np.exp(np.minimum(interpolated(logs, ends[:, finite])[:, 0], 0))
        else:
            out[rows] = np.exp(batch.log_probability(first, last, self._all))
        return out

    def _given(self, given: list[int], values: Array) -> Iterator[tuple[Array, Batch]]:
        """Yield rows with their conditional laws, leaving out those with no usable values."""
        t = self._logs(values, given)
        rows = np.flatnonzero(np.isfinite(t).all(axis=1))
        if not len(rows):
            return
        batch = self._batch.take(rows).given(given, t[rows])
        remote = np.abs(marginal(batch.law, len(given)).log_density(batch.q)) > _REMOTE
        if not remote.all():
            yield rows[~remote], batch.take(np.flatnonzero(~remote))
        for i in np.flatnonzero(remote):
            yield rows[[i]], batch.take(np.array([i])).alone()

    def conditional_quantile(self, q: Array, given: list[int], values: Array) -> Array:
        """Return marginal quantiles of the other responses given these, as (n, p - g, m)."""
        if not given:
            return self.quantile(q)
        rest = [k for k in self._all if k not in given]
        odds = special.logit(np.atleast_1d(np.asarray(q, dtype=float)))
        logs = np.full((len(self.log_nu), len(rest), len(odds)), np.nan)
        for rows, batch in self._given(given, values):
            logs[rows] = _quantiles(batch, range(batch.p), odds)
        return _exp(self.log_nu[:, rest, None] + logs)

    def conditional_log_tails(self, y: Array, given: list[int]) -> tuple[Array, Array]:
        """Return `log_tails` of the other responses given these columns of `y`, (n, p - g)."""
        if not given:
            return self.log_tails(y)
        rest = [k for k in self._all if k not in given]
        t = self._logs(y[:, rest], rest)
        out = np.full((2, *t.shape), np.nan)
        for rows, batch in self._given(given, y[:, given]):
            out[:, rows] = _tails(batch, t[rows])
        return out[0], out[1]

    def mahalanobis(self, y: Array) -> Array:
        """Return the squared Mahalanobis distances from the centre, (n,)."""
        return distances.mahalanobis(self._batch, self._logs(y, self._all))

    def joint_scores(self, y: Array) -> tuple[Array, Array, Array]:
        """Return squared distances that allow for the walls, with their log cdf and log sf.

        Each is (n,). The distances have the law of `mahalanobis` without truncation.
        """
        t = self._logs(y, self._all)
        u, odds = np.tile(np.where(np.isnan(t).any(axis=1), np.nan, np.inf), (2, 1))
        if (rows := np.flatnonzero(np.isfinite(t).all(axis=1))).size:
            u[rows], odds[rows] = distances.joint_scores(self._batch.take(rows), t[rows])
        return u, special.log_expit(odds), special.log_expit(-odds)

    def sample(self, rng: np.random.Generator) -> Array:
        """Return one exact draw for each row, (n, p)."""
        return _exp(self.log_nu + draw(self._weighed, len(self.log_nu), rng))

    def frozen(self, i: int) -> BoxCoxEllipticalDistribution:
        """Return the law of one row."""
        batch = self._at(self.scale[[i if len(self.scale) > 1 else 0]])
        return BoxCoxEllipticalDistribution._of(batch, self.log_nu[i], self.family)


def _quantiles(batch: Batch, keep: Sequence[int], odds: Array) -> Array:
    count = len(batch)
    batch.log_mass  # noqa: B018 - computed once here, and handed on by `take`
    wide = batch.take(np.repeat(np.arange(count), len(odds)))
    columns = [quantile(wide, k, np.tile(odds, count)).reshape(count, -1) for k in keep]
    return np.stack(columns, axis=1)


def _tails(batch: Batch, t: Array) -> Array:
    return np.stack([batch.log_tails(t[:, k], k) for k in range(batch.p)], axis=-1)
