"""From coefficients to each case's parameters, and from derivatives in those back again.

This is the one place where designs and links are applied. Arrays have the cases on their last
axis, which has length 1 for a parameter that all cases share.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bcell._likelihood.layout import BY_RESPONSE, SHARED, Layout
from bcell._likelihood.links import Link, correlation_link, shape_link
from bcell._typing import Array

Pair = tuple[str, str]


class Parameters(NamedTuple):
    """Each case's parameters, as (members, cases)."""

    mu: Array  #: log nu
    scale: Array  #: its log
    lmbda: Array
    centre: Array
    correlation: Array  #: of each pair in `Layout.pairs`
    shape: Array  #: the working coordinate of each estimated shape, such as 1 / df
    links: Mapping[str, Link]
    coefficients: Array  #: from which they came


@dataclass
class Derivatives:
    """A term's log-likelihood by case, and the derivatives of its weighted value.

    A response's parameters meet those of the others only through its standardised value z. So
    the Hessian has blocks in "z", "correlation" and "shape", with `tangents` to carry z to the
    predictors, and a remainder `within` each response. What is left out is 0. A block between
    predictors without covariates may come summed over the cases.
    """

    value: Array  #: (n,), unweighted
    gradient: dict[str, Array] = field(default_factory=dict)  #: by predictor, (members, n)
    tangents: Mapping[str, Array] = field(default_factory=dict)  #: of z, (responses, n)
    within: dict[Pair, Array] = field(default_factory=dict)  #: (responses, n)
    hessian: dict[Pair, Array] = field(default_factory=dict)  #: (members, members, n)
    responses: Array | None = None  #: those that have a z, unless all do
    error: Array | None = None  #: (n,), estimated, of a value that is not exact


def _total(values: Array, design: Array | None) -> Array:
    """Return ``X'v`` for each member: (members, n) to (members, columns)."""
    if design is None:
        return np.asarray(np.add.reduce(values, axis=1, keepdims=True))
    return np.asarray(
        values @ design[0].T if len(design) == 1 else (design @ values[..., None])[..., 0]
    )


def _within(left: Array | None, values: Array, right: Array | None) -> Array:
    """Return ``X' diag(v) Z`` for each response."""
    if left is None:
        return _total(values, right)[:, None]
    if right is None:
        return _total(values, left)[:, :, None]
    return np.asarray((left * values[:, None]) @ right.swapaxes(1, 2))


def _by_column(values: Array, design: Array | None) -> Array:
    """Multiply by a design that the members share: (..., members, n) to (..., coefficients, n)."""
    if design is None:
        return values
    return np.reshape(values[..., None, :] * design[0], (*values.shape[:-2], -1, values.shape[-1]))


