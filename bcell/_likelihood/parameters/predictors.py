"""From coefficients to each case's parameters, and from derivatives in those back again.

This is the one place where designs and links are applied. Arrays have the cases on their last
axis, which has length 1 for a parameter that all cases share.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from bcell._likelihood.parameters.layout import SHARED, Effect, Layout
from bcell._likelihood.parameters.links import Link, correlation_link, shape_link
from bcell._typing import Array

Pair = tuple[str, str]


class Parameters(NamedTuple):
    """Each case's parameters, as (members, cases)."""

    log_nu: Array
    log_scale: Array
    lmbda: Array
    centre: Array
    correlation: Array  #: of each pair in `Layout.pairs`
    shape: Array  #: the working coordinate of each estimated shape, such as 1 / df
    links: Mapping[str, Link]
    coefficients: Array  #: from which they came
    zero: Array | None = None  #: the log odds, if any response has a zero model


@dataclass
class Derivatives:
    """A term's log-likelihood by case, and the derivatives of its weighted value.

    A response's parameters meet those of the others only through its standardised value z. So
    the Hessian has blocks in "z", "correlation" and "shape", with `tangents` to carry z to the
    predictors, and a remainder `within` each response. What is left out is 0, but a term that
    has a gradient in z must give its block in z too. A block between predictors without covariates
    may come summed over the cases.
    """

    value: Array  #: (n,), unweighted
    gradient: dict[str, Array] = field(default_factory=dict)  #: by predictor, (members, n)
    tangents: Mapping[str, Array] = field(default_factory=dict)  #: of z, (responses, n)
    within: dict[Pair, Array] = field(default_factory=dict)  #: (responses, n)
    hessian: dict[Pair, Array] = field(default_factory=dict)  #: (members, members, n)
    responses: Array | None = None  #: that of each z, unless each has exactly one
    error: Array | None = None  #: (n,), estimated, of a value that is not exact


