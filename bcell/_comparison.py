"""Fit the usual candidate models to one sample, and rank fits of the same data by AIC."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import FORMULA_KEYWORDS
from bcell._data.sample import Sample
from bcell._data.sample_ranges import with_ranges
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit, Settings
from bcell._estimation.fitting import fit_with_defaults
from bcell._estimation.outcome import Outcome
from bcell._estimation.problem import Problem
from bcell._independent import IndependentResults, records_of
from bcell._input import checked_problem, sample_from_arrays, sample_from_formula
from bcell._model import BoxCoxElliptical
from bcell._model_parts.arguments import DATA_KEYWORDS, caller_namespace
from bcell._model_parts.base import model_from_problem
from bcell._report.data_notes import notes_on_data, warn_of_data
from bcell._report.notes import warn_of_fit
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._storage.fingerprint import fingerprint
from bcell._util import parallel
from bcell._util.messages import warn
from bcell._util.options import refuse_unknown
from bcell.families._registry import resolve
from bcell.families.base import Family

AnyResults = BoxCoxEllipticalResults | IndependentResults

#: The keywords that `fit_candidates` takes with any data, and those that it takes with a formula.
_KEYWORDS = ("families", "normalizer", "n_jobs", "progress", *DATA_KEYWORDS, "zeros")
_FORMULA_KEYWORDS = ("data", *FORMULA_KEYWORDS, "subset", "drop_cols", "eval_env")


def fit_candidates(
    endog: Any,
    exog: Any = None,
    *,
    families: str | Family | Sequence[str | Family] = ("normal", "t"),
    normalizer: str = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> dict[str, AnyResults]:
    """Fit each family with lambda at 0 and free, jointly and one response at a time.

    Parameters
    ----------
    endog, exog : array_like
        As for `BoxCoxElliptical`; or a formula, or a list of them, and its table.
    families : sequence of str or Family, default ("normal", "t")
    normalizer : {"auto", "scipy"}
    n_jobs : int, optional
        The number of workers, or -1 for every core. By default one, or as an enclosing
        ``joblib.parallel_config`` says.
    progress : bool, optional
        Show a bar. By default long runs do, on a terminal or in a notebook.
    **kwargs
        What else describes the data for the model or for its `from_formula`: `missing`,
        `offset`, the weights, `exog_dispersion`, `dispersion`, `subset` and so on. Covariates of
        lambda, the shape or the correlation apply to the candidates that estimate it.

    Returns
    -------
    dict
        Fits on the same rows, named "L" (lambda 0) or "BC" and then the family: "LN", "Lt",
        "BCN", "BCt". With several responses "Ind-LN" and so on follow: sums of univariate
        fits, which are in their attribute ``fits``.

    Examples
    --------
    >>> import bcell
    >>> metals = bcell.datasets.load_metals()[:300]
    >>> list(bcell.fit_candidates("lead + manganese ~ age", metals))
    ['LN', 'Lt', 'BCN', 'BCt', 'Ind-LN', 'Ind-Lt', 'Ind-BCN', 'Ind-BCt']
    """
    families_by_suffix = _families_by_suffix(families)
    sample = _read_sample(endog, exog, kwargs)
    _warn_of_unused_shape_covariates(sample, families_by_suffix.values())
    candidates = _candidates(sample, families_by_suffix, normalizer)
    problems = [problem for candidate in candidates.values() for problem in candidate]
    # The data are warned of once, with all their covariates, and not by each candidate.
    warn_of_data(Problem(sample.schema, problems[0].layout, normalizer, sample).cautions)
    solutions = iter(parallel.run(_solve, problems, n_jobs, progress, "candidates"))

    fits: dict[str, AnyResults] = {}
    digest = fingerprint(sample)
    for name, candidate in candidates.items():
        results = [_results_of(problem, *next(solutions)) for problem in candidate]
        if len(results) == 1:
            fits[name] = results[0]
            warn_of_fit(fit_of(results[0]), f"{name}: ")
        else:
            fits[name] = IndependentResults(results, digest)
            for response, univariate in zip(sample.schema.responses, results, strict=True):
                warn_of_fit(fit_of(univariate), f"{name}, '{response}': ")
    return fits


def _families_by_suffix(families: Any) -> dict[str, Family]:
    """Return the families by the suffix of their candidates' names, such as "N" or "t".

    Families with the same abbreviation are told apart by their fixed shapes, as in "t(4)".
    """
    if isinstance(families, str) or not isinstance(families, Iterable):
        families = [families]
    resolved = [resolve(family) for family in families]
    if not resolved:
        raise ValueError("families is empty. Name at least one, such as 't'.")
    n_with_abbreviation = Counter(family.abbreviation for family in resolved)
    by_suffix = {}
    for family in resolved:
        suffix = family.abbreviation
        has_fixed_shape = any(value is not None for value in family.values)
        if n_with_abbreviation[suffix] > 1 and has_fixed_shape:
            shapes = ["free" if value is None else f"{value:g}" for value in family.values]
            suffix += f"({', '.join(shapes)})"
        if suffix in by_suffix:
            raise ValueError(
                f"Two of the families would both name a candidate 'BC{suffix}'. List each once, "
                f"and give your own ones distinct abbreviations."
            )
        by_suffix[suffix] = family
    return by_suffix


def _read_sample(endog: Any, exog: Any, keywords: dict[str, Any]) -> Sample:
    """Read the data once, so that every candidate has the same rows."""
    _refuse_fixed_lmbda(keywords.get("lmbda", ""))
    if not _is_formula(endog):
        refuse_unknown(keywords, "fit_candidates", dict.fromkeys(_KEYWORDS))
        return sample_from_arrays(endog, exog, **keywords)
    refuse_unknown(keywords, "fit_candidates", dict.fromkeys(_KEYWORDS + _FORMULA_KEYWORDS))
    data = keywords.pop("data", None)
    if (data is None) == (exog is None):
        raise TypeError("A formula needs one table: fit_candidates(formula, data).")
    table = exog if data is None else data
    # The user's frame is above this function's and that of `fit_candidates`.
    namespace = caller_namespace(keywords.pop("eval_env", None), depth=2)
    return sample_from_formula(endog, table, namespace=namespace, **keywords)


def _is_formula(endog: Any) -> bool:
    """Return whether the responses are given by a formula, or by a list of formulas."""
    if isinstance(endog, list | tuple) and endog:
        return all(isinstance(text, str) and "~" in text for text in endog)
    return isinstance(endog, str)


def _refuse_fixed_lmbda(lmbda: Any) -> None:
    entries = lmbda.values() if isinstance(lmbda, Mapping) else [lmbda]
    if not all(isinstance(entry, str) for entry in entries):
        raise TypeError(
            "fit_candidates tries both lmbda=0 and a free lambda. Leave out lmbda, or give it a "
            "formula for the candidates in which it is free."
        )


def _warn_of_unused_shape_covariates(sample: Sample, families: Iterable[Family]) -> None:
    has_design = any(sample.schema.designs["shape"])
    has_random_intercepts = any(term.predictor == "shape" for term in sample.schema.random)
    if (has_design or has_random_intercepts) and not any(family.estimated for family in families):
        warn(
            "The shape has covariates, but none of the families has a shape to estimate, so they "
            "are not used. Leave them out, or add a family such as 't'.",
            SpecificationWarning,
        )


def _candidates(
    sample: Sample, families_by_suffix: Mapping[str, Family], normalizer: str
) -> dict[str, list[Problem]]:
    """Return each candidate's problems by its name: one, or for "Ind-" one for each response."""
    p = len(sample.schema.responses)
    samples_by_prefix = {"": [sample]}
    if p > 1:
        samples_by_prefix["Ind-"] = [sample.response(k) for k in range(p)]
    candidates = {}
    for prefix, samples in samples_by_prefix.items():
        for transform, lmbda in ("L", 0), ("BC", None):
            for suffix, family in families_by_suffix.items():
                problems = [_problem(each, family, lmbda, normalizer) for each in samples]
                candidates[prefix + transform + suffix] = problems
    return candidates


