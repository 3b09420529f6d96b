"""From the coefficients to each case's parameters.

For each predictor and member (see `layout`), case i has the linear predictor

    eta_i = x_i' beta + the random intercepts of the case's levels.

The parameter is eta_i itself, except that correlations and shapes with covariates go through a
link. Arrays have the cases on their last axis, whose length is 1 for a parameter that all share.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcell._likelihood.parameters.layout import SHARED, Effect, Layout
from bcell._likelihood.parameters.links import Link, correlation_link, shape_link
from bcell._typing import Array


class Parameters(NamedTuple):
    """Each case's parameters, as (members, cases) or (members, 1)."""

    log_nu: Array  #: the value of the predictor "mu"
    log_scale: Array
    lmbda: Array
    centre: Array
    correlation: Array  #: of each pair in `Layout.pairs`
    shape: Array  #: the working coordinate of each estimated shape, such as 1 / df
    links: Mapping[str, Link]  #: those that gave `correlation` and `shape`, with their derivatives
    coefficients: Array  #: from which all these came
    zero: Array | None = None  #: the log odds of a zero, if any response has a zero model


@dataclass(frozen=True, eq=False)
class Predictors:
    """A model's linear predictors on n rows. Call it with coefficients to get `Parameters`."""

    layout: Layout
    #: For each predictor with covariates, its transposed design matrix with the constant included:
    #: (1, columns, n) if all members share it, and else (responses, columns, n). With random
    #: intercepts the key "levels" has the integer codes of the levels, as (1, groupings, n).
    designs: Mapping[str, Array]
    #: The values of `Layout.random`, each with a last one of 0 for a new level. None is all 0.
    effects: tuple[Array, ...] | None = None

    def __call__(self, coefficients: Array) -> Parameters:
        """Return each row's parameters."""
        values = {name: self._linear(name, coefficients) for name in self.layout.index}
        for effect, by_level in zip(self.layout.random, self.effects or (), strict=False):
            # Covariate patterns have no designs of mu and of the zeros, which K does not involve.
            if effect.predictor in self.designs:
                values[effect.predictor][effect.member] += by_level[self.codes(effect)]

        links: dict[str, Link] = {}
        if "correlation" in self.designs:
            links["correlation"] = correlation_link(values["correlation"])
        if "shape" in self.designs:
            links["shape"] = shape_link(self.layout.shapes, values["shape"])
        for name, link in links.items():
            values[name] = link.values

        return Parameters(
            log_nu=values["mu"],
            log_scale=values["scale"],
            lmbda=values["lmbda"],
            centre=values["centre"],
            correlation=values["correlation"],
            shape=values["shape"],
            links=links,
            coefficients=coefficients,
            zero=values.get("zero"),
        )

    def _linear(self, name: str, coefficients: Array) -> Array:
        """Return ``x' beta`` of one predictor: (members, n), or (members, 1) without a design."""
        beta = coefficients[self.layout.index[name]]  # (members, columns)
        design = self.designs.get(name)
        if design is None:
            return np.asarray(beta[:, :1])
        if len(design) == 1:
            return np.asarray(beta @ design[0])
        return np.asarray((beta[:, None] @ design)[:, 0])

    def codes(self, effect: Effect) -> Array:
        """Return each row's level in the grouping of these random intercepts."""
        return np.asarray(self.designs["levels"][0, effect.column])

    def take(self, rows: slice | Array) -> Predictors:
        """Return the predictors on some of the rows."""
        if isinstance(rows, slice):
            designs = {name: design[:, :, rows] for name, design in self.designs.items()}
        else:
            designs = {name: design.take(rows, axis=2) for name, design in self.designs.items()}
        return Predictors(self.layout, designs, self.effects)

    def designs_of(self, responses: Array | None) -> Mapping[str, Array]:
        """Return the designs of some responses, which may repeat. None stands for all."""
        if responses is None:
            return self.designs
        return {
            name: design if len(design) == 1 else design[responses]
            for name, design in self.designs.items()
        }

    def in_blocks(self, slopes: Mapping[str, Array], responses: Array | None, n: int) -> Array:
        """Turn derivatives in a response's predictors into those in its block of coefficients.

        `slopes` has (m, n) by predictor, with a row for each of the m `responses`, and a predictor
        that it lacks counts as 0. The result is (m, length of a block, n).
        """
        layout = self.layout
        designs = self.designs_of(responses)
        m = layout.p if responses is None else len(responses)
        blocks = np.empty((m, layout.blocks.shape[1], n))
        for name in layout.by_response:
            columns = blocks[:, layout.columns[name]]
            if name not in slopes:
                columns[:] = 0
            elif name in designs:
                np.multiply(designs[name], slopes[name][:, None], out=columns)
            else:
                columns[:] = slopes[name][:, None]
        return blocks

    def by_case(self, gradient: Mapping[str, Array], responses: Array | None = None) -> Array:
        """Return each case's gradient in the coefficients, ``x_i dl_i / d eta_i``, as (size, n).

        `gradient` has the derivatives in the linear predictors, each as (members, n). If
        `responses` is given, it names the response of each row of those predictors that belong to
        a response, and rows of the same response are added up.
        """
        layout = self.layout
        n = max(slopes.shape[1] for slopes in gradient.values())
        by_case = np.zeros((layout.size, n))
        positions = layout.blocks if responses is None else layout.blocks[responses]
        blocks = self.in_blocks(gradient, responses, n)
        for block_positions, block in zip(positions, blocks, strict=True):
            by_case[block_positions[0] : block_positions[-1] + 1] += block
        for name in SHARED:
            if name in gradient:
                design = self.designs.get(name)
                by_case[layout.spans[name]] = times_shared_design(gradient[name], design)
        return by_case


def times_shared_design(slopes: Array, design: Array | None) -> Array:
    """Multiply each member's row by each column of a design that the members share.

    This takes (..., members, n) to (..., members * columns, n). None stands for a constant.
    """
    if design is None:
        return slopes
    products = slopes[..., None, :] * design[0]  # (..., members, columns, n)
    return np.reshape(products, (*slopes.shape[:-2], -1, slopes.shape[-1]))
