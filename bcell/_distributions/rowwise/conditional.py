"""The laws of many rows, given what is known of their responses.

A cell of what is known holds a value, an interval (it is censored), a zero, or nothing (it is
missing). Let O be a row's responses with a value, and B the rest. Given the values y_O, the law of
B is again a truncated elliptical law on the Box-Cox scale, which `TruncatedLaws.given` forms.
Intervals truncate that law further. A zero says nothing of the other responses, so for the positive
part it counts as missing.

Rows are handled by *pattern*: which responses have a value, and whether any is censored. A batch,
which is a `TruncatedLaws`, works with the log ratios t = log(y / nu), for each response's scale
parameter nu, and numbers the responses in B from 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._distributions import zeros
from bcell._distributions.rowwise import filling, margins, shared_work
from bcell._distributions.rowwise.parameters import RowParameters
from bcell._distributions.sampling.exact import uniform
from bcell._distributions.truncated.joint import log_probability
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantiles_by_row
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.grouping import groups


class _Pattern(NamedTuple):
    """Some rows in which the same responses have values."""

    rows: Array
    observed: list[int]  #: O
    unobserved: list[int]  #: B
    censored: bool  #: whether any response in B has an interval

    def among_unobserved(self, responses: Sequence[int]) -> list[int]:
        """Return the positions of these responses within B."""
        return [self.unobserved.index(k) for k in responses]


@dataclass(frozen=True, eq=False)
class ConditionalRowLaws:
    """A `PredictiveLaw`: each row's law, conditional on its responses lying within `known`."""

    laws: RowParameters
    known: Bounds  #: (n, p)

    def __len__(self) -> int:
        return len(self.laws)

    def take(self, rows: Array) -> ConditionalRowLaws:
        """Return the laws of these rows."""
        return ConditionalRowLaws(self.laws.take(rows), self.known.take(rows))

    def given(self, known: Bounds) -> ConditionalRowLaws:
        """Return the laws conditional on these bounds too, which must not contradict the old."""
        lower = np.maximum(self.known.lower, known.lower)
        upper = np.minimum(self.known.upper, known.upper)
        return ConditionalRowLaws(self.laws, Bounds(lower, upper))

    @property
    def zero_odds(self) -> Array:
        """The log odds that each response is 0, (n, p). Only a missing cell leaves that open."""
        certain = np.where(self.known.zero, np.inf, -np.inf)
        return np.where(self.known.missing, self.laws.zero_odds, certain)

    def log_tails(self, y: Array, responses: Sequence[int]) -> tuple[Array, Array]:
        """Return the log cdf and the log sf of responses without a value, both (n, responses)."""
        t = self.laws.log_ratios(y, responses)
        shape = (2, len(responses))
        tails = np.empty((len(t), *shape))
        for pattern in self._patterns():
            of_batch = partial(_log_tails, pattern.among_unobserved(responses))
            tails[pattern.rows] = self._map(pattern, of_batch, shape, t)
        of_positive = (tails[:, 0], tails[:, 1])
        return zeros.log_tails(of_positive, y[:, responses], self.zero_odds[:, responses])

    def log_quantiles(self, q: Array, responses: Sequence[int]) -> Array:
        """Return the log quantiles of responses without a value, (n, responses, m).

        The levels `q` are (m,) or (n, m).
        """
        odds = special.logit(q)[..., None, :]
        odds = zeros.positive_odds(odds, self.zero_odds[:, responses, None])  # (n, responses, m)
        logs = np.empty(odds.shape)
        for pattern in self._patterns():
            rows = pattern.rows
            positions = pattern.among_unobserved(responses)
            first_odds = odds[rows[0], 0]
            if pattern.censored or (odds[rows] != first_odds).any():
                t = self._map(pattern, partial(_at_odds, positions), odds.shape[1:], odds)
                logs[rows] = self.laws.log_nu[rows][:, responses, None] + t
            else:
                logs[rows] = self._log_quantiles_at_shared_odds(pattern, first_odds)[:, positions]
        return logs

    def _log_quantiles_at_shared_odds(self, pattern: _Pattern, odds: Array) -> Array:
        """Return the log quantiles of B, (rows, B, m), for a pattern without intervals.

        With the same (m,) log odds in all rows, many rows can share the work.
        """
        laws = self.laws.take(pattern.rows)
        if not pattern.observed:
            return margins.log_quantiles(laws, odds, pattern.unobserved)
        of_batch = partial(shared_work.conditional_quantiles, given=pattern.observed, odds=odds)
        values = laws.log_ratios(self.known.lower[pattern.rows], pattern.observed)
        t = laws.map(of_batch, (len(pattern.unobserved), len(odds)), values)
        return np.asarray(laws.log_nu[:, pattern.unobserved, None] + t)

    def probability(self, lower: Array, upper: Array) -> Array:
        """Return the conditional probability of ``lower < Y <= upper``, (n,)."""

        def of_positive(rows: Array, lower: Array, upper: Array) -> Array:
            return self.take(rows)._probability_of_positive(lower, upper)

        return zeros.box_probability(of_positive, lower, upper, self.zero_odds)

    def _probability_of_positive(self, lower: Array, upper: Array) -> Array:
        """Return `probability` for the positive part. It is 0 if a known value lies outside."""
        values = self.known.lower
        is_outside = self.known.seen & ((values <= lower) | (values > upper))
        logs = np.where(is_outside.any(axis=1), -np.inf, 0.0)
        for pattern in self._patterns():
            if pattern.unobserved:
                first = self.laws.log_ratios(lower, pattern.unobserved)
                last = self.laws.log_ratios(upper, pattern.unobserved)
                logs[pattern.rows] += self._map(pattern, _log_box, (), first, last)
        return np.asarray(np.exp(logs))

    def log_likelihood(self, cells: Bounds) -> Array:
        """Return each case's conditional log density, (n,).

        It is the joint log-likelihood of `cells` and of what is known, less that of what is known.
        """
        return np.asarray(
            self.given(cells).log_likelihood_of_known() - self.log_likelihood_of_known()
        )

    def log_likelihood_of_known(self) -> Array:
        """Return the log-likelihood of what is known, under the unconditional laws, (n,).

        With f_O the marginal density of the positive values of O, and pi_k the probability of a
        zero, it is

            log f_O(y_O) + log P(Y_B in its intervals | y_O)
                + the sum of log pi_k over the zeros
                + the sum of log(1 - pi_k) over the cells that are neither zero nor missing.

        An interval so thin that it counts as a value adds the log of its width.
        """
        known = self.known
        zero_odds = self.laws.zero_odds
        odds_of_outcome = np.where(known.zero, zero_odds, -zero_odds)
        logs = special.log_expit(odds_of_outcome).sum(axis=1, where=~known.missing)
        logs += known.log_widths

        for pattern in self._patterns():
            rows = pattern.rows
            if pattern.observed:
                laws = self.laws.take(rows)
                logs[rows] += margins.log_density(laws, known.lower[rows], pattern.observed)
            if pattern.censored:
                logs[rows] += self.take(rows)._log_probability_of_intervals(pattern)
        return np.asarray(logs)

    def _log_probability_of_intervals(self, pattern: _Pattern) -> Array:
        """Return log P(Y_B in its intervals | y_O), for laws whose rows all have this pattern."""
        first, last = self._log_ratios_of_bounds()
        # The intervals are the event here, so the law must not be truncated to them.
        values_only = pattern._replace(rows=np.arange(len(self)), censored=False)
        unobserved = pattern.unobserved
        return self._map(values_only, _log_box, (), first[:, unobserved], last[:, unobserved])

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Array:
        """Return the known values with one joint draw in the other cells, or `size` such tables."""
        if size is not None:
            tables = [self.sample(rng) for _ in range(size)]
            return np.reshape(tables, (size, *self.known.lower.shape))
        known = self.known
        uniforms = uniform(rng, known.lower.size).reshape(known.lower.shape)
        return filling.drawn(self, known, known.censored | known.missing, uniforms).values

    def _patterns(self) -> Iterator[_Pattern]:
        """Yield the rows of each pattern."""
        any_censored = self.known.censored.any(axis=1)
        for key, rows in groups(np.column_stack([self.known.seen, any_censored])):
            has_value = key[:-1]
            observed = np.flatnonzero(has_value).tolist()
            unobserved = np.flatnonzero(~has_value).tolist()
            yield _Pattern(rows, observed, unobserved, censored=bool(key[-1]))

    def _log_ratios_of_bounds(self) -> tuple[Array, Array]:
        """Return the ends of the known range of t, both (n, p). They are equal for a value."""
        log_lower, log_upper = self.known.logs
        return log_lower - self.laws.log_nu, log_upper - self.laws.log_nu

    def _map(
        self,
        pattern: _Pattern,
        function: Callable[..., Array],
        shape: tuple[int, ...],
        *data: Array,
    ) -> Array:
        """Return ``function(batch, *data)`` for the rows of one pattern, as (rows, *shape).

        The batch holds the conditional laws of B. Each array of `data` has all n rows.
        """

        def of_batch(batch: TruncatedLaws, first: Array, last: Array, *data: Array) -> Array:
            if pattern.censored:
                batch = batch.within(first, last)
            values = first[:, pattern.observed]
            results = np.empty((len(first), *shape))
            for rows, conditional in shared_work.conditioned(batch, pattern.observed, values):
                results[rows] = function(conditional, *(array[rows] for array in data))
            return results

        of_pattern = self.take(pattern.rows)
        first, last = of_pattern._log_ratios_of_bounds()
        pattern_data = [array[pattern.rows] for array in data]
        return of_pattern.laws.map(of_batch, shape, first, last, *pattern_data)


def _log_box(batch: TruncatedLaws, first: Array, last: Array) -> Array:
    """Return the log probability of ``first < t < last``, (rows,), from (rows, B) corners."""
    return log_probability(batch, first, last, list(range(batch.p)))


def _at_odds(positions: list[int], batch: TruncatedLaws, odds: Array) -> Array:
    """Return the quantiles of t at (rows, positions, m) log odds, in that shape."""
    return quantiles_by_row(batch, positions, odds)


def _log_tails(positions: list[int], batch: TruncatedLaws, t: Array) -> Array:
    """Return the log cdf and the log sf, (rows, 2, positions), at (rows, positions) values."""
    return shared_work.log_tails(batch.normalized(), t, positions)
