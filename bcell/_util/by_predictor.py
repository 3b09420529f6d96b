"""The record that gives each predictor its designs, and says which of them are shared."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class ByPredictor(Mapping[str, tuple[T | None, ...]]):
    """A list of distinct designs and, for each member of each predictor, an index into it.

    A predictor is a kind of parameter that may have covariates, such as "mu" or "scale". Its
    members are the responses, or it has a single member if all responses share it. A design that
    several members use is held, whitened and stored only once.

    The items may be anything of which a design has one: its recipe, its matrix, or both.
    ``record[predictor]`` is a tuple of each member's item, with None where it has no covariates.

    Attributes
    ----------
    distinct : tuple
        The items, each once, in the order in which the members first use them.
    positions : mapping
        By predictor, each member's index into `distinct`, or None.

    Examples
    --------
    >>> keys = {"mu": ["a", "a"], "scale": [None, "b"]}
    >>> designs = ByPredictor.from_keys(keys, {"a": "1 + age", "b": "sex"})
    >>> designs.distinct, designs.positions
    (('1 + age', 'sex'), {'mu': (0, 0), 'scale': (None, 1)})
    >>> designs["scale"]
    (None, 'sex')
    """

    distinct: tuple[T, ...]
    positions: Mapping[str, tuple[int | None, ...]]

    @staticmethod
    def from_keys(
        keys: Mapping[str, Sequence[Hashable]], items: Mapping[Any, U | None]
    ) -> ByPredictor[U]:
        """Return the record in which members with equal keys share ``items[key]``.

        A member has no design if `items` lacks its key or holds None for it. Items that no member
        uses are left out.
        """
        distinct: list[U] = []
        position_of_key: dict[Hashable, int] = {}
        positions = {}
        for predictor, member_keys in keys.items():
            for key in member_keys:
                item = items.get(key)
                if item is not None and key not in position_of_key:
                    position_of_key[key] = len(distinct)
                    distinct.append(item)
            positions[predictor] = tuple(map(position_of_key.get, member_keys))
        return ByPredictor(tuple(distinct), positions)

    @staticmethod
    def unshared(entries: Mapping[str, Sequence[U | None]]) -> ByPredictor[U]:
        """Return the record in which each member has the given item to itself."""
        keys = {}
        items: dict[Hashable, U | None] = {}
        for predictor, members in entries.items():
            keys[predictor] = [(predictor, member) for member in range(len(members))]
            items.update(zip(keys[predictor], members, strict=True))
        return ByPredictor.from_keys(keys, items)

    def __getitem__(self, predictor: str) -> tuple[T | None, ...]:
        return tuple([None if i is None else self.distinct[i] for i in self.positions[predictor]])

    def __iter__(self) -> Iterator[str]:
        return iter(self.positions)

    def __len__(self) -> int:
        return len(self.positions)

    def __or__(self, other: ByPredictor[T]) -> ByPredictor[T]:
        """Join two records as dicts are joined. No item of one is shared with the other."""
        shift = len(self.distinct)
        keys = dict(self.positions)
        for predictor, positions in other.positions.items():
            keys[predictor] = tuple(None if i is None else i + shift for i in positions)
        return ByPredictor.from_keys(keys, dict(enumerate(self.distinct + other.distinct)))

    def map(self, function: Callable[[T], U]) -> ByPredictor[U]:
        """Apply a function once to each distinct item. What was shared stays shared."""
        return ByPredictor(tuple(map(function, self.distinct)), self.positions)

    def is_common(self, predictor: str) -> bool:
        """Tell whether all members of a predictor have the same design, or all have none."""
        return len(set(self.positions[predictor])) == 1

    def groups(self, predictor: str) -> list[tuple[T, list[int]]]:
        """Return each distinct item of one predictor, with the members that use it."""
        users: dict[int, list[int]] = {}
        for member, position in enumerate(self.positions[predictor]):
            if position is not None:
                users.setdefault(position, []).append(member)
        return [(self.distinct[position], members) for position, members in users.items()]

    def reassigned(self, positions: Mapping[str, Sequence[int | None]]) -> ByPredictor[T]:
        """Return the record with other indexes into `distinct`, less the items left unused."""
        return ByPredictor.from_keys(positions, dict(enumerate(self.distinct)))

    def without(self, predictors: Collection[str]) -> ByPredictor[T]:
        """Return the record in which no member of these predictors has a design."""
        positions = dict(self.positions)
        for predictor in predictors:
            positions[predictor] = (None,) * len(positions[predictor])
        return self.reassigned(positions)


def first_occurrences(objects: Sequence[object]) -> list[int]:
    """Return, for each object, the position at which that very object first occurs.

    Users share a design by passing one table for several responses. Tables have no hash, and
    comparing their values would take a pass over the data, so identity decides.
    """
    firsts = []
    for item in objects:
        firsts.append(next(i for i, other in enumerate(objects) if other is item))
    return firsts
