"""Fit the usual candidates, and rank fits by AIC."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.informative_rows import with_ranges
from bcell._data.predictors import FORMULA_KEYWORDS
from bcell._data.sample import Sample
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit, Outcome, Settings, solve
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
from bcell._util import options as _options
from bcell._util import parallel as _parallel
from bcell._util.messages import warn
from bcell.families._registry import resolve
from bcell.families.base import Family

AnyResults = BoxCoxEllipticalResults | IndependentResults

_FORMULA_KEYWORDS = ("data", *FORMULA_KEYWORDS, "subset", "drop_cols", "eval_env")


def _is_formula(endog: Any) -> bool:
    texts = endog if isinstance(endog, list | tuple) and endog else [endog]
    return isinstance(endog, str) or all(isinstance(t, str) and "~" in t for t in texts)


def _read(endog: Any, exog: Any, keywords: dict[str, Any]) -> Sample:
    """Read the data once, so that every candidate has the same rows."""
    formula = _is_formula(endog)
    known = ("families", "normalizer", "n_jobs", "progress", *DATA_KEYWORDS, "zeros")
    given = keywords.get("lmbda", "")
    if not all(
        isinstance(v, str) for v in (given.values() if isinstance(given, Mapping) else [given])
    ):
        raise TypeError(
            "fit_candidates tries both lmbda=0 and a free lambda. Leave out lmbda, or give it a "
            "formula for the candidates in which it is free."
        )
    _options.refuse_unknown(
        keywords, "fit_candidates", dict.fromkeys(known + _FORMULA_KEYWORDS * formula)
    )
    if not formula:
        return sample_from_arrays(endog, exog, **keywords)
    data = keywords.pop("data", None)
    if (data is None) == (exog is None):
        raise TypeError("A formula needs one table: fit_candidates(formula, data).")
    namespace = caller_namespace(keywords.pop("eval_env", None), 2)
    return sample_from_formula(
        endog, exog if data is None else data, namespace=namespace, **keywords
    )


def _suffixes(families: Any) -> dict[str, Family]:
    """Return the families by the suffix of their candidates' names."""
    single = isinstance(families, str) or not isinstance(families, Iterable)
    given = [resolve(family) for family in ([families] if single else families)]
    if not given:
        raise ValueError("families is empty. Name at least one, such as 't'.")
    shared, found = Counter(family.abbreviation for family in given), {}
    for family in given:
        suffix = family.abbreviation
        if shared[suffix] > 1 and any(value is not None for value in family.values):
            suffix += f"({', '.join('free' if v is None else f'{v:g}' for v in family.values)})"
        if suffix in found:
            raise ValueError(
                f"Two of the families would both name a candidate 'BC{suffix}'. List each once, "
                f"and give your own ones distinct abbreviations."
            )
        found[suffix] = family
    return found


def _problem(sample: Sample, family: Family, lmbda: float | None, normalizer: str) -> Problem:
    """Return a candidate, without the covariates of any parameter that it does not estimate."""
    lacking = ["lmbda"] * (lmbda is not None) + ["shape"] * (not family.estimated)
    return checked_problem(with_ranges(sample.without(*lacking)), family, lmbda, False, normalizer)


def _results(problem: Problem, estimate: Estimate, outcome: Outcome) -> BoxCoxEllipticalResults:
    weighted = problem.sample.weights is not None
    settings = Settings(
        problem.nobs,
        weighted,
        cov_type="HC0" if weighted else "nonrobust",
        cautions=(*problem.sample.doubts, *(text for _, text in notes_on_data(problem.cautions))),
    )
    # A worker returns a copy of the layout, in which a user's family has lost its identity.
    fit = Fit(problem, replace(estimate, layout=problem.layout), outcome, settings)
    return BoxCoxEllipticalResults(model_from_problem(BoxCoxElliptical, problem), fit)


