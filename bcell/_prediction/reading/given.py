"""The argument `given`: the responses to condition on, and what is known of them.

It takes two forms. Values by response, as in ``given={"height": 150}``, stand beside the rows.
Names alone, as in ``given="height"``, take the values from `exog`, or from the fit's own cases.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.schema import Schema
from bcell._estimation.problem import Problem
from bcell._input import new_responses
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import has_new_rows, marked_rows_of_fit, read_rows
from bcell._tables.frames import as_frame
from bcell._tables.numeric import Table, by_name
from bcell._util.bounds import Bounds
from bcell._util.messages import listing, show


def given_positions(schema: Schema, names: Any) -> tuple[int, ...]:
    """Return the positions of the responses to condition on, from one name or several."""
    if names is None:
        return ()
    # A tuple is one name if the responses came from a table with several levels of columns.
    is_label = isinstance(names, tuple) and names in schema.labels
    if is_label or not pd.api.types.is_list_like(names):
        names = [names]
    names = list(names)
    if_repeated = f"given names a response twice: {listing(names)}. Name each once."
    positions = schema.known_as.distinct_positions(names, if_repeated)
    if len(positions) == len(schema.labels):
        raise ValueError("given names every response, which leaves none to describe. Give fewer.")
    return tuple(positions)


def read_query(problem: Problem, exog: Any, given: Any, keywords: Mapping[str, Any]) -> Query:
    """Return the rows of a prediction, with what is known of any `given` responses."""
    schema = problem.schema
    given = _without_series(schema, by_name(given, schema.labels))
    has_values = isinstance(given, Mapping | pd.DataFrame)
    positions = given_positions(schema, list(given) if has_values else given)
    if not positions:
        return Query(schema, read_rows(problem, exog, keywords))

    labels = [schema.labels[k] for k in positions]
    if has_values:
        source = {label: given[key] for label, key in zip(labels, given, strict=True)}
    elif not has_new_rows(exog, keywords):
        known = problem.sample.cells.only(positions)
        return Query(schema, marked_rows_of_fit(problem), positions, known)
    elif isinstance(exog, pd.Series) or as_frame(exog, "exog") is not None:
        source = exog
    else:
        raise ValueError(
            f"given has no values, and exog has no named columns to take them from. "
            f"Pass them as given={{{show(labels[0])}: values}}."
        )

    cells, index = new_responses(schema, source, positions)  # (1 or n, given)
    rows = read_rows(problem, exog, keywords, [Table("given", cells.lower, index=index)])
    known = Bounds.of(np.full((len(rows), len(schema.labels)), np.nan))
    known.lower[:, positions] = cells.lower
    known.upper[:, positions] = cells.upper
    return Query(schema, rows, positions, known)


def given_in_exog(query: Query, given: Any) -> list[Hashable]:
    """Return the responses whose values `read_query` took from `exog`."""
    labels = query.schema.labels
    if pd.api.types.is_dict_like(by_name(given, labels)):
        return []
    return [labels[k] for k in query.given]


def _without_series(schema: Schema, given: Any) -> Any:
    """Turn a Series into a table of one response, or into a dict of one value a response."""
    if not isinstance(given, pd.Series):
        return given
    if given.name in schema.labels and not set(given.index) <= set(schema.responses):
        return given.to_frame()
    return given.to_dict()
