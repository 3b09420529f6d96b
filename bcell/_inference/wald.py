"""Wald tests. statsmodels' own would spread the NaN of a parameter at a limit to every test."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell import _options
from bcell._fitting.fit import Fit
from bcell._inference.constraints import level_coding, linear_constraints, terms
from bcell._inference.covariance import cov_params
from bcell._typing import Array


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
    if fit.settings.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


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
        warnings.warn(
            f"Only {kept.sum()} of the {len(matrix)} constraints can be tested (their "
            f"covariance has rank {kept.sum()}), and the test has that many degrees of "
            f"freedom. If some constraints repeat others, it is still right. If there are "
            f"too few clusters, do not rely on its p-value: test fewer constraints at a time.",
            ValueWarning,
            stacklevel=4,
        )
    scores = ((effect - values) / sd) @ vectors[:, kept] / sizes[kept]
    return float(scores @ scores), int(kept.sum())


def _joint(fit: Fit, statistic: Any, df: float, use_f: bool) -> ContrastResults:
    if use_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_resid_inference, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")


def penalized_pvalues(fit: Fit) -> list[float]:
    """Return the p-value of each smooth, and then of each set of random intercepts."""
    found, random = [], fit.problem.layout.random
    summaries = fit.estimate.smoothing.terms if fit.estimate.smoothing else ()
    for term, effect in zip(
        summaries, [None] * (len(summaries) - len(random)) + [*random], strict=True
    ):
        pvalue = float(_joint(fit, term.statistic, term.df, fit.settings.use_t).pvalue)
        if effect and effect.predictor == "mu":
            # As in the analysis of variance, the scale comes from within the groups.
            within = max(fit.settings.nobs - term.df - 1, 1)
            pvalue = max(pvalue, float(stats.f.sf(term.statistic / term.df, term.df, within)))
        found.append(pvalue)
    return found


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
    if invcov is None:
        statistic, rank = _wald(fit, matrix, values, cov_p)
    else:
        gap = _contrast(fit, matrix, None)[0] - values
        statistic, rank = float(gap @ np.atleast_2d(invcov) @ gap), len(matrix)
    if np.isnan(statistic):
        lacking = matrix.any(axis=0) & np.isnan(fit.estimate.bse)
        names = ", ".join(fit.problem.names[i] for i in np.flatnonzero(lacking))
        raise ValueError(
            f"There is no standard error for {names or 'these constraints'}, so there is no "
            f"Wald test. Leave out parameters that are at a limit, or use compare_lr_test."
        )
    shaped = statistic if scalar else np.full((1, 1), statistic)
    return _joint(
        fit, shaped, df_constraints or rank, fit.settings.use_t if use_f is None else use_f
    )


def wald_test_terms(
    fit: Fit,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
) -> WaldTestResults:
    """Test each term of each response, all its columns at once; a penalised one as the summary."""
    eye, every = np.eye(len(fit.problem.names)), list(terms(fit.problem))
    smoothing, penalized = fit.estimate.smoothing, fit.problem.term_names()
    approximate = dict(zip(penalized, smoothing.terms if smoothing else (), strict=True))
    tests = [(t.name, eye[t.parameters]) for t in every if len(t.parameters) > skip_single]
    tests += [(name, eye[:0]) for name in fit.problem.effect_names()]
    own, pvalues = len(tests), dict(zip(penalized, penalized_pvalues(fit), strict=True))
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        # A response's name can contain a covariate's, so prefixes are tried second.
        found = [t for t in every if text in t.own] or [t for t in every if text in t.name]
        if not found:
            raise ValueError(
                f"No term contains {text!r}. The terms are: {', '.join(t.name for t in every)}."
            )
        tests.append((text, np.vstack([eye[term.parameters] for term in found])))
    tests += extra_constraints or ()
    rows = []
    for i, (name, given) in enumerate(tests):
        if i < own and name in approximate:
            statistic, rank = approximate[name].statistic, approximate[name].df
        else:
            statistic, rank = _wald(fit, *linear_constraints(given, fit.problem.names))
        test = _joint(fit, statistic, rank, fit.settings.use_t)
        pvalue = pvalues[name] if i < own and name in approximate else float(test.pvalue)
        rows.append([test.statistic, pvalue, rank, fit.df_resid_inference])
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=columns)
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
