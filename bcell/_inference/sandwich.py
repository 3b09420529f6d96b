"""Make statsmodels' own sandwich functions count the cases behind `freq_weights`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bcell._typing import Array


@dataclass(frozen=True, eq=False)
class CountedScores:
    """Stands for the scores of the repeated rows in `statsmodels.stats.sandwich_covariance`.

    Those functions ask the model for ``jac(params)`` and do four things with it, which are all
    that this offers. Really repeating the rows would not match the user's cluster labels. Giving
    the model ``freq_weights``, as GLM does, leaves wrong the small-sample factors and the lags.
    """

    scores: Array  #: of one case of each row
    counts: Array
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        """The n and k of the small-sample factors."""
        return int(self.counts.sum()), self.scores.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Each row's total, from which sums over clusters or periods are made."""
        return np.asarray(self.scores * self.counts[:, None], dtype)

    @property
    def T(self) -> Array:
        """The left factor of ``np.dot(x.T, x)``, the sum over cases of the outer products."""
        return self.scores.T

    def __getitem__(self, cases: slice) -> Array:
        """A run of cases, for a lag."""
        return np.asarray(self.scores[np.repeat(np.arange(len(self.counts)), self.counts)[cases]])
