"""The fitted laws of many rows, in which some responses may be 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np
from scipy import special

from bcell._distributions import zeros
from bcell._distributions.batch import Batch
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution
from bcell._distributions.moments.means import WHOLE, Trim, log_means
from bcell._distributions.rowwise.laws import RowLaws
from bcell._typing import Array
from bcell._util.interpolation import interpolated


@dataclass(frozen=True, eq=False)
class HurdleLaws(RowLaws):
    """`RowLaws` with a mass at 0. The methods that are inherited describe the positive part."""

    zero: Array = field(kw_only=True)  #: (n, p), log odds; minus infinity without a zero model

    @property
    def positive(self) -> RowLaws:
        return RowLaws(**{own.name: getattr(self, own.name) for own in fields(RowLaws)})

    @property
    def zero_odds(self) -> Array:
        return self.zero

    def take(self, rows: Array | slice) -> HurdleLaws:
        return replace(self, **vars(self.positive.take(rows)), zero=self.zero[rows])

    def log_at_odds(self, k: int, odds: Array) -> Array:
        return self.positive.log_at_odds(k, zeros.positive_odds(odds, self.zero[:, k, None]))

    def _adjusted(self, logs: Array, q: Array, keep: Sequence[int]) -> Array:
        """Replace the positive part's log quantiles for the responses that have zeros."""
        odds = np.broadcast_to(special.logit(q), (len(self), logs.shape[2]))
        for j in np.flatnonzero((self.zero[:, keep] > -np.inf).any(axis=0)).tolist():
            logs[:, j] = self.log_at_odds(keep[j], odds)
        return logs

    def log_quantiles(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        keep = range(len(self.centre)) if responses is None else responses
        return self._adjusted(self.positive.log_quantiles(q, keep), q, keep)

    def nearby_log_quantiles(self, q: Array, logs: Array) -> Callable[[RowLaws], Array]:
        positive = self.positive.nearby_log_quantiles(q, self.positive.log_quantiles(q))

        def nearby(other: RowLaws) -> Array:
            assert isinstance(other, HurdleLaws)
            return HurdleLaws._adjusted(other, positive(other.positive), q, range(len(self.centre)))

        return nearby

    def log_means(self, k: int, trim: Trim) -> tuple[Array, str | None]:
        zero, share = self.zero[:, k], zeros.positive_trim(trim, self.zero[:, k])[2]
        if trim == WHOLE or (zero == -np.inf).all():
            logs, reason = self.positive.log_means(k, trim)
            return logs + np.log(share), reason
        reasons: list[str | None] = []

        def exact(batch: Batch, zero: Array) -> Array:
            levels = np.array(zeros.positive_trim(trim, zero[:, 0])[:2])
            logs, reason = log_means(batch.widened(len(zero)), k, levels)
            reasons.append(reason)
            return logs[:, None]

        def solve(batch: Batch, zero: Array) -> Array:
            return (
                exact(batch, zero) if len(batch) > 1 else interpolated(partial(exact, batch), zero)
            )

        out, at = np.full(len(self), -np.inf), np.flatnonzero(share > 0)
        out[at] = self.take(at).map(solve, (1,), zero[at, None])[:, 0] + np.log(share[at])
        return out + self.log_nu[:, k], next(filter(None, reasons), None)

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        return zeros.with_zeros(self.positive.log_tails(y), y, self.zero)

    def moved(self, y: Array, other: RowLaws, uniforms: Array | None = None) -> Array:
        """As for `RowLaws`. `uniforms` say at what share of the mass at 0 a zero stands."""
        other = other if len(other) == len(y) else other.take(np.zeros(len(y), dtype=int))
        out = self.positive.moved(np.where(y > 0, y, np.exp(self.log_nu)), other.positive)
        below, above = self.log_tails(y)
        if uniforms is not None:
            below = np.where(y > 0, below, below + np.log(uniforms))
            above[y == 0] = np.log1p(-np.exp(below[y == 0]))
        for k in range(y.shape[1]):
            at = np.flatnonzero(~np.isclose(self.zero[:, k], other.zero_odds[:, k], 1e-12, 0))
            out[y[:, k] == 0, k] = 0
            with np.errstate(over="ignore"):
                logs = other.take(at).log_at_odds(k, (below - above)[at, k, None])
                out[at, k] = np.exp(logs[:, 0])
        return out

    def probability(self, lower: Array, upper: Array) -> Array:
        def positive(rows: Array, lower: Array, upper: Array) -> Array:
            return self.positive.take(rows).probability(lower, upper)

        return zeros.box_probability(positive, lower, upper, self.zero)

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Array:
        return zeros.zeroed(self.positive.sample(rng, size), self.zero, rng)

    def distribution(self, i: int) -> ZeroAdjustedDistribution:
        return ZeroAdjustedDistribution(self.frozen(i), self.zero[i])
