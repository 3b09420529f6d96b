"""Ask patsy or formulaic how the ordinary terms of a formula are coded.

The engine decides the order of the terms, which factors have full or reduced contrasts, and the
names of the columns. It sees no rows, only levels and widths. Its answer is kept as `Block`s, from
which a `Design` builds the columns of fitted and of new rows alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula

from bcell._formula.designs import Block
from bcell._formula.factors import Factor
from bcell._formula.learning.factors import FittedFactor
from bcell._formula.parsing.terms import INTERCEPT, FactorText, Term
from bcell._formula.transforms.stateful import SPLINES
from bcell._typing import Array

#: The factors that some terms use, by name.
_Factors = Mapping[str, FittedFactor]


class CodedTerm(NamedTuple):
    """The columns of one term."""

    name: str
    columns: list[str]  #: their names
    blocks: list[Block]  #: what makes them


def code_terms(terms: Sequence[Term], factors: _Factors, engine: str) -> list[CodedTerm]:
    """Return the columns that statsmodels' own models would have for these terms."""
    try:
        if not all(fitted.plain for fitted in factors.values()):
            return _code(terms, factors, engine)
        ordering = None if engine == "patsy" else statsmodels.formula.options.ordering
        levels = tuple((name, tuple(f.factor.levels or ())) for name, f in factors.items())
        return _code_plain_columns(tuple(terms), levels, engine, ordering)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        contrasted = {name: f.factor.levels for name, f in factors.items() if f.contrast.is_given}
        raise ValueError(
            f"Cannot code the formula's terms: {str(error).rstrip('.')}. Check the contrasts "
            f"against the levels in the rows used: {contrasted}."
        ) from error


@lru_cache(maxsize=256)
def _code_plain_columns(
    terms: tuple[Term, ...],
    levels_by_name: tuple[tuple[str, tuple[str, ...]], ...],
    engine: str,
    ordering: str | None,
) -> list[CodedTerm]:
    """Return the coding of plain columns, which is the same for every table with these levels.

    A numeric column has no levels. The `ordering` is only part of the key of the cache.
    """
    no_rows = np.empty(0)
    factors = {}
    for name, levels in levels_by_name:
        factor = Factor(
            name, code=None, kinds={}, fills=(), constants={}, steps=[], levels=list(levels) or None
        )
        factors[name] = FittedFactor(factor, values=no_rows, result=no_rows)
    return _code(terms, factors, engine)


def _code(terms: Sequence[Term], factors: _Factors, engine: str) -> list[CodedTerm]:
    if engine == "patsy":
        return _code_by_patsy(terms, factors)
    return _code_by_formulaic(terms, factors)


@dataclass(frozen=True, eq=False)
class _PatsyFactor:
    """Shows patsy the levels or the width of a factor, through its protocol for factors."""

    fitted: FittedFactor
    origin: None = None

    def name(self) -> str:
        return self.fitted.factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        factor = self.fitted.factor
        if factor.levels is None:
            return np.zeros((1, factor.width))
        contrast = self.fitted.contrast
        return patsy.builtins.C(
            factor.levels, *contrast.args, levels=factor.levels, **contrast.options
        )


def _code_by_patsy(terms: Sequence[Term], factors: _Factors) -> list[CodedTerm]:
    patsy_factors = {name: _PatsyFactor(fitted) for name, fitted in factors.items()}
    patsy_terms = [patsy.Term([patsy_factors[source.name] for source in term]) for term in terms]
    (info,) = patsy.design_matrix_builders(
        [patsy_terms], lambda: iter([{}]), patsy.EvalEnvironment([])
    )
    coded = []
    for term, subterms in info.term_codings.items():
        columns = info.column_names[info.term_slices[term]]
        coded.append(CodedTerm(term.name(), columns, [_patsy_block(sub) for sub in subterms]))
    return coded


def _patsy_block(subterm: Any) -> Block:
    parts = []
    for factor in subterm.factors:
        contrast = subterm.contrast_matrices.get(factor)
        parts.append((factor.name(), None if contrast is None else contrast.matrix))
    return Block(tuple(parts))


