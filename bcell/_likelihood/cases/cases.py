"""The data as the likelihood sees it: log y, white designs and weights, with one column a case."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bcell._likelihood.cases.filling import filled
from bcell._likelihood.cases.whitening import (
    constant_in,
    least_squares,
    level_codes,
    row_blocks,
    whitened,
)
from bcell._likelihood.parameters.layout import WITH_SLOPES, Layout
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: Whitening can leave equal rows this far apart.
_ROUNDING = 1e-13


class Groups(NamedTuple):
    """The cases that share all covariates but those of mu and the zeros, and so share K."""

    designs: Mapping[str, Array]  #: with one column a group
    member: Array | None  #: each case's group, unless there is only one
    weights: Array  #: of the cases that have K


@dataclass(frozen=True, eq=False)
class Cases:
    """Arrays with one column a case."""

    log_y: Array  #: (p, n), less the offset; `filled` where there is no value
    designs: Mapping[str, Array]  #: as for `Predictors`
    weights: Array | None
    bases: Mapping[str, Array]  #: user's coefficients = basis @ white coefficients
    constants: tuple[Array | None, ...]  #: user's coefficients of mu that give 1 in every row
    ones: Array  #: (p, k), the same in the white basis; zeros where there are none
    least_squares: Array  #: (p, k)
    ends: Array | None = None  #: (2, p, n), between which `log_y` lies, unless all of it is seen
    zero_signs: Array | None = None  #: (p, n): in a zero model 1 if zero and -1 if positive, else 0
    grouping: tuple[int, ...] = ()  #: the columns of the design "levels" on which K depends

    @classmethod
    def of(
        cls,
        endog: Array,
        designs: Mapping[str, Sequence[Array | None]],
        offset: Array | None,
        weights: Array | None,
        bounds: Bounds | None,
        layout: Layout,
        penalties: Mapping[str, Sequence[Array | None]],
    ) -> Cases:
        """Build the cases from checked arrays with one row a case.

        `penalties` has each column's weight for the predictors that have smooths.
        """
        n, p = endog.shape
        white, bases, done = {}, {}, {}
        for name in ("mu", *layout.with_slopes):
            key = name == "mu", *map(id, designs[name])
            if key not in done:
                done[key] = whitened(designs[name], n, name != "mu", weights, penalties.get(name))
            white[name], bases[name] = done[key]
        if layout.random:
            white["levels"] = level_codes(designs)

        ridges, (count, width) = None, white["mu"].shape[:2]
        if "mu" in penalties:
            own = (np.zeros(0) if x is None else x for x in penalties["mu"][:count])
            ridges = np.array([np.pad(x, (0, width - len(x))) for x in own])
        free = [True] * count if ridges is None else ridges == 0
        found = zip(designs["mu"], white["mu"], bases["mu"], free, strict=False)
        ones, constants = zip(
            *(constant_in(np.asarray(x), w, b, weights, f) for x, w, b, f in found), strict=True
        )
        ends, zeros = None, None
        if bounds is None or bounds.seen.all():
            log_y = np.empty((p, n))
            for rows in row_blocks(n):
                log_y[:, rows] = np.log(endog[rows]).T
            if offset is not None:
                log_y -= offset.T
        else:
            ends = (np.array(bounds.logs) - (0 if offset is None else offset)).swapaxes(1, 2).copy()
            log_y = filled(ends[0], ends[1], white["mu"], weights, ridges)
            if layout.zero_models:
                hurdles = np.isin(np.arange(p), layout.zero_models)
                zeros = (np.where(bounds.zero, 1.0, -1.0) * (hurdles & ~bounds.missing)).T.copy()
        copies, beta = p // len(ones), least_squares(log_y, white["mu"], weights, ridges)
        grouping = tuple({own.column for own in layout.random if own.predictor in WITH_SLOPES})
        constants, unit = constants * copies, np.array(ones * copies)
        return cls(log_y, white, weights, bases, constants, unit, beta, ends, zeros, grouping)

    @property
    def n(self) -> int:
        return int(self.log_y.shape[1])

    @cached_property
    def total_weight(self) -> float:
        return float(self.n if self.weights is None else self.weights.sum())

    @cached_property
    def complete(self) -> Array | None:
        """Which cases have a value of every response, unless all do."""
        return None if self.ends is None else (self.ends[0] == self.ends[1]).all(axis=0)

    @cached_property
    def informative(self) -> Array | None:
        """Which cases say something of a positive value, unless all do. The rest have no K."""
        known = None if self.ends is None else np.isfinite(self.ends).any(axis=(0, 1))
        return None if known is None or known.all() else np.asarray(known)

    @cached_property
    def fewest_values(self) -> float:
        """The least number of values, or of closed intervals, that any response has."""
        if self.ends is None:
            return self.total_weight
        shares = np.average(np.isfinite(self.ends).all(axis=0), 1, self.weights)
        return float(shares.min() * self.total_weight)

    def observed(self, k: int) -> tuple[Array, Array | None, float]:
        """Return a response's values, their weights, and their share of its non-missing cells."""
        if self.ends is None:
            return self.log_y[k], self.weights, 1.0
        own, known = self.ends[0, k] == self.ends[1, k], np.isfinite(self.ends[:, k]).any(axis=0)
        share = np.average(own, weights=self.weights) / np.average(known, weights=self.weights)
        return self.log_y[k, own], None if self.weights is None else self.weights[own], float(share)

    @cached_property
    def has_constant(self) -> Array:
        """Whether the covariates of each response's mu span a constant."""
        return np.array([constant is not None for constant in self.constants])

    @cached_property
    def patterns(self) -> Groups:
        designs = {name: design for name, design in self.designs.items() if name in WITH_SLOPES}
        weights = self.weights
        if self.informative is not None:
            weights = self.informative * (1.0 if weights is None else weights)
        if not designs:
            return Groups(
                {}, None, np.array([self.total_weight if weights is None else weights.sum()])
            )
        columns = [row for design in designs.values() for own in design for row in own[1:]]
        if self.grouping:
            designs["levels"] = self.designs["levels"]
            columns += list(designs["levels"][0, list(self.grouping)])
        # A mix in irrational proportions ties only where all the columns do.
        mix = sum(row * np.sqrt(np.pi + i) for i, row in enumerate(columns))
        order, first = np.argsort(mix), np.arange(self.n) == 0
        for row in columns:
            first[1:] |= np.abs(np.diff(row[order])) > _ROUNDING
        member = np.empty(self.n, dtype=np.intp)
        member[order] = np.cumsum(first) - 1
        totals = np.bincount(member, weights).astype(float)
        return Groups(_columns(designs, order[first]), member, totals)

    def design(self, name: str, k: int) -> Array:
        """Return one response's design for a predictor that has covariates."""
        return np.asarray(self.designs[name][k % len(self.designs[name])])

    def residuals(self, beta: Array, rows: slice | Array = slice(None)) -> Array:
        """Return ``log y - log nu`` at white coefficients."""
        x = self.designs["mu"][:, :, rows]
        fitted = np.dot(beta, x[0]) if len(x) == 1 else (beta[:, None] @ x)[:, 0]
        return np.asarray(self.log_y[:, rows] - fitted)

    def unwhitening(self, layout: Layout, inverse: bool = False) -> Array:
        """Return the matrix that takes white coefficients to the user's, or back."""
        matrix = np.eye(layout.size)
        for name, basis in self.bases.items():
            index = layout.index[name]
            matrix[index[:, :, None], index[:, None]] = np.linalg.inv(basis) if inverse else basis
        return matrix

    def rows_at(self, positions: Array) -> Array:
        """Return the rows of these cases, counting a row as often as its weight says."""
        if self.weights is None:
            return positions
        rows = np.searchsorted(np.cumsum(self.weights), positions + 0.5)
        return np.asarray(np.minimum(rows, self.n - 1))

    def thinned(self, size: int) -> Array:
        """Return the rows of evenly spaced cases: all of them, or between `size` and twice that."""
        count = round(self.total_weight)
        return self.rows_at(np.arange(0, count, max(1, count // size)))

    def take(self, rows: Array, weights: Array | None) -> Cases:
        """Return some of the cases, in the same bases, with new weights."""
        log_y, designs = self.log_y.take(rows, axis=1), _columns(self.designs, rows)
        ends, zeros = (
            x if x is None else x.take(rows, axis=-1) for x in (self.ends, self.zero_signs)
        )
        return replace(
            self, log_y=log_y, designs=designs, weights=weights, ends=ends, zero_signs=zeros
        )

    def without(self, name: str) -> Cases:
        """Return the cases without one predictor's covariates. Mu keeps a constant."""
        designs = {key: design for key, design in self.designs.items() if key != name}
        bases = {key: self.bases[key] for key in designs}
        if name != "mu":
            return replace(self, designs=designs, bases=bases)
        p, mean = len(self.log_y), np.average(self.log_y, axis=1, weights=self.weights)
        designs["mu"], bases["mu"] = np.ones((1, 1, self.n)), np.ones((1, 1, 1))
        fits: dict[str, Any] = {"ones": np.ones((p, 1)), "least_squares": mean[:, None]}
        return replace(self, designs=designs, bases=bases, constants=(np.ones(1),) * p, **fits)

    def response(self, k: int, width: int) -> Cases:
        """Return one response alone, with the first `width` covariates of its mu and no others."""
        own = slice(k, k + 1)
        return replace(
            self,
            log_y=self.log_y[own],
            designs={"mu": self.design("mu", k)[None, :width]},
            bases={},
            constants=self.constants[own],
            ones=self.ones[own, :width],
            least_squares=self.least_squares[own, :width],
            ends=None if self.ends is None else self.ends[:, own],
            zero_signs=None,
        )

    zeros = property(lambda self: self.zero_signs)  # TEMPORARY
    total = property(lambda self: self.total_weight)  # TEMPORARY
    fewest = property(lambda self: self.fewest_values)  # TEMPORARY
    seen = property(lambda self: self.observed)  # TEMPORARY
    groups = property(lambda self: self.patterns)  # TEMPORARY


def _columns(designs: Mapping[str, Array], rows: Array) -> dict[str, Array]:
    """Return some columns of each design. Those that predictors share stay shared."""
    taken = {id(design): design for design in designs.values()}
    taken = {key: design.take(rows, axis=2) for key, design in taken.items()}
    return {name: taken[id(design)] for name, design in designs.items()}
