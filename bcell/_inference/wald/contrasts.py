"""Wald tests. statsmodels' own would spread the NaN of a parameter at a limit to every test."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

from bcell._estimation.fit import Fit
from bcell._inference.covariance import cov_params
from bcell._inference.wald.constraints import Term, level_coding, linear_constraints, terms
from bcell._inference.wald.reference_laws import (
    describe_design,
    design_df,
    exceeds_design,
    joint_test,
    plain_test,
    size_caution,
)
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import listing, warn


class _Row(NamedTuple):
    """One joint test, with the columns of statsmodels' table of terms."""

    statistic: float
    pvalue: float
    df_constraint: float
    df_denom: float

    @classmethod
    def of(cls, test: ContrastResults, constraints: float) -> _Row:
        return cls(test.statistic, float(test.pvalue), constraints, test.df_denom)


def _product(matrix: Array, values: Array) -> Array:
    """Return ``matrix @ values``, NaN only where a value that is not finite is used."""
    known = np.isfinite(values)
    return np.where((matrix != 0) @ ~known, np.nan, matrix @ np.where(known, values, 0))


def _contrast(fit: Fit, matrix: Array, cov_p: Any) -> tuple[Array, Array]:
    """Return the value of each combination, and a root of their covariance."""
    estimate = fit.estimate
    effect = _product(matrix, np.where(estimate.at_limit, np.nan, estimate.params))
    if cov_p is None:
        return effect, _product(matrix, estimate.params_root)
    cov = cov_params(fit, matrix, cov_p=cov_p)
    known = np.flatnonzero(cov.diagonal() > 0)
    sd, root = np.sqrt(cov.diagonal()[known]), np.full((len(cov), max(len(known), 1)), np.nan)
    values, vectors = np.linalg.eigh(cov[np.ix_(known, known)] / sd / sd[:, None])
    if len(known):
        root[known] = sd[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0))
    return effect, root


def t_test(
    fit: Fit, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    """Test linear constraints one at a time."""
    matrix, values = linear_constraints(r_matrix, fit.problem.names)
    effect, root = _contrast(fit, matrix, cov_p)
    sd = np.hypot.reduce(root, axis=1)
    statistic = (effect - values) / np.where(sd > 0, sd, np.nan)
    common = {"effect": effect, "sd": sd, "df_denom": fit.df_resid_inference}
    if _options.flag(use_t, "use_t", default=fit.settings.use_t):
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


def _independent_rows(matrix: Array) -> int:
    """Return the number of constraints that do not follow from the others."""
    return int(np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=1, keepdims=True)))


def _wald(fit: Fit, matrix: Array, values: Array, cov_p: Any = None) -> tuple[float, int]:
    """Return the chi-squared statistic, NaN if it has none, and the constraints' rank."""
    effect, root = _contrast(fit, matrix, cov_p)
    sd = np.hypot.reduce(root, axis=1)
    if np.isnan(effect).any() or not (sd > 0).all():
        return np.nan, len(matrix)
    # Standardising first keeps the rank free of the parameters' units.
    vectors, sizes, _ = np.linalg.svd(root / sd[:, None], full_matrices=False)
    # A sandwich's root comes from eigenvalues, so its zeros are only about 1e-8.
    kept = sizes > (1e-11 if fit.settings.groups is None else 1e-6) * sizes[0]
    if kept.sum() < len(matrix):
        warn(
            f"Only {kept.sum()} of the {len(matrix)} constraints can be tested (their "
            f"covariance has rank {kept.sum()}), and the test has that many degrees of "
            f"freedom. If some constraints repeat others, it is still right. If there are "
            f"too few clusters, do not rely on its p-value: test fewer constraints at a time.",
            ValueWarning,
        )
    scores = ((effect - values) / sd) @ vectors[:, kept] / sizes[kept]
    return float(scores @ scores), int(kept.sum())


