"""The rows that a question is about: reading them, and labelling the answer."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bcell._bounds import Bounds
from bcell._distributions import RowLaws
from bcell._fitting.problem import Problem
from bcell._inputs import (
    ROW_KEYWORDS,
    Rows,
    Schema,
    Table,
    as_frame,
    as_table,
    by_name,
    common_rows,
    listing,
    show,
)
from bcell._likelihood.estimate import Estimate, laws_of
from bcell._typing import Array


@dataclass(frozen=True, eq=False)
class Query:
    """Rows of covariates, with what is known of any responses to condition on."""

    schema: Schema
    rows: Rows
    given: tuple[int, ...] = ()
    known: Bounds | None = None  #: (n, p), in which all but the given responses are missing
    between: Bounds | None = None  #: (n, p): the thresholds of a probability

    @cached_property
    def usable(self) -> Array:
        """Which rows lack no covariate."""
        return self.rows.complete

    @cached_property
    def targets(self) -> list[int]:
        """The responses that are not given."""
        return [k for k in range(len(self.schema.labels)) if k not in self.given]

    @property
    def labels(self) -> list[Hashable]:
        return [self.schema.labels[k] for k in self.targets]

    def take(self, positions: Array) -> Query:
        """Return the rows at these increasing positions."""
        if len(positions) == len(self.rows):
            return self
        known, between = (own and own.take(positions) for own in (self.known, self.between))
        return replace(self, rows=self.rows.take(positions), known=known, between=between)

    def laws(self, estimate: Estimate) -> RowLaws:
        """Return the laws of these rows, all of which must be usable."""
        parameters = estimate.predictors(self.rows.designs)(estimate.coefficients)
        return laws_of(estimate.layout, parameters, self.rows.offset)

    @property
    def pandas(self) -> bool:
        return self.schema.pandas or self.rows.index is not None

    def series(self, values: Array, name: str) -> Any:
        """Label one value a row, if pandas went in."""
        return pd.Series(values, index=self.rows.index, name=name) if self.pandas else values

    def table(
        self, values: Array, levels: Array | None = None, labels: Sequence[Hashable] | None = None
    ) -> Any:
        """Label (n, targets) values, or (n, targets, levels) ones, if pandas went in."""
        values = values.reshape(len(values), int(np.prod(values.shape[1:])))
        if not self.pandas:
            return values
        columns: Any = self.labels if labels is None else labels
        if levels is not None:
            pairs = [(label, q) for label in columns for q in levels.tolist()]
            columns = pd.MultiIndex.from_tuples(pairs, names=["response", "q"])
        return pd.DataFrame(values, index=self.rows.index, columns=columns)


def own_rows(problem: Problem) -> Query:
    """Return the rows of the fit."""
    return Query(problem.schema, problem.sample.rows)


def is_new(exog: Any, keywords: Mapping[str, Any]) -> bool:
    """Tell whether the arguments describe new rows."""
    return exog is not None or any(
        keywords.get(k) is not None for k in ROW_KEYWORDS if k != "transform"
    )


def read_rows(
    problem: Problem, exog: Any, keywords: Mapping[str, Any], beside: Sequence[Table] = ()
) -> Rows:
    """Return new rows or the fit's, as many as the tables `beside` them call for.

    Whichever of them has a single row applies to every row of the others.
    """
    schema = problem.schema
    long = [table for table in beside if len(table) != 1]
    if is_new(exog, keywords) or (schema.is_constant and (long or problem.data is None)):
        rows = schema.new_rows(exog, **keywords)
    else:
        rows = problem.sample.rows
    parts = [(table.name, len(table), table.index) for table in long]
    if len(rows) != 1 or not long:
        name = "exog" if is_new(exog, keywords) else "the fit"
        parts.insert(0, (name, len(rows), rows.index))
    n, index = common_rows(parts)
    if index is None and n == 1:
        index = next((table.index for table in beside if table.index is not None), None)
    return replace(rows if len(rows) == n else rows.take(np.zeros(n, dtype=int)), index=index)


def positions(schema: Schema, names: Any) -> tuple[int, ...]:
    """Return the positions of the responses to condition on, from one name or several."""
    if names is None:
        return ()
    several = pd.api.types.is_list_like(names) and not (
        isinstance(names, tuple) and names in schema.labels
    )
    given = tuple(schema.position(name) for name in (names if several else [names]))
    if len(set(given)) < len(given):
        raise ValueError(f"given names a response twice: {listing(list(names))}. Name each once.")
    if len(given) == len(schema.labels):
        raise ValueError("given names every response, which leaves none to describe. Give fewer.")
    return given


def read_query(problem: Problem, exog: Any, given: Any, keywords: Mapping[str, Any]) -> Query:
    """Read the rows of a prediction. `given` holds values by response, or only names."""
    schema = problem.schema
    given = by_name(given, schema.labels)
    if isinstance(given, pd.Series):
        by_row = given.name in schema.labels and not set(given.index) <= set(schema.responses)
        given = given.to_frame() if by_row else given.to_dict()
    with_values = isinstance(given, Mapping | pd.DataFrame)
    at = positions(schema, list(given) if with_values else given)
    if not at:
        return Query(schema, read_rows(problem, exog, keywords))
    labels = [schema.labels[k] for k in at]
    if with_values:
        source = {label: given[key] for label, key in zip(labels, given, strict=True)}
    elif not is_new(exog, keywords):
        sample = problem.sample
        return Query(schema, sample.rows, at, sample.cells.only(at))
    elif isinstance(exog, pd.Series) or as_frame(exog, "exog") is not None:
        source = exog
    else:
        raise ValueError(
            f"given has no values, and exog has no named columns to take them from. "
            f"Pass them as given={{{show(labels[0])}: values}}."
        )
    cells, index = schema.new_endog(source, at)
    rows = read_rows(problem, exog, keywords, [Table("given", cells.lower, index=index)])
    known = Bounds.of(np.full((len(rows), len(schema.labels)), np.nan))
    known.lower[:, at], known.upper[:, at] = cells
    return Query(schema, rows, at, known)


def read_cases(
    problem: Problem, endog: Any, exog: Any, given: Any, keywords: Mapping[str, Any]
) -> tuple[Query, Bounds]:
    """Read cases with their responses. With a formula, one table may hold everything."""
    schema = problem.schema
    if isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise TypeError("given takes only the names of responses here; endog holds their values.")
    at = positions(schema, given)
    if endog is None and not is_new(exog, keywords):
        y, rows = problem.sample.cells, problem.sample.rows
    else:
        if schema.formula is not None and not schema.is_constant:
            endog, exog = exog if endog is None else endog, endog if exog is None else exog
        if endog is None:
            raise ValueError("New covariates need their responses too. Pass endog.")
        y, index = schema.new_endog(endog)
        rows = schema.new_rows(exog, nrows=len(y.lower), **keywords)
        if len(rows) == 1 and rows.index is None:
            rows = rows.take(np.zeros(len(y.lower), dtype=int))
        _, index = common_rows([("endog", len(y.lower), index), ("exog", len(rows), rows.index)])
        rows = replace(rows, index=index)
    return Query(schema, rows, at, y.only(at) if at else None), y


def _on_rows(problem: Problem, exog: Any, column: Any, name: str) -> Any:
    """Return a column of the table that a name stands for, or the fit's rows of a whole one."""
    if exog is not None:
        named = isinstance(column, str) and isinstance(exog, Mapping | pd.DataFrame)
        return exog[column] if named and column in exog else column
    if (sample := problem.data) is None:
        return column
    table = sample.frame if sample.source is None else sample.source
    if isinstance(column, str):
        return sample.align(column, name) if table is not None and column in table else column
    whole = np.shape(column) == (sample.n_given,) and sample.n_given != len(sample.endog)
    return sample.align(column, name) if whole and not problem.schema.is_constant else column


