"""The laws of many rows, given what is known of their responses: values, intervals, or nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from bcell._distributions import zeros
from bcell._distributions.batch import Batch
from bcell._distributions.quantiles import at_odds
from bcell._distributions.rowwise import shared_work as sharing
from bcell._distributions.rowwise.laws import RowLaws
from bcell._probability.correlation import groups
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: A filled cell stays between this and its reciprocal, where its log and its powers are floats.
_LEAST = 1e-300


@dataclass(frozen=True, eq=False)
class Given:
    """Each row's law, restricted to its bounds. A zero says nothing of the other responses."""

    laws: RowLaws
    known: Bounds

    def take(self, rows: Array) -> Given:
        return Given(self.laws.take(rows), self.known.take(rows))

    def _patterns(self) -> Iterator[tuple[Array, list[int], bool]]:
        """Yield rows that are alike, the responses seen in them, and whether any is censored."""
        censored = self.known.censored.any(axis=1)
        for key, rows in groups(np.column_stack([self.known.seen, censored])):
            yield rows, np.flatnonzero(key[:-1]).tolist(), bool(key[-1])

    def _map(self, f: Callable[..., Array], seen: list[int], within: bool, *data: Array) -> Array:
        """Return ``f(batch, *data)`` for one pattern, shaped as the first of `data`.

        The batch holds the responses that are not seen, and is `within` their bounds if asked.
        """

        def solve(batch: Batch, first: Array, last: Array, *data: Array) -> Array:
            out, batch = np.empty(data[0].shape), batch.within(first, last) if within else batch
            for at, part in sharing.conditioned(batch, seen, first[:, seen]):
                out[at] = f(part, *(column[at] for column in data))
            return out

        first, last = (ends - self.laws.log_nu for ends in self.known.logs)
        return self.laws.map(solve, data[0].shape[1:], first, last, *data)

    def _zero_odds(self, targets: Sequence[int]) -> Array:
        """Return the log odds that these responses are 0, which only a missing one can be."""
        return np.where(self.known.missing, self.laws.zero_odds, -np.inf)[:, targets]

    def log_likelihood(self) -> Array:
        """Return the log density of the values, plus the log chance of all else that is known."""
        known, odds = self.known, self.laws.zero_odds
        out = special.log_expit(np.where(known.zero, odds, -odds)).sum(1, where=~known.missing)
        out += known.log_widths
        for rows, seen, censored in self._patterns():
            part, rest = self.take(rows), [k for k in range(odds.shape[1]) if k not in seen]
            out[rows] += part.laws.logpdf(part.known.lower, seen) if seen else 0
            if censored:
                first, last = ((ends - part.laws.log_nu)[:, rest] for ends in part.known.logs)
                out[rows] += part._map(_log_chance, seen, False, out[rows], first, last)
        return np.asarray(out)

    def log_at_odds(self, targets: Sequence[int], odds: Array) -> Array:
        """Return log quantiles of responses without a value, at (n, targets, m) log odds."""
        odds = zeros.positive_odds(odds, self._zero_odds(targets)[:, :, None])
        out = np.empty(odds.shape)
        for rows, seen, censored in self._patterns():
            part, own, at = self.take(rows), odds[rows], _among(targets, seen)
            if censored or (own != own[:1, :1]).any():
                found = part._map(
                    lambda batch, x, at=at: at_odds(batch, at, x), seen, censored, own
                )
                out[rows] = part.laws.log_nu[:, targets, None] + found
            else:
                values = part.known.lower[:, seen]
                out[rows] = part.laws.positive.conditional_at_odds(own[0, 0], seen, values)[:, at]
        return out

    def log_tails(self, targets: Sequence[int], y: Array) -> tuple[Array, Array]:
        """Return the log cdf and log sf of responses without a value, at (n, targets) values."""
        with np.errstate(divide="ignore"):
            t = np.log(y) - self.laws.log_nu[:, targets]
        out = np.empty((len(t), 2, len(targets)))
        for rows, seen, censored in self._patterns():
            tails = partial(_tails, _among(targets, seen))
            out[rows] = self.take(rows)._map(tails, seen, censored, out[rows], t[rows])
        return zeros.with_zeros((out[:, 0], out[:, 1]), y, self._zero_odds(targets))

    def _at_levels(self, k: int, rows: Array, levels: Array) -> Array:
        """Return one response's quantiles in some rows, strictly within its bounds or else 0."""
        part = self.take(rows)
        logs = part.log_at_odds([k], special.logit(levels)[:, None, None])[:, 0, 0]
        y = np.exp(np.clip(logs, np.log(_LEAST), -np.log(_LEAST)))
        low, high = np.nextafter(part.known.lower[:, k], np.inf), part.known.upper[:, k]
        return np.where(logs == -np.inf, 0, np.clip(y, low, high))

    def medians(self) -> Array:
        """Return the values, with its conditional median in each censored or missing cell."""
        out, wanted = self.known.values, self.known.censored | self.known.missing
        for k in np.flatnonzero(wanted.any(axis=0)).tolist():
            rows = np.flatnonzero(wanted[:, k])
            out[rows, k] = self._at_levels(k, rows, np.full(len(rows), 0.5))
        return out

    def drawn(self, wanted: Array, uniforms: Array) -> Bounds:
        """Return the bounds with a joint draw in the `wanted` cells, one after the other."""
        known = Bounds(self.known.lower.copy(), self.known.upper.copy())
        for k in np.flatnonzero(wanted.any(axis=0)).tolist():
            rows = np.flatnonzero(wanted[:, k])
            y = Given(self.laws, known)._at_levels(k, rows, uniforms[rows, k])
            known.lower[rows, k] = known.upper[rows, k] = y
        return known


def _among(targets: Sequence[int], seen: list[int]) -> list[int]:
    """Return the positions of responses among those that are not seen."""
    return [k - sum(j < k for j in seen) for k in targets]


def _log_chance(batch: Batch, _: Array, first: Array, last: Array) -> Array:
    return batch.log_probability(first, last, list(range(batch.p)))


def _tails(keep: list[int], batch: Batch, _: Array, t: Array) -> Array:
    batch.log_mass  # noqa: B018 - computed once here, and handed on by `take`
    return np.transpose([batch.log_tails(t[:, j], k) for j, k in enumerate(keep)], (2, 1, 0))
