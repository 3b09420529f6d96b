"""A law together with a correlation matrix, either of which may differ from row to row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bcell._probability.correlation import of_rows
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell.families._spherical import Spherical


def varies(law: Spherical, corr: Array) -> bool:
    """Tell whether the rows differ in their law or in their correlations."""
    return law.varies or corr.ndim > 2


def alike(law: Spherical, corr: Array) -> Iterator[tuple[Spherical, Array, Array]]:
    """Yield each distinct law and correlation matrix, with the rows that have them.

    The law or the correlations must be given by row.
    """
    keys = []
    if law.varies:
        keys.append(law.shapes_by_row)
    if corr.ndim > 2:
        keys.append(corr.reshape(len(corr), corr.shape[-1] ** 2))
    for _, rows in groups(np.hstack(keys)):
        yield law.row(rows[0]), of_rows(corr, rows[0]), rows