@dataclass(frozen=True, eq=False)
class Predictors:
    """A model's linear predictors on some rows."""

    layout: Layout
    #: (1 or responses, columns, n) for each predictor with covariates, its constant included.
    designs: Mapping[str, Array]

    def take(self, rows: slice | Array) -> Predictors:
        return Predictors(self.layout, {name: x[:, :, rows] for name, x in self.designs.items()})

    def linear(self, name: str, coefficients: Array) -> Array:
        """Return one predictor, on the scale of its link."""
        own, design = coefficients[self.layout.index[name]], self.designs.get(name)
        if design is None:
            return np.asarray(own[:, :1])
        return np.asarray(own @ design[0] if len(design) == 1 else (own[:, None] @ design)[:, 0])

    def __call__(self, coefficients: Array) -> Parameters:
        values = {name: self.linear(name, coefficients) for name in (*BY_RESPONSE, *SHARED)}
        links: dict[str, Link] = {}
        if "correlation" in self.designs:
            links["correlation"] = correlation_link(values["correlation"])
        if "shape" in self.designs:
            links["shape"] = shape_link(self.layout.shapes, values["shape"])
        values.update((name, link.values) for name, link in links.items())
        return Parameters(**values, links=links, coefficients=coefficients)

    def _blocks(self, values: Mapping[str, Array], responses: Array | None, n: int) -> Array:
        """Multiply each response's values by its designs: (responses, block, n)."""
        layout = self.layout
        count = layout.p if responses is None else len(responses)
        out = np.empty((count, layout.blocks.shape[1], n))
        for name in BY_RESPONSE:
            own, design = out[:, layout.columns[name]], self._design(name, responses)
            if name not in values:
                own[:] = 0
            elif design is None:
                own[:, 0] = values[name]
            else:
                np.multiply(design, values[name][:, None], out=own)
        return out

    def _design(self, name: str, responses: Array | None) -> Array | None:
        design = self.designs.get(name)
        shared = design is None or len(design) == 1 or responses is None
        return design if shared or design is None else design[responses]

    def by_case(self, gradient: Mapping[str, Array], responses: Array | None = None) -> Array:
        """Return each case's gradient in the coefficients, from that in the linear predictors."""
        layout, n = self.layout, max(values.shape[1] for values in gradient.values())
        out = np.zeros((layout.size, n))
        own = layout.blocks if responses is None else layout.blocks[responses]
        out[own] = self._blocks(gradient, responses, n)
        for name in filter(gradient.__contains__, SHARED):
            out[layout.index[name].ravel()] = _by_column(gradient[name], self.designs.get(name))
        return out

    def scores(self, parameters: Parameters, term: Derivatives) -> Array:
        """Return each case's gradient in the coefficients: (coefficients, n)."""
        return self.by_case(_through_links(parameters, term)[0], term.responses)

    def pull_back(
        self, parameters: Parameters, term: Derivatives, gradient: Array, half: Array
    ) -> None:
        """Add a term to the gradient, and to `half`, which with its transpose is the Hessian."""
        layout, responses = self.layout, term.responses
        first, second = _through_links(parameters, term)
        for name, values in first.items():
            index = layout.index[name]
            if responses is not None and name in BY_RESPONSE:
                index = index[responses]
            gradient[index] += _total(values, self._design(name, responses))
        if not second:
            return

        z = layout.blocks if responses is None else layout.blocks[responses]
        tangents = self._blocks(term.tangents, responses, len(term.value))
        rows = np.zeros((*z.shape, layout.size))
        own = np.zeros((*z.shape, z.shape[1]))
        for (a, b), values in term.within.items():
            block = _within(self._design(a, responses), values, self._design(b, responses))
            own[:, layout.columns[a], layout.columns[b]] = block if a == b else 2 * block
        for k, tangent in enumerate(tangents):
            later = tangents[k:] * second["z", "z"][k, k:, None]
            block = tangent @ later.reshape(-1, later.shape[2]).T
            block[:, : len(tangent)] = 0.5 * (block[:, : len(tangent)] + own[k])
            rows[k][:, z[k:].ravel()] = block
        for (a, b), values in second.items():
            if b == "z":
                continue
            columns = self._span(b)
            values = _by_column(values, self.designs.get(b))
            if a == "z":
                rows[:, :, columns] = tangents @ values.swapaxes(1, 2)
            else:
                design = self.designs.get(a)
                block = values.sum(axis=2) if design is None else design @ values.swapaxes(1, 2)
                block = block.reshape(-1, values.shape[1])
                half[self._span(a), columns] += 0.5 * block if a == b else block
        half[z] += rows

    def _span(self, name: str) -> slice:
        index = self.layout.index[name]
        return slice(index[0, 0], index[-1, -1] + 1)


def _through_links(
    parameters: Parameters, term: Derivatives
) -> tuple[Mapping[str, Array], Mapping[Pair, Array]]:
    """Return the gradient and the Hessian in the linear predictors."""
    if not parameters.links:
        return term.gradient, term.hessian
    gradient, hessian = dict(term.gradient), dict(term.hessian)
    for name in filter(gradient.__contains__, parameters.links):
        link = parameters.links[name]
        for (a, b), values in hessian.items():
            if b == name:
                values = link.pull(values)
            if a == name:
                values = link.pull(values.swapaxes(0, 1)).swapaxes(0, 1)
            hessian[a, b] = values + link.curvature(gradient[name]) if a == b == name else values
        gradient[name] = link.pull(gradient[name])
    return gradient, hessian
