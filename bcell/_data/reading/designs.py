"""From the right-hand sides of formulas, and their factors on the fitted rows, to designs."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.informative_rows import informing_rows
from bcell._data.predictors import PREDICTORS
from bcell._data.sample import Covariates
from bcell._formula.designs import Block, Design
from bcell._formula.factors import Factor
from bcell._formula.learning.coding import code_terms
from bcell._formula.learning.factors import FittedFactor
from bcell._formula.learning.smooths import smooths_of
from bcell._formula.parsing.penalized import Side
from bcell._formula.parsing.terms import INTERCEPT, Term
from bcell._formula.smooths import Smooth
from bcell._tables.numeric import Table, unique_names
from bcell._tables.sizes import Part, check_size, check_terms
from bcell._tables.values import check_finite
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import evaluating, listing, warn

#: A column repeats others if they explain all but this share of it.
_UNEXPLAINED = 1e-7
#: This keeps a column of zeros from being divided by 0 when it is scaled.
_TINY = 1e-300
#: A message lists this many of a design's columns.
_COLUMNS_LISTED = 20


@dataclass(frozen=True, eq=False)
class DesignBuilder:
    """Makes the designs of a model's formulas, each with its matrix on the fitted rows.

    Parameters share a design if they have the same terms. One with a smooth must also be for the
    same predictor and be informed by the same rows, since its basis depends on both.
    """

    sides: Mapping[str, Side]  #: the terms of each right-hand side, by its text
    factors: Mapping[str, FittedFactor]  #: by name
    engine: str
    index: pd.Index
    counts: Array | None  #: the ``freq_weights``
    bounds: Bounds | None  #: of the responses; None if every row informs every smooth

    def check_widths(self) -> None:
        """Refuse a design that would be too large, before it is built."""
        for side in self.sides.values():
            shapes = []
            for term in side.terms:
                factors = self._factors_of(term)
                shapes.append([Part(f.name, len(f.levels or ()), f.width) for f in factors])
            check_terms(shapes, len(self.index), self._n_cases)

    def designs_of_mu(self, texts: Sequence[str], drop_cols: Any) -> ByPredictor[Covariates]:
        """Return the design of log mu for each response, given its right-hand side."""
        dropped = _as_names(drop_cols)
        droppable: set[str] = set()
        built: dict[Hashable, Covariates] = {}
        keys = []
        for response, text in enumerate(texts):
            informing = self._informing(text, "mu", response)
            key = (self.sides[text], informing.tobytes())
            keys.append(key)
            if key in built:
                continue
            design = self._with_smooths(self._ordinary(text, dropped), text, "mu", informing)
            if not design.names:
                raise ValueError(f"The right-hand side {text!r} leaves no column. Write '~ 1'.")
            matrix = self._matrix(design)
            _check_intercept(design, matrix)
            built[key] = Covariates(design, matrix)
            if dropped:
                droppable.update(self._ordinary(text, dropped=()).names)
        if dropped - droppable:
            raise ValueError(
                f"drop_cols has {listing(dropped - droppable)}, which the design does not. Choose "
                f"from {listing(sorted(droppable), _COLUMNS_LISTED)}."
            )
        return ByPredictor.from_keys({"mu": keys}, built)

    def designs_of_others(
        self, texts: Mapping[str, Sequence[str | None]]
    ) -> ByPredictor[Covariates]:
        """Return the other predictors' designs, less the constant that each has already.

        `texts` has, by predictor, the right-hand side of each member or None.
        """
        built: dict[Hashable, Covariates | None] = {}
        keys: dict[str, list[Hashable]] = {}
        for predictor, of_members in texts.items():
            if not any(of_members):
                continue
            keys[predictor] = [None] * len(of_members)
            for member, text in enumerate(of_members):
                if not text:
                    continue
                side = self.sides[text]
                informing = self._informing(text, predictor, member)
                key = (side, predictor if side.smooths else None, informing.tobytes())
                keys[predictor][member] = key
                if key not in built:
                    built[key] = self._beside_constant(text, predictor, informing)
        return ByPredictor.from_keys(keys, built)

    def design_of_levels(self) -> Covariates | None:
        """Return the design with a column of level codes for each ``re`` term, if there is any."""
        sources = [source for side in self.sides.values() for source in side.random]
        names = tuple(dict.fromkeys(source.name for source in sources))
        if not names:
            return None
        factors = tuple(_opened(self.factors[name].factor) for name in names)
        blocks = []
        for factor in factors:
            n_levels = len(factor.levels or ())
            if not 1 < n_levels < self._n_cases:
                raise ValueError(
                    f"{factor.name} has {n_levels} levels for {self._n_cases} cases. "
                    f"Random intercepts need two or more levels, and some with several cases."
                )
            # Each level is coded by its own number. A new level comes after the last.
            coding = np.arange(n_levels + 1.0)[:, None]
            blocks.append(Block(parts=((factor.name, coding),)))
        design = Design(
            names=names,
            terms={name: (j,) for j, name in enumerate(names)},
            formula=" + ".join(names),
            width=len(names),
            keep=tuple(range(len(names))),
            factors=factors,
            blocks=tuple(blocks),
        )
        return Covariates(design, self._matrix(design))

    @property
    def _n_cases(self) -> int:
        return len(self.index) if self.counts is None else int(self.counts.sum())

    @property
    def _values(self) -> dict[str, Array]:
        return {name: fitted.values for name, fitted in self.factors.items()}

    def _factors_of(self, term: Term) -> list[Factor]:
        """Return a term's factors, less any literal multiplier."""
        return [self.factors[source.name].factor for source in term if source.code]

    def _informing(self, text: str, predictor: str, member: int) -> Array:
        """Tell which rows a design is made for. Only the basis of a smooth depends on that."""
        if self.bounds is None or not self.sides[text].smooths:
            return np.ones(len(self.index), dtype=bool)
        return informing_rows(self.bounds, predictor, member)

    def _ordinary(self, text: str, dropped: Collection[str], add_intercept: bool = False) -> Design:
        """Return the design of the terms that the engine codes, less the `dropped` columns."""
        terms = self._ordinary_terms(self.sides[text])
        if add_intercept:
            terms.insert(0, INTERCEPT)
        used = {f.name: self.factors[f.name] for term in terms for f in self._factors_of(term)}
        coded_terms = code_terms(terms, used, self.engine) if terms else []

        names: list[str] = []
        keep = []
        positions: dict[str, list[int]] = {}
        generated = [(term.name, column) for term in coded_terms for column in term.columns]
        for j, (term_name, column) in enumerate(generated):
            if column not in dropped:
                positions.setdefault(term_name, []).append(len(names))
                names.append(column)
                keep.append(j)
        return Design(
            names=unique_names(names, f"The design of {text!r}"),
            terms={term_name: tuple(columns) for term_name, columns in positions.items()},
            formula=text,
            width=len(generated),
            keep=tuple(keep),
            factors=tuple(fitted.factor for fitted in used.values()),
            blocks=tuple(block for term in coded_terms for block in term.blocks),
        )

    def _ordinary_terms(self, side: Side) -> list[Term]:
        """Return the ordinary terms, and a main effect for each ``by`` that has none among them.

        Each level's curve is centred, so the levels need intercepts of their own.
        """
        terms = list(side.terms)
        for smooth in side.smooths:
            if smooth.by is None:
                continue
            variables = self.factors[smooth.by.name].factor.kinds.keys()
            main_effects = [f for term in terms if len(term) == 1 for f in self._factors_of(term)]
            if not any(factor.kinds.keys() == variables for factor in main_effects):
                terms.append((smooth.by,))
        return terms

    def _beside_constant(self, text: str, predictor: str, informing: Array) -> Covariates | None:
        """Return the design of a parameter that has a constant apart from it, if it has any."""
        design = self._ordinary(text, {"Intercept"})
        if INTERCEPT not in self.sides[text].terms:
            if design.names and _spans_constant(self._matrix(design)):
                # As in "0 + C(group)", which is the model of "C(group)" in other coordinates.
                design = self._ordinary(text, {"Intercept"}, add_intercept=True)
            else:
                warn(
                    f"The {PREDICTORS[predictor].noun} always has a constant, so the 0 or -1 in "
                    f"its formula '~ {text}' has no effect, and the constant is estimated. Write "
                    f"the formula without it, and test the constant with t_test.",
                    SpecificationWarning,
                )
        design = self._with_smooths(design, text, predictor, informing)
        return Covariates(design, self._matrix(design)) if design.names else None

    def _with_smooths(self, design: Design, text: str, predictor: str, informing: Array) -> Design:
        """Add the smooths of a right-hand side to the design of its ordinary terms."""
        for term in self.sides[text].smooths:
            counts = np.ones(len(self.index)) if self.counts is None else self.counts
            with evaluating(term.name):
                smooths = smooths_of(term, predictor, self.factors, counts, informing)
            for smooth in smooths:
                design = self._with_smooth(design, smooth)
        return design

    def _with_smooth(self, design: Design, smooth: Smooth) -> Design:
        """Add one smooth, less any straight part that the design has, as in ``x + s(x)``."""
        width = len(design.names) + len(smooth.columns)
        check_size(len(self.index), width, f"With the term {smooth.name!r} the design")
        is_new = self._new_columns(design, smooth)
        if not is_new.any():
            return design
        if smooth.monotone and not is_new.all():
            raise ValueError(
                f"{smooth.name} cannot be held monotone beside another term that has its straight "
                f"part. Leave that term out."
            )
        smooth = smooth.with_columns(is_new)
        factors = {factor.name: factor for factor in design.factors}
        factors |= {name: self.factors[name].factor for name in smooth.factor_names}
        first = len(design.names)
        count = len(smooth.columns)
        return replace(
            design,
            names=(*design.names, *(f"{smooth.name}[{j}]" for j in range(count))),
            terms={**design.terms, smooth.name: tuple(range(first, first + count))},
            width=design.width + count,
            keep=(*design.keep, *range(design.width, design.width + count)),
            factors=tuple(factors.values()),
            smooths=(*design.smooths, smooth),
        )

    def _new_columns(self, design: Design, smooth: Smooth) -> Array:
        """Tell which of a smooth's columns the design lacks.

        A penalised column is always identified, by its penalty. A straight one is new unless the
        constant, the design's unpenalised columns and the smooth's earlier straight ones span it.
        """
        n = len(self.index)
        is_new = np.asarray(smooth.penalties.any(axis=0))
        straight = np.flatnonzero(~is_new)
        if len(straight) == 0:
            return is_new
        known = [np.ones((n, 1))]
        if design.names:
            known.append(self._matrix(design)[:, ~design.penalized])
        # Beyond its knots the straight part may stay level, so only the rows within tell.
        within = ~smooth.outside(self._values, n)
        straight_columns = smooth.with_columns(straight).build(self._values, n)
        for j, column in zip(straight, straight_columns.T, strict=True):
            is_new[j] = not _is_spanned(column[within], np.hstack(known)[within])
            known.append(column[:, None])
        return is_new

    def _matrix(self, design: Design) -> Array:
        """Return a design's matrix on the fitted rows."""
        try:
            matrix = design.build(self._values, len(self.index))
        except MemoryError as error:
            widest = max(design.terms, key=lambda name: len(design.terms[name]))
            raise ValueError(
                f"With the term {widest!r} the design has {len(design.names):,} columns for "
                f"{len(self.index):,} rows, which is more than memory holds. Use fewer levels or "
                f"columns."
            ) from error
        check_finite(Table("exog", matrix, design.names, self.index))
        return matrix


