"""What one fit has already computed, so that its searches do not compute it again.

A model with covariates in several parameters has many nested models. Each is met by way of
several richer ones, once in the search for the highest maximum, again in that for an ordinary one,
and again when a remote maximum is judged. Those searches rank their runs differently, but they
mostly start from the same points and so take the same steps. Looking a step up changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

from bcell._estimation.search import nested
from bcell._likelihood.expansion import Expansion
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The most entries of Hessians that are kept, which is 32 MB. Later points are computed each time.
_MOST_ENTRIES = 4_000_000


class Memory:
    """The values, gradients and Hessians that were found for one model and those nested in it."""

    def __init__(self) -> None:
        self._expansions: dict[Hashable, Expansion] = {}
        self._entries = 0

    def remembering(self, objective: Objective) -> Objective:
        """Return the same objective, which now looks each point up before it computes it."""
        return _Remembering(objective, self)

    def recall(self, key: Hashable) -> Expansion | None:
        return self._expansions.get(key)

    def keep(self, key: Hashable, expansion: Expansion) -> None:
        self._entries += expansion.hessian.size
        if self._entries <= _MOST_ENTRIES:
            self._expansions[key] = expansion


class _Remembering(Objective):
    """An objective that shares its expansions with every other of the same model and cases."""

    def __init__(self, objective: Objective, memory: Memory) -> None:
        super().__init__(objective.likelihood, objective.coordinates)
        self._memory = memory
        # Within one fit, the responses tell one subsample from another.
        sample = hash(self.cases.log_y.tobytes())
        likelihood = self.likelihood
        self._model = (
            nested.identity(self.layout),
            likelihood.rule,
            likelihood.cusp_rounding,
            sample,
        )

    def expand(self, x: Array, floor: float = -math.inf, order: int = 2) -> Expansion:
        key = self._model, x.tobytes(), floor, order
        expansion = self._memory.recall(key)
        if expansion is None:
            expansion = super().expand(x, floor, order)
            self._memory.keep(key, expansion)
        return expansion
