"""The rows that a question is about: reading them, and labelling the answer."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.informative_rows import own_extrapolations
from bcell._data.new_rows import labelled
from bcell._data.predictors import ROW_KEYWORDS
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate, laws_of
from bcell._estimation.problem import Problem
from bcell._prediction.extrapolation import (
    JOINT,
    MARGINAL,
    POSITIVE_PART,
    needs,
    warn_of_extrapolation,
)
from bcell._tables.columns import has_expression, without_expressions
from bcell._tables.numeric import Table, as_frame, as_table, by_name, common_rows
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import listing, show, warn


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


def checked_own_rows(problem: Problem) -> Rows:
    """Return the rows of the fit, with those marked that lie outside some curve's range."""
    sample = problem.sample
    return replace(sample.rows, extrapolations=own_extrapolations(sample))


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
        rows = checked_own_rows(problem)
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


def unused_responses(schema: Schema, exog: Any, used: Collection[Hashable] = ()) -> list[Hashable]:
    """Return the responses that have values in new rows, though nothing reads them there."""
    if exog is None or (schema.keyed and isinstance(exog, Mapping)):
        return []
    read = {*schema.variables, *schema.offset_columns, *used}
    unread = [label for label in schema.labels if label not in read]
    if not (unread and schema.named):
        return []
    frame = labelled(exog, "exog", [*schema.variables, *unread])[0]
    if frame is None:
        return []
    return [label for label in unread if label in frame and frame[label].notna().any(axis=None)]


def warn_of_unused_responses(schema: Schema, exog: Any, used: Collection[Hashable] = ()) -> None:
    """Warn of a dict that holds some responses but not all, as if to condition on those.

    A DataFrame, or a dict with every response, is a table of data that happens to have them.
    """
    if not isinstance(exog, Mapping):
        return
    present = [label in exog for label in schema.labels]
    if any(present) and not all(present) and (unused := unused_responses(schema, exog, used)):
        warn(
            f"exog has values of the response {listing(unused)}, which this answer does not use: "
            f"it is for all cases with those covariates. To condition on a response, call predict "
            f"with given={show(unused[0])}, or get_distribution(...).conditional. Otherwise leave "
            f"it out of exog.",
            SpecificationWarning,
        )


def read_query(
    problem: Problem, exog: Any, given: Any, keywords: Mapping[str, Any], which: str = "median"
) -> Query:
    """Read the rows of a prediction, and warn of any in which no data supports `which`."""
    schema = problem.schema
    query = _with_given(problem, exog, given, keywords)
    asked = np.ones(len(schema.labels), dtype=bool)
    if query.known is not None:
        asked[list(query.given)] = False
        needed = needs(asked | ~query.known.blank, JOINT) | needs(asked, ["zero"])
    elif which in JOINT:
        needed = needs(asked, [which])
    else:
        needed = needs(asked, MARGINAL)
    warn_of_extrapolation(schema, query.rows, needed)
    if which not in JOINT:
        by_name_only = not pd.api.types.is_dict_like(by_name(given, schema.labels))
        taken = [schema.labels[k] for k in query.given if by_name_only]
        warn_of_unused_responses(schema, exog, taken)
    return query


def _with_given(problem: Problem, exog: Any, given: Any, keywords: Mapping[str, Any]) -> Query:
    """Read rows with what is known of them. `given` holds values by response, or only names."""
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
        return Query(schema, checked_own_rows(problem), at, problem.sample.cells.only(at))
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
    problem: Problem,
    endog: Any,
    exog: Any,
    given: Any,
    keywords: Mapping[str, Any],
    task: Literal["margins", "joint", "impute"] = "margins",
) -> tuple[Query, Bounds]:
    """Read cases with their responses. With a formula, one table may hold everything.

    It warns where no data supports the `task`: to score each response or the whole case, or to
    impute. The fit's own cases are the data, so their scores need no warning.
    """
    schema = problem.schema
    if isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise TypeError("given takes only the names of responses here; endog holds their values.")
    at = positions(schema, given)
    if endog is None and not is_new(exog, keywords):
        y = problem.sample.cells
        rows = checked_own_rows(problem) if task == "impute" else problem.sample.rows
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
    if rows.extrapolations:
        warn_of_extrapolation(schema, rows, _needs_of_cases(y, "joint" if at else task))
    return Query(schema, rows, at, y.only(at) if at else None), y


def _needs_of_cases(cells: Bounds, task: str) -> dict[str, Array]:
    """Return, by predictor, the cells whose law a task of `read_cases` depends on."""
    if task == "impute":
        to_fill = (cells.missing | cells.censored).any(axis=1, keepdims=True)
        return needs(to_fill & ~cells.zero, JOINT) | needs(cells.missing, ["zero"])
    # A zero is judged by the zero model alone.
    positive = needs(~cells.blank, JOINT if task == "joint" else POSITIVE_PART)
    return positive | needs(~cells.missing, ["zero"])


def table_of(problem: Problem, exog: Any = None) -> pd.DataFrame | None:
    """Return the table in which names of columns are found: that of the new rows, or the fit's."""
    if exog is not None:
        return as_frame(exog, "exog")
    return None if problem.data is None else problem.data.table


def _on_rows(problem: Problem, exog: Any, column: Any, name: str) -> Any:
    """Return a column of the table that a name stands for, or the fit's rows of a whole one."""
    if exog is not None:
        named = isinstance(column, str) and isinstance(exog, Mapping | pd.DataFrame)
        return exog[column] if named and column in exog else column
    if (sample := problem.data) is None:
        return column
    table = table_of(problem)
    if isinstance(column, str):
        return sample.align(column, name) if table is not None and column in table else column
    whole = np.shape(column) == (sample.n_given,) and sample.n_given != len(sample.endog)
    return sample.align(column, name) if whole and not problem.schema.is_constant else column


def read_thresholds(
    problem: Problem, exog: Any, value: Any, name: str, default: float
) -> list[Table]:
    """Return a column for each response, of one threshold or of one a row."""
    schema = problem.schema
    if has_expression(value):
        value = without_expressions(value, table_of(problem, exog), name)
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
