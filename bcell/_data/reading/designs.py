"""From the right-hand side of a formula, and its factors on the fitted rows, to a design."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.informative_rows import informing_rows
from bcell._data.predictors import PREDICTORS
from bcell._data.reading.arrays import Built
from bcell._formula.designs import Block, Design
from bcell._formula.evaluation.expressions import is_bare
from bcell._formula.factors import Factor
from bcell._formula.learning.coding import code_terms
from bcell._formula.learning.factors import Learnt
from bcell._formula.learning.smooths import smooths_of
from bcell._formula.parsing.penalized import Side
from bcell._formula.smooths import Smooth
from bcell._tables.numeric import Table, unique_names
from bcell._tables.sizes import Part, check_size, check_terms
from bcell._tables.values import check_finite
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import evaluating, listing, warn

#: A column repeats others if they explain all but this share of it.
_REPEATED = 1e-7


def _explained(column: Array, others: Array) -> bool:
    """Whether a column is a combination of the others."""
    others = others / (np.abs(others).max(axis=0) + 1e-300)
    left = column - others @ np.linalg.lstsq(others, column, rcond=None)[0]
    return bool(np.abs(left).max() <= _REPEATED * np.abs(column).max())


def _opened(factor: Factor) -> Factor:
    """A factor that takes new levels. If it is a plain column, they may be any label."""
    bare = factor.code is not None and is_bare(factor.code, tuple(factor.kinds))
    kinds = dict.fromkeys(factor.kinds, "label") if bare else factor.kinds
    return replace(factor, open=True, kinds=kinds)


@dataclass(frozen=True, eq=False)
class Builder:
    """Makes the designs of a model's formulas."""

    sides: Mapping[str, Side]  #: by their text
    learnt: Mapping[str, Learnt]
    engine: str
    index: pd.Index
    counts: Array | None
    cells: Bounds | None  #: of the responses; None if every row informs every smooth

    def check_widths(self) -> None:
        """Refuse a design that would be too large, before it is built."""
        n, learnt = len(self.index), self.learnt
        for side in self.sides.values():
            terms = [[learnt[name].factor for name, code in t if code] for t in side.terms]
            shapes = [[Part(f.name, len(f.levels or ()), f.width) for f in t] for t in terms]
            check_terms(shapes, n, n if self.counts is None else int(self.counts.sum()))

    def location(self, texts: Sequence[str], drop_cols: Any) -> ByPredictor[Covariates]:
        """The design of log mu for each response."""
        given = () if drop_cols is None else drop_cols
        drop = {given} if isinstance(given, str) else set(given)
        built: dict[tuple[Side, bytes], Covariates] = {}
        known: set[str] = set()
        keys = []
        for entry, text in enumerate(texts):
            informing = self._informing(text, "mu", entry)
            key = (self.sides[text], informing.tobytes())
            if key not in built:
                if (
                    found := self._built(self._ordinary(text, drop), text, "mu", informing)
                ) is None:
                    raise ValueError(f"The right-hand side {text!r} leaves no column. Write '~ 1'.")
                built[key] = found
                known.update(self._ordinary(text, ()).names if drop else ())
            keys.append(key)
        if drop - known:
            raise ValueError(
                f"drop_cols has {listing(drop - known)}, which the design does not. Choose from "
                f"{listing(sorted(known), 20)}."
            )
        return ByPredictor.from_keys({"mu": keys}, built)

    def slopes(self, texts: Mapping[str, Sequence[str | None]]) -> ByPredictor[Covariates]:
        """The other predictors' designs, less the constant that each has."""
        built: dict[tuple[Side, str, bytes], Covariates | None] = {}

        def key_of(text: str | None, predictor: str, entry: int) -> Hashable:
            if not text:
                return None
            side = self.sides[text]
            informing = self._informing(text, predictor, entry)
            # A smooth's basis depends on its predictor. Other designs are shared.
            key = (side, predictor if side.smooths else "", informing.tobytes())
            if key not in built:
                ordinary = self._beside_constant(text, predictor)
                built[key] = self._built(ordinary, text, predictor, informing)
            return key

        keys = {
            predictor: tuple(key_of(text, predictor, entry) for entry, text in enumerate(entries))
            for predictor, entries in texts.items()
            if any(entries)
        }
        return ByPredictor.from_keys(keys, built)

    def levels(self) -> Covariates | None:
        """The design with a column of level codes for each ``re`` term. A new level comes last."""
        names = list(dict.fromkeys(name for side in self.sides.values() for name, _ in side.random))
        factors = [_opened(self.learnt[name].factor) for name in names]
        for factor in factors:
            if not 1 < len(factor.levels or ()) < self._cases:
                raise ValueError(
                    f"{factor.name} has {len(factor.levels or ())} levels for {self._cases} cases. "
                    f"Random intercepts need two or more levels, and some with several cases."
                )
        codes = [np.arange(len(factor.levels or ()) + 1.0)[:, None] for factor in factors]
        blocks = tuple(Block(((name, own),)) for name, own in zip(names, codes, strict=True))
        terms: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
        keep, text = tuple(range(len(names))), " + ".join(names)
        design = Design(
            tuple(names), terms, text, len(names), keep, None, None, tuple(factors), blocks
        )
        return Covariates(design, self._matrix(design)) if names else None

    @property
    def _cases(self) -> int:
        return len(self.index) if self.counts is None else int(self.counts.sum())

    def _ordinary(self, text: str, drop: Collection[str], intercept: bool = False) -> Design:
        """The design of the terms that the engine codes, after an added `intercept` if asked."""
        side, learnt = self.sides[text], self.learnt
        terms = [(), *side.terms] if intercept else list(side.terms)
        # Each level's curve is centred, so the levels need intercepts of their own.
        for by in dict.fromkeys(smooth.by for smooth in side.smooths if smooth.by):
            alone = (learnt[term[0][0]].factor for term in terms if len(term) == 1 and term[0][1])
            if all(factor.kinds.keys() != learnt[by[0]].factor.kinds.keys() for factor in alone):
                terms.append((by,))
        used = {name: learnt[name] for term in terms for name, code in term if code}
        coding = code_terms(terms, used, self.engine) if terms else []
        columns = [(term, name) for term, names, _ in coding for name in names]
        keep = tuple(j for j, (_, name) in enumerate(columns) if name not in drop)
        positions: dict[str, tuple[int, ...]] = {}
        for position, j in enumerate(keep):
            positions[columns[j][0]] = (*positions.get(columns[j][0], ()), position)
        return Design(
            unique_names([columns[j][1] for j in keep], f"The design of {text!r}"),
            positions,
            text,
            len(columns),
            keep,
            factors=tuple(item.factor for item in used.values()),
            blocks=tuple(block for *_, blocks in coding for block in blocks),
        )

    def _beside_constant(self, text: str, predictor: str) -> Design:
        """Return the ordinary design of a parameter that has a constant apart from its design."""
        design = self._ordinary(text, {"Intercept"})
        if () in self.sides[text].terms:
            return design
        if design.names and _explained(np.ones(len(self.index)), self._matrix(design)):
            # As in "0 + C(group)", which is the model of "C(group)" in other coordinates.
            return self._ordinary(text, {"Intercept"}, intercept=True)
        warn(
            f"The {PREDICTORS[predictor].noun} always has a constant, so the 0 or -1 in its "
            f"formula '~ {text}' has no effect, and the constant is estimated. Write the formula "
            f"without it, and test the constant with t_test.",
            SpecificationWarning,
        )
        return design

    def _informing(self, text: str, predictor: str, entry: int) -> Array:
        """Tell which rows a design is made for. Only the basis of a smooth depends on that."""
        if self.cells is None or not self.sides[text].smooths:
            return np.ones(len(self.index), dtype=bool)
        return informing_rows(self.cells, predictor, entry)

    def _built(
        self, design: Design, text: str, predictor: str, informing: Array
    ) -> Covariates | None:
        """Add the smooths to the ordinary terms, and build the matrix."""
        counts = np.ones(len(self.index)) if self.counts is None else self.counts
        for term in self.sides[text].smooths:
            with evaluating(term.name):
                found = list(smooths_of(term, predictor, self.learnt, counts, informing))
            for level, smooth in found:
                design = self._with(design, replace(smooth, name=smooth.name + level))
        if not design.names:
            return None
        matrix, ones = self._matrix(design), np.ones(len(counts))
        centred = predictor == "mu" and design.smooths and "Intercept" not in design.names
        if centred and not _explained(ones, matrix[:, ~design.penalized]):
            raise ValueError(
                f"{design.smooths[0].name} averages 0 over the cases, so the right-hand side "
                f"{text!r} needs its intercept."
            )
        return Covariates(design, matrix)

    def _with(self, design: Design, smooth: Smooth) -> Design:
        """Add a smooth, less any straight part that the design has, as in ``x + s(x)``."""
        n, keep = len(self.index), np.ones(len(smooth.columns), dtype=bool)
        check_size(n, len(design.names) + len(keep), f"With the term {smooth.name!r} the design")
        if free := np.flatnonzero(~smooth.penalties.any(axis=0)).tolist():
            known = [np.ones((n, 1))]
            known += [self._matrix(design)[:, ~design.penalized]] if design.names else []
            # Beyond its knots the straight part may stay level, so only those within tell.
            rows = ~smooth.outside(self._values, n)
            own = replace(smooth, columns=smooth.columns[free], centre=smooth.centre[free])
            for j, column in zip(free, own.build(self._values, n).T, strict=True):
                keep[j] = not _explained(column[rows], np.hstack(known)[rows])
                known.append(column[:, None])
        if not keep.any():
            return design
        if smooth.monotone and not keep.all():
            raise ValueError(
                f"{smooth.name} cannot be held monotone beside another term that has its straight "
                f"part. Leave that term out."
            )
        kept = {"columns": smooth.columns[keep], "centre": smooth.centre[keep]}
        smooth = replace(smooth, penalties=smooth.penalties[:, keep], **kept)  # type: ignore[arg-type]
        names = [margin.factor for margin in smooth.margins] + list(smooth.by or ())[:1]
        factors = {
            f.name: f for f in (*design.factors, *(self.learnt[str(x)].factor for x in names))
        }
        first, count = len(design.names), len(smooth.columns)
        return replace(
            design,
            names=(*design.names, *(f"{smooth.name}[{j}]" for j in range(count))),
            terms={**design.terms, smooth.name: tuple(range(first, first + count))},
            width=design.width + count,
            keep=(*design.keep, *range(design.width, design.width + count)),
            factors=tuple(factors.values()),
            smooths=(*design.smooths, smooth),
        )

    @property
    def _values(self) -> dict[str, Array]:
        return {name: item.values for name, item in self.learnt.items()}

    def _matrix(self, design: Design) -> Array:
        try:
            matrix = design.build(self._values, len(self.index))
        except MemoryError as error:
            term = max(design.terms, key=lambda name: len(design.terms[name]))
            raise ValueError(
                f"With the term {term!r} the design has {len(design.names):,} columns for "
                f"{len(self.index):,} rows, which is more than memory holds. Use fewer levels or "
                f"columns."
            ) from error
        check_finite(Table("exog", matrix, design.names, self.index))
        return matrix
