"""Which parameters a model has, and where each stands in a vector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families.base import Family, Shape

#: The predictors that each response has. "mu" and "scale" are log nu and the log of the scale.
BY_RESPONSE = ("mu", "scale", "lmbda", "centre")
#: The predictors of each pair of responses, and of each estimated shape.
SHARED = ("correlation", "shape")
#: The predictors of the positive values that may have slopes besides mu's, in the public order.
WITH_SLOPES = ("scale", "lmbda", "shape", "correlation")


class Coefficient(NamedTuple):
    """One entry of the public vector."""

    predictor: str
    member: int  #: the response, pair or shape
    column: int  #: of the design. Except for mu, column 0 is the intercept


class Effect(NamedTuple):
    """Random intercepts in one linear predictor. They are not among the coefficients."""

    predictor: str
    member: int
    column: int  #: of the design "levels", which has each case's level as a code
    levels: int  #: their number, which is also the code of a new one


@dataclass(frozen=True, eq=False)
class Layout:
    """The structure of a model.

    The vector of *coefficients* has a block for each response, then the correlations, then the
    shapes. Shorter designs are padded with zeros. ``coefficients[free]`` lines up with the
    public vector, whose entries of Sigma stand where the scales and the correlations do.
    """

    #: The number of covariates by predictor: one for each response, or one for all members.
    widths: Mapping[str, tuple[int, ...]]
    lmbda: Array  #: fixed values, NaN where estimated
    family: Family
    diagonal: bool = False
    hurdles: tuple[int, ...] = ()  #: the responses that have a zero model
    random: tuple[Effect, ...] = ()

    @cached_property
    def p(self) -> int:
        return len(self.lmbda)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The responses of each estimated correlation."""
        first, second = np.nonzero(np.less.outer(*[np.arange(self.p * (not self.diagonal))] * 2))
        return first, second

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        """The family's shape parameters that are estimated."""
        return self.family.estimated

    @cached_property
    def lmbda_is_free(self) -> Array:
        """Whether each response's lambda is free."""
        return np.asarray(np.isnan(self.lmbda))

    @cached_property
    def with_walls(self) -> Array:
        """The responses that can be truncated."""
        return np.flatnonzero(self.lmbda != 0)

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The predictors of the positive values, besides mu, that have covariates."""
        random = {effect.predictor for effect in self.random}
        return tuple(name for name in WITH_SLOPES if any(self.widths[name]) or name in random)

    @cached_property
    def by_response(self) -> tuple[str, ...]:
        """The predictors in a response's block. "zero" is the log odds of a zero."""
        return BY_RESPONSE + ("zero",) * bool(self.hurdles)

    @cached_property
    def with_slopes(self) -> tuple[str, ...]:
        """`varying`, and the zero model if that has covariates."""
        return self.varying + ("zero",) * bool(self.hurdles and self.has_slopes("zero").any())

    def has_slopes(self, name: str) -> Array:
        """Tell for each response whether its scale, or its lambda, has covariates."""
        own = np.array(self.widths[name]) > 0
        own[[effect.member for effect in self.random if effect.predictor == name]] = True
        return own

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each predictor stands in a response's block, or in a pair's or a shape's own."""
        names = (*self.by_response, *SHARED)
        sizes = {name: 1 + max(self.widths.get(name, (0,))) for name in names}
        sizes["mu"] -= 1
        start, columns = 0, {}
        for name in self.by_response:
            columns[name] = slice(start, start := start + sizes[name])
        return columns | {name: slice(0, sizes[name]) for name in SHARED}

    @cached_property
    def blocks(self) -> Array:
        """The positions of each response's coefficients."""
        return np.arange(self.p * self.columns[self.by_response[-1]].stop).reshape(self.p, -1)

    @cached_property
    def index(self) -> dict[str, Array]:
        """The positions of each predictor's coefficients, as (members, columns)."""
        index = {name: self.blocks[:, self.columns[name]] for name in self.by_response}
        start = self.blocks.size
        for name, members in zip(SHARED, (len(self.pairs[0]), len(self.shapes)), strict=True):
            width = self.columns[name].stop
            index[name] = start + np.arange(members * width).reshape(members, width)
            start += members * width
        return index

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The positions of all the coefficients of the correlations, and of the shapes."""
        middle = self.blocks.size + self.index["correlation"].size
        return {"correlation": slice(self.blocks.size, middle), "shape": slice(middle, self.size)}

    @cached_property
    def intercepts(self) -> dict[str, Array]:
        """The first column of `index`."""
        return {name: index[:, 0] for name, index in self.index.items()}

    @cached_property
    def size(self) -> int:
        return sum(index.size for index in self.index.values())

    @cached_property
    def free_coefficients(self) -> list[Coefficient]:
        """The free parameters in the public order."""

        def columns(name: str, first: int) -> list[Coefficient]:
            widths = self.widths[name] * (len(self.index[name]) if name in SHARED else 1)
            return [Coefficient(name, k, first + j) for k, w in enumerate(widths) for j in range(w)]

        found = columns("mu", 0)
        found += [Coefficient("lmbda", k, 0) for k in np.flatnonzero(self.lmbda_is_free).tolist()]
        for k in range(self.p):
            found.append(Coefficient("scale", k, 0))
            pairs = np.flatnonzero(self.pairs[0] == k).tolist()
            found += [Coefficient("correlation", pair, 0) for pair in pairs]
        found += [Coefficient("shape", i, 0) for i in range(len(self.shapes))]
        found += [slope for name in WITH_SLOPES for slope in columns(name, 1)]
        for k in self.hurdles:
            found += [Coefficient("zero", k, j) for j in range(1 + self.widths["zero"][k])]
        return found

    @cached_property
    def n_regression_coefficients(self) -> int:
        """The number of coefficients that belong to a column of a design, mu's constant too."""
        return sum(name == "mu" or column > 0 for name, _, column in self.free_coefficients)

    @cached_property
    def free(self) -> Array:
        return np.array([self.index[name][k, j] for name, k, j in self.free_coefficients])

    @cached_property
    def public_index(self) -> dict[str, Array]:
        """As `index`, but positions in the public vector; -1 for what is not free."""
        position = np.full(self.size, -1)
        position[self.free] = np.arange(self.free.size)
        return {name: position[index] for name, index in self.index.items()}

    def full_vector(self, free: Array) -> Array:
        """Spread a vector of free parameters over the coefficients, with the fixed lambdas."""
        full = self._fixed.copy()
        full[self.free] = free
        return full

    @cached_property
    def _fixed(self) -> Array:
        full = np.zeros(self.size)
        full[self.intercepts["lmbda"]] = np.where(self.lmbda_is_free, 0, self.lmbda)
        return full

    def correlation_matrix(self, correlations: Array) -> Array:
        """Return correlation matrices from their entries. Any axis of cases stays last."""
        matrix, (j, k) = np.zeros((self.p, self.p, *correlations.shape[1:])), self.pairs
        matrix.reshape(self.p**2, -1)[:: self.p + 1] = 1
        matrix[j, k] = matrix[k, j] = correlations
        return matrix

    def family_with(self, values: Sequence[float]) -> Family:
        """Return the family with its estimated shapes set to these natural values."""
        rest = iter(values)
        return self.family.with_values([next(rest) if v is None else v for v in self.family.values])

    def without(self, *names: str) -> Layout:
        """Return the model in which these predictors have no covariates."""
        plain = {name: (int(name == "mu"),) * len(self.widths[name]) for name in names}
        random = tuple(effect for effect in self.random if effect.predictor not in names)
        return replace(self, widths={**self.widths, **plain}, random=random)

    def response(self, k: int) -> Layout:
        """Return the model of one response alone, with covariates in mu only and no zeros."""
        widths = dict.fromkeys(self.widths, (0,)) | {"mu": (self.widths["mu"][k],)}
        return replace(self, widths=widths, lmbda=self.lmbda[k : k + 1], hurdles=())

    zero_models = property(lambda self: self.hurdles)  # TEMPORARY
    where = property(lambda self: self.public_index)  # TEMPORARY
    expand = property(lambda self: self.full_vector)  # TEMPORARY
    matrix = property(lambda self: self.correlation_matrix)  # TEMPORARY
    coefficients = property(lambda self: self.free_coefficients)  # TEMPORARY
    slopes = property(lambda self: self.n_regression_coefficients)  # TEMPORARY
    estimated = property(lambda self: self.lmbda_is_free)  # TEMPORARY
    walls = property(lambda self: self.with_walls)  # TEMPORARY
