"""What a fit remembers of its input, so that it can read new data."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.incomplete.censoring import Incomplete, new_bounds
from bcell._data.new_cases.designs import checked_rows, labelled, response_rows
from bcell._data.offsets import (
    Sources,
    offset_sources,
    offset_table,
    sorted_offset,
    warn_of_shared_offset,
    with_named_columns,
)
from bcell._data.predictors import (
    LEVELS,
    PREDICTORS,
    ROW_KEYWORDS,
    TABLE_KEYWORDS,
    Predictor,
    Random,
    of_response,
)
from bcell._data.ranges import UNLIMITED, Extrapolation, FittedRange
from bcell._data.responses import Responses
from bcell._data.rows import Rows, offset_matrix
from bcell._formula.designs import Design
from bcell._formula.factors import Factor
from bcell._tables.columns import has_expression, refuse_expressions, without_expressions
from bcell._tables.json_values import decode, encode
from bcell._tables.numeric import Table, as_table, by_name, common_rows
from bcell._tables.values import Dropped
from bcell._util import options as _options
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor, first_occurrences
from bcell._util.messages import listing, show, warn


@dataclass(frozen=True, eq=False)
class Schema:
    """Everything needed to read new data. It holds no case's data.

    Attributes
    ----------
    responses : tuple of str
        Distinct names, for naming parameters.
    labels : tuple
        The responses' original labels, for the columns of output.
    designs : mapping
        The designs by predictor, as `predictors` describes.
    pandas : bool
        Whether pandas objects or a formula went in, so that pandas objects come out.
    has_offset : bool
    formula : str, tuple of str or None
    left : tuple of Factor or None
        A formula's responses.
    offset_sources : tuple or None
        The columns that the offset was named by, and the numbers that stood beside them.
    named : bool
        Whether the responses had labels.
    keyed : bool
        Whether ``exog`` was a dict of designs.
    dropped : Dropped or None
        The count of the rows that were left out. None for a stored fit that did not record it.
    incomplete : tuple of Incomplete or None
        For each response, unless every cell was a positive value and none had a limit.
    random : tuple of Random
    narrowed : tuple of FittedRange or None
        Where each curve rests on data, if some cells are censored, missing or zero. With None,
        that is between the outer knots of each smooth.
    """

    responses: tuple[str, ...]
    labels: tuple[Hashable, ...]
    designs: ByPredictor[Design]
    pandas: bool
    has_offset: bool
    formula: str | tuple[str, ...] | None
    left: tuple[Factor, ...] | None = None
    offset_sources: Sources | None = None
    named: bool = True
    keyed: bool = False
    dropped: Dropped | None = None
    incomplete: tuple[Incomplete, ...] | None = None
    random: tuple[Random, ...] = ()
    narrowed: tuple[FittedRange, ...] | None = None

    @property
    def penalized(self) -> bool:
        """Whether any formula has a smooth or random intercepts."""
        return bool(self.random) or any(design.smooths for design in self.distinct_designs)

    @property
    def hurdles(self) -> tuple[bool, ...]:
        """Whether each response has a zero model."""
        return tuple(own.zeros for own in self.incomplete or ()) or (False,) * len(self.labels)

    @property
    def location(self) -> tuple[Design, ...]:
        """The design of log μ for each response."""
        return cast("tuple[Design, ...]", self.designs["mu"])

    @property
    def distinct_designs(self) -> list[Design]:
        """The designs of all predictors, each once."""
        return list(self.designs.distinct)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The labels that the designs need of new data, each once."""
        return tuple(dict.fromkeys(v for design in self.distinct_designs for v in design.variables))

    @property
    def offset_columns(self) -> tuple[str, ...]:
        """The columns that the offset of new rows is read from."""
        return _names_among(self.offset_sources or ())

    @property
    def is_constant(self) -> bool:
        """Whether every row has the same law, with no covariate or offset to ask for."""
        return not self.has_offset and all(d.intercept_only for d in self.distinct_designs)

    @property
    def known_as(self) -> Responses:
        """The ways to refer to each response."""
        return Responses(self.labels, self.responses, tuple(f.name for f in self.left or ()))

    def position(self, response: Any) -> int:
        """A response's position, from its label, else its name, else the position itself."""
        return self.known_as.position(response)

    def regressions(self) -> Iterator[tuple[str, tuple[int, ...], Design]]:
        """Yield each predictor that has covariates, with the responses that it is for.

        Those are one response, the pair of a correlation, or none for the shape.
        """
        positions = range(len(self.labels))
        members: dict[str, list[tuple[int, ...]]] = {
            "shape": [()],
            "correlation": list(combinations(positions, 2)),
        }
        for predictor in ("mu", *PREDICTORS):
            for entry, design in enumerate(self.designs[predictor]):
                if design is not None:
                    for responses in members.get(predictor, [(entry,)]):
                        yield predictor, responses, design

    def knot_ranges(self) -> list[FittedRange]:
        """Return the range between the outer knots, for each smooth of each parameter."""
        ranges = []
        for predictor, responses, design in self.regressions():
            for smooth in design.smooths:
                covariates = tuple(margin.factor for margin in smooth.margins)
                ends = tuple(margin.ends for margin in smooth.margins)
                fitted = FittedRange(predictor, responses, covariates, smooth.by, ends)
                if smooth.margins[0].cyclic:
                    fitted = fitted._replace(limits=(UNLIMITED,), cycle=ends[0])
                ranges.append(fitted)
        return ranges

    @property
    def ranges(self) -> Sequence[FittedRange]:
        """Where each curve rests on data."""
        return self.knot_ranges() if self.narrowed is None else self.narrowed

    def response(self, k: int) -> "Schema":
        """The schema of the response at position ``k`` alone, before its ranges are narrowed."""
        sources = self.offset_sources
        left = None if self.left is None else (self.left[k],)
        return replace(
            self,
            responses=(self.responses[k],),
            labels=(self.labels[k],),
            designs=of_response(k, self.designs),
            formula=None if left is None else f"{_written(left[0])} ~ {self.location[k].formula}",
            left=left,
            offset_sources=(sources[k],) if sources and len(sources) > 1 else sources,
            incomplete=self.incomplete and (self.incomplete[k],),
            random=tuple(
                own._replace(entry=0)
                for own in self.random
                if own.predictor == "shape" or (own.predictor != "correlation" and own.entry == k)
            ),
            narrowed=None,
        )

    def new_rows(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        transform: bool = True,
        nrows: int | None = None,
        **tables: Any,
    ) -> Rows:
        """Read the covariates of new cases.

        ``tables`` are the `TABLE_KEYWORDS`; covariates that they do not give are found by name in
        ``exog``. A case that lacks a covariate has a row of NaN in each matrix that uses it.
        ``nrows`` (default 1) counts only when no argument says how many rows there are.
        """
        if unknown := [key for key in tables if key not in TABLE_KEYWORDS]:
            raise TypeError(
                f"New rows take no keyword {listing(unknown)}. Use {', '.join(ROW_KEYWORDS)}."
            )
        transform = _options.flag(transform, "transform")
        refuse_expressions(**tables)
        if exog is None and (lacking := [d for d in self.location if not d.intercept_only]):
            raise ValueError(f"The model has covariates. Pass exog with {_needs(lacking[0])}.")
        # For each predictor and each of its designs: the data's name in messages, and the data.
        of_mu = self._sources(exog) if transform else self._matrices(exog)
        sources = {"mu": [("exog", source) for source in of_mu]}
        for key, predictor in PREDICTORS.items():
            given = tables.get(predictor.table)
            sources[key] = self._other_sources(predictor, self.designs[key], exog, given)
        if LEVELS in self.designs:
            sources[LEVELS] = [("exog", exog)]

        firsts = iter(first_occurrences([x for own in sources.values() for _, x in own]))
        keys = {k: [(i, next(firsts)) for i in self.designs.positions[k]] for k in sources}
        ranges: dict[Any, list[FittedRange]] = {}  # by a design and its data
        for fitted in self.ranges:
            ranges.setdefault(keys[fitted.predictor][fitted.entry], []).append(fitted)
        done: dict[Any, Table] = {}
        outside: list[Extrapolation] = []

        def read(key: Any, design: Design | None, name: str, source: Any) -> Table | None:
            if design is None or (source is None and design.intercept_only):
                return None
            if source is None:
                raise ValueError(f"The model has covariates. Pass exog with {_needs(design)}.")
            if key not in done:
                done[key], beyond = checked_rows(
                    design, source, name, transform, ranges.get(key, ())
                )
                outside.extend(beyond)
            return done[key]

        for key, named_sources in sources.items():
            pairs = zip(keys[key], self.designs[key], named_sources, strict=True)
            for own, design, (name, source) in pairs:
                read(own, design, name, source)
        shift, single = self._offset_rows(exog, offset)
        parts = [*done.values(), None if single else shift]
        n, index = common_rows(
            ((t.name, len(t), t.index) for t in parts if t is not None),
            1 if nrows is None else nrows,
        )
        ones = np.ones((n, 1))
        keys["mu"] = [own if own in done else (-1, -1) for own in keys["mu"]]
        values = {own: table.values for own, table in done.items()}
        matrices = ByPredictor.from_keys(keys, {**values, (-1, -1): ones})
        if shift is not None and single:
            shift = replace(shift, values=shift.values * ones)
        if shift is not None:
            warn_of_shared_offset(shift, self.offset_sources, self.labels)
        offsets = None if shift is None else offset_matrix(shift, self.labels)
        return Rows(matrices, offsets, index, tuple(outside))

    def _sources(self, exog: Any) -> list[Any]:
        """The data for each response's design of log μ."""
        shared = [exog] * len(self.labels)
        if not isinstance(exog, Mapping):
            return shared
        keys = [
            next((key for key in (label, name) if key in exog), k)
            for k, (label, name) in enumerate(zip(self.labels, self.responses, strict=True))
        ]
        given = [exog[key] for key in keys if key in exog]
        # A response may also be another's covariate, so the keys alone do not tell.
        columns = all(label in exog for design in self.location for label in design.variables)
        if _has_tables(given) or (self.keyed and given and not columns):
            return [exog.get(key) for key in keys]
        return shared

    def _matrices(self, exog: Any) -> list[Any]:
        """Return each response's matrix of log μ. They may stand side by side, as in the model."""
        widths = [len(design.names) for design in self.location]
        shared = self.designs.is_common("mu")
        if shared or self.formula is None or getattr(exog, "shape", ())[1:] != (sum(widths),):
            return self._sources(exog)
        if isinstance(exog, pd.DataFrame) and all(
            name in exog for design in self.location for name in design.names
        ):
            return self._sources(exog)
        table = as_table(exog, "exog")
        matrices = np.hsplit(table.values, np.cumsum(widths)[:-1])
        if table.index is None:
            return matrices
        pairs = zip(matrices, self.location, strict=True)
        return [pd.DataFrame(matrix, table.index, list(design.names)) for matrix, design in pairs]

    def _other_sources(
        self, predictor: Predictor, designs: Sequence[Design | None], exog: Any, given: Any
    ) -> list[tuple[str, Any]]:
        """The data for each design of a predictor other than mu, after its name in messages."""
        name, own = predictor.table, list(dict.fromkeys(filter(None, designs)))
        if given is None and not own:
            return [(name, None)] * len(designs)
        keyed = predictor.by_response and self._is_by_response(given, own)
        sources = dict.fromkeys(range(len(designs)), given)
        if keyed:
            sources = self.known_as.by_position(given, name, tables=True)
        elif given is not None and len(own) > 1 and not _finds_by_name(own, given, name):
            raise ValueError(
                f"The responses have different {predictor.noun} covariates. Pass {name} as a dict "
                "by response."
            )
        found = []
        for k, design in enumerate(designs):
            source, label = sources.get(k), show(self.labels[k])
            title = f"{name}[{label}]" if keyed else name
            what = f"The {predictor.noun}" + f" of {label}" * (keyed or len(set(designs)) > 1)
            if design is None and source is not None and (keyed or not own):
                # A design that was only a constant was dropped in the fit, too.
                table = as_table(source, title)
                if table.width > 1 or np.any(table.values != table.values[:1]):
                    raise ValueError(f"{what} has no covariates. Leave out {title}.")
                if np.any(table.values != 1):
                    text = f"{what} has no covariates, so {title} is not used. Leave it out."
                    warn(text, SpecificationWarning)
            elif design is not None and source is None:
                if not design.named or self._frame(exog, design.variables) is None:
                    raise ValueError(f"{what} has covariates. Pass {title} with {_needs(design)}.")
                title, source = "exog", exog
            found.append((title, source))
        return found

    def _is_by_response(self, given: Any, designs: Sequence[Design]) -> bool:
        """Whether an argument is a dict of tables, and not one of columns."""
        if not isinstance(given, Mapping):
            return False
        # A response may also be a covariate, so the keys alone do not tell.
        columns = designs and all(label in given for d in designs for label in d.variables)
        return _has_tables(given.values()) or (not columns and set(given) <= set(self.labels))

    def _frame(self, exog: Any, wanted: Sequence[Hashable]) -> pd.DataFrame | None:
        """New ``exog`` as one table of named columns, if it is one."""
        return labelled(exog, "exog", wanted)[0] if self._sources(exog)[0] is exog else None

    def _offset_rows(self, exog: Any, offset: Any) -> tuple[Table | None, bool]:
        """Return the offset of new rows, and whether it is one row of numbers for them all."""
        if not self.has_offset:
            if offset is not None:
                raise ValueError("The model was fitted without an offset. Leave out offset.")
            return None, False
        sources = self.offset_sources
        if offset is not None:
            if has_expression(offset):
                offset = without_expressions(offset, self._frame(exog, self.variables), "offset")
            offset = sorted_offset(offset, self.known_as)
            sources = offset_sources(offset, self.known_as)
        if offset is not None and sources is None:
            if isinstance(offset, Mapping) and (names := _names_among(offset.values())):
                offset = with_named_columns(offset, self._frame(exog, names), "exog")
            return as_table(offset, "offset"), np.isscalar(offset)
        columns = _names_among(sources or ())
        if sources and not columns:
            return Table("offset", np.array([sources], dtype=float)), True
        frame = self._frame(exog, columns) if columns else None
        if frame is None or sources is None:
            where = f", or give exog the column {listing(columns)}" if columns else ""
            raise ValueError(f"The model has an offset. Pass offset for the new rows{where}.")
        return replace(offset_table(sources, frame, "exog"), index=None), False

    def new_endog(
        self, endog: Any, responses: Sequence[int] | None = None
    ) -> tuple[Bounds, pd.Index | None]:
        """Read the responses at the given positions (default all) of new cases.

        They are censored at the fit's limits, if those are numbers or columns of the new table.
        """
        at = range(len(self.labels)) if responses is None else responses
        factors = None if self.left is None else [self.left[k] for k in at]
        endog = by_name(endog, self.labels) if self.named else endog
        if self.named and isinstance(endog, pd.Series) and endog.name in self.labels:
            # One response's column must not pass for another's.
            endog = endog if any(self.labels[k] in endog.index for k in at) else endog.to_frame()
        table, cells = response_rows(endog, [self.labels[k] for k in at], factors, self.named)

        def column(name: str) -> Any:
            frame = labelled(endog, "endog", [name])[0]
            return None if frame is None else frame.get(name)

        fitted = [self.incomplete[k] for k in at] if self.incomplete else []
        return new_bounds(table, cells, fitted, column), table.index

    def to_state(self, live: bool = False) -> dict[str, Any]:
        """The schema as JSON values, which every later release can read.

        ``live`` is as for `plain.encode`.
        """
        designs = self.distinct_designs
        return {
            "responses": list(self.responses),
            "labels": encode(list(self.labels), live),
            "designs": [design.to_state(live) for design in designs],
            "predictors": {k: list(at) for k, at in self.designs.positions.items()},
            "pandas": self.pandas,
            "has_offset": self.has_offset,
            "formula": encode(self.formula),
            "left": None if self.left is None else [f.to_state(live) for f in self.left],
            "offset_columns": encode(self.offset_columns or None),
            "offset_sources": encode(self.offset_sources),
            "named": self.named,
            "keyed": self.keyed,
            "dropped": encode(self.dropped),
            "incomplete": encode(self.incomplete),
            "random": encode(self.random),
            "narrowed": encode(self.narrowed, live),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Schema":
        """The inverse of `to_state`. A formula is code, so read only states that you trust."""
        designs = [Design.from_state(design) for design in state["designs"]]
        dropped = decode(state["dropped"])
        # A JSON writer may have sorted the keys.
        stored = {"zero": [None] * len(state["responses"]), **state["predictors"]}
        positions = {
            name: tuple(stored[name]) for name in ("mu", *PREDICTORS, LEVELS) if name in stored
        }
        incomplete = decode(state.get("incomplete"))
        narrowed = decode(state.get("narrowed"))
        return cls(
            tuple(state["responses"]),
            tuple(decode(state["labels"])),
            ByPredictor.from_keys(positions, dict(enumerate(designs))),
            state["pandas"],
            state["has_offset"],
            decode(state["formula"]),
            None if state["left"] is None else tuple(map(Factor.from_state, state["left"])),
            decode(state.get("offset_sources", state["offset_columns"])),
            state["named"],
            state["keyed"],
            None if dropped is None else Dropped(*dropped),
            incomplete and tuple(Incomplete(*own) for own in incomplete),
            tuple(Random(*own) for own in decode(state.get("random")) or ()),
            narrowed and tuple(FittedRange(*fields) for fields in narrowed),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Schema.from_state, (self.to_state(live=True),)


def _names_among(sources: Iterable[Any]) -> tuple[str, ...]:
    return tuple(source for source in sources if isinstance(source, str))


def _has_tables(values: Iterable[Any]) -> bool:
    return any(isinstance(v, Mapping) or getattr(v, "ndim", 0) == 2 for v in values)


def _finds_by_name(designs: Iterable[Design], data: Any, name: str) -> bool:
    return all(d.named and labelled(data, name, d.variables)[0] is not None for d in designs)


def _needs(design: Design) -> str:
    return listing(design.variables if design.named else design.names)


def _written(factor: Factor) -> str:
    """A response as a formula spells it; formulaic's names have lost their backticks."""
    quoted = factor.name in factor.kinds and not factor.name.isidentifier()
    return f"Q({factor.name!r})" if quoted else factor.name
