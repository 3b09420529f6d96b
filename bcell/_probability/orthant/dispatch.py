"""The orthant probability ``K = P(Z < h)`` of a spherical law, and the choice of a rule for it.

Each coordinate with a finite limit is a wall. Walls that cut off nothing are dropped, row by row,
and the number m of those that are left decides the rule:

    m = 1 or 2                        `one_or_two_walls`
    m = 3 to 10, a scale mixture      `scale_mixture`
    m = 3 to 10, another generator    `any_generator`
    m above 10                        `sampled.orthant`

The first rule needs the law's margin on the line or in the plane. If that would have to be
tabulated for only a few rows, one or two walls go to `any_generator` as well.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bcell._probability.correlation import of_rows
from bcell._probability.integral import Integral
from bcell._probability.open_sides import fill_without_open_sides
from bcell._probability.orthant.any_generator import volume_orthant
from bcell._probability.orthant.far_walls import (
    FARTHEST,
    are_all_near,
    cuts_off_mass,
    leaves_mass,
)
from bcell._probability.orthant.mixing_averages import mixing_averages
from bcell._probability.orthant.one_or_two_walls import one_or_two_walls, takes_shapes_by_row
from bcell._probability.orthant.scale_mixture import mixture_orthant
from bcell._probability.orthant.scipy_cdf import with_scipy_values
from bcell._probability.sampled.orthant import sampled_orthant
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.progress import each, pulse
from bcell.families._spherical import Spherical

#: The most walls that the exact rules take. Their cost more than doubles with each.
MOST_EXACT = 10
#: Above this many rows, a generator that is no scale mixture repays the tables of its margins.
_ROWS_FOR_MARGINS = 8
#: The sampled rule takes larger finite limits as this.
_FARTHEST_SAMPLED = 1e30
#: `refined_probability` raises the effort until the error is below the first, or up to the second.
_REFINED_ERROR = 1e-5
_MOST_EFFORT = 3


class OrthantRule(NamedTuple):
    """How K is computed."""

    #: "auto", or "scipy" for SciPy's values. SciPy has no derivatives, so those remain bcell's own.
    method: str = "auto"
    #: For the sampled rule: each step takes four times the points.
    effort: int = 0
    #: For the sampled rule: a number for each wall, by which they are taken in a fixed order.
    priority: tuple[float, ...] | None = None

    def for_walls(self, walls: Array) -> OrthantRule:
        """Return the rule for the walls at these positions."""
        if self.priority is None:
            return self
        return self._replace(priority=tuple(self.priority[k] for k in walls))


_DEFAULT_RULE = OrthantRule()


def supports(law: Spherical, method: str) -> bool:
    """Tell whether `method` can integrate this law."""
    return method == "auto" or law.student_df is not None


def is_exact(walls: int, method: str) -> bool:
    """Tell whether K is good to nearly full precision."""
    most_walls = MOST_EXACT if method == "auto" else 1
    return walls <= most_walls


def orthant_probability(
    limits: Array, corr: Array, law: Spherical, order: int = 0, rule: OrthantRule = _DEFAULT_RULE
) -> Integral:
    """Return ``K = P(Z < h)`` for each of R rows of limits h, with derivatives up to `order`.

    Parameters
    ----------
    limits
        (R, m), of either sign, and infinite where a wall is absent.
    corr
        The correlation matrix of Z: (m, m), or (R, m, m) for one a row.
    law
        A spherical law in m or more dimensions, whose first m coordinates, once correlated, are Z.
        Its shapes may differ by row.

    Returns
    -------
    Integral
        K, whose error is absolute. Its arguments are the limits, the correlations, and the working
        coordinates of the law's estimated shapes. `Integral.log` gives log K.
    """
    pulse()
    law = law.whole
    if rule.method == "scipy" and law.varies:
        return _by_distinct_shapes(orthant_probability, limits, corr, law, order, rule)
    mass = _without_far_walls(limits, corr, law, order, rule)
    if rule.method == "scipy":
        df = law.row(0).student_df
        if df is not None:
            return with_scipy_values(mass, limits, corr, df)
    return mass


def refined_probability(limits: Array, corr: Array, law: Spherical) -> Array:
    """Return K over the last axis of `limits`, from more points while a sampled error passes 1e-5.

    `corr` is one matrix, or a stack of them that broadcasts against the other axes of `limits`.
    """
    *shape, m = limits.shape
    rows = math.prod(shape)
    if corr.ndim > 2:
        corr = np.broadcast_to(corr, (*shape, m, m)).reshape(rows, m, m)
    for effort in range(_MOST_EFFORT + 1):
        rule = OrthantRule(effort=effort)
        mass = orthant_probability(limits.reshape(rows, m), corr, law, 0, rule)
        if (mass.error < _REFINED_ERROR).all():
            break
    return mass.value.reshape(shape)


def _constant(value: float, limits: Array, law: Spherical, order: int) -> Integral:
    """Return `value` for every row, with derivatives of 0 in all the arguments of K."""
    rows, m = limits.shape
    return Integral.constant(value, rows, m * (m + 1) // 2 + len(law.working), order)


def _group_corr(corr: Array, rows: Array) -> Array:
    """Return the correlations of a group of rows. A single row's are returned as if shared."""
    if len(rows) == 1:
        return of_rows(corr, rows[0])
    return of_rows(corr, rows)


