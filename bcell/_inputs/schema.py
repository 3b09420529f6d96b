"""What a fit remembers of its input, so that it can read new data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._inputs import plain
from bcell._inputs.checks import Dropped
from bcell._inputs.designs import Design
from bcell._inputs.factors import Factor
from bcell._inputs.messages import listing, show
from bcell._inputs.newdata import design_rows, labelled, response_rows
from bcell._inputs.rows import Rows, offset_matrix
from bcell._inputs.tables import Table, as_table, column_of, common_rows
from bcell._typing import Array

FORMAT = 1


def find_response(response: Any, labels: Sequence[Hashable], names: Sequence[str]) -> int:
    """A response's position, from its label, else its name, else the position itself."""
    if isinstance(response, Hashable) and not isinstance(response, bool):
        for known in (labels, names):
            if response in known:
                return known.index(response)
        if isinstance(response, int | np.integer) and -len(names) <= response < len(names):
            return int(response) % len(names)
    raise ValueError(
        f"There is no response {show(response)}. Use one of {listing(labels)}, or a position "
        f"from 0 to {len(names) - 1}."
    )


@dataclass(frozen=True, eq=False)
class Schema:
    """Everything needed to read new data. It holds no case's data.

    Attributes
    ----------
    responses : tuple of str
        Distinct names, for naming parameters.
    labels : tuple
        The responses' original labels, for the columns of output.
    location : tuple of Design
        One for each response; the same object where they share one.
    dispersion : Design or None
    pandas : bool
        Whether pandas objects or a formula went in, so that pandas objects come out.
    has_offset : bool
    formula : str, tuple of str or None
    left : tuple of Factor or None
        A formula's responses.
    offset_columns : tuple or None
        The columns that the offset was named by.
    named : bool
        Whether the responses had labels.
    keyed : bool
        Whether ``exog`` was a dict of designs.
    dropped : Dropped or None
        The count of the rows that were left out. None for a stored fit that did not record it.
    """

    responses: tuple[str, ...]
    labels: tuple[Hashable, ...]
    location: tuple[Design, ...]
    dispersion: Design | None
    pandas: bool
    has_offset: bool
    formula: str | tuple[str, ...] | None
    left: tuple[Factor, ...] | None = None
    offset_columns: tuple[Hashable, ...] | None = None
    named: bool = True
    keyed: bool = False
    dropped: Dropped | None = None

    def position(self, response: Any) -> int:
        """A response's position, from its label, else its name, else the position itself."""
        written = [factor.name for factor in self.left or ()]
        if isinstance(response, str) and response in written and response not in self.responses:
            return written.index(response)
        return find_response(response, self.labels, self.responses)

    def response(self, k: int) -> "Schema":
        """The schema of the response at position ``k`` alone."""
        columns = self.offset_columns
        left = None if self.left is None else (self.left[k],)
        return replace(
            self,
            responses=(self.responses[k],),
            labels=(self.labels[k],),
            location=(self.location[k],),
            formula=None if left is None else f"{_written(left[0])} ~ {self.location[k].formula}",
            left=left,
            offset_columns=(columns[k],) if columns and len(columns) > 1 else columns,
        )

    def new_rows(
        self,
        exog: Any = None,
        *,
        exog_dispersion: Any = None,
        offset: Any = None,
        transform: bool = True,
        nrows: int | None = None,
    ) -> Rows:
        """Read the covariates of new cases.

        A case that lacks a covariate has a row of NaN in each matrix that uses it. ``nrows``
        (default 1) counts only when no argument says how many rows there are.
        """
        sources = self._sources(exog)
        keys = [(id(d), id(source)) for d, source in zip(self.location, sources, strict=True)]
        tables: dict[tuple[int, int], Table] = {}
        for key, design, source in zip(keys, self.location, sources, strict=True):
            if source is None and not design.intercept_only:
                raise ValueError(f"The model has covariates. Pass exog with {_needs(design)}.")
            if source is not None and key not in tables:
                tables[key] = design_rows(design, source, "exog", transform)
        spread = self._dispersion_rows(exog, exog_dispersion, transform)
        shift = self._offset_rows(exog, offset)
        # A single number is the offset of every row.
        single = offset is not None and np.isscalar(offset) and not isinstance(offset, str)
        parts = [*tables.values(), spread, None if single else shift]
        n, index = common_rows(
            ((t.name, len(t), t.index) for t in parts if t is not None),
            1 if nrows is None else nrows,
        )
        ones = np.ones((n, 1))
        if shift is not None and single:
            shift = replace(shift, values=shift.values * ones)
        return Rows(
            tuple(tables[key].values if key in tables else ones for key in keys),
            None if spread is None else spread.values,
            None if shift is None else offset_matrix(shift, self.labels),
            index,
        )

    def _sources(self, exog: Any) -> list[Any]:
        """The data for each response's design."""
        shared = [exog] * len(self.labels)
        if not isinstance(exog, Mapping):
            return shared
        keys = [
            next((key for key in (label, name) if key in exog), k)
            for k, (label, name) in enumerate(zip(self.labels, self.responses, strict=True))
        ]
        given = [exog[key] for key in keys if key in exog]
        # A response may also be another's covariate, so the keys alone do not tell.
        tabular = any(isinstance(v, Mapping) or getattr(v, "ndim", 0) == 2 for v in given)
        columns = all(label in exog for design in self.location for label in design.variables)
        if tabular or (self.keyed and given and not columns):
            return [exog.get(key) for key in keys]
        return shared

    def _dispersion_rows(self, exog: Any, given: Any, transform: bool) -> Table | None:
        design = self.dispersion
        if design is None:
            # A dispersion design that was only a constant was dropped in the fit, too.
            table = None if given is None else as_table(given, "exog_dispersion")
            if table is not None and (table.width > 1 or np.any(table.values != table.values[:1])):
                raise ValueError("The dispersion has no covariates. Leave out exog_dispersion.")
            return None
        if given is not None:
            return design_rows(design, given, "exog_dispersion", transform)
        named = design.labels is not None or design.formula is not None
        if named and self._frame(exog, design.variables) is not None:
            return design_rows(design, exog, "exog", transform)
        raise ValueError(
            f"The dispersion has covariates. Pass exog_dispersion with {_needs(design)}."
        )

    def _frame(self, exog: Any, wanted: Sequence[Hashable]) -> pd.DataFrame | None:
        """New ``exog`` as one table of named columns, if it is one."""
        return labelled(exog, "exog", wanted)[0] if self._sources(exog)[0] is exog else None

    def _offset_rows(self, exog: Any, offset: Any) -> Table | None:
        if not self.has_offset:
            if offset is not None:
                raise ValueError("The model was fitted without an offset. Leave out offset.")
            return None
        columns = self.offset_columns if offset is None else column_names(offset)
        if offset is not None and columns is None:
            return as_table(offset, "offset")
        frame = self._frame(exog, columns) if columns else None
        if frame is None or not columns:
            where = f", or give exog the column {listing(columns)}" if columns else ""
            raise ValueError(f"The model has an offset. Pass offset for the new rows{where}.")
        return replace(named_table(frame, columns, "offset", "exog"), index=None)

    def new_endog(
        self, endog: Any, responses: Sequence[int] | None = None
    ) -> tuple[Array, pd.Index | None]:
        """Read the responses at the given positions (default all) of new cases. NaN passes."""
        at = range(len(self.labels)) if responses is None else responses
        factors = None if self.left is None else [self.left[k] for k in at]
        if self.named and isinstance(endog, pd.Series) and endog.name in self.labels:
            # One response's column must not pass for another's.
            endog = endog if any(self.labels[k] in endog.index for k in at) else endog.to_frame()
        table = response_rows(endog, [self.labels[k] for k in at], factors, self.named)
        return table.values, table.index

    def to_state(self) -> dict[str, Any]:
        """The schema as JSON values, which every later release can read."""
        return self._state(live=False)

    def _state(self, live: bool) -> dict[str, Any]:
        designs = list(dict.fromkeys(self.location))
        return {
            "format": FORMAT,
            "responses": list(self.responses),
            "labels": plain.encode(list(self.labels), live),
            "designs": [design.to_state(live) for design in designs],
            "location": [designs.index(design) for design in self.location],
            "dispersion": None if self.dispersion is None else self.dispersion.to_state(live),
            "pandas": self.pandas,
            "has_offset": self.has_offset,
            "formula": plain.encode(self.formula),
            "left": None if self.left is None else [f.to_state(live) for f in self.left],
            "offset_columns": plain.encode(self.offset_columns),
            "named": self.named,
            "keyed": self.keyed,
            "dropped": plain.encode(self.dropped),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Schema":
        """The inverse of `to_state`. A formula is code, so read only states that you trust."""
        if state.get("format") != FORMAT:
            raise ValueError(
                f"The stored fit has format {state.get('format')!r}, and this release reads "
                f"format {FORMAT}. Upgrade bcell."
            )
        designs = [Design.from_state(design) for design in state["designs"]]
        dropped = plain.decode(state.get("dropped"))
        return cls(
            tuple(state["responses"]),
            tuple(plain.decode(state["labels"])),
            tuple(designs[i] for i in state["location"]),
            None if state["dispersion"] is None else Design.from_state(state["dispersion"]),
            state["pandas"],
            state["has_offset"],
            plain.decode(state["formula"]),
            None if state["left"] is None else tuple(map(Factor.from_state, state["left"])),
            plain.decode(state["offset_columns"]),
            state["named"],
            state["keyed"],
            None if dropped is None else Dropped(*dropped),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Schema.from_state, (self._state(live=True),)


def _needs(design: Design) -> str:
    return listing(design.variables if design.formula or design.labels else design.names)


def _written(factor: Factor) -> str:
    """A response as a formula spells it; formulaic's names have lost their backticks."""
    quoted = factor.name in factor.kinds and not factor.name.isidentifier()
    return f"Q({factor.name!r})" if quoted else factor.name


def column_names(value: Any) -> tuple[Hashable, ...] | None:
    """The names in an argument that gives columns by name; None if it holds the values."""
    if isinstance(value, str):
        return (value,)
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        return tuple(value)
    return None


def named_table(frame: pd.DataFrame, columns: Sequence[Hashable], name: str, source: str) -> Table:
    """Columns of a frame in the order named, so never matched to responses by their labels."""
    parts = [as_table(column_of(frame, label, source), name).values for label in columns]
    return Table(name, np.hstack(parts), index=frame.index)
