"""A model on its data: the step from names and tables to arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._checks.estimability.derived_responses import Relation, derived_responses
from bcell._checks.estimability.identification import check_rows
from bcell._checks.estimability.incomplete import check_pairs
from bcell._checks.estimability.small_levels import SmallLevel, small_levels
from bcell._data.predictors import LEVELS
from bcell._data.reading.keywords import fixed_lambdas
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._estimation.local.starts import shape_starts
from bcell._formula.designs import Design
from bcell._formula.smooths import Smooth
from bcell._likelihood.assembly import Likelihood
from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import SHARED, Effect, Layout
from bcell._probability.box.with_derivatives import most_unseen
from bcell._probability.orthant.dispatch import supports
from bcell._probability.orthant.log_mass import Rule
from bcell._typing import Array
from bcell._util.messages import tally, warn
from bcell._util.options import one_of
from bcell.families._registry import resolve
from bcell.families.base import Family


class Cautions(NamedTuple):
    """What is known before the fit to leave some parameters without meaning."""

    relations: list[Relation]
    levels: list[SmallLevel]


class Regression(NamedTuple):
    """The coefficients that one design has for one response, pair or shape."""

    predictor: str
    member: int
    prefix: str  #: of their names, such as "dispersion[lead]"
    design: Design
    positions: Array  #: in the public vector


class Curve(NamedTuple):
    """One smooth of one response, pair or shape."""

    name: str  #: with the prefix that its parameters have
    predictor: str
    member: int
    smooth: Smooth
    positions: Array  #: in the public vector


def layout_for(schema: Schema, lmbda: Array, family: Family, diagonal: bool) -> Layout:
    """Return the layout of a model on these designs."""
    widths = {
        name: tuple(0 if design is None else len(design.names) for design in designs)
        for name, designs in schema.designs.items()
    }
    layout = Layout(widths, lmbda, family, diagonal, tuple(np.flatnonzero(schema.hurdles).tolist()))
    effects = []
    for predictor, entry, term in schema.random:
        design = cast("Design", schema.designs[LEVELS][0])
        levels = len(design.factors[column := design.names.index(term)].levels or ())
        members = range(len(layout.index[predictor])) if predictor in SHARED else [entry]
        effects += [Effect(predictor, k, column, levels) for k in members]
    return replace(layout, random=tuple(effects)) if effects else layout


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a fit needs. Cheap to make, and what parallel workers are sent."""

    schema: Schema
    layout: Layout
    normalizer: str
    data: Sample | None  #: None once it has been removed

    def __reduce__(self) -> tuple[Any, ...]:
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

    def _labels(self, responses: Sequence[str]) -> dict[str, list[tuple[str, str]]]:
        """Return, by predictor, each member's name and the prefix of the names of its slopes."""
        pairs = [f"{responses[j]},{responses[k]}" for j, k in zip(*self.layout.pairs, strict=True)]
        return {
            "mu": [(y, y) for y in responses],
            "scale": [(f"dispersion[{y},{y}]", f"dispersion[{y}]") for y in responses],
            "lmbda": [(f"lambda[{y}]",) * 2 for y in responses],
            "shape": [(shape.name,) * 2 for shape in self.layout.shapes],
            "correlation": [(f"dispersion[{own}]", f"correlation[{own}]") for own in pairs],
            "zero": [(f"zero[{y}]:Intercept", f"zero[{y}]") for y in responses],
        }

    def regressions(self, responses: Sequence[str] | None = None) -> Iterator[Regression]:
        """Yield every set of coefficients that has a design, in the public order."""
        for name, labels in self._labels(responses or self.schema.responses).items():
            for k, (_, prefix) in enumerate(labels):
                if (design := self.schema.designs[name][0 if name in SHARED else k]) is not None:
                    positions = self.layout.where[name][k, name != "mu" :][: len(design.names)]
                    yield Regression(name, k, prefix, design, positions)

    def smooths(self, responses: Sequence[str] | None = None) -> Iterator[Curve]:
        """Yield every smooth, in the public order."""
        for name, k, prefix, design, positions in self.regressions(responses):
            for smooth in design.smooths:
                at = positions[list(design.terms[smooth.name])]
                yield Curve(f"{prefix}:{smooth.name}", name, k, smooth, at)

    def effect_names(self, responses: Sequence[str] | None = None) -> list[str]:
        """Name each of the layout's random intercepts."""
        labels = self._labels(responses or self.schema.responses)
        terms = [d.names for d in self.schema.designs.get(LEVELS, ()) if d is not None]
        return [f"{labels[name][k][1]}:{terms[0][j]}" for name, k, j, _ in self.layout.random]

    def term_names(self, responses: Sequence[str] | None = None) -> list[str]:
        """Name the penalised terms: the smooths, then the random intercepts."""
        return [curve.name for curve in self.smooths(responses)] + self.effect_names(responses)

    @cached_property
    def in_smooth(self) -> Array:
        """Which public parameters are coefficients of a smooth."""
        mask = np.zeros(self.layout.free.size, dtype=bool)
        for curve in self.smooths():
            mask[curve.positions] = True
        return mask

    def names_for(self, responses: Sequence[str]) -> list[str]:
        """Name the free parameters."""
        labels = self._labels(responses)
        names = [labels[name][k][0] for name, k, _ in self.layout.coefficients]
        for regression in self.regressions(responses):
            for at, column in zip(regression.positions, regression.design.names, strict=True):
                names[at] = f"{regression.prefix}:{column}"
        return names

    @cached_property
    def names(self) -> list[str]:
        return self.names_for(self.schema.responses)

    def position(self, parameter: Any) -> int:
        """Return a parameter's position, given its name or its position."""
        if not isinstance(parameter, str):
            return range(len(self.names))[parameter]  # type: ignore[no-any-return]
        if parameter not in self.names:
            raise ValueError(
                f"There is no free parameter {parameter!r}. There are: {', '.join(self.names)}."
            )
        return self.names.index(parameter)

    def positions(self, parameters: Any) -> list[int]:
        """Return the `position` of one parameter or of several, or those that a mask has."""
        if np.asarray(parameters).dtype == bool:
            return list(np.arange(len(self.names))[np.asarray(parameters)])
        return [self.position(own) for own in np.array(parameters, dtype=object, ndmin=1)]

    @cached_property
    def nobs(self) -> int:
        return self.sample.nobs

    @cached_property
    def weights(self) -> Array | None:
        """Counts times sampling weights, the latter scaled to a mean of 1."""
        counts, weights = self.sample.freq_weights, self.sample.weights
        if weights is None:
            return counts
        weights = weights / weights.max() * (1 if counts is None else counts)
        return np.asarray(weights * (self.nobs / weights.sum()))

    @cached_property
    def objective(self) -> Objective:
        sample, rows = self.sample, self.sample.rows
        penalties = {
            name: [design.ridges if design and design.smooths else None for design in designs]
            for name, designs in self.schema.designs.items()
            if any(design and design.smooths for design in designs)
        }
        given = sample.endog, rows.designs, rows.offset, self.weights, sample.bounds
        cases = Cases.of(*given, self.layout, penalties)
        return Objective(Likelihood(self.layout, cases, Rule(self.normalizer)))

    def log_jacobians(self) -> Array:
        """Return what turns each case's log density of log y into that of y."""
        if self.sample.bounds is not None:
            return self.sample.bounds.log_jacobians
        offset = self.sample.rows.offset
        return np.asarray(
            -self.objective.cases.log_y.sum(axis=0) - (0 if offset is None else offset.sum(axis=1))
        )

    @cached_property
    def log_jacobian(self) -> float:
        """The weighted sum of `log_jacobians`: add it to an objective's value to get llf."""
        values = self.log_jacobians()
        return float(values.sum() if self.weights is None else values @ self.weights)

    @cached_property
    def cautions(self) -> Cautions:
        sample = self.sample.unpenalized()
        return Cautions(list(derived_responses(sample)), list(small_levels(sample)))