def _penalized_tests(fit: Fit) -> list[_Row]:
    """Return the test of each smooth, and then of each set of random intercepts."""
    summaries = fit.estimate.smoothing.terms if fit.estimate.smoothing else ()
    effects = fit.problem.layout.random
    smooths = len(summaries) - len(effects)
    use_f = fit.settings.use_t
    rows = []
    for term in summaries[:smooths]:
        row = _Row.of(joint_test(fit, term.statistic, term.df, use_f), term.df)
        if design_df(fit) is not None:
            # The statistic has no exact law to keep to, so either form takes the better one.
            adjusted = joint_test(fit, term.statistic, term.df, use_f=True)
            row = row._replace(pvalue=float(adjusted.pvalue))
        rows.append(row)
    for term, effect in zip(summaries[smooths:], effects, strict=True):
        # These statistics do not use the sandwich.
        row = _Row.of(plain_test(fit, term.statistic, term.df, use_f), term.df)
        if effect.predictor == "mu":
            # As in the analysis of variance, the scale comes from within the groups.
            within = max(fit.settings.nobs - term.df - 1, 1)
            anova = float(stats.f.sf(term.statistic / term.df, term.df, within))
            row = row._replace(pvalue=max(row.pvalue, anova))
        rows.append(row)
    return rows


def penalized_pvalues(fit: Fit) -> list[float]:
    """Return the p-value of each smooth, and then of each set of random intercepts."""
    return [row.pvalue for row in _penalized_tests(fit)]


