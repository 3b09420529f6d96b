"""The laws of many rows in which some responses may be 0.

Response k is 0 with the probability pi_k, independently of everything else. Otherwise it has its
value under the Box-Cox law, which is called the *positive part* and has the cdf F. So

    P(Y_k <= y) = pi_k + (1 - pi_k) F(y),

and the quantile at a level q is 0 up to q = pi_k, and beyond it F's at (q - pi_k) / (1 - pi_k).
`bcell._distributions.zeros` carries each question to the positive part, and the answer back.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np
from scipy import special

from bcell._distributions import zeros
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution
from bcell._distributions.moments.means import log_means
from bcell._distributions.moments.trims import WHOLE, Trim
from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array
from bcell._util.interpolation import interpolated

#: Log odds of a zero that are this close, relative to their size, differ only by rounding.
_SAME_ODDS = 1e-12


@dataclass(frozen=True, eq=False)
class RowLawsWithZeros(RowLaws):
    """`RowLaws` with a mass at 0.

    Every method of a `PredictiveLaw` describes the whole law, as do the means. `logpdf`, `mass`,
    `frozen` and the methods for whole cases describe the positive part.
    """

    #: (n, p): the log odds of pi, which are minus infinity for a response without a zero model.
    zero: Array = field(kw_only=True)

    @property
    def positive(self) -> RowLaws:
        """The laws of the positive values."""
        parameters = {entry.name: getattr(self, entry.name) for entry in fields(RowLaws)}
        return RowLaws(**parameters)

    @property
    def zero_odds(self) -> Array:
        return self.zero

    def take(self, rows: Array | slice) -> RowLawsWithZeros:
        return replace(super().take(rows), zero=self.zero[rows])

    def log_tails(self, y: Array, responses: Sequence[int] | None = None) -> tuple[Array, Array]:
        """Return the logs of pi + (1 - pi) F(y) and of (1 - pi) (1 - F(y)), both (n, responses)."""
        responses = self._or_all(responses)
        of_positive = self.positive.log_tails(y, responses)
        return zeros.log_tails(of_positive, y[:, responses], self.zero[:, responses])

    def log_quantiles(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the log quantiles, (n, responses, m). They are -inf at the levels up to pi."""
        responses = self._or_all(responses)
        return self._allow_for_zeros(self.positive.log_quantiles(q, responses), q, responses)

    def log_quantiles_at_odds(self, k: int, odds: Array) -> Array:
        """Return response k's log quantiles at (n, m) log odds. They are -inf up to pi."""
        among_positive = zeros.positive_odds(odds, self.zero[:, k, None])
        return self.positive.log_quantiles_at_odds(k, among_positive)

    def _allow_for_zeros(self, logs: Array, q: Array, responses: Sequence[int]) -> Array:
        """Replace the positive part's (n, responses, m) log quantiles where there can be zeros."""
        odds = np.broadcast_to(special.logit(q), (len(self), logs.shape[2]))
        for column, k in enumerate(responses):
            if (self.zero[:, k] > -np.inf).any():
                logs[:, column] = self.log_quantiles_at_odds(k, odds)
        return logs

    def nearby_log_quantiles(self, q: Array, logs: Array) -> Callable[[RowLaws], Array]:
        """Use the shortcut for the responses without zeros, and solve again for the others."""
        positive = self.positive
        of_positive = positive.nearby_log_quantiles(q, positive.log_quantiles(q))

        def nearby(other: RowLaws) -> Array:
            assert isinstance(other, RowLawsWithZeros)
            return other._allow_for_zeros(of_positive(other.positive), q, self.responses)

        return nearby

    def probability(self, lower: Array, upper: Array) -> Array:
        """Return P(lower < Y <= upper), (n,), summed over the sets of responses that are 0."""

        def of_positive(rows: Array, lower: Array, upper: Array) -> Array:
            return self.positive.take(rows).probability(lower, upper)

        return zeros.box_probability(of_positive, lower, upper, self.zero)

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Array:
        return zeros.with_zeros(self.positive.sample(rng, size), self.zero, rng)

    def log_means(self, k: int, trim: Trim) -> tuple[Array, str | None]:
        """Return the log means of response k, (n,), and why any of them is infinite.

        The levels of `trim` map to two levels of the positive part. The mean is the positive
        part's between those, times the share of positive values among all that the trim keeps.
        """
        zero_odds = self.zero[:, k]
        _, _, positive_share = zeros.positive_trim(trim, zero_odds)
        if trim == WHOLE or (zero_odds == -np.inf).all():
            # The positive part's levels are then those of `trim`, in every row.
            logs, reason = self.positive.log_means(k, trim)
            return logs + np.log(positive_share), reason

        reasons: list[str | None] = []

        def exact(batch: TruncatedLaws, odds: Array) -> Array:
            low, high, _ = zeros.positive_trim(trim, odds[:, 0])
            logs, reason = log_means(batch.widened(len(odds)), k, np.array([low, high]))
            reasons.append(reason)
            return logs[:, None]

        def of_batch(batch: TruncatedLaws, odds: Array) -> Array:
            if len(batch) > 1:
                return exact(batch, odds)
            # Under one positive part the mean is a smooth function of the odds of a zero.
            return interpolated(partial(exact, batch), odds)

        rows = np.flatnonzero(positive_share > 0)
        of_positive = self.take(rows).map(of_batch, (1,), zero_odds[rows, None])[:, 0]
        log_ratios = np.full(len(self), -np.inf)
        log_ratios[rows] = of_positive + np.log(positive_share[rows])
        return log_ratios + self.log_nu[:, k], next(filter(None, reasons), None)

    def moved(self, y: Array, other: RowLaws, uniforms: Array | None = None) -> Array:
        """Return the values that have the same marginal centiles under `other` as `y` has here.

        A zero has every centile up to pi. It is given `uniforms` times pi, or else pi itself.
        """
        other = other.widened(len(y))
        is_zero = y == 0
        # Where both laws have the same pi, a zero stays one, and the positive parts move the rest.
        positive_y = np.where(y > 0, y, np.exp(self.log_nu))
        moved = self.positive.moved(positive_y, other.positive)
        moved[is_zero] = 0

        log_cdf, log_sf = self.log_tails(y)
        if uniforms is not None:
            log_cdf = np.where(y > 0, log_cdf, log_cdf + np.log(uniforms))
            log_sf[is_zero] = np.log1p(-np.exp(log_cdf[is_zero]))
        same_pi = np.isclose(self.zero, other.zero_odds, rtol=_SAME_ODDS, atol=0)
        for k in self.responses:
            rows = np.flatnonzero(~same_pi[:, k])
            with np.errstate(over="ignore"):
                odds = log_cdf[rows, k] - log_sf[rows, k]
                logs = other.take(rows).log_quantiles_at_odds(k, odds[:, None])
                moved[rows, k] = np.exp(logs[:, 0])
        return moved

    def distribution(self, i: int) -> ZeroAdjustedDistribution:
        return ZeroAdjustedDistribution(self.frozen(i), self.zero[i])
