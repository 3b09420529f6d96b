"""The names of the responses, and arguments that are dicts by response."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._tables.numeric import parse_number
from bcell._util.messages import listing, show


class Responses(NamedTuple):
    """The ways in which a user may refer to each response."""

    labels: tuple[Hashable, ...]
    names: tuple[str, ...]
    written: tuple[str, ...] = ()  #: as a formula has them, such as ``Q('a b')``

    def find(self, response: Any) -> int | None:
        """Return the `position` of a response, or None if there is no such response."""
        p = len(self.names)
        if isinstance(response, Hashable) and not isinstance(response, bool):
            for known in self:
                if response in known:
                    return int(known.index(response))
            if isinstance(response, int | np.integer) and -p <= response < p:
                return int(response) % p
        return None

    def position(self, response: Any) -> int:
        """A response's position, from its label, else its name, else the position itself."""
        if (found := self.find(response)) is not None:
            return found
        raise ValueError(
            f"There is no response {show(response)}. Use one of {listing(self.labels)}, or a "
            f"position from 0 to {len(self.names) - 1}."
        )

    def keyed(self, given: Mapping[Any, Any], name: str) -> dict[int, Any]:
        """The values of the argument ``name`` by position. No response may be named twice."""
        found = {self.position(key): value for key, value in given.items()}
        if len(found) < len(given):
            raise ValueError(
                f"Two of {name}'s keys, {listing(given)}, are the same response. Drop one."
            )
        return found

    def by_position(self, given: Mapping[Any, Any], name: str, tables: bool) -> dict[int, Any]:
        """`keyed` for ``tables`` or else formulas, whose dict may have been meant as columns."""
        try:
            for key in given:
                self.position(key)
        except ValueError as error:
            raise ValueError(
                f"A dict as {name} holds one {'design' if tables else 'formula'} for each "
                f"response. {error}" + " To pass columns of covariates, use a DataFrame." * tables
            ) from error
        return self.keyed(given, name)


def holds_tables(given: Mapping[Any, Any]) -> bool:
    """Whether a dict has a value that cannot be a column of numbers, and so is by response."""

    def is_table(value: Any) -> bool:
        first = value[0] if isinstance(value, list | tuple) and value else value
        if isinstance(first, str):
            return parse_number(first) is None
        nested = first is not value and pd.api.types.is_list_like(first)
        return nested or isinstance(value, Mapping) or getattr(value, "ndim", 0) == 2

    return any(map(is_table, given.values()))
