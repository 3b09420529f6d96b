"""The data as the likelihood reads it: log y, white designs and weights, with one column a case."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcell._likelihood.cases.designs import first_covariate, level_codes, take_cases
from bcell._likelihood.cases.filling import filled
from bcell._likelihood.cases.least_squares import least_squares
from bcell._likelihood.cases.patterns import CovariatePatterns, find_patterns
from bcell._likelihood.cases.whitening import constant_in, whitened
from bcell._likelihood.parameters.layout import WITH_SLOPES, Layout
from bcell._typing import Array
from bcell._util.blocks import row_blocks
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor


@dataclass(frozen=True, eq=False)
class Cases:
    """n cases of p responses. The designs are *white*, that is orthonormal (see `whitening`).

    Attributes
    ----------
    log_y : (p, n)
        The log responses less the offset, `filled` in where a cell has no value.
    ends : (2, p, n) or None
        The lower and upper ends between which `log_y` lies, which are equal for an observed value
        and infinite where an interval is open. A zero counts as missing. None if all are observed.
    zero_signs : (p, n) or None
        For a response with a zero model, 1 if it is zero and -1 if it is positive. Else 0.
    weights : (n,) or None
    designs : mapping
        The white designs, as for `Predictors`.
    design_keys : mapping
        Predictors with equal keys share one array in `designs`.
    bases : mapping of (designs, columns, columns)
        By predictor, the matrices that take white coefficients to the user's.
    pattern_groupings : tuple
        The columns of the design "levels" on which the normaliser K depends.
    constants : tuple
        For each response, the user's coefficients of mu that give 1 in every row, or None.
    white_constants : (p, columns of mu)
        The same in the white basis, with zeros in place of None.
    least_squares : (p, columns of mu)
        The white coefficients of the regression of `log_y` on mu's designs.
    """

    log_y: Array
    ends: Array | None
    zero_signs: Array | None
    weights: Array | None
    designs: Mapping[str, Array]
    design_keys: Mapping[str, Hashable]
    bases: Mapping[str, Array]
    pattern_groupings: tuple[int, ...]
    constants: tuple[Array | None, ...]
    white_constants: Array
    least_squares: Array

    @classmethod
    def of(
        cls,
        endog: Array,
        designs: ByPredictor[Array],
        offset: Array | None,
        weights: Array | None,
        bounds: Bounds | None,
        layout: Layout,
        penalties: Mapping[str, Sequence[Array | None]],
    ) -> Cases:
        """Build the cases from checked arrays with one row a case.

        `penalties` has the predictors with smooths. For each member it holds the weight of the
        penalty on each column of the design, or None if that member has no smooth.
        """
        n, p = endog.shape
        white_designs = {}
        bases = {}
        design_keys: dict[str, Hashable] = {}
        whitened_by_key = {}
        for name in ("mu", *layout.with_slopes):
            key = (first_covariate(name), designs.positions[name])
            if key not in whitened_by_key:
                whitened_by_key[key] = whitened(designs, name, n, weights, penalties.get(name))
            white_designs[name], bases[name] = whitened_by_key[key]
            design_keys[name] = key
        if layout.random:
            white_designs["levels"] = level_codes(designs)
        groupings = {effect.column for effect in layout.random if effect.predictor in WITH_SLOPES}

        white_mu = white_designs["mu"]
        mu_penalties = _padded_penalties(penalties.get("mu"), white_mu)
        white_constants, constants = _constants(
            designs["mu"], white_mu, bases["mu"], weights, mu_penalties
        )

        ends = None
        zero_signs = None
        if bounds is None or bounds.seen.all():
            log_y = _transposed_logs(endog, offset)
        else:
            ends = _transposed_ends(bounds, offset)
            log_y = filled(ends[0], ends[1], white_mu, weights, mu_penalties)
            if layout.zero_models:
                has_zero_model = np.isin(np.arange(p), layout.zero_models)
                has_zero_outcome = has_zero_model & ~bounds.missing
                zero_signs = np.where(bounds.zero, 1.0, -1.0)  # (n, p)
                zero_signs = np.where(has_zero_outcome, zero_signs, 0.0).T.copy()

        return cls(
            log_y=log_y,
            ends=ends,
            zero_signs=zero_signs,
            weights=weights,
            designs=white_designs,
            design_keys=design_keys,
            bases=bases,
            pattern_groupings=tuple(sorted(groupings)),
            constants=constants,
            white_constants=white_constants,
            least_squares=least_squares(log_y, white_mu, weights, mu_penalties),
        )

    # How much is known.

    @property
    def n(self) -> int:
        """The number of rows, whatever their weights."""
        return int(self.log_y.shape[1])

    @cached_property
    def total_weight(self) -> float:
        """The number of cases that the rows stand for."""
        return float(self.n if self.weights is None else self.weights.sum())

    @cached_property
    def complete(self) -> Array | None:
        """Which cases have a value of every response, or None if there are no `ends`."""
        if self.ends is None:
            return None
        lower, upper = self.ends
        return np.asarray((lower == upper).all(axis=0))

    @cached_property
    def informative(self) -> Array | None:
        """Which cases say something of a positive value, or None if all do.

        The likelihood of the others is that of their zeros alone, and has no K.
        """
        if self.ends is None:
            return None
        has_finite_end = np.asarray(np.isfinite(self.ends).any(axis=(0, 1)))
        return None if has_finite_end.all() else has_finite_end

    @cached_property
    def fewest_values(self) -> float:
        """The least number of values, or of closed intervals, that any response has."""
        if self.ends is None:
            return self.total_weight
        is_closed = np.isfinite(self.ends).all(axis=0)
        shares = np.average(is_closed, axis=1, weights=self.weights)
        return float(shares.min() * self.total_weight)

    def observed(self, k: int) -> tuple[Array, Array | None, float]:
        """Return a response's log values, their weights, and their share of its known cells."""
        if self.ends is None:
            return self.log_y[k], self.weights, 1.0
        is_observed = self.ends[0, k] == self.ends[1, k]
        is_known = np.isfinite(self.ends[:, k]).any(axis=0)
        observed_share = np.average(is_observed, weights=self.weights)
        known_share = np.average(is_known, weights=self.weights)
        weights = None if self.weights is None else self.weights[is_observed]
        return self.log_y[k, is_observed], weights, float(observed_share / known_share)

    # The designs.

    @cached_property
    def has_constant(self) -> Array:
        """Whether the covariates of each response's mu span a constant."""
        return np.array([constant is not None for constant in self.constants])

    @cached_property
    def patterns(self) -> CovariatePatterns:
        """The sets of cases that share the normaliser K."""
        weights = self.weights
        if self.informative is not None:
            weights = np.where(self.informative, 1.0 if weights is None else weights, 0.0)
        designs = {name: design for name, design in self.designs.items() if name in WITH_SLOPES}
        if not designs:
            total = self.total_weight if weights is None else weights.sum()
            return CovariatePatterns({}, None, np.array([total]))

        covariates = []
        for stack in designs.values():
            for design in stack:
                covariates += list(design[1:])  # all but the constant
        if self.pattern_groupings:
            designs["levels"] = self.designs["levels"]
            covariates += list(designs["levels"][0, list(self.pattern_groupings)])
        representatives, of_case = find_patterns(covariates)
        return CovariatePatterns(
            designs=take_cases(designs, self.design_keys, representatives),
            of_case=of_case,
            weights=np.bincount(of_case, weights).astype(float),
        )

    def design(self, name: str, k: int) -> Array:
        """Return member k's design, as (columns, n), of a predictor that has covariates."""
        stack = self.designs[name]
        return np.asarray(stack[0] if len(stack) == 1 else stack[k])

    def residuals(self, beta: Array, rows: slice | Array = slice(None)) -> Array:
        """Return ``log y - log nu``, given the white coefficients (p, columns) of "mu"."""
        designs = self.designs["mu"][:, :, rows]
        if len(designs) == 1:
            log_nu = np.dot(beta, designs[0])
        else:
            log_nu = (beta[:, None] @ designs)[:, 0]
        return np.asarray(self.log_y[:, rows] - log_nu)

    def unwhitening(self, layout: Layout, inverse: bool = False) -> Array:
        """Return the matrix that takes the vector of white coefficients to the user's, or back."""
        matrix = np.eye(layout.size)
        for name, bases in self.bases.items():
            index = layout.index[name]  # (members, columns)
            matrix[index[:, :, None], index[:, None]] = np.linalg.inv(bases) if inverse else bases
        return matrix

    # Subsamples, and the data of smaller models.

    def rows_at(self, positions: Array) -> Array:
        """Return the rows at these positions of the table with each row repeated by its weight."""
        if self.weights is None:
            return positions
        rows = np.searchsorted(np.cumsum(self.weights), positions + 0.5)
        return np.asarray(np.minimum(rows, self.n - 1))

    def thinned(self, size: int) -> Array:
        """Return the rows of evenly spaced cases: all of them, or between `size` and twice that."""
        count = round(self.total_weight)
        spacing = max(1, count // size)
        return self.rows_at(np.arange(0, count, spacing))

    def take(self, rows: Array, weights: Array | None) -> Cases:
        """Return some of the cases, in the same bases, with new weights."""
        return replace(
            self,
            log_y=self.log_y.take(rows, axis=1),
            ends=None if self.ends is None else self.ends.take(rows, axis=2),
            zero_signs=None if self.zero_signs is None else self.zero_signs.take(rows, axis=1),
            weights=weights,
            designs=take_cases(self.designs, self.design_keys, rows),
        )

    def without(self, name: str) -> Cases:
        """Return the cases without one predictor's covariates. Mu keeps a constant."""
        designs = {other: design for other, design in self.designs.items() if other != name}
        bases = {other: basis for other, basis in self.bases.items() if other != name}
        if name != "mu":
            return replace(self, designs=designs, bases=bases)
        p = len(self.log_y)
        means = np.average(self.log_y, axis=1, weights=self.weights)
        return replace(
            self,
            designs=designs | {"mu": np.ones((1, 1, self.n))},
            bases=bases | {"mu": np.ones((1, 1, 1))},
            constants=(np.ones(1),) * p,
            white_constants=np.ones((p, 1)),
            least_squares=means[:, None],
        )

    def response(self, k: int, width: int) -> Cases:
        """Return one response alone, with the first `width` covariates of its mu and no others.

        It has no `bases`, so its coefficients are of use only in the white basis.
        """
        only_k = slice(k, k + 1)
        return replace(
            self,
            log_y=self.log_y[only_k],
            ends=None if self.ends is None else self.ends[:, only_k],
            zero_signs=None,
            designs={"mu": self.design("mu", k)[None, :width]},
            bases={},
            constants=self.constants[only_k],
            white_constants=self.white_constants[only_k, :width],
            least_squares=self.least_squares[only_k, :width],
        )


def _padded_penalties(penalties: Sequence[Array | None] | None, stack: Array) -> Array | None:
    """Return the penalty on each column of a stack, as (designs, columns), if there is any."""
    if penalties is None:
        return None
    padded = np.zeros(stack.shape[:2])
    # A design that all responses share is in the stack once.
    for row, penalty in zip(padded, penalties, strict=False):
        if penalty is not None:
            row[: len(penalty)] = penalty
    return padded


def _constants(
    matrices: Sequence[Array | None],
    stack: Array,
    bases: Array,
    weights: Array | None,
    mu_penalties: Array | None,
) -> tuple[Array, tuple[Array | None, ...]]:
    """Return `Cases.white_constants` and `Cases.constants`, from each response's design of mu.

    `matrices` are the user's designs, one for each response. `stack` and `bases` are their white
    forms and the bases of those, and `mu_penalties` comes from `_padded_penalties`.
    """
    white_constants = []
    constants = []
    for i, white in enumerate(stack):
        matrix = np.asarray(matrices[i])
        penalty = None if mu_penalties is None else mu_penalties[i]
        white_constant, constant = constant_in(matrix, white, bases[i], weights, penalty)
        white_constants.append(white_constant)
        constants.append(constant)
    responses_per_design = len(matrices) // len(stack)
    return np.array(white_constants * responses_per_design), tuple(constants * responses_per_design)


def _transposed_logs(endog: Array, offset: Array | None) -> Array:
    """Return `Cases.log_y` of a complete table."""
    n, p = endog.shape
    log_y = np.empty((p, n))
    for rows in row_blocks(n):
        log_y[:, rows] = np.log(endog[rows]).T
    if offset is not None:
        log_y -= offset.T
    return log_y


def _transposed_ends(bounds: Bounds, offset: Array | None) -> Array:
    """Return `Cases.ends`."""
    ends = np.array(bounds.logs)  # (2, n, p)
    if offset is not None:
        ends -= offset
    return ends.swapaxes(1, 2).copy()
