"""The Box-Cox elliptical laws of many rows.

For each row, ``boxcox(Y / nu, lambda) = centre + scale * Z``, with Z truncated at the walls, which
are the ends of the transformation's range. `parameters.py` has the details. The methods hand the
log ratios t = log(y / nu) to a batch, and carry its answer back to Y.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution, from_batch
from bcell._distributions.moments.means import log_means
from bcell._distributions.moments.trims import Trim
from bcell._distributions.rowwise import joint_scores, margins, quantile_slopes, shared_work
from bcell._distributions.rowwise.conditional import ConditionalRowLaws
from bcell._distributions.rowwise.parameters import RowParameters
from bcell._distributions.sampling.exact import draw
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: The squared distance of a case weight is kept in this range, where a generator's slope is finite.
_DISTANCES = (1e-100, 1e150)


class RowLaws(RowParameters):
    """A `PredictiveLaw` for positive responses, which also has means and joint scores.

    Arrays of values `y` are (n, p), and NaN in them gives NaN in that row. Where `responses` may
    be left out, the answer is for all of them.
    """

    def _or_all(self, responses: Sequence[int] | None) -> list[int]:
        return self.responses if responses is None else list(responses)

    @property
    def positive(self) -> RowLaws:
        """The laws of the positive values, which here are all values."""
        return self

    # The methods of a `PredictiveLaw`

    def given(self, known: Bounds) -> ConditionalRowLaws:
        """Return the laws conditional on the responses lying within (n, p) bounds."""
        return ConditionalRowLaws(self, known)

    def log_tails(self, y: Array, responses: Sequence[int] | None = None) -> tuple[Array, Array]:
        """Return the log cdf and the log sf of each margin, both (n, responses)."""
        return margins.log_tails(self, y, self._or_all(responses))

    def log_quantiles(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the marginal log quantiles, (n, responses, m), at (m,) or (n, m) levels."""
        responses = self._or_all(responses)
        odds = special.logit(q)
        if odds.ndim == 1:
            return margins.log_quantiles(self, odds, responses)
        return np.stack([self.log_quantiles_at_odds(k, odds) for k in responses], axis=1)

    def probability(self, lower: Array, upper: Array) -> Array:
        """Return the probability of ``lower < Y <= upper``, (n,)."""
        first = self.log_ratios(lower, self.responses)
        last = self.log_ratios(upper, self.responses)
        corners = np.hstack([first, last])
        usable = ~np.isnan(corners).any(axis=1)
        logs = self.map_where(
            usable, shared_work.log_probability, np.full(len(corners), np.nan), corners
        )
        return _exp(logs)

    def log_likelihood(self, cells: Bounds) -> Array:
        """Return the log density of each case, (n,), whose cells may be censored or missing."""
        return self.given(cells).log_likelihood_of_known()

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Array:
        """Return one exact draw for each row, (n, p), or `size` of them, (size, n, p)."""
        n_draws = 1 if size is None else size

        def of_batch(batch: TruncatedLaws, rows: Array) -> Array:
            # A batch whose rows are all alike has length 1, so `rows` says how many it stands for.
            row_of_draw = np.arange(len(rows)).repeat(n_draws)
            repeated = shared_work.with_masses(batch).take(row_of_draw)
            return draw(repeated, len(row_of_draw), rng).reshape(len(rows), n_draws, self.p)

        t = self.map(of_batch, (n_draws, self.p), np.arange(len(self)))  # (n, draws, p)
        y = _exp(self.log_nu + t.swapaxes(0, 1))
        return y[0] if size is None else y

    # More about the margins

    def quantile(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the marginal quantiles at m levels, (n, responses, m)."""
        return _exp(self.log_quantiles(q, responses))

    def log_quantiles_at_odds(self, k: int, odds: Array) -> Array:
        """Return response k's log quantiles at the levels that have these (n, m) log odds."""
        return margins.log_quantiles_by_row(self, odds[:, None], [k])[:, 0]

    def nearby_log_quantiles(self, q: Array, logs: Array) -> Callable[[RowLaws], Array]:
        """Return `log_quantiles` as a function of slightly changed laws, right to first order.

        `logs` holds the log quantiles of these laws at the (m,) levels `q`, as (n, p, m).
        """
        return quantile_slopes.nearby_log_quantiles(self, q, logs)

    def log_means(self, k: int, trim: Trim) -> tuple[Array, str | None]:
        """Return the log means of response k, (n,), and why any of them is infinite.

        Each is the mean between the quantiles at the two levels of `trim`.
        """
        reasons: list[str | None] = []

        def of_batch(batch: TruncatedLaws) -> Array:
            logs, reason = log_means(batch, k, trim)
            reasons.append(reason)
            return logs

        logs = self.log_nu[:, k] + self.map_distinct(of_batch, ())
        # The interpolation may have met an infinite mean at a scale that no row has.
        if not np.isinf(logs).any():
            return logs, None
        return logs, next(filter(None, reasons), None)

    def logpdf(self, y: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the joint log density of the positive values of some responses, (n,)."""
        return margins.log_density(self, y, self._or_all(responses))

    @property
    def mass(self) -> Array:
        """The normalising constant K: the untruncated law's probability inside the walls, (n,)."""
        return _exp(self.map(lambda batch: shared_work.with_masses(batch).log_mass, ()))

    def moved(self, y: Array, other: RowLaws, uniforms: Array | None = None) -> Array:
        """Return the values that have the same marginal centiles under `other` as `y` has here.

        `other` has one row, or one for each of these. Each value becomes ``Q(F(y))``, for its
        marginal cdf F here and its quantile function Q there. Only laws with zeros need `uniforms`.
        """
        other = other.widened(len(y))
        t = self.log_ratios(y, self.responses)
        # Every quantile is proportional to nu, so t stays unless another parameter differs.
        rows = np.flatnonzero(~_same_but_for_nu(self, other))
        log_cdf, log_sf = self.take(rows).log_tails(y[rows])
        odds = (log_cdf - log_sf)[:, :, None]
        log_y = other.log_nu + t
        log_y[rows] = margins.log_quantiles_by_row(other.take(rows), odds, self.responses)[:, :, 0]
        return _exp(log_y)

    def widened(self, n: int) -> RowLaws:
        """Return these laws with n rows, by repeating a single one."""
        if len(self) == n:
            return self
        return self.take(np.zeros(n, dtype=int))

    # Whole cases, by their positive values

    def mahalanobis(self, y: Array) -> Array:
        """Return the squared Mahalanobis distances u from the centre, (n,)."""
        return self.map(joint_scores.mahalanobis, (), self.log_ratios(y, self.responses))

    def case_weights(self, y: Array) -> Array:
        """Return -2 g'(u) / g(u), for the density generator g at the `mahalanobis` u, (n,).

        It is the weight that a case has in the likelihood equations of an elliptical law: 1 for the
        normal family, and ``(df + p) / (df + u)`` for the t.
        """
        u = np.clip(self.mahalanobis(y), *_DISTANCES)
        slope_of_log_g = self.spherical.slopes(u)[1]
        return np.asarray(-2 * slope_of_log_g)

    def radial_ppf(self, q: Array, dim: int) -> Array:
        """Return the quantile of the untruncated radius in `dim` responses, at one level a row."""
        return self.map(lambda batch, q: batch.law.marginal(dim).radial_ppf(q), (), q)

    def joint_scores(
        self, y: Array, responses: Sequence[int] | None = None
    ) -> tuple[Array, Array, Array]:
        """Return squared distances that allow for the walls, with their log cdf and log sf.

        Each is (n,), and is for the margin of `responses`. The distances have the law that
        `mahalanobis` has without truncation. A value of 0 or infinity is infinitely far out.
        """
        scored = self._or_all(responses)

        def of_batch(batch: TruncatedLaws, t: Array) -> Array:
            reduced, positions = batch.without_free(scored)
            return np.column_stack(joint_scores.distances_and_odds(reduced, positions, t))

        t = self.log_ratios(y, scored)
        in_support = np.isfinite(t).all(axis=1)
        elsewhere = np.where(np.isnan(t).any(axis=1), np.nan, np.inf)
        table = self.map_where(in_support, of_batch, np.column_stack([elsewhere, elsewhere]), t)
        distances, odds = table.T
        return distances, special.log_expit(odds), special.log_expit(-odds)

    # One row

    def frozen(self, i: int) -> BoxCoxEllipticalDistribution:
        """Return the law of one row's positive values."""
        batch = self.take(np.array([i])).batch()
        return from_batch(batch, self.log_nu[i], self.family_of_row(i))

    def distribution(self, i: int) -> Any:
        """Return the whole law of one row."""
        return self.frozen(i)


def _same_but_for_nu(first: RowParameters, second: RowParameters) -> Array:
    """Tell in which rows two sets of laws have the same other parameters, to rounding, (n,)."""

    def agree(ours: Array, theirs: Array, width: int) -> Array:
        ours = ours.reshape(-1, width)
        theirs = theirs.reshape(-1, width)
        return np.asarray(np.isclose(ours, theirs, rtol=shared_work.SAME, atol=0).all(axis=1))

    p = first.p
    same = np.full(len(second), first.family == second.family)
    same &= agree(first.scale, second.scale, p)
    same &= agree(first.lmbda, second.lmbda, p)
    same &= agree(first.centre, second.centre, p)
    same &= agree(first.corr, second.corr, p * p)
    n_shapes = len(first.family.shapes)
    if n_shapes and same.any():
        same &= agree(first.shape_values, second.shape_values, n_shapes)
    return same


def _exp(logs: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(logs))