def _solve(problem: Problem) -> tuple[Estimate, Outcome]:
    # The copy takes the working arrays with it, so finished candidates do not pile them up.
    return solve(replace(problem))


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
    suffixes, sample = _suffixes(families), _read(endog, exog, kwargs)
    shape_varies = any(sample.schema.designs["shape"]) or any(
        term.predictor == "shape" for term in sample.schema.random
    )
    if shape_varies and not any(family.estimated for family in suffixes.values()):
        warn(
            "The shape has covariates, but none of the families has a shape to estimate, so they "
            "are not used. Leave them out, or add a family such as 't'.",
            SpecificationWarning,
        )
    p = len(sample.schema.responses)
    groups = {"": [sample]}
    if p > 1:
        groups["Ind-"] = [sample.response(k) for k in range(p)]
    candidates = {
        prefix + kind + suffix: [_problem(part, family, lmbda, normalizer) for part in parts]
        for prefix, parts in groups.items()
        for kind, lmbda in (("L", 0), ("BC", None))
        for suffix, family in suffixes.items()
    }
    problems = [problem for group in candidates.values() for problem in group]
    warn_of_data(Problem(sample.schema, problems[0].layout, normalizer, sample).cautions)
    solved = iter(_parallel.run(_solve, problems, n_jobs, progress, "candidates"))

    fits: dict[str, AnyResults] = {}
    digest = fingerprint(sample)
    for name, group in candidates.items():
        parts = [_results(problem, *next(solved)) for problem in group]
        fits[name] = parts[0] if len(parts) == 1 else IndependentResults(parts, digest)
        for part in map(fit_of, parts):
            response = part.problem.schema.responses[0]
            warn_of_fit(part, f"{name}: " if len(parts) == 1 else f"{name}, '{response}': ")
    return fits


def _name(fit: AnyResults) -> str:
    """Return the name that `fit_candidates` would give."""
    layout = records_of(fit)[0][0].problem.layout
    kind = "BC" if layout.with_walls.size else "L"
    return "Ind-" * isinstance(fit, IndependentResults) + kind + layout.family.abbreviation


def _named(fits: Any) -> dict[Hashable, AnyResults]:
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise TypeError(f"compare takes a dict or a list of fits, not a {type(fits).__name__}.")
    given = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    if not given:
        raise ValueError("There are no fits to compare. Pass a dict or a list of at least one.")
    for key, fit in given.items():
        if not isinstance(fit, AnyResults):
            raise TypeError(
                f"fits[{key!r}] is a {type(fit).__name__}. Pass results of BoxCoxElliptical.fit "
                f"or of fit_candidates; other likelihoods may be on another scale."
            )
    if isinstance(fits, Mapping):
        return given
    names = [_name(fit) for fit in given.values()]
    return {
        name if names.count(name) == 1 else f"{name} [{i}]": given[i]
        for i, name in enumerate(names)
    }


def _unseen(fits: Sequence[Fit]) -> set[tuple[str, tuple[int, ...]]]:
    """Return the responses that have cells without a value, each with its counts of them."""
    schemas = [fit.problem.schema for fit in fits]
    pairs = (pair for s in schemas for pair in zip(s.responses, s.incomplete or (), strict=False))
    return {(name, own.counts) for name, own in pairs if any(own.counts)}


def _check_same_data(fits: Mapping[Hashable, AnyResults]) -> None:
    (first, one), *rest = fits.items()
    ours, digest = records_of(one)
    for name, other in rest:
        theirs, their_digest = records_of(other)
        if their_digest == digest and other.nobs == one.nobs:
            continue
        own, their = ([y for f in r for y in f.problem.schema.responses] for r in (ours, theirs))
        if sorted(own) != sorted(their):
            cause = f"different responses, {own} and {their}"
        elif one.nobs == other.nobs and _unseen(ours) != _unseen(theirs):
            cause = "different censored, missing or zero cells"
        elif one.nobs != other.nobs:
            cause = (
                f"different rows, {one.nobs} and {other.nobs} cases (a missing covariate drops "
                f"a row only from the fits that use it)"
            )
        else:
            cause = "different rows, values, limits, units or weights"
        raise ValueError(
            f"{first!r} and {name!r} were fitted to {cause}, so their likelihoods cannot be "
            f"compared. Fit every model to the same responses and rows."
        )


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
    named = _named(fits)
    _check_same_data(named)
    if any(records_of(fit)[0][0].settings.weighted for fit in named.values()):
        warnings.warn(
            "With sampling weights llf is not a true log-likelihood, so plain AIC and BIC do not "
            "apply and are left NaN, and the rows are not ranked. The fits themselves are sound. "
            "Compare nested models with wald_test.",
            stacklevel=2,
        )
    rows = []
    for fit in named.values():
        spike = any(part.outcome.status == "unbounded" for part in records_of(fit)[0])
        criteria = (math.nan, math.nan) if spike else (fit.aic, fit.bic)
        rows.append((fit.llf, fit.df_modelwc, *criteria))
    index = pd.Index(list(named), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index=index, columns=["llf", "n_params", "aic", "bic"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum(min_count=1)
    table["converged"] = [fit.converged for fit in named.values()]
    return table.sort_values("aic", kind="stable")
