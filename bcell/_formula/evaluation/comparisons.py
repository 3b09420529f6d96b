"""Comparisons that meet a missing value.

NumPy takes ``age > 50`` for False if the age is missing. Here the answer is unknown: a factor is
evaluated with False and with True in its place, and has no value in a row where the results differ.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.rows import gaps_in

#: The number of each comparison that is to give a missing answer, because the code fills that in,
#: as ``(age > 50).fillna(False)`` does. The others are numbered from 1.
TO_BE_FILLED = 0


class Comparisons:
    """Plays ``_compare`` in one run of resolved code.

    An unknown answer is True for the comparisons whose numbers are `assumed_true`, and else False.
    """

    def __init__(self, assumed_true: Iterable[int] = ()) -> None:
        self.assumed_true = set(assumed_true)
        #: The numbers of the comparisons that have met a missing value.
        self.undecided: set[int] = set()

    def __call__(self, number: int, test: Callable[..., Any], *sides: Any) -> Any:
        result = test(*sides)
        if np.ndim(result) != 1:
            return result
        unknown = np.any([gaps_in(side) for side in sides if np.ndim(side) == 1], axis=0)
        if number == TO_BE_FILLED and isinstance(result, pd.Series):
            return result.astype("boolean").mask(unknown)
        if not unknown.any():
            return result
        self.undecided.add(number)
        assumed = number in self.assumed_true
        answers = np.where(unknown, assumed, np.asarray(result, object)).astype(bool)
        return pd.Series(answers, result.index) if isinstance(result, pd.Series) else answers

    def alternatives(self) -> set[frozenset[int]]:
        """Return the sets of undecided comparisons to assume true, after a run with none true.

        They are all of them, each one alone, and all but each one.
        """
        every = frozenset(self.undecided)
        choices = {every}
        for number in every:
            choices.add(frozenset([number]))
            choices.add(every - {number})
        return choices - {frozenset()}