def wald_test(
    fit: Fit,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test linear constraints jointly."""
    matrix, values = linear_constraints(r_matrix, fit.problem.names)
    use_f = _options.flag(use_f, "use_f", default=fit.settings.use_t)
    if df_constraints is not None and not df_constraints > 0:
        raise ValueError(f"df_constraints must be positive, but is {df_constraints!r}.")
    if cov_p is not None and invcov is not None:
        warn("invcov takes the place of cov_p, which is not used. Pass only one.", ValueWarning)
    # Only the F form supposes that a covariance of the user's has the design's degrees of freedom.
    from_design = use_f or (cov_p is None and invcov is None)
    constraints = df_constraints or _independent_rows(matrix)
    if from_design and exceeds_design(fit, constraints):
        raise ValueError(
            f"There is no joint test of {constraints} constraints, since {describe_design(fit)}. "
            f"Test at most {design_df(fit)} at a time, or each alone with t_test."
        )
    if invcov is None:
        statistic, rank = _wald(fit, matrix, values, cov_p)
    else:
        gap = _contrast(fit, matrix, None)[0] - values
        statistic = float(gap @ np.atleast_2d(invcov) @ gap)
        rank = len(matrix)
    if np.isnan(statistic):
        lacking = matrix.any(axis=0) & np.isnan(fit.estimate.bse)
        names = ", ".join(fit.problem.names[i] for i in np.flatnonzero(lacking))
        raise ValueError(
            f"There is no standard error for {names or 'these constraints'}, so there is no "
            f"Wald test. Leave out parameters that are at a limit, or use compare_lr_test."
        )
    constraints = df_constraints or rank
    if from_design and (caution := size_caution(fit, constraints, use_f)):
        warn(caution, InvalidTestWarning)
    shaped = statistic if scalar else np.full((1, 1), statistic)
    return joint_test(fit, shaped, constraints, use_f)


def _test_of_term(fit: Fit, given: Any) -> _Row:
    """Return one row of the table of terms. It is NaN if the design cannot test so much."""
    matrix, values = linear_constraints(given, fit.problem.names)
    if exceeds_design(fit, constraints := _independent_rows(matrix)):
        return _Row(np.nan, np.nan, constraints, np.nan)
    statistic, rank = _wald(fit, matrix, values)
    return _Row.of(joint_test(fit, statistic, rank, fit.settings.use_t), rank)


def _terms_containing(text: str, every: Sequence[Term]) -> list[Term]:
    # A response's name can contain a covariate's, so prefixes are tried second.
    found = [t for t in every if text in t.own] or [t for t in every if text in t.name]
    if not found:
        raise ValueError(
            f"No term contains {text!r}. The terms are: {', '.join(t.name for t in every)}."
        )
    return found


def _warn_of_design(fit: Fit, table: pd.DataFrame, penalized: Collection[str]) -> None:
    """Warn of the rows of a table of tests for which the clusters or units are too few."""
    constraints = table["df_constraint"]
    beyond = constraints.map(partial(exceeds_design, fit)).astype(bool) & table["pvalue"].isna()
    if beyond.any():
        warn(
            f"There is no joint test of {listing(list(table.index[beyond]))}, since "
            f"{describe_design(fit)}, and a test needs one for each constraint. Their p-values "
            f"are NaN. Use terms with fewer columns, or test single ones with t_test.",
            InvalidTestWarning,
        )
    ordinary = constraints[~beyond & ~table.index.isin(penalized)]
    if caution := size_caution(fit, max(ordinary, default=0), fit.settings.use_t):
        warn(caution, InvalidTestWarning)


def wald_test_terms(
    fit: Fit,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
) -> WaldTestResults:
    """Test each term of each response, all its columns at once; a penalised one as the summary."""
    identity = np.eye(len(fit.problem.names))
    every = list(terms(fit.problem))
    penalized = dict(zip(fit.problem.term_names(), _penalized_tests(fit), strict=True))
    tests = []
    for term in every:
        if len(term.parameters) > skip_single:
            row = penalized.get(term.name) or _test_of_term(fit, identity[term.parameters])
            tests.append((term.name, row))
    tests += [(name, penalized[name]) for name in fit.problem.effect_names()]
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        positions = np.concatenate([term.parameters for term in _terms_containing(text, every)])
        tests.append((text, _test_of_term(fit, identity[positions])))
    tests += [(name, _test_of_term(fit, given)) for name, given in extra_constraints or ()]
    names = [name for name, _ in tests]
    table = pd.DataFrame([row for _, row in tests], index=names, columns=list(_Row._fields))
    _warn_of_design(fit, table, list(penalized))
    if not fit.settings.use_t:
        table = table.drop(columns="df_denom")
    return WaldTestResults(None, "F" if fit.settings.use_t else "chi2", None, table=table)


def t_test_pairwise(
    fit: Fit,
    term_name: str,
    method: str | Sequence[str] = "hs",
    alpha: float = 0.05,
    factor_labels: Sequence[str] | None = None,
) -> MultiCompResult:
    """Compare every pair of levels of a categorical term, correcting for their number."""
    alpha, every = _options.significance(alpha), list(terms(fit.problem))
    found = [t for t in every if t.name == term_name] or [t for t in every if t.own == term_name]
    if len(found) != 1:
        raise ValueError(
            f"{term_name!r} names {len(found) or 'no'} terms. "
            f"Use one of: {', '.join(term.name for term in found or every)}."
        )
    levels, coding = level_coding(found[0])
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(f"factor_labels has {len(factor_labels)} names for {len(levels)} levels.")
    levels = levels if factor_labels is None else list(factor_labels)
    pairs = list(itertools.combinations(range(len(levels)), 2))
    labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
    contrasts = np.zeros((len(pairs), len(fit.problem.names)))
    contrasts[:, found[0].parameters] = [coding[j] - coding[i] for i, j in pairs]
    test = t_test(fit, contrasts)
    frame = test.summary_frame(xname=labels, alpha=alpha)
    pvalues = np.atleast_1d(test.pvalue)
    known = ~np.isnan(pvalues)
    for name in [method] if isinstance(method, str) else method:
        reject, corrected = np.zeros(len(pairs), dtype=bool), pvalues.copy()
        if known.any():
            # statsmodels' Sidak formulas take log1p(-1) at a p-value of 1.
            with np.errstate(divide="ignore"):
                reject[known], corrected[known] = multipletests(pvalues[known], alpha, name)[:2]
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = corrected, reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=found[0].name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )
