"""Which parameters a model has, and where each stands in a vector.

Every parameter of a case is given by a linear predictor. A predictor has a name, and a *member*
for each response, each pair of responses or each estimated shape:

===============  ============  ==================================================================
name             members       what it predicts
===============  ============  ==================================================================
"mu"             responses     log nu, the location. It is the paper's log mu if the centre is 0
"scale"          responses     the log of the scale
"lmbda"          responses     lambda
"centre"         responses     the centre of the transformed response. It never has covariates
"zero"           responses     the log odds of a zero, if any response has a zero model
"correlation"    pairs         the correlation; with covariates, its link
"shape"          shapes        the working coordinate, such as 1 / df; with covariates, its link
===============  ============  ==================================================================

The names are keys of the stored formats, which is why the predictor of log nu is called "mu".

Two orders of the parameters are in use. The vector of *coefficients* is regular, so that array
operations can treat all responses at once. It has a block of equal length for each response, then
the correlations, then the shapes. It also holds entries that are not free: fixed lambdas, the
centres, and zeros that pad a shorter design. The *public* order is that of ``results.params``, and
has only the free parameters. The optimiser's vector is in the public order too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families.base import Family, Shape

#: The predictors that every response has, in the order of its block of coefficients.
BY_RESPONSE = ("mu", "scale", "lmbda", "centre")
#: The predictors that belong to no single response.
SHARED = ("correlation", "shape")
#: The predictors of the positive values that may have slopes besides mu's, in the public order.
WITH_SLOPES = ("scale", "lmbda", "shape", "correlation")


class Coefficient(NamedTuple):
    """One free parameter."""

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
    """The structure of a model, without its data.

    ``coefficients[layout.free]`` lines up with the public vector, whose entries of Sigma stand
    where the intercepts of the scales and of the correlations do.

    Examples
    --------
    Two responses, with a constant and one covariate in mu, and the second lambda fixed at 0:

    >>> from bcell.families import StudentT
    >>> widths = {"mu": (2, 2), "scale": (0, 0), "lmbda": (0, 0)}
    >>> widths |= {"shape": (0,), "correlation": (0,)}
    >>> layout = Layout(widths, np.array([np.nan, 0.0]), StudentT())
    >>> layout.index["mu"].tolist(), layout.index["lmbda"].tolist()
    ([[0, 1], [5, 6]], [[3], [8]])
    >>> layout.free.tolist()
    [0, 1, 5, 6, 3, 2, 10, 7, 11]
    >>> layout.public_index["lmbda"].tolist()
    [[4], [-1]]
    """

    #: By predictor, the number of columns of each response's design, or of the one design of a
    #: `SHARED` predictor. Mu's constant is one of its columns; the others' intercepts are not.
    widths: Mapping[str, tuple[int, ...]]
    lmbda: Array  #: (p,), the fixed values, and NaN where lambda is estimated
    family: Family
    diagonal: bool = False  #: whether all correlations are fixed at 0
    zero_models: tuple[int, ...] = ()  #: the responses that have a zero model
    random: tuple[Effect, ...] = ()

    # What the model has.

    @cached_property
    def p(self) -> int:
        """The number of responses."""
        return len(self.lmbda)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The responses j < k of each estimated correlation, as two arrays."""
        correlated = np.arange(0 if self.diagonal else self.p)
        first, second = np.nonzero(np.less.outer(correlated, correlated))
        return first, second

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        """The family's shape parameters that are estimated."""
        return self.family.estimated

    @cached_property
    def lmbda_is_free(self) -> Array:
        """Whether each response's lambda is estimated."""
        return np.asarray(np.isnan(self.lmbda))

    @cached_property
    def with_walls(self) -> Array:
        """The responses whose Box-Cox range may have an end, or wall: lambda is not fixed at 0."""
        return np.flatnonzero(self.lmbda != 0)

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The predictors of `WITH_SLOPES` that have covariates or random intercepts."""
        with_effects = {effect.predictor for effect in self.random}
        return tuple(name for name in WITH_SLOPES if any(self.widths[name]) or name in with_effects)

    @cached_property
    def with_slopes(self) -> tuple[str, ...]:
        """The predictors besides mu that have a design: `varying`, and perhaps the zero model."""
        if self.zero_models and self.has_slopes("zero").any():
            return (*self.varying, "zero")
        return self.varying

    @cached_property
    def by_response(self) -> tuple[str, ...]:
        """The predictors in a response's block of coefficients."""
        if self.zero_models:
            return (*BY_RESPONSE, "zero")
        return BY_RESPONSE

    def has_slopes(self, name: str) -> Array:
        """Tell for each response whether this predictor has covariates or random intercepts."""
        varies = np.array(self.widths[name]) > 0
        with_effects = [effect.member for effect in self.random if effect.predictor == name]
        varies[with_effects] = True
        return varies

    # Positions in the vector of coefficients.

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each predictor stands within the coefficients of one response, pair or shape."""
        columns = {}
        start = 0
        for name in self.by_response:
            stop = start + self._padded_width(name)
            columns[name] = slice(start, stop)
            start = stop
        for name in SHARED:
            columns[name] = slice(0, self._padded_width(name))
        return columns

    def _padded_width(self, name: str) -> int:
        """Return the number of coefficients that each member of a predictor takes up."""
        widest = max(self.widths.get(name, (0,)))
        return widest if name == "mu" else 1 + widest

    @cached_property
    def blocks(self) -> Array:
        """The positions of each response's coefficients, as (p, length of a block)."""
        length = self.columns[self.by_response[-1]].stop
        return np.arange(self.p * length).reshape(self.p, -1)

    @cached_property
    def index(self) -> dict[str, Array]:
        """The positions of each predictor's coefficients, as (members, columns)."""
        index = {name: self.blocks[:, self.columns[name]] for name in self.by_response}
        start = self.blocks.size
        for name, members in (("correlation", len(self.pairs[0])), ("shape", len(self.shapes))):
            width = self.columns[name].stop
            index[name] = start + np.arange(members * width).reshape(members, width)
            start += members * width
        return index

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The positions of all the coefficients of each `SHARED` predictor."""
        first_shape = self.blocks.size + self.index["correlation"].size
        return {
            "correlation": slice(self.blocks.size, first_shape),
            "shape": slice(first_shape, self.size),
        }

    @cached_property
    def intercepts(self) -> dict[str, Array]:
        """The first column of `index`, which is the intercept of every predictor but mu."""
        return {name: index[:, 0] for name, index in self.index.items()}

    @cached_property
    def size(self) -> int:
        """The length of the vector of coefficients."""
        return sum(index.size for index in self.index.values())

    # The public order.

    @cached_property
    def free_coefficients(self) -> list[Coefficient]:
        """The free parameters in the public order."""
        free = self._of_design("mu")
        free += [Coefficient("lmbda", k, 0) for k in np.flatnonzero(self.lmbda_is_free).tolist()]
        # The upper triangle of Sigma, row by row.
        for k in range(self.p):
            free.append(Coefficient("scale", k, 0))
            pairs_in_row = np.flatnonzero(self.pairs[0] == k).tolist()
            free += [Coefficient("correlation", pair, 0) for pair in pairs_in_row]
        free += [Coefficient("shape", i, 0) for i in range(len(self.shapes))]
        for name in WITH_SLOPES:
            free += self._of_design(name)
        for k in self.zero_models:
            free += [Coefficient("zero", k, j) for j in range(1 + self.widths["zero"][k])]
        return free

    def _of_design(self, name: str) -> list[Coefficient]:
        """Return the coefficients of the columns of a predictor's designs, member by member."""
        widths = self.widths[name]
        if name in SHARED:
            widths = widths * len(self.index[name])
        first = 0 if name == "mu" else 1
        return [
            Coefficient(name, member, first + column)
            for member, width in enumerate(widths)
            for column in range(width)
        ]

    @cached_property
    def n_regression_coefficients(self) -> int:
        """The number of coefficients that belong to a column of a design, mu's constant too."""
        return sum(1 for name, _, column in self.free_coefficients if name == "mu" or column > 0)

    @cached_property
    def free(self) -> Array:
        """The position of each free parameter in the vector of coefficients."""
        return np.array([self.index[name][k, j] for name, k, j in self.free_coefficients])

    @cached_property
    def public_index(self) -> dict[str, Array]:
        """As `index`, but with positions in the public vector, and -1 for what is not free."""
        position = np.full(self.size, -1)
        position[self.free] = np.arange(self.free.size)
        return {name: position[index] for name, index in self.index.items()}

    def full_vector(self, free: Array) -> Array:
        """Put a vector in the public order into the order of the coefficients.

        The values are not transformed. The entries that are not free are the fixed lambdas, or 0.
        """
        full = self._fixed_entries.copy()
        full[self.free] = free
        return full

    @cached_property
    def _fixed_entries(self) -> Array:
        full = np.zeros(self.size)
        full[self.intercepts["lmbda"]] = np.where(self.lmbda_is_free, 0, self.lmbda)
        return full

    # Parameters in their usual forms.

    def correlation_matrix(self, correlations: Array) -> Array:
        """Return (p, p) from the entries (pairs,), or (p, p, cases) from (pairs, cases)."""
        j, k = self.pairs
        matrix = np.zeros((self.p, self.p, *correlations.shape[1:]))
        diagonal = matrix.reshape(self.p**2, -1)[:: self.p + 1]
        diagonal[:] = 1
        matrix[j, k] = correlations
        matrix[k, j] = correlations
        return matrix

    def family_with(self, values: Sequence[float]) -> Family:
        """Return the family with its estimated shapes set to these natural values."""
        estimates = iter(values)
        merged = [next(estimates) if fixed is None else fixed for fixed in self.family.values]
        return self.family.with_values(merged)

    # Smaller models.

    def without(self, *names: str) -> Layout:
        """Return the model in which these predictors have no covariates. Mu keeps a constant."""
        widths = dict(self.widths)
        for name in names:
            width = 1 if name == "mu" else 0
            widths[name] = (width,) * len(widths[name])
        random = tuple(effect for effect in self.random if effect.predictor not in names)
        return replace(self, widths=widths, random=random)

    def response(self, k: int) -> Layout:
        """Return the model of one response alone, with covariates in mu only and no zeros."""
        widths = dict.fromkeys(self.widths, (0,)) | {"mu": (self.widths["mu"][k],)}
        return replace(self, widths=widths, lmbda=self.lmbda[k : k + 1], zero_models=())
