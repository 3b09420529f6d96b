"""The names of the responses, and arguments that are dicts by response."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bcell._util.messages import listing, show


class Responses(NamedTuple):
    """The ways in which a user may refer to each response, besides its position."""

    labels: tuple[Hashable, ...]  #: as the user's table has them
    names: tuple[str, ...]  #: as the names of the parameters have them
    written: tuple[str, ...] = ()  #: as a formula has them, such as ``Q('a b')``

    def find(self, response: Any) -> int | None:
        """Return the `position` of a response, or None if there is no such response."""
        if not isinstance(response, Hashable) or isinstance(response, bool):
            return None
        for spellings in (self.labels, self.names, self.written):
            if response in spellings:
                return spellings.index(response)
        p = len(self.names)
        if isinstance(response, int | np.integer) and -p <= response < p:
            return int(response) % p
        return None

    def position(self, response: Any) -> int:
        """Return a response's position, from its label, else its name, else the position itself."""
        position = self.find(response)
        if position is None:
            raise ValueError(
                f"There is no response {show(response)}. Use one of {listing(self.labels)}, or a "
                f"position from 0 to {len(self.names) - 1}."
            )
        return position

    def distinct_positions(self, responses: Iterable[Any], if_repeated: str) -> list[int]:
        """Return the position of each response. Refuse, with that message, two that are one."""
        positions = [self.position(response) for response in responses]
        if len(set(positions)) < len(positions):
            raise ValueError(if_repeated)
        return positions

    def keyed(self, given: Mapping[Any, Any], name: str) -> dict[int, Any]:
        """Return the values of the argument `name`, a dict by response, by position."""
        if_repeated = f"Two of {name}'s keys, {listing(given)}, are the same response. Drop one."
        positions = self.distinct_positions(given, if_repeated)
        return dict(zip(positions, given.values(), strict=True))

    def by_position(self, given: Mapping[Any, Any], name: str, tables: bool) -> dict[int, Any]:
        """Do as `keyed` for a dict of `tables`, or else of formulas.

        Such a dict may have been meant as the columns of one table, so the refusal of a key says
        how it was read.
        """
        try:
            for key in given:
                self.position(key)
        except ValueError as error:
            content = "design" if tables else "formula"
            advice = " To pass columns of covariates, use a DataFrame." if tables else ""
            raise ValueError(
                f"A dict as {name} holds one {content} for each response. {error}{advice}"
            ) from error
        return self.keyed(given, name)
