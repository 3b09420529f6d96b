"""Questions about cases with their responses: scores, log-likelihoods and imputed values.

The arguments are those of the results' methods of the same names.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.predictors import ROW_KEYWORDS
from bcell._distributions.frozen.arguments import random_generator
from bcell._estimation.fit import Fit
from bcell._prediction import imputation, scores
from bcell._prediction.reading.cases import read_cases_to_impute, read_cases_to_score
from bcell._util import options


def zscores(
    fit: Fit, endog: Any, exog: Any, given: Any, randomize: bool, keywords: Mapping[str, Any]
) -> Any:
    """Return each response's z-score."""
    options.refuse_unknown(keywords, "zscores", ("given", "randomize", *ROW_KEYWORDS))
    randomize = options.flag(randomize, "randomize")
    query, cells = read_cases_to_score(fit.problem, endog, exog, given, keywords)
    return query.table(scores.zscores(fit.estimate, query, cells, randomize))


def joint_score(
    fit: Fit, endog: Any, exog: Any, randomize: bool, keywords: Mapping[str, Any]
) -> pd.DataFrame:
    """Return each whole case's squared distance, with its p-value and z-score."""
    options.refuse_unknown(keywords, "joint_score", ("randomize", *ROW_KEYWORDS))
    randomize = options.flag(randomize, "randomize")
    query, cells = read_cases_to_score(fit.problem, endog, exog, None, keywords, joint=True)
    values = scores.joint_scores(fit.estimate, query, cells, randomize)
    return pd.DataFrame(values, index=query.rows.index, columns=["distance", "pvalue", "zscore"])


def logpdf(fit: Fit, endog: Any, exog: Any, given: Any, keywords: Mapping[str, Any]) -> Any:
    """Return each case's log-likelihood."""
    options.refuse_unknown(keywords, "logpdf", ("given", *ROW_KEYWORDS))
    query, cells = read_cases_to_score(fit.problem, endog, exog, given, keywords, joint=True)
    return query.series(scores.log_likelihoods(fit.estimate, query, cells), "logpdf")


def impute(
    fit: Fit, endog: Any, exog: Any, n: Any, random_state: Any, keywords: Mapping[str, Any]
) -> Any:
    """Return the responses with their cells filled: by medians, or by draws in `n` tables."""
    options.refuse_unknown(keywords, "impute", ("n", "random_state", *ROW_KEYWORDS))
    query, cells = read_cases_to_impute(fit.problem, endog, exog, keywords)
    if n is None:
        if random_state is not None:
            raise ValueError("Medians are not random. Pass n, the number of tables of draws, too.")
        return query.table(imputation.by_medians(fit.estimate, query, cells))

    n_tables = options.count(n, "n", limit=options.TABLES)
    request = f"n, with {len(query):,} rows in each table,"
    options.VALUES.check(n_tables * cells.lower.size, request)
    rng = random_generator(random_state)
    if np.isnan(fit.estimate.root).any():
        raise ValueError(
            "This fit has no standard errors, so draws cannot carry the uncertainty of its "
            "estimates. Fit a simpler model, or leave out n to get medians."
        )
    return [
        query.table(imputation.by_draws(fit.estimate, query, cells, rng)) for _ in range(n_tables)
    ]
