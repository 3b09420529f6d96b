"""What a fit remembers of its input, so that it can read new cases. `new_cases` reads them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, cast

from bcell._data.incomplete.censoring import Incomplete
from bcell._data.offsets import Sources
from bcell._data.predictors import LEVELS, PREDICTORS, Random, of_response
from bcell._data.ranges import UNLIMITED, FittedRange
from bcell._data.responses import Responses
from bcell._formula.designs import Design
from bcell._formula.factors import Factor
from bcell._tables.json_values import decode, encode
from bcell._tables.values import Dropped
from bcell._util.by_predictor import ByPredictor


@dataclass(frozen=True, eq=False)
class Schema:
    """Everything that is needed to read new cases. It holds no case's data.

    Attributes
    ----------
    responses : tuple of str
        The responses' distinct names, of which the names of parameters are made.
    labels : tuple
        The responses' original labels, for the columns of output.
    designs : ByPredictor of Design
        The recipes of the design matrices, with the keys that `predictors` describes.
    pandas : bool
        Whether pandas objects or a formula went in, so that pandas objects come out.
    has_offset : bool
    formula : str, tuple of str or None
    left : tuple of Factor or None
        The responses of the formula.
    offset_sources : tuple or None
        The columns that the offset was named by, and the numbers that stood beside them.
    named : bool
        Whether the responses had labels.
    keyed : bool
        Whether ``exog`` was a dict of designs.
    dropped : Dropped or None
        The count of the rows that were left out. None for a stored fit that did not record it.
    incomplete : tuple of Incomplete or None
        One for each response, unless every cell was a positive value and none had a limit.
    random : tuple of Random
        The ``re`` terms.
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
        return bool(self.random) or any(design.smooths for design in self.designs.distinct)

    @property
    def has_zero_model(self) -> tuple[bool, ...]:
        """Whether each response has a probability of being 0."""
        if not self.incomplete:
            return (False,) * len(self.labels)
        return tuple(response.zeros for response in self.incomplete)

    @property
    def location(self) -> tuple[Design, ...]:
        """The design of log mu for each response."""
        return cast("tuple[Design, ...]", self.designs["mu"])

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The labels that the designs need of new data, each once."""
        labels = [label for design in self.designs.distinct for label in design.variables]
        return tuple(dict.fromkeys(labels))

    @property
    def offset_columns(self) -> tuple[str, ...]:
        """The columns that the offset of new rows is read from."""
        return tuple(source for source in self.offset_sources or () if isinstance(source, str))

    @property
    def is_constant(self) -> bool:
        """Whether every row has the same law, with no covariate or offset to ask for."""
        if self.has_offset:
            return False
        return all(design.intercept_only for design in self.designs.distinct)

    @property
    def known_as(self) -> Responses:
        """The ways to refer to each response."""
        written = tuple(factor.name for factor in self.left or ())
        return Responses(self.labels, self.responses, written)

    def position(self, response: Any) -> int:
        """Return a response's position, from its label, else its name, else the position itself."""
        return self.known_as.position(response)

    def regressions(self) -> Iterator[tuple[str, tuple[int, ...], Design]]:
        """Yield each parameter that has a design: its predictor, its responses, and the design.

        The responses are the position of one, the pair of a correlation, or none for the shape.
        """
        for predictor in ("mu", *PREDICTORS):
            for member, design in enumerate(self.designs[predictor]):
                if design is None:
                    continue
                if predictor == "shape":
                    yield predictor, (), design
                elif predictor == "correlation":
                    for pair in combinations(range(len(self.labels)), 2):
                        yield predictor, pair, design
                else:
                    yield predictor, (member,), design

    def knot_ranges(self) -> list[FittedRange]:
        """Return the range between the outer knots, for each smooth of each parameter."""
        ranges = []
        for predictor, responses, design in self.regressions():
            for smooth in design.smooths:
                covariates = tuple(margin.factor for margin in smooth.margins)
                ends = tuple(margin.ends for margin in smooth.margins)
                fitted = FittedRange(predictor, responses, covariates, smooth.by, limits=ends)
                if smooth.margins[0].cyclic:
                    fitted = fitted._replace(limits=(UNLIMITED,), cycle=ends[0])
                ranges.append(fitted)
        return ranges

    @property
    def ranges(self) -> Sequence[FittedRange]:
        """Where each curve rests on data."""
        return self.knot_ranges() if self.narrowed is None else self.narrowed

    def response(self, k: int) -> "Schema":
        """Return the schema of the response at position `k` alone, with no `narrowed` ranges."""
        left = None
        formula = None
        if self.left is not None:
            left = (self.left[k],)
            formula = f"{_as_written(self.left[k])} ~ {self.location[k].formula}"
        offset_sources = self.offset_sources
        if offset_sources and len(offset_sources) > 1:
            offset_sources = (offset_sources[k],)
        random = [
            term._replace(entry=0)
            for term in self.random
            if term.predictor == "shape" or (term.predictor != "correlation" and term.entry == k)
        ]
        return replace(
            self,
            responses=(self.responses[k],),
            labels=(self.labels[k],),
            designs=of_response(k, self.designs),
            formula=formula,
            left=left,
            offset_sources=offset_sources,
            incomplete=self.incomplete and (self.incomplete[k],),
            random=tuple(random),
            narrowed=None,
        )

    def to_state(self, live: bool = False) -> dict[str, Any]:
        """Return the schema as JSON values, which every later release can read.

        `live` is as for `json_values.encode`.
        """
        return {
            "responses": list(self.responses),
            "labels": encode(list(self.labels), live),
            "designs": [design.to_state(live) for design in self.designs.distinct],
            "predictors": {name: list(members) for name, members in self.designs.positions.items()},
            "pandas": self.pandas,
            "has_offset": self.has_offset,
            "formula": encode(self.formula),
            "left": None if self.left is None else [factor.to_state(live) for factor in self.left],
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
        """Invert `to_state`. A formula is code, so read only states that you trust.

        The entries that are read with a default are those that some stored fits lack.
        """
        designs = _designs_from_state(state)
        dropped = decode(state["dropped"])
        incomplete = decode(state.get("incomplete"))
        random = decode(state.get("random")) or ()
        narrowed = decode(state.get("narrowed"))
        return cls(
            responses=tuple(state["responses"]),
            labels=tuple(decode(state["labels"])),
            designs=designs,
            pandas=state["pandas"],
            has_offset=state["has_offset"],
            formula=decode(state["formula"]),
            left=None if state["left"] is None else tuple(map(Factor.from_state, state["left"])),
            offset_sources=decode(state.get("offset_sources", state["offset_columns"])),
            named=state["named"],
            keyed=state["keyed"],
            dropped=None if dropped is None else Dropped(*dropped),
            incomplete=incomplete and tuple(Incomplete(*fields) for fields in incomplete),
            random=tuple(Random(*fields) for fields in random),
            narrowed=narrowed and tuple(FittedRange(*fields) for fields in narrowed),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Schema.from_state, (self.to_state(live=True),)


def _designs_from_state(state: Mapping[str, Any]) -> ByPredictor[Design]:
    designs = [Design.from_state(design) for design in state["designs"]]
    stored = {"zero": [None] * len(state["responses"]), **state["predictors"]}
    # A JSON writer may have sorted the keys.
    positions = {name: stored[name] for name in ("mu", *PREDICTORS, LEVELS) if name in stored}
    return ByPredictor.from_keys(positions, dict(enumerate(designs)))


def _as_written(response: Factor) -> str:
    """Return a response as a formula spells it. Formulaic's names have lost their backticks."""
    needs_quotes = response.name in response.kinds and not response.name.isidentifier()
    return f"Q({response.name!r})" if needs_quotes else response.name
