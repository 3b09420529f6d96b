"""The derivatives of an integral, split into the blocks that a term of the log-likelihood returns.

The arguments of such a term are its values of z, then the correlations, then the estimated shapes.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations_with_replacement

from bcell._likelihood.parameters.chain_rule import Pair
from bcell._typing import Array


def argument_spans(values_of_z: int, correlations: int, shapes: int) -> dict[str, slice]:
    """Return where each kind of argument stands, given their numbers, if it has any."""
    spans = {"z": slice(0, values_of_z)}
    first_shape = values_of_z + correlations
    if correlations:
        spans["correlation"] = slice(values_of_z, first_shape)
    if shapes:
        spans["shape"] = slice(first_shape, first_shape + shapes)
    return spans


def gradient_blocks(gradient: Array, spans: Mapping[str, slice]) -> dict[str, Array]:
    """Split a gradient, as (arguments, n), by the kind of argument."""
    return {name: gradient[span] for name, span in spans.items()}


def hessian_blocks(hessian: Array, spans: Mapping[str, slice]) -> dict[Pair, Array]:
    """Return the blocks on and above the diagonal of a Hessian, as (arguments, arguments, n)."""
    return {(a, b): hessian[spans[a], spans[b]] for a, b in combinations_with_replacement(spans, 2)}
