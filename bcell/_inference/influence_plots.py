"""The index plot of a measure of influence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bcell._typing import Array

#: Without a threshold, so many of the most extreme cases are labelled. More would overlap.
_LABELLED = 5


def _labelled_rows(size: Array, threshold: float | str | None) -> Array:
    """Return the positions of the cases to label, given each one's absolute value."""
    drawn = np.flatnonzero(np.isfinite(size))
    if threshold is None:
        return np.asarray(drawn[np.argsort(size[drawn])[-_LABELLED:]])
    if threshold == "all":
        return drawn
    if isinstance(threshold, str):
        raise ValueError(f"threshold is {threshold!r}. Give a number, or 'all'.")
    return np.asarray(drawn[size[drawn] > threshold])


def index_plot(
    ax: Any,
    columns: dict[str, Array],
    labels: Sequence[Any],
    threshold: float | str | None,
    style: dict[str, Any],
) -> None:
    """Draw each column against the cases' positions, and label the extreme cases."""
    for name, values in columns.items():
        ax.scatter(np.arange(len(values)), values, **{"label": name, **style})
        for row in _labelled_rows(np.abs(values), threshold):
            point = (row, values[row])
            ax.annotate(str(labels[row]), point, xytext=(4, 4), textcoords="offset points")
    if len(columns) > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    # This leaves room for the labels of the outermost points.
    ax.margins(0.08)
    ax.set_xlabel("Observation")
