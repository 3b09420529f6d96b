"""A model on its data: the step from names and tables to the arrays of the likelihood.

A `Problem` joins a `Schema`, which has the names and the recipes of the designs, a `Layout`, which
says where each parameter stands, and a `Sample`. From those it makes the names of the parameters
and the `Objective`. `bcell._input` makes a problem from a user's arguments, and checks it.

The *public vector* holds the free parameters in the order of `Problem.names`. A *member* of a
predictor is one response, one pair of responses for the correlation, or one estimated shape.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from bcell._checks.estimability.derived_responses import Relation, derived_responses
from bcell._checks.estimability.small_levels import SmallLevel, small_levels
from bcell._data.predictors import LEVELS
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._formula.designs import Design
from bcell._formula.smooths import Smooth
from bcell._likelihood.assembly import Likelihood
from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import SHARED, Effect, Layout
from bcell._probability.orthant.dispatch import OrthantRule
from bcell._typing import Array
from bcell.families.base import Family


class Cautions(NamedTuple):
    """What is known before the fit to leave some parameters without meaning."""

    relations: list[Relation]  #: responses that were computed from others
    levels: list[SmallLevel]  #: groups with a parameter of their own and next to no cases


class Regression(NamedTuple):
    """The coefficients that one design has for one member of a predictor."""

    predictor: str
    member: int
    prefix: str  #: of their names, such as "dispersion[lead]"
    design: Design
    positions: Array  #: in the public vector, one for each column of the design


class Curve(NamedTuple):
    """One smooth of one member of a predictor."""

    name: str  #: with the prefix that its parameters have
    predictor: str
    member: int
    smooth: Smooth
    positions: Array  #: of its coefficients in the public vector


class _MemberNames(NamedTuple):
    """What the parameters of one member of a predictor are called."""

    at_zero: str  #: the name of its value at covariates of 0
    prefix: str  #: of the names of its slopes


def layout_for(schema: Schema, lmbda: Array, family: Family, diagonal: bool) -> Layout:
    """Return the layout of a model on these designs. `lmbda` is (p,), with NaN where estimated."""
    widths = {}
    for predictor, designs in schema.designs.items():
        widths[predictor] = tuple(0 if design is None else len(design.names) for design in designs)
    with_zero_model = tuple(np.flatnonzero(schema.has_zero_model).tolist())
    layout = Layout(widths, lmbda, family, diagonal, with_zero_model)
    effects = tuple(_random_intercepts(schema, layout))
    return replace(layout, random=effects) if effects else layout


def _design_of_levels(schema: Schema) -> Design:
    """Return the design that has a column of level codes for each ``re`` term."""
    return cast("Design", schema.designs[LEVELS][0])


def _random_intercepts(schema: Schema, layout: Layout) -> Iterator[Effect]:
    """Yield the random intercepts of each member whose formula has an ``re`` term."""
    for predictor, entry, term in schema.random:
        design = _design_of_levels(schema)
        column = design.names.index(term)
        n_levels = len(design.factors[column].levels or ())
        # One formula serves all the pairs, or all the estimated shapes. There may be none.
        members = range(len(layout.index[predictor])) if predictor in SHARED else [entry]
        for member in members:
            yield Effect(predictor, member, column, n_levels)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a fit needs. It is cheap to make, and is what parallel workers are sent.

    Where a method takes `responses`, those are names to use in place of the schema's own.
    """

    schema: Schema
    layout: Layout
    normalizer: str  #: "auto" or "scipy": how the probability of the support is computed
    data: Sample | None  #: None once it has been removed

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached properties are left out, since they hold a second copy of the data.
        return Problem, (self.schema, self.layout, self.normalizer, self.data)

    @property
    def sample(self) -> Sample:
        """The data, for whatever cannot do without it."""
        if self.data is None:
            raise ValueError(
                "This needs the data of the fit, which remove_data() has dropped. "
                "Predictions for new rows, the parameters and the summary still work."
            )
        return self.data

    def on(self, sample: Sample | None) -> Problem:
        """Return the same model on other rows, or on none."""
        return replace(self, data=sample)

    # The parameters: their names, and their positions in the public vector.

    def _member_names(self, responses: Sequence[str]) -> dict[str, list[_MemberNames]]:
        """Return the names of each member of each predictor."""
        pairs = [f"{responses[j]},{responses[k]}" for j, k in zip(*self.layout.pairs, strict=True)]
        return {
            "mu": [_MemberNames(y, y) for y in responses],
            "scale": [_MemberNames(f"dispersion[{y},{y}]", f"dispersion[{y}]") for y in responses],
            "lmbda": [_MemberNames(f"lambda[{y}]", f"lambda[{y}]") for y in responses],
            "shape": [_MemberNames(shape.name, shape.name) for shape in self.layout.shapes],
            "correlation": [
                _MemberNames(f"dispersion[{pair}]", f"correlation[{pair}]") for pair in pairs
            ],
            "zero": [_MemberNames(f"zero[{y}]:Intercept", f"zero[{y}]") for y in responses],
        }

    def regressions(self, responses: Sequence[str] | None = None) -> Iterator[Regression]:
        """Yield every set of coefficients that has a design, in the public order."""
        for predictor, members in self._member_names(responses or self.schema.responses).items():
            designs = self.schema.designs[predictor]
            # The other predictors have an intercept that stands before their designs' columns.
            first = 0 if predictor == "mu" else 1
            for member, names in enumerate(members):
                design = designs[0 if predictor in SHARED else member]
                if design is None:
                    continue
                positions = self.layout.public_index[predictor][
                    member, first : first + len(design.names)
                ]
                yield Regression(predictor, member, names.prefix, design, positions)

    def smooths(self, responses: Sequence[str] | None = None) -> Iterator[Curve]:
        """Yield every smooth, in the public order."""
        for predictor, member, prefix, design, positions in self.regressions(responses):
            for smooth in design.smooths:
                columns = list(design.terms[smooth.name])
                name = f"{prefix}:{smooth.name}"
                yield Curve(name, predictor, member, smooth, positions[columns])

    def effect_names(self, responses: Sequence[str] | None = None) -> list[str]:
        """Name each of the layout's random intercepts."""
        member_names = self._member_names(responses or self.schema.responses)
        names = []
        for effect in self.layout.random:
            prefix = member_names[effect.predictor][effect.member].prefix
            term = _design_of_levels(self.schema).names[effect.column]
            names.append(f"{prefix}:{term}")
        return names

    def term_names(self, responses: Sequence[str] | None = None) -> list[str]:
        """Name the penalised terms: the smooths, then the random intercepts."""
        return [curve.name for curve in self.smooths(responses)] + self.effect_names(responses)

    @cached_property
    def in_smooth(self) -> Array:
        """Which entries of the public vector are coefficients of a smooth."""
        mask = np.zeros(self.layout.free.size, dtype=bool)
        for curve in self.smooths():
            mask[curve.positions] = True
        return mask

    def names_for(self, responses: Sequence[str]) -> list[str]:
        """Name the entries of the public vector."""
        member_names = self._member_names(responses)
        names = [
            member_names[predictor][member].at_zero
            for predictor, member, _ in self.layout.free_coefficients
        ]
        # The entries that belong to a column of a design are named after that column instead.
        for regression in self.regressions(responses):
            for position, column in zip(regression.positions, regression.design.names, strict=True):
                names[position] = f"{regression.prefix}:{column}"
        return names

    @cached_property
    def names(self) -> list[str]:
        """The names of the entries of the public vector."""
        return self.names_for(self.schema.responses)

    def position(self, parameter: Any) -> int:
        """Return a parameter's position from 0, given its name or its position from either end."""
        if not isinstance(parameter, str):
            return range(len(self.names))[parameter]  # type: ignore[no-any-return]
        if parameter not in self.names:
            raise ValueError(
                f"There is no free parameter {parameter!r}. There are: {', '.join(self.names)}."
            )
        return self.names.index(parameter)

    def positions(self, parameters: Any) -> list[int]:
        """Return the `position` of one parameter or of several, or those that a mask selects."""
        if np.asarray(parameters).dtype == bool:
            return list(np.arange(len(self.names))[np.asarray(parameters)])
        several = np.array(parameters, dtype=object, ndmin=1)
        return [self.position(parameter) for parameter in several]

    # The data, as the likelihood needs it.

    @cached_property
    def nobs(self) -> int:
        """The number of cases."""
        return self.sample.nobs

    @cached_property
    def weights(self) -> Array | None:
        """Each row's weight in the log-likelihood, (n,), or None if all are 1.

        With frequency weights c and sampling weights s, that of row i is

            w_i = c_i s_i N / sum_j c_j s_j,    N = sum_j c_j,

        so that the sampling weights have a mean of 1 over the N cases.
        """
        counts = self.sample.freq_weights
        sampling = self.sample.weights
        if sampling is None:
            return counts
        # Relative to the largest, their sum cannot overflow.
        weights = sampling / sampling.max()
        if counts is not None:
            weights = weights * counts
        return np.asarray(weights * (self.nobs / weights.sum()))

    def _penalties(self) -> dict[str, list[Array | None]]:
        """Return each column's weight in the penalties, for the predictors that have smooths.

        A member without a smooth has None.
        """
        penalties = {}
        for predictor, designs in self.schema.designs.items():
            if any(design and design.smooths for design in designs):
                penalties[predictor] = [
                    design.nonzero_penalties if design and design.smooths else None
                    for design in designs
                ]
        return penalties

    @cached_property
    def objective(self) -> Objective:
        """The log-likelihood of log y, as a function of the optimiser's coordinates."""
        sample = self.sample
        cases = Cases.of(
            sample.endog,
            sample.rows.designs,
            sample.rows.offset,
            self.weights,
            sample.bounds,
            self.layout,
            self._penalties(),
        )
        return Objective(Likelihood(self.layout, cases, OrthantRule(self.normalizer)))

    def log_jacobians(self) -> Array:
        """Return what turns each row's log density of log y into that of y, (n,).

        That is -sum_k log y_ik, over the responses k that have a value.
        """
        if self.sample.bounds is not None:
            return self.sample.bounds.log_jacobians
        # The cases hold the logarithms already, but less the offset.
        log_jacobians = -self.objective.cases.log_y.sum(axis=0)
        offset = self.sample.rows.offset
        if offset is not None:
            log_jacobians = log_jacobians - offset.sum(axis=1)
        return np.asarray(log_jacobians)

    @cached_property
    def log_jacobian(self) -> float:
        """The weighted sum of `log_jacobians`. Added to the objective's value, it gives llf."""
        values = self.log_jacobians()
        return float(values.sum() if self.weights is None else values @ self.weights)

    @cached_property
    def cautions(self) -> Cautions:
        """The faults of the data that a fit warns of, and that can cut its search short."""
        sample = self.sample.unpenalized()
        return Cautions(list(derived_responses(sample)), list(small_levels(sample)))