def _problem(sample: Sample, family: Family, lmbda: float | None, normalizer: str) -> Problem:
    """Return a candidate, without the covariates of any parameter that it does not estimate."""
    not_estimated = []
    if lmbda is not None:
        not_estimated.append("lmbda")
    if not family.estimated:
        not_estimated.append("shape")
    sample = with_ranges(sample.without(*not_estimated))
    return checked_problem(sample, family, lmbda, diagonal=False, normalizer=normalizer)


def _solve(problem: Problem) -> tuple[Estimate, Outcome]:
    # The copy takes the working arrays with it, so finished candidates do not pile them up.
    return fit_with_defaults(replace(problem))


def _results_of(problem: Problem, estimate: Estimate, outcome: Outcome) -> BoxCoxEllipticalResults:
    """Return the results that ``fit()`` would have made of what `_solve` found."""
    weighted = problem.sample.weights is not None
    notes = [text for _, text in notes_on_data(problem.cautions)]
    settings = Settings(
        problem.nobs,
        weighted,
        cov_type="HC0" if weighted else "nonrobust",
        cautions=(*problem.sample.doubts, *notes),
    )
    # A worker returns a copy of the layout, in which a user's family has lost its identity.
    fit = Fit(problem, replace(estimate, layout=problem.layout), outcome, settings)
    return BoxCoxEllipticalResults(model_from_problem(BoxCoxElliptical, problem), fit)