def _code_by_formulaic(terms: Sequence[Term], factors: _Factors) -> list[CodedTerm]:
    ordering = statsmodels.formula.options.ordering
    if ordering == "legacy":
        terms = _in_patsy_order(terms, factors)
        ordering = "none"
    structure = _formulaic_matrix(terms, factors, 1, ordering).model_spec.structure
    coded = []
    for term, scoped_terms, columns in structure:
        name = "Intercept" if str(term) == "1" else str(term)
        blocks = [_formulaic_block(scoped_term, factors) for scoped_term in scoped_terms]
        coded.append(CodedTerm(name, list(columns), blocks))
    return coded


def _in_patsy_order(terms: Sequence[Term], factors: _Factors) -> list[Term]:
    """Return statsmodels' "legacy" order: terms grouped by numeric factors, and then by degree."""
    groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = [name for name, code in term if not code or factors[name].factor.levels is None]
        groups.setdefault(frozenset(numeric), []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=len)]


def _formulaic_block(scoped_term: Any, factors: _Factors) -> Block:
    parts = []
    for scoped_factor in scoped_term.factors:
        name = scoped_factor.factor.expr
        parts.append((name, _formulaic_coding(factors[name], scoped_factor.reduced)))
    return Block(tuple(parts), float(scoped_term.scale))


def _formulaic_coding(fitted: FittedFactor, reduced: bool) -> Array | None:
    """Return a factor's coding matrix. A `reduced` one is what it has beside an intercept."""
    factor = fitted.factor
    if factor.levels is None and not reduced:
        return None
    if factor.levels is not None and not fitted.contrast.is_given:
        matrix = np.eye(len(factor.levels))
    else:
        # On one row for each level or unit vector, the model matrix is the coding matrix.
        alone: Term = (FactorText(factor.name, factor.name),)
        terms = [INTERCEPT, alone] if reduced else [alone]
        n_rows = factor.width if factor.levels is None else len(factor.levels)
        matrix = np.asarray(_formulaic_matrix(terms, {factor.name: fitted}, n_rows), dtype=float)
    return matrix[:, 1:] if reduced else matrix


def _formulaic_matrix(
    terms: Sequence[Term], factors: _Factors, n_rows: int, ordering: Any = "none"
) -> Any:
    """Return formulaic's model matrix of some terms, on `n_rows` rows of `_probe` values."""
    import formulaic
    from formulaic.parser import types

    formulaic_terms = []
    for term in terms:
        sources = term or [FactorText("1", "")]
        formulaic_factors = [
            types.Factor(source.name, eval_method="lookup" if source.code else "literal")
            for source in sources
        ]
        formulaic_terms.append(types.Term(formulaic_factors))
    context = {name: _probe(fitted, n_rows) for name, fitted in factors.items()}
    formula = formulaic.Formula(formulaic_terms, _ordering=ordering)
    return formulaic.model_matrix(formula, pd.DataFrame(index=range(n_rows)), context=context)


def _probe(fitted: FittedFactor, n_rows: int) -> Any:
    """Return values for formulaic whose i-th row is a factor's i-th level, or i-th unit vector.

    Those of a numeric factor have the form that its code returned, since that names the columns.
    """
    from formulaic.materializers import FactorValues
    from formulaic.transforms import C

    levels = fitted.factor.levels
    if levels is not None:
        labels = pd.Series([levels[i % len(levels)] for i in range(n_rows)], dtype=object)
        return C(labels, *fitted.contrast.args, levels=levels, **fitted.contrast.options)

    unit_vectors = np.eye(n_rows, fitted.factor.width)
    step = fitted.outer_step
    if step is not None and _is_basis(step):
        # Formulaic numbers these columns from 1, or from 0 if the first can give way to a constant.
        spans_intercept = step["learnt"].get("intercept", False)
        columns = dict(enumerate(unit_vectors.T, start=0 if spans_intercept else 1))
        return FactorValues(
            columns, kind="numerical", spans_intercept=spans_intercept, drop_field=0
        )
    result = fitted.result
    probe: Any = unit_vectors
    if isinstance(result, dict | pd.DataFrame):
        probe = dict(zip(result, unit_vectors.T, strict=True))
    elif np.ndim(result) == 1:
        probe = unit_vectors[:, 0]
    if hasattr(result, "__formulaic_metadata__"):
        return FactorValues(probe, metadata=result.__formulaic_metadata__)
    return probe


def _is_basis(step: Mapping[str, Any]) -> bool:
    """Tell whether a transform gives splines or orthogonal polynomials."""
    is_orthogonal = step["kind"] == "poly" and "alpha" in step["learnt"]
    return step["kind"] in SPLINES or is_orthogonal