def _check_unseen(sample: Sample, layout: Layout) -> None:
    """Refuse cases that need an integral over more responses than the family has a rule for."""
    if (bounds := sample.bounds) is None:
        return
    blank, most = bounds.blank, most_unseen(layout.family)
    # In a scale mixture, a missing response without a wall drops out in closed form.
    unseen = ~bounds.seen & ~(blank & (layout.lmbda == 0) & layout.family.consistent)
    if (bad := (unseen.sum(axis=1) > most) & ~blank.all(axis=1)).any():
        other = "" if layout.family.consistent else ", or use family='t' or 'slash'"
        raise ValueError(
            f"The data has {tally(bad, sample.rows.index, 'case{s}')} with more than {most} "
            f"responses that are censored, missing or zero, which is the limit of the "
            f"{layout.family.name} family. Fit fewer responses together{other}."
        )


def _warn_of_unused_effects(schema: Schema, layout: Layout) -> None:
    """Warn of ``re`` in a shape or a correlation that the model does not estimate."""
    estimated = {effect.predictor for effect in layout.random}
    for predictor, _, term in schema.random:
        if predictor not in estimated:
            warn(
                f"{term} in the {predictor} is not used, because this model has no {predictor} to "
                f"estimate. Leave it out.",
                SpecificationWarning,
            )


def problem_for(sample: Sample, family: Any, lmbda: Any, diagonal: Any, normalizer: Any) -> Problem:
    """Return a model on a sample, from the user's arguments, or say why there is none."""
    schema, family = sample.schema, resolve(family)
    normalizer = one_of(normalizer, "normalizer", ("auto", "scipy"))
    if not isinstance(diagonal, bool | np.bool_):
        raise TypeError(f"diagonal must be True or False, but is {diagonal!r}.")
    layout = layout_for(schema, fixed_lambdas(lmbda, schema), family, bool(diagonal))
    if "shape" in layout.varying and not layout.shapes:
        raise ValueError(
            f"The shape has covariates, but {family!r} has no shape to estimate. Leave them out, "
            f"or use a family whose shape is free, such as family='t'."
        )
    if "correlation" in layout.varying and diagonal:
        raise ValueError(
            "The correlation has covariates, but diagonal=True holds it at 0. Leave out one of "
            "them."
        )
    _warn_of_unused_effects(schema, layout)
    problem = Problem(schema, layout, normalizer, sample)
    held = sum(int(own.smooth.penalties.any(axis=0).sum()) for own in problem.smooths())
    check_rows(sample, layout.free.size - held)
    _check_unseen(sample, layout)
    if not diagonal:
        check_pairs(sample)
    if normalizer == "scipy" and not supports(
        layout.family_with(shape_starts(layout)[0]).law(layout.p), normalizer
    ):
        raise ValueError(
            f"SciPy has no CDF for the {family.name} family, only for the normal and t. "
            f"Use normalizer='auto'."
        )
    if clash := [
        s.name for s in layout.shapes if s.name in schema.responses and "shape" in layout.varying
    ]:
        raise ValueError(
            f"A response is called {clash[0]!r}, as is the shape, so their slopes would have the "
            f"same names. Rename the response."
        )
    return problem
