"""Design matrices in the layout that `Predictors` takes.

The designs of one predictor are transposed and stacked to (designs, columns, n). There is one
design if all members share it, and else one for each response, padded with rows of zeros to the
widest. Every predictor but "mu" has a constant put before its columns; mu's designs hold their own.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from bcell._typing import Array
from bcell._util.blocks import row_blocks
from bcell._util.by_predictor import ByPredictor

#: Transposing reads each row of a design once a column, so fewer rows stay in the cache for that.
_TRANSPOSED_BLOCK = 1024


def matrices_to_stack(designs: ByPredictor[Array], name: str) -> Sequence[Array | None]:
    """Return a predictor's design matrix once if its members share it, and else each member's."""
    return designs[name][:1] if designs.is_common(name) else designs[name]


def first_covariate(name: str) -> int:
    """Return the row of a predictor's stack at which the user's columns begin."""
    return 0 if name == "mu" else 1


def empty_stack(matrices: Sequence[Array | None], name: str, n: int) -> Array:
    """Return the stack for these matrices, with its constant in place and zeros elsewhere."""
    first = first_covariate(name)
    widest = max((matrix.shape[1] for matrix in matrices if matrix is not None), default=0)
    stack = np.zeros((len(matrices), first + widest, n))
    stack[:, :first] = 1
    return stack


def stacked(designs: ByPredictor[Array], name: str, n: int) -> Array:
    """Return the stack of one predictor's designs, in the user's own basis."""
    matrices = matrices_to_stack(designs, name)
    stack = empty_stack(matrices, name, n)
    first = first_covariate(name)
    for transposed, matrix in zip(stack, matrices, strict=True):
        if matrix is None:
            continue
        for rows in row_blocks(n, _TRANSPOSED_BLOCK):
            transposed[first : first + matrix.shape[1], rows] = matrix[rows].T
    return stack


def level_codes(designs: ByPredictor[Array]) -> Array:
    """Return the design "levels", of the random intercepts, as integers (1, groupings, n)."""
    return np.asarray(designs["levels"][0]).T[None].astype(np.intp)


def take_cases(
    stacks: Mapping[str, Array], keys: Mapping[str, Hashable], rows: Array
) -> dict[str, Array]:
    """Return some cases of each stack. Predictors with equal `keys` go on sharing one array."""
    by_key: dict[Hashable, Array] = {}
    taken = {}
    for name, stack in stacks.items():
        key = keys.get(name, name)
        if key not in by_key:
            by_key[key] = stack.take(rows, axis=2)
        taken[name] = by_key[key]
    return taken