def read_thresholds(
    problem: Problem, exog: Any, value: Any, name: str, default: float
) -> list[Table]:
    """Return a column for each response, of one threshold or of one a row."""
    schema = problem.schema
    p, value = len(schema.labels), by_name(value, schema.labels)
    if isinstance(value, pd.Series):
        keyed = len(value) <= p and all(key in schema.labels for key in value.index)
        if p == 1 and not keyed:
            value = {schema.labels[0]: value}
        elif value.name in schema.labels and not keyed:
            value = value.to_frame()
        else:
            value = value.to_dict()
    columns: list[Any] = [None] * p
    if isinstance(value, Mapping | pd.DataFrame):
        at = [schema.position(key) for key in value]
        if len(set(at)) < len(at):
            raise ValueError(f"{name} names a response twice. Name each once.")
        for k, key in zip(at, value, strict=True):
            columns[k] = value[key]
    elif np.ndim(value) == 0 or (p == 1 and np.ndim(value) == 1):
        columns = [value] * p
    elif np.shape(value)[-1] == p and np.ndim(value) <= 2:
        columns = list(value) if np.ndim(value) == 1 else list(np.asarray(value).T)
    else:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but there are {p} responses. Give one "
            f"threshold for each, a row of them for each case, or a dict by response name."
        )
    tables = []
    for label, column in zip(schema.labels, columns, strict=True):
        title = f"{name}[{show(label)}]"
        column = default if column is None else _on_rows(problem, exog, column, title)
        table = as_table([column] if isinstance(column, str) else column, title)
        if table.width != 1:
            raise ValueError(f"{table.name} must be one threshold, or one a row.")
        tables.append(table)
    return tables
