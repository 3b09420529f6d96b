"""The whole fitted law: as a frozen distribution at one row, or as draws at many.

The arguments are those of the results' methods of the same names.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bcell._data.predictors import ROW_KEYWORDS
from bcell._distributions.frozen.arguments import random_generator
from bcell._estimation.fit import Fit
from bcell._prediction.extrapolation import EVERY_CELL, JOINT, needs, warn_of_extrapolation
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import read_one_row, read_rows
from bcell._prediction.reading.unused_responses import warn_of_unused_responses
from bcell._util import options


def get_distribution(fit: Fit, exog: Any, keywords: Mapping[str, Any]) -> Any:
    """Return the law at one row."""
    options.refuse_unknown(keywords, "get_distribution", ROW_KEYWORDS)
    schema = fit.problem.schema
    row = read_one_row(schema, exog, keywords, needs(EVERY_CELL, JOINT))
    return Query(schema, row).laws(fit.estimate).distribution(0)


def rvs(fit: Fit, exog: Any, size: Any, random_state: Any, keywords: Mapping[str, Any]) -> Any:
    """Return one draw for each row as a table, or `size` draws as a (size, n, p) array."""
    options.refuse_unknown(keywords, "rvs", ("size", "random_state", *ROW_KEYWORDS))
    n_draws = 1 if size is None else options.count(size, "size", 0)
    rng = random_generator(random_state)
    query = Query(fit.problem.schema, read_rows(fit.problem, exog, keywords))
    p = len(query.labels)
    options.VALUES.check(n_draws * len(query) * p, f"size, for {len(query):,} rows,")
    warn_of_extrapolation(query.schema, query.rows, needs(EVERY_CELL, JOINT))
    warn_of_unused_responses(query.schema, exog)

    draws = np.full((n_draws, len(query), p), np.nan)
    usable = np.flatnonzero(query.usable)
    if n_draws and usable.size:
        draws[:, usable] = query.take(usable).laws(fit.estimate).sample(rng, n_draws)
    return query.table(draws[0]) if size is None else draws