def _as_names(drop_cols: Any) -> set[str]:
    """Return the names that ``drop_cols`` gives, which may be one, several or none."""
    if drop_cols is None:
        return set()
    return {drop_cols} if isinstance(drop_cols, str) else set(drop_cols)


def _is_spanned(column: Array, others: Array) -> bool:
    """Tell whether an (n,) column is a combination of the (n, k) others, by least squares."""
    scaled = others / (np.abs(others).max(axis=0) + _TINY)
    coefficients = np.linalg.lstsq(scaled, column, rcond=None)[0]
    residuals = column - scaled @ coefficients
    return bool(np.abs(residuals).max() <= _UNEXPLAINED * np.abs(column).max())


def _spans_constant(matrix: Array) -> bool:
    return _is_spanned(np.ones(len(matrix)), matrix)


def _check_intercept(design: Design, matrix: Array) -> None:
    """Refuse a design of mu that has a smooth, which is centred, and no constant beside it."""
    if not design.smooths or "Intercept" in design.names:
        return
    if not _spans_constant(matrix[:, ~design.penalized]):
        raise ValueError(
            f"{design.smooths[0].name} averages 0 over the cases, so the right-hand side "
            f"{design.formula!r} needs its intercept."
        )


def _opened(factor: Factor) -> Factor:
    """Return a factor that takes new levels. If it is a plain column, they may be any label."""
    kinds = dict.fromkeys(factor.kinds, "label") if factor.bare else factor.kinds
    return replace(factor, open=True, kinds=kinds)
