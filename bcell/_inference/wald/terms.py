"""Wald tests of a formula's terms: all of a term's columns at once, or its levels in pairs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from bcell._estimation.fit import Fit
from bcell._estimation.problem import Problem
from bcell._formula.designs import Design
from bcell._inference.wald.constraints import count_independent, linear_constraints
from bcell._inference.wald.contrasts import t_test, wald_statistic
from bcell._inference.wald.penalized_terms import penalized_tests
from bcell._inference.wald.reference_laws import (
    JointTest,
    describe_design,
    exceeds_design,
    joint_test,
    size_caution,
)
from bcell._typing import Array
from bcell._util import options
from bcell._util.messages import listing, warn


class _FittedTerm(NamedTuple):
    """A term of a formula, with the coefficients that one response, pair or shape has for it."""

    name: str  #: as in the names of the parameters, such as "lead:C(sex)"
    name_in_formula: str  #: such as "C(sex)"
    design: Design
    positions: Array  #: of its coefficients in ``params``


def _fitted_terms(problem: Problem) -> list[_FittedTerm]:
    """Return every term that has a column, in the order of the parameters."""
    terms = []
    for regression in problem.regressions():
        for name, columns in regression.design.terms.items():
            if columns:
                full_name = f"{regression.prefix}:{name}"
                positions = regression.positions[list(columns)]
                terms.append(_FittedTerm(full_name, name, regression.design, positions))
    return terms


def wald_test_terms(
    fit: Fit,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
) -> WaldTestResults:
    """Test that all coefficients of a term are 0, for each term of each response.

    A penalised term has the test that the summary shows.
    """
    identity = np.eye(len(fit.problem.names))
    terms = _fitted_terms(fit.problem)
    penalized = dict(zip(fit.problem.term_names(), penalized_tests(fit), strict=True))
    if isinstance(combine_terms, str):
        combine_terms = [combine_terms]

    tests: list[tuple[str, JointTest]] = []
    for term in terms:
        if skip_single and len(term.positions) == 1:
            continue
        if term.name in penalized:
            tests.append((term.name, penalized[term.name]))
        else:
            tests.append((term.name, _test_row(fit, identity[term.positions])))
    for name in fit.problem.effect_names():
        tests.append((name, penalized[name]))
    for text in combine_terms or ():
        positions = np.concatenate([term.positions for term in _terms_containing(text, terms)])
        tests.append((text, _test_row(fit, identity[positions])))
    for name, constraints in extra_constraints or ():
        tests.append((name, _test_row(fit, constraints)))

    names = [name for name, _ in tests]
    table = pd.DataFrame([row for _, row in tests], index=names, columns=list(JointTest._fields))
    _warn_of_few_units(fit, table, list(penalized))
    if fit.settings.use_t:
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))


def _test_row(fit: Fit, constraints: Any) -> JointTest:
    """Return the joint test of some constraints, or NaN if the design cannot test so many."""
    matrix, null_values = linear_constraints(constraints, fit.problem.names)
    n_constraints = count_independent(matrix)
    if exceeds_design(fit, n_constraints):
        return JointTest(np.nan, np.nan, n_constraints, np.nan)
    statistic, rank = wald_statistic(fit, matrix, null_values)
    return JointTest.of(joint_test(fit, statistic, rank, fit.settings.use_t), rank)


def _terms_containing(text: str, terms: Sequence[_FittedTerm]) -> list[_FittedTerm]:
    """Return the terms whose names contain some text."""
    matches = [term for term in terms if text in term.name_in_formula]
    if not matches:
        # A response's name can contain a covariate's, so the full names are tried second.
        matches = [term for term in terms if text in term.name]
    if not matches:
        raise ValueError(
            f"No term contains {text!r}. The terms are: {', '.join(term.name for term in terms)}."
        )
    return matches


def _warn_of_few_units(fit: Fit, table: pd.DataFrame, penalized: Collection[str]) -> None:
    """Warn of the tests in a table for which the clusters or sampling units are too few."""
    n_constraints = table["df_constraint"]
    too_many = n_constraints.map(partial(exceeds_design, fit)).astype(bool)
    untested = too_many & table["pvalue"].isna()
    if untested.any():
        warn(
            f"There is no joint test of {listing(list(table.index[untested]))}, since "
            f"{describe_design(fit)}, and a test needs one for each constraint. Their p-values "
            f"are NaN. Use terms with fewer columns, or test single ones with t_test.",
            InvalidTestWarning,
        )
    ordinary = ~untested & ~table.index.isin(penalized)
    most_constraints = max(n_constraints[ordinary], default=0)
    caution = size_caution(fit, most_constraints, fit.settings.use_t)
    if caution:
        warn(caution, InvalidTestWarning)


def t_test_pairwise(
    fit: Fit,
    term_name: str,
    method: str | Sequence[str] = "hs",
    alpha: float = 0.05,
    factor_labels: Sequence[str] | None = None,
) -> MultiCompResult:
    """Compare every pair of levels of a categorical term, correcting for the number of pairs."""
    alpha = options.significance(alpha)
    term = _term_named(term_name, _fitted_terms(fit.problem))
    levels, coding = _level_coding(term)
    if factor_labels is not None:
        if len(factor_labels) != len(levels):
            raise ValueError(
                f"factor_labels has {len(factor_labels)} names for {len(levels)} levels."
            )
        levels = list(factor_labels)

    pairs = list(itertools.combinations(range(len(levels)), 2))
    labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
    contrasts = np.zeros((len(pairs), len(fit.problem.names)))
    contrasts[:, term.positions] = [coding[j] - coding[i] for i, j in pairs]
    test = t_test(fit, contrasts)

    frame = test.summary_frame(xname=labels, alpha=alpha)
    methods = [method] if isinstance(method, str) else method
    for name in methods:
        rejected, corrected = _corrected_for_multiplicity(np.atleast_1d(test.pvalue), alpha, name)
        frame[f"pvalue-{name}"] = corrected
        frame[f"reject-{name}"] = rejected
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term.name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )


def _term_named(name: str, terms: Sequence[_FittedTerm]) -> _FittedTerm:
    """Return the one term that has this name, in full or as its formula has it."""
    matches = [term for term in terms if term.name == name]
    if not matches:
        matches = [term for term in terms if term.name_in_formula == name]
    if len(matches) != 1:
        raise ValueError(
            f"{name!r} names {len(matches) or 'no'} terms. "
            f"Use one of: {', '.join(term.name for term in matches or terms)}."
        )
    return matches[0]


def _level_coding(term: _FittedTerm) -> tuple[list[Any], Array]:
    """Return the levels of a categorical main effect, and its coding: (levels, term's columns).

    A design generates its columns block by block, each block from some coded factors, and then
    keeps some of them. The term is a main effect if its columns come from one factor alone.
    """
    design = term.design
    factors = {factor.name: factor for factor in design.factors}
    generated = [design.keep[j] for j in design.terms[term.name_in_formula]]

    factors_used: set[str] = set()
    coding_of_column: dict[int, Array] = {}
    start = 0
    for block in design.blocks:
        width = math.prod(
            factors[name].width if coding is None else coding.shape[1]
            for name, coding in block.parts
        )
        if any(start <= column < start + width for column in generated):
            factors_used |= {name for name, _ in block.parts}
            if len(block.parts) == 1:
                _, coding = block.parts[0]
                if coding is not None:
                    coding_of_column.update(enumerate(block.scale * coding.T, start))
        start += width

    levels = factors[factors_used.pop()].levels if len(factors_used) == 1 else None
    if levels is None:
        raise ValueError(
            f"{term.name!r} is not the main effect of a categorical variable in a formula, so it "
            f"has no levels to compare. Use t_test for other contrasts."
        )
    return list(levels), np.column_stack([coding_of_column[column] for column in generated])


def _corrected_for_multiplicity(pvalues: Array, alpha: float, method: str) -> tuple[Array, Array]:
    """Return which tests reject, and the corrected p-values. A NaN is not counted as a test."""
    rejected = np.zeros(len(pvalues), dtype=bool)
    corrected = pvalues.copy()
    known = ~np.isnan(pvalues)
    if known.any():
        # statsmodels' Sidak formulas take log1p(-1) at a p-value of 1.
        with np.errstate(divide="ignore"):
            rejected[known], corrected[known], *_ = multipletests(pvalues[known], alpha, method)
    return rejected, corrected