def _product(left: Array | None, values: Array, right: Array | None = None) -> Array:
    """Return ``X' diag(v) Z`` for each member, where None stands for a column of ones."""
    if right is None:
        if left is None:
            return np.asarray(np.add.reduce(values, axis=1)[:, None, None])
        return _product(None, values, left).swapaxes(1, 2)
    weighted = values[:, None] if left is None else left * values[:, None]
    if len(right) > 1:
        return np.asarray(weighted @ right.swapaxes(1, 2))
    flat = weighted.reshape(-1, values.shape[1]) @ right[0].T
    return np.asarray(flat.reshape(*weighted.shape[:2], -1))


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
    #: The values of `Layout.random`, each with a last one of 0 for a new level. None is all 0.
    effects: tuple[Array, ...] | None = None

    def codes(self, effect: Effect) -> Array:
        """Return each row's level."""
        return np.asarray(self.designs["levels"][0, effect.column])

    def take(self, rows: slice | Array) -> Predictors:
        part = isinstance(rows, slice)
        designs = {k: x[:, :, rows] if part else x.take(rows, 2) for k, x in self.designs.items()}  # type: ignore[arg-type]
        return Predictors(self.layout, designs, self.effects)

    def linear(self, name: str, coefficients: Array) -> Array:
        """Return one predictor, on the scale of its link."""
        own, design = coefficients[self.layout.index[name]], self.designs.get(name)
        if design is None:
            return np.asarray(own[:, :1])
        return np.asarray(own @ design[0] if len(design) == 1 else (own[:, None] @ design)[:, 0])

    def __call__(self, coefficients: Array) -> Parameters:
        values = {name: self.linear(name, coefficients) for name in self.layout.index}
        for effect, own in zip(self.layout.random, self.effects or (), strict=False):
            # Groups of cases that share K have no mu and no zeros.
            if effect.predictor in self.designs:
                values[effect.predictor][effect.member] += own[self.codes(effect)]
        links: dict[str, Link] = {}
        if "correlation" in self.designs:
            links["correlation"] = correlation_link(values["correlation"])
        if "shape" in self.designs:
            links["shape"] = shape_link(self.layout.shapes, values["shape"])
        values.update((name, link.values) for name, link in links.items())
        log_nu = values.pop("mu")
        log_scale = values.pop("scale")
        return Parameters(log_nu, log_scale, **values, links=links, coefficients=coefficients)

    def _of(self, responses: Array | None) -> Mapping[str, Array]:
        """Return the designs of some responses."""
        if responses is None:
            return self.designs
        return {name: x if len(x) == 1 else x[responses] for name, x in self.designs.items()}

    def _blocks(self, values: Mapping[str, Array], responses: Array | None, n: int) -> Array:
        """Multiply each response's values by its designs: (responses, block, n)."""
        layout, designs = self.layout, self._of(responses)
        count = layout.p if responses is None else len(responses)
        out = np.empty((count, layout.blocks.shape[1], n))
        for name in layout.by_response:
            own = out[:, layout.columns[name]]
            if name in values and name in designs:
                np.multiply(designs[name], values[name][:, None], out=own)
            else:
                own[:] = values[name][:, None] if name in values else 0
        return out

    def by_case(self, gradient: Mapping[str, Array], responses: Array | None = None) -> Array:
        """Return each case's gradient in the coefficients, from that in the linear predictors."""
        layout, n = self.layout, max(values.shape[1] for values in gradient.values())
        out = np.zeros((layout.size, n))
        own = layout.blocks if responses is None else layout.blocks[responses]
        for at, block in zip(own, self._blocks(gradient, responses, n), strict=True):
            out[at[0] : at[-1] + 1] += block
        for name in filter(gradient.__contains__, SHARED):
            out[layout.index[name].ravel()] = _by_column(gradient[name], self.designs.get(name))
        return out

    def scores(self, parameters: Parameters, term: Derivatives) -> Array:
        """Return each case's gradient in the coefficients: (coefficients, n)."""
        return self.by_case(through_links(parameters, term)[0], term.responses)

    def pull_back(
        self, parameters: Parameters, term: Derivatives, gradient: Array, half: Array
    ) -> None:
        """Add a term to the gradient, and to `half`, which with its transpose is the Hessian."""
        layout, responses, columns = self.layout, term.responses, self.layout.columns
        (first, second), designs = through_links(parameters, term), self._of(responses)
        z = layout.blocks if responses is None else layout.blocks[responses]
        count, width = z.shape
        totals = np.zeros((count, width, 1))
        for name, values in first.items():
            total = _product(designs.get(name), values)
            if name in SHARED:
                gradient[layout.spans[name]] += total.ravel()
            else:
                totals[:, columns[name]] = total
        # This sums over the values of z that belong to one response.
        rows = slice(layout.blocks.size)
        merged: Callable[[Array], Array] = np.asarray
        if responses is not None:
            merged = partial(np.matmul, np.equal.outer(layout.blocks.ravel(), z.ravel()) * 1.0)
        gradient[rows] += merged(totals.ravel())
        if not (second or term.within):
            return

        # The responses' own blocks, each with those of the later responses.
        tangents = self._blocks(term.tangents, responses, len(term.value) if second else 0)
        own, among = np.zeros((count, width, width)), np.zeros((count, width, count * width))
        for (a, b), values in term.within.items():
            block = _product(designs.get(a), values, designs.get(b))
            own[:, columns[a], columns[b]] = 0.5 * block if a == b else block
        for k, tangent in enumerate(tangents):
            block = among[k, :, k * width :]
            if second:
                later = tangents[k:] * second["z", "z"][k, k:, None]
                np.matmul(tangent, later.reshape(-1, later.shape[2]).T, out=block)
            block[:, :width] = 0.5 * block[:, :width] + own[k]
        half[rows, rows] += merged(merged(among.reshape(z.size, z.size)).T)

        # The correlations and the shapes, with the responses and with each other.
        for (a, b), values in second.items():
            if b == "z":
                continue
            values, design = _by_column(values, designs.get(b)).swapaxes(1, 2), designs.get(a)
            if a == "z":
                half[rows, layout.spans[b]] += merged((tangents @ values).reshape(z.size, -1))
            else:
                block = np.add.reduce(values, axis=1) if design is None else design @ values
                block = block.reshape(-1, values.shape[2])
                half[layout.spans[a], layout.spans[b]] += 0.5 * block if a == b else block


def through_links(
    parameters: Parameters, term: Derivatives, order: int = 2
) -> tuple[Mapping[str, Array], Mapping[Pair, Array]]:
    """Return the gradient and the Hessian in the linear predictors."""
    if not parameters.links:
        return term.gradient, term.hessian
    gradient, hessian = dict(term.gradient), dict(term.hessian) if order == 2 else {}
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
