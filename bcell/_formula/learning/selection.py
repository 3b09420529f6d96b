"""Choose the rows of a fit: those that have weight, and a value for every factor and argument."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.rows import Variables, take_all
from bcell._formula.learning.candidates import Candidates, any_of, weightless
from bcell._formula.learning.domains import Domain
from bcell._tables.values import Dropped, usable_rows
from bcell._typing import Array
from bcell._util.messages import show, tally, warn


class Selection(NamedTuple):
    """The fitted rows."""

    candidates: Candidates  #: the rows that they were chosen from
    kept: Array | None  #: their positions among those; None if they are all of them
    index: pd.Index
    variables: Variables
    counts: Array | None  #: their ``freq_weights``
    dropped: Dropped

    @property
    def positions(self) -> Array:
        """Their positions among the candidates, even if they are all of them."""
        return np.arange(len(self.candidates)) if self.kept is None else self.kept


def select_rows(domains: Sequence[Domain], candidates: Candidates) -> Selection:
    """Drop the rows that lack something, or refuse them if that is what the user has chosen."""
    gaps = [gap for domain in domains for gap in domain.gaps] + candidates.other_gaps
    undefined = [(show(domain.expression.name), domain.undefined) for domain in domains]
    index = candidates.index
    counts = candidates.counts
    kept, dropped = usable_rows(
        len(candidates), index, gaps + undefined, candidates.weights, candidates.missing
    )
    if kept is not None:
        masks = [mask for _, mask in gaps] + weightless(candidates.weights)
        _warn_of_undefined(domains, any_of(masks, len(candidates)), index)
        index = index[kept]
        if counts is not None:
            counts = counts[kept]
    variables = take_all(candidates.variables, kept, index)
    return Selection(candidates, kept, index, variables, counts, dropped)


def _warn_of_undefined(domains: Sequence[Domain], dropped_anyway: Array, index: pd.Index) -> None:
    """Warn of the rows that would have been fitted, had a factor not made NaN of valid values."""
    for domain in domains:
        lost = domain.undefined & ~dropped_anyway
        if lost.any():
            warn(
                f"The term {domain.expression.name!r} gives a missing value (NaN) in "
                f"{tally(lost, index, 'row{s}')}, though the data has none there. The fit drops "
                "those rows and describes only the rest. That is expected at the start of a lag; "
                "otherwise check the values, or use a term that is defined for them.",
                ValueWarning,
            )
