"""Ask patsy or formulaic how a formula parses and how its terms are coded.

They see no rows, only levels and widths. The columns themselves are built in `designs`, from plain
values, by the same code for fitted and for new data.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula

from bcell._formula.designs import Block
from bcell._formula.factors import Factor
from bcell._formula.learning.factors import Learnt
from bcell._formula.parsing.syntax import QUOTED, regrouped, split
from bcell._typing import Array

# The factors of a term, as (name, Python source); a literal multiplier has no source.
Term = tuple[tuple[str, str | None], ...]
# For each term: its name, its columns' names and the blocks that make them.
Coding = list[tuple[str, list[str], list[Block]]]

#: The colour codes with which formulaic marks a fault.
_HIGHLIGHT = re.compile(r"\x1b\[[\d;]*m")


def current_engine() -> str:
    """The engine that statsmodels is set to; before 0.15 it has only patsy."""
    return str(getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy"))


@lru_cache(maxsize=256)
def parse(side: str, engine: str) -> tuple[Term, ...]:
    """The terms of one side of a formula, in the order written. The intercept is ()."""
    if not side or split(side)[1] != side:
        raise ValueError(
            f"Cannot read {side!r} as one side of a formula. Write 'y ~ x', or 'y ~ 1' for no "
            "covariates."
        )
    if engine == "patsy":
        try:
            terms = patsy.ModelDesc.from_formula(regrouped(side)).rhs_termlist
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot read the formula: {error}") from error
        # Patsy asserts that a term does not start with one of Python's binary operators.
        except AssertionError as error:
            raise ValueError(f"Cannot read the formula {side!r}.") from error
        return tuple(tuple((f.name(), f.code) for f in term.factors) for term in terms)
    import formulaic

    try:
        parsed: Any = formulaic.Formula(side, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = _HIGHLIGHT.sub("", str(error))
        raise ValueError(f"Cannot read the formula {side!r}: {cause}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"The formula {side!r} has several parts, and only one is taken.")
    return tuple(
        () if str(term) == "1" else tuple((f.expr, _source(f)) for f in term.factors)
        for term in parsed
    )


def _source(factor: Any) -> str | None:
    if factor.eval_method.value == "literal":
        return None
    if factor.eval_method.value == "lookup":
        return f"Q({factor.expr!r})"
    return QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", factor.expr)


def code_terms(terms: Sequence[Term], learnt: Mapping[str, Learnt], engine: str) -> Coding:
    """The columns that statsmodels' own models would have for these terms."""
    try:
        if all(item.plain for item in learnt.values()):
            ordering = None if engine == "patsy" else statsmodels.formula.options.ordering
            levels = [(name, item.factor.levels) for name, item in learnt.items()]
            key = tuple((name, None if own is None else tuple(own)) for name, own in levels)
            return _code_columns(tuple(terms), key, engine, ordering)
        return (_code_patsy if engine == "patsy" else _code_formulaic)(terms, learnt)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        coded = {name: item.factor.levels for name, item in learnt.items() if any(item.contrast)}
        raise ValueError(
            f"Cannot code the formula's terms: {str(error).rstrip('.')}. Check the contrasts "
            f"against the levels in the rows used: {coded}."
        ) from error


@lru_cache(maxsize=256)
def _code_columns(
    terms: tuple[Term, ...],
    levels: tuple[tuple[str, tuple[str, ...] | None], ...],
    engine: str,
    ordering: str | None,
) -> Coding:
    """The coding of plain columns, which is the same for every table with these levels."""
    learnt, none = {}, np.empty(0)
    for name, own in levels:
        factor = Factor(name, None, {}, (), {}, [], None if own is None else list(own))
        learnt[name] = Learnt(factor, none, none, None, ((), {}), {})
    return (_code_patsy if engine == "patsy" else _code_formulaic)(terms, learnt)


@dataclass(frozen=True, eq=False)
class _StandIn:
    """Patsy's factor protocol, for a factor that is already evaluated."""

    learnt: Learnt
    origin: None = None

    def name(self) -> str:
        return self.learnt.factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        factor, (args, options) = self.learnt.factor, self.learnt.contrast
        if factor.levels is None:
            return np.zeros((1, factor.width))
        return patsy.builtins.C(factor.levels, *args, levels=factor.levels, **options)


