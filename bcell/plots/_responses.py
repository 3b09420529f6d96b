"""The argument `responses`, which chooses what a plot shows."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bcell._data.responses import Responses


def chosen_responses(known: Responses, responses: Any) -> list[int]:
    """Return the positions of one response or several; by default, of all."""
    if responses is None:
        return list(range(len(known.labels)))
    # The label of a column of a MultiIndex is a tuple, and yet names one response.
    is_tuple_label = isinstance(responses, tuple) and responses in known.labels
    if is_tuple_label or not pd.api.types.is_list_like(responses):
        responses = [responses]
    positions = [known.position(response) for response in responses]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("responses must name at least one response, and none twice.")
    return positions