def compare(fits: Mapping[Any, AnyResults] | Iterable[AnyResults]) -> pd.DataFrame:
    """Rank fits of the same responses and rows by AIC.

    Parameters
    ----------
    fits : dict or list of results
        A list is named as `fit_candidates` does, with positions added where names repeat.

    Returns
    -------
    DataFrame
        Best first, with ``llf``, ``n_params``, ``aic``, ``bic``, ``delta_aic``, the Akaike
        ``weight`` and ``converged``. The criteria are NaN for a fit that ran off to an unbounded
        likelihood, and, with a warning, under sampling weights.

    Examples
    --------
    >>> import bcell
    >>> metals = bcell.datasets.load_metals()[:300]
    >>> table = bcell.compare(bcell.fit_candidates(metals[["lead", "manganese"]]))
    >>> list(table.columns)
    ['llf', 'n_params', 'aic', 'bic', 'delta_aic', 'weight', 'converged']
    """
    named = _by_name(fits)
    _check_same_data(named)
    if any(_records(results)[0].settings.weighted for results in named.values()):
        warn(
            "With sampling weights llf is not a true log-likelihood, so plain AIC and BIC do not "
            "apply and are left NaN, and the rows are not ranked. The fits themselves are sound. "
            "Compare nested models with wald_test.",
            UserWarning,
        )
    rows = [_criteria(results) for results in named.values()]
    index = pd.Index(list(named), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index=index, columns=["llf", "n_params", "aic", "bic"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    relative_likelihoods = np.exp(-table["delta_aic"] / 2)
    table["weight"] = relative_likelihoods / relative_likelihoods.sum(min_count=1)
    table["converged"] = [results.converged for results in named.values()]
    return table.sort_values("aic", kind="stable")


def _records(results: AnyResults) -> list[Fit]:
    """Return the record of a fit, or those of an independent model's univariate fits."""
    records, _ = records_of(results)
    return records


def _criteria(results: AnyResults) -> tuple[float, float, float, float]:
    """Return the log-likelihood, the number of parameters, AIC and BIC."""
    if any(fit.outcome.status == "unbounded" for fit in _records(results)):
        return results.llf, results.df_modelwc, math.nan, math.nan
    return results.llf, results.df_modelwc, results.aic, results.bic


def _by_name(fits: Any) -> dict[Hashable, AnyResults]:
    """Return the argument of `compare` as a dict of results."""
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise TypeError(f"compare takes a dict or a list of fits, not a {type(fits).__name__}.")
    given = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    if not given:
        raise ValueError("There are no fits to compare. Pass a dict or a list of at least one.")
    for key, results in given.items():
        if not isinstance(results, AnyResults):
            raise TypeError(
                f"fits[{key!r}] is a {type(results).__name__}. Pass results of "
                f"BoxCoxElliptical.fit or of fit_candidates; other likelihoods may be on another "
                f"scale."
            )
    if isinstance(fits, Mapping):
        return given
    names = [_candidate_name(results) for results in given.values()]
    named: dict[Hashable, AnyResults] = {}
    for position, name in enumerate(names):
        distinct_name = name if names.count(name) == 1 else f"{name} [{position}]"
        named[distinct_name] = given[position]
    return named


def _candidate_name(results: AnyResults) -> str:
    """Return the name that `fit_candidates` would give."""
    layout = _records(results)[0].problem.layout
    prefix = "Ind-" if isinstance(results, IndependentResults) else ""
    transform = "L" if (layout.lmbda == 0).all() else "BC"
    return prefix + transform + layout.family.abbreviation


def _check_same_data(named: Mapping[Hashable, AnyResults]) -> None:
    """Refuse fits whose digests of the data, or numbers of cases, differ from the first one's."""
    first_name, *other_names = named
    first = named[first_name]
    _, first_digest = records_of(first)
    for name in other_names:
        other = named[name]
        _, digest = records_of(other)
        if digest != first_digest or other.nobs != first.nobs:
            raise ValueError(
                f"{first_name!r} and {name!r} were fitted to {_difference(first, other)}, so their "
                f"likelihoods cannot be compared. Fit every model to the same responses and rows."
            )


def _difference(first: AnyResults, other: AnyResults) -> str:
    """Say how the data of two fits differ, as far as that shows without the data."""
    first_responses = _responses(first)
    other_responses = _responses(other)
    if sorted(first_responses) != sorted(other_responses):
        return f"different responses, {first_responses} and {other_responses}"
    if first.nobs != other.nobs:
        return (
            f"different rows, {first.nobs} and {other.nobs} cases (a missing covariate drops "
            f"a row only from the fits that use it)"
        )
    if _incomplete_counts(first) != _incomplete_counts(other):
        return "different censored, missing or zero cells"
    return "different rows, values, limits, units or weights"


def _responses(results: AnyResults) -> list[str]:
    return [name for fit in _records(results) for name in fit.problem.schema.responses]


def _incomplete_counts(results: AnyResults) -> dict[str, tuple[int, ...]]:
    """Return the counts of each kind of cell without a value, for the responses that have any."""
    counts = {}
    for fit in _records(results):
        schema = fit.problem.schema
        for name, incomplete in zip(schema.responses, schema.incomplete or (), strict=False):
            if any(incomplete.counts):
                counts[name] = incomplete.counts
    return counts