def _code_patsy(terms: Sequence[Term], learnt: Mapping[str, Learnt]) -> Coding:
    factors = {name: _StandIn(item) for name, item in learnt.items()}
    termlist = [patsy.Term([factors[name] for name, _ in term]) for term in terms]
    (info,) = patsy.design_matrix_builders(
        [termlist], lambda: iter([{}]), patsy.EvalEnvironment([])
    )
    coding: Coding = []
    for term, subterms in info.term_codings.items():
        blocks = []
        for subterm in subterms:
            matrices = {f: contrast.matrix for f, contrast in subterm.contrast_matrices.items()}
            blocks.append(Block(tuple((f.name(), matrices.get(f)) for f in subterm.factors)))
        coding.append((term.name(), info.column_names[info.term_slices[term]], blocks))
    return coding


def _patsy_order(terms: Sequence[Term], learnt: Mapping[str, Learnt]) -> list[Term]:
    """statsmodels' "legacy" order: terms grouped by their numeric factors, then by degree."""
    groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = (n for n, source in term if not source or learnt[n].factor.levels is None)
        groups.setdefault(frozenset(numeric), []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=len)]


def _probe(item: Learnt, rows: int) -> Any:
    """A factor for formulaic whose i-th row is its i-th level, or its i-th unit vector."""
    from formulaic.materializers import FactorValues
    from formulaic.transforms import C

    levels, result = item.factor.levels, item.result
    if levels is not None:
        args, options = item.contrast
        values = pd.Series([levels[i % len(levels)] for i in range(rows)], dtype=object)
        return C(values, *args, levels=levels, **options)
    unit = np.eye(rows, item.factor.width)
    step = item.outer or {"kind": None}
    if step["kind"] in ("bs", "cr", "cc") or (step["kind"] == "poly" and "alpha" in step["learnt"]):
        # Formulaic numbers these columns from 1, or from 0 if the first can give way to a constant.
        whole = step["learnt"].get("intercept", False)
        columns = dict(enumerate(unit.T, start=0 if whole else 1))
        return FactorValues(columns, kind="numerical", spans_intercept=whole, drop_field=0)
    probe: Any = unit
    if isinstance(result, dict | pd.DataFrame):
        probe = dict(zip(result, unit.T, strict=True))
    elif np.ndim(result) == 1:
        probe = unit[:, 0]
    if hasattr(result, "__formulaic_metadata__"):
        return FactorValues(probe, metadata=result.__formulaic_metadata__)
    return probe


def _materialize(
    terms: Sequence[Term], learnt: Mapping[str, Learnt], rows: int, ordering: Any = "none"
) -> Any:
    import formulaic
    from formulaic.parser import types

    def factor(name: str, source: str | None) -> Any:
        return types.Factor(name, eval_method="lookup" if source else "literal")

    own = [types.Term([factor(*item) for item in term or [("1", None)]]) for term in terms]
    context = {name: _probe(item, rows) for name, item in learnt.items()}
    formula = formulaic.Formula(own, _ordering=ordering)
    return formulaic.model_matrix(formula, pd.DataFrame(index=range(rows)), context=context)


def _code_formulaic(terms: Sequence[Term], learnt: Mapping[str, Learnt]) -> Coding:
    def matrix(name: str, reduced: bool) -> Array | None:
        factor = learnt[name].factor
        if factor.levels is None and not reduced:
            return None
        if factor.levels is not None and not any(learnt[name].contrast):
            return np.eye(len(factor.levels))[:, int(reduced) :]
        alone: list[Term] = [(), ((name, name),)] if reduced else [((name, name),)]
        rows = factor.width if factor.levels is None else len(factor.levels)
        coded = _materialize(alone, {name: learnt[name]}, rows)
        return np.asarray(coded, dtype=float)[:, int(reduced) :]

    ordering = statsmodels.formula.options.ordering
    if ordering == "legacy":
        terms, ordering = _patsy_order(terms, learnt), "none"
    coding: Coding = []
    for term, scoped_terms, columns in _materialize(
        terms, learnt, 1, ordering
    ).model_spec.structure:
        blocks = [
            Block(
                tuple((f.factor.expr, matrix(f.factor.expr, f.reduced)) for f in scoped.factors),
                float(scoped.scale),
            )
            for scoped in scoped_terms
        ]
        coding.append(("Intercept" if str(term) == "1" else str(term), list(columns), blocks))
    return coding
