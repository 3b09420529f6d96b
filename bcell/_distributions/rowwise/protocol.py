"""What a predictive law can answer.

Quantiles, probabilities, z-scores, log-likelihoods and imputation are written against this
protocol, so they serve any law that satisfies it. `RowLaws`, `RowLawsWithZeros` and
`ConditionalRowLaws` do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bcell._typing import Array
from bcell._util.bounds import Bounds


class PredictiveLaw(Protocol):
    """The joint law of p non-negative responses Y, for each of n rows.

    An array of values always has a column for each of the p responses. The argument `responses`
    lists the positions of those that are asked about, and the result has a column for each of
    them. They must not be responses whose values the law is conditional on.
    """

    def __len__(self) -> int:
        """Return the number of rows n."""

    def take(self, rows: Array) -> PredictiveLaw:
        """Return the laws of the rows at these positions."""

    def given(self, known: Bounds) -> PredictiveLaw:
        """Return the laws conditional on Y lying within (n, p) bounds.

        A cell of the bounds is a value, an interval or a zero, or is missing and so says nothing.
        """

    @property
    def zero_odds(self) -> Array:
        """The log odds that each response is 0, (n, p). They are minus infinity if it cannot be."""

    def log_tails(self, y: Array, responses: Sequence[int]) -> tuple[Array, Array]:
        """Return log P(Y_k <= y_k) and log P(Y_k > y_k), both (n, responses), at (n, p) values.

        Each keeps its relative accuracy where it is small.
        """

    def log_quantiles(self, q: Array, responses: Sequence[int]) -> Array:
        """Return the logs of the marginal quantiles, (n, responses, m).

        The levels `q` are (m,), or (n, m) if they differ by row.
        """

    def probability(self, lower: Array, upper: Array) -> Array:
        """Return P(lower < Y <= upper) for all responses at once, (n,), from (n, p) limits."""

    def log_likelihood(self, cells: Bounds) -> Array:
        """Return the log density of each case, (n,), from the (n, p) bounds of its responses.

        A value counts with its density, an interval or a zero with its probability, and a missing
        cell is integrated out.
        """

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Array:
        """Return one draw for each row, (n, p), or `size` of them, (size, n, p)."""
