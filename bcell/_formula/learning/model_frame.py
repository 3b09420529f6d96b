"""Choose the rows of a fit by the values of its terms, and learn each term from those rows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._checks.formula.accidental_levels import warn_of_accidental_levels
from bcell._checks.formula.bit_operators import warn_of_bit_operators
from bcell._checks.misread.total_rows import warn_of_total
from bcell._formula.columns.kinds import gaps_in, take_rows
from bcell._formula.learning.domains import Candidates, Domain, domain_of
from bcell._formula.learning.factors import Context, Learnt, learn
from bcell._formula.learning.nullable import with_filled_kinds
from bcell._formula.parsing.names import Expression
from bcell._tables.frequencies import FittedRows
from bcell._tables.numeric import Table
from bcell._tables.spelling import warn_of_unmatched_labels
from bcell._tables.values import WEIGHTS, Dropped, check_selection, gaps_of, usable_rows
from bcell._typing import Array
from bcell._util.messages import show, tally, warn


class Terms(NamedTuple):
    """The factors of all formulas, on the rows that are fitted."""

    responses: list[Learnt]
    covariates: dict[str, Learnt]
    kept: Array | None  #: the positions of those rows; None for all
    index: pd.Index
    dropped: Dropped


def take_all(
    variables: Mapping[Hashable, Any], rows: Array | None, index: pd.Index
) -> Mapping[Hashable, Any]:
    """Some rows of every variable, which ``index`` labels; None is all of them."""
    if rows is None:
        return variables
    return {label: take_rows(value, rows, index) for label, value in variables.items()}


def _candidates(
    expressions: Sequence[Expression],
    variables: Mapping[Hashable, Any],
    index: pd.Index,
    extras: Mapping[str, Table],
) -> Candidates:
    needed = {label for item in expressions for label in item.needs if label not in item.fills}
    absent = {label: gaps_in(value) for label, value in variables.items()}
    gaps = [absent[label] for label in needed]
    gaps += [gap for _, gap in gaps_of(extras.values())]
    gaps += [extras[name].values[:, 0] == 0 for name in WEIGHTS if name in extras]
    counts = extras["freq_weights"].values[:, 0] if "freq_weights" in extras else None
    complete = np.ones(len(index), bool) & ~np.any(gaps, axis=0)
    return Candidates(variables, index, absent, complete, counts)


def _context(domain: Domain, rows: Candidates, kept: Array) -> Context | None:
    if (wide := domain.context) is None:
        return None
    index, at = rows.index[wide], np.flatnonzero(np.isin(wide, kept))
    # Rows that have been repeated need no counts.
    counts = None if rows.counts is None or len(at) > len(kept) else rows.counts[kept]
    own = {label: rows.variables[label] for label in domain.expression.reads}
    first_copies = np.searchsorted(wide, kept)
    return Context(take_all(own, wide, index), index, FittedRows(at, counts), first_copies)


def _warn_of_undefined(domains: Sequence[Domain], left_out: Array, index: pd.Index) -> None:
    """Warn of the rows that would have been fitted, had a term not made NaN of valid values."""
    for domain in domains:
        if (lost := domain.undefined & ~left_out).any():
            warn(
                f"The term {domain.expression.name!r} gives a missing value (NaN) in "
                f"{tally(lost, index, 'row{s}')}, though the data has none there. The fit drops "
                "those rows and describes only the rest. That is expected at the start of a lag; "
                "otherwise check the values, or use a term that is defined for them.",
                ValueWarning,
            )


def _warn_of_totals(responses: Sequence[Expression], rows: Candidates, at: Array) -> None:
    """Look for a spreadsheet's row of totals in the responses that are plain columns."""
    for item in responses:
        if item.bare and (column := np.asarray(rows.variables[item.needs[0]])).ndim == 1:
            warn_of_total(column, show(item.name), rows.index, at)


def _warn_of_levels(
    covariates: Sequence[Expression], learnt: Sequence[Learnt], rows: Candidates
) -> None:
    """Look at the terms that have levels though the formula did not ask for any."""
    for item, term in zip(covariates, learnt, strict=True):
        if term.factor.levels and not item.categorical:
            label = item.needs[0] if item.bare else None
            column = rows.variables[label] if item.bare else term.result
            warn_of_accidental_levels(item.name, label, term.factor.levels, column)


def learn_terms(
    left: Sequence[Expression],
    right: Sequence[Expression],
    variables: Mapping[Hashable, Any],
    index: pd.Index,
    extras: Mapping[str, Table],
    missing: str,
    engine: str,
) -> Terms:
    """Evaluate the responses and covariates. ``extras`` are the other per-row arguments."""
    weights, expressions = [extras[name] for name in WEIGHTS if name in extras], [*left, *right]
    check_selection(len(index), weights, missing)
    candidates = _candidates(expressions, variables, index, extras)
    domains = []
    for expression in expressions:
        item = with_filled_kinds(expression, candidates)
        domains.append(domain_of(item, candidates))
        if not item.bare:
            warn_of_bit_operators(item, candidates)
            warn_of_unmatched_labels(item.name, item.code, item.constants, variables)
    gaps = [*(gap for domain in domains for gap in domain.gaps), *gaps_of(extras.values())]
    own = [(show(domain.expression.name), domain.undefined) for domain in domains]
    kept, dropped = usable_rows(len(index), index, [*gaps, *own], weights, missing)
    if kept is not None:
        left_out = [gap for _, gap in gaps] + [table.values[:, 0] == 0 for table in weights]
        _warn_of_undefined(domains, np.any(left_out, axis=0), index)

    at = np.arange(len(index)) if kept is None else kept
    index, counts = index if kept is None else index[kept], candidates.counts
    variables, counts = take_all(variables, kept, index), None if counts is None else counts[at]
    learnt = [
        learn(d.expression, variables, index, counts, _context(d, candidates, at), engine, response)
        for d, response in zip(domains, [True] * len(left) + [False] * len(right), strict=True)
    ]
    _warn_of_totals(left, candidates, at)
    _warn_of_levels(right, learnt[len(left) :], candidates)
    covariates = {item.factor.name: item for item in learnt[len(left) :]}
    return Terms(learnt[: len(left)], covariates, kept, index, dropped)