def _without_far_walls(
    limits: Array, corr: Array, law: Spherical, order: int, rule: OrthantRule
) -> Integral:
    """Integrate each row over those of its walls that cut off any mass."""
    if not limits.size:
        return _constant(1, limits, law, order)
    if are_all_near(limits, law):
        return _over_all_walls(limits, corr, law, order, rule)

    if limits.shape[1] > MOST_EXACT:
        # A sampled rule must not change as a wall recedes, or K would jump.
        bounded = np.clip(limits, -_FARTHEST_SAMPLED, _FARTHEST_SAMPLED)
        matters = limits != np.inf
    else:
        bounded = np.minimum(np.maximum(limits, -FARTHEST), FARTHEST)
        matters = cuts_off_mass(bounded, law) & (limits != np.inf)
    nonempty = leaves_mass(limits, law)
    if matters.all() and nonempty.all():
        return _over_all_walls(bounded, corr, law, order, rule)

    def integrate(rows: Array, walls: Array) -> Integral:
        their_limits = bounded[rows[:, None], walls]
        their_corr = _group_corr(corr, rows)[..., walls[:, None], walls]
        return _over_all_walls(
            their_limits, their_corr, law.take(rows), order, rule.for_walls(walls)
        )

    mass = _constant(1, limits, law, order)
    mass.value[~nonempty] = 0
    has_walls = nonempty & matters.any(axis=1)
    if has_walls.any():
        fill_without_open_sides(mass, integrate, matters, has_walls)
    return mass


def _over_all_walls(
    limits: Array, corr: Array, law: Spherical, order: int, rule: OrthantRule
) -> Integral:
    """Choose the rule for finite limits, and apply it."""
    m = limits.shape[1]
    if m <= 2 and _suits_one_or_two_walls(law, len(limits)):
        return one_or_two_walls(limits, corr, law, order)
    if 2 < m <= MOST_EXACT:
        averages = mixing_averages(law, order)
        if averages is not None:
            return _within_0_and_1(mixture_orthant(limits, corr, averages, order))
    if law.varies:
        return _by_distinct_shapes(_over_all_walls, limits, corr, law, order, rule)
    return _within_0_and_1(_row_by_row(limits, corr, law, order, rule))


def _within_0_and_1(mass: Integral) -> Integral:
    """Return the same record, with any values that their errors took outside moved back."""
    np.minimum(np.maximum(mass.value, 0.0), 1.0, out=mass.value)
    return mass


def _suits_one_or_two_walls(law: Spherical, rows: int) -> bool:
    """Tell whether the law's margins on the line and in the plane are to be had at a fair cost."""
    if law.varies:
        return takes_shapes_by_row(law)
    return law.consistent or law.dim <= 2 or rows > _ROWS_FOR_MARGINS or law.mixing() is not None


def _by_distinct_shapes(
    integrate: Callable[[Array, Array, Spherical, int, OrthantRule], Integral],
    limits: Array,
    corr: Array,
    law: Spherical,
    order: int,
    rule: OrthantRule,
) -> Integral:
    """Apply a rule that takes one law to each group of rows that have the same shapes."""
    mass = _constant(0, limits, law, order)
    for working, rows in groups(law.working.T):
        shared_law = law.at(working[:, None])
        mass.fill(rows, integrate(limits[rows], _group_corr(corr, rows), shared_law, order, rule))
    return mass


def _row_by_row(
    limits: Array, corr: Array, law: Spherical, order: int, rule: OrthantRule
) -> Integral:
    """Apply the rules that take one row at a time. Every row is given the largest of the errors."""

    def of_row(i: int) -> Integral:
        row = limits[i : i + 1]
        matrix = of_rows(corr, i)
        if limits.shape[1] > MOST_EXACT:
            return sampled_orthant(row, matrix, law, order, rule.effort, rule.priority)
        return volume_orthant(row, matrix, law, order)

    mass = Integral.concatenate(each(of_row, range(len(limits)), "integrals"))
    mass.error[:] = mass.error.max()
    return mass
