"""What one fit has already computed, so that its searches do not compute it again.

A model with covariates in several parameters has many nested models. Each is met by way of
several richer ones: once in the search for the highest maximum, again in the search for an ordinary
one if the highest is remote (see `remote_maxima`), and again when the two are judged. Those
searches rank their runs differently, but they mostly start from the same points and so take the
same steps. Looking a step up changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

from bcell._estimation.search import nested
from bcell._likelihood.expansion import Expansion
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array

#: The most entries of Hessians that are kept, which is 32 MB. Later points are computed each time.
_MOST_ENTRIES = 4_000_000


class SearchCache:
    """The evaluations and the finished fits of one model and of those nested in it."""

    def __init__(self, layout: Layout) -> None:
        #: The log-likelihood that each nested model's fit reached, by `nested.model_key`. It is
        #: minus infinity if the fit did not converge.
        self.nested_values: dict[Hashable, float] = {}
        # Only a model with covariates outside mu can have a remote maximum, and so a second search.
        self._keeps_expansions = bool(layout.varying)
        self._expansions: dict[Hashable, Expansion] = {}
        self._entries = 0

    def cached(self, objective: Objective) -> Objective:
        """Return the same objective, made to look each point up if any is likely to recur."""
        if not self._keeps_expansions:
            return objective
        return _CachedObjective(objective, self)

    def look_up(self, key: Hashable) -> Expansion | None:
        return self._expansions.get(key)

    def store(self, key: Hashable, expansion: Expansion) -> None:
        self._entries += expansion.hessian.size
        if self._entries <= _MOST_ENTRIES:
            self._expansions[key] = expansion


class _CachedObjective(Objective):
    """An objective that shares its expansions with every other of the same model and cases."""

    def __init__(self, objective: Objective, cache: SearchCache) -> None:
        super().__init__(objective.likelihood, objective.coordinates)
        self._cache = cache
        # Within one fit, the responses tell one subsample from another.
        sample_key = hash(self.cases.log_y.tobytes())
        self._objective_key = (
            nested.model_key(self.layout),
            self.likelihood.rule,
            self.likelihood.cusp_rounding,
            sample_key,
        )

    def expand(self, x: Array, floor: float = -math.inf, order: int = 2) -> Expansion:
        key = (self._objective_key, x.tobytes(), floor, order)
        expansion = self._cache.look_up(key)
        if expansion is None:
            expansion = super().expand(x, floor, order)
            self._cache.store(key, expansion)
        return expansion
