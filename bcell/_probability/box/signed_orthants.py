"""The probability of a box, by inclusion and exclusion of the orthants below its corners:

    P(lower < Z < upper) = sum over corners c of (-1)**(lower limits in c) P(Z < c).

A lower limit of minus infinity has no corners. The orthants' errors are absolute, so each function
returns log probabilities, (R,), and whether each is large enough to be accurate, (R,).
"""

from __future__ import annotations

import math

import numpy as np

from bcell._probability.box.conditional_law import UntabulatedConditional
from bcell._probability.box.records import Box, corners
from bcell._probability.correlation import of_rows
from bcell._probability.orthant.dispatch import is_exact, orthant_probability
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.quadrature import FAR
from bcell.families._spherical import Spherical

#: The least probability for which orthants are relied on, in three dimensions or more,
LEAST_PROBABILITY = 1e-6
#: and in the plane, where the rule for rectangles can take over.
_LEAST_IN_PLANE = 1e-4
#: A probability must also be this many times its estimated error.
_LEAST_MULTIPLE_OF_ERROR = 1000
#: The most corners that are summed where each orthant has to be sampled.
_MOST_SAMPLED_CORNERS = 16
#: A sum that rounding has made 0 or negative is raised to this, so that it has a log.
_FLOOR = 1e-300
#: Below this log density, rounding hides the shape of a numerical conditional law.
_LEAST_LOG_DENSITY = -1e6


def by_orthants(box: Box) -> tuple[Array, Array]:
    """Return the log probability of a box whose law has no other coordinates."""
    m = box.m
    is_reflected, lower, upper = box.reflected()
    has_lower = lower > -FAR
    probability = np.zeros(box.n_rows)
    error = np.zeros(box.n_rows)
    for _, rows in groups(np.hstack([is_reflected, has_lower])):
        at_lower = corners(has_lower[rows[0]])
        n_corners = len(at_lower)
        if n_corners > _MOST_SAMPLED_CORNERS and not is_exact(m, "auto"):
            continue
        limits = np.where(at_lower[:, None], lower[rows], upper[rows])  # (corners, rows, m)
        corner_rows = np.tile(rows, n_corners)
        signs = np.where(is_reflected[rows[0]], -1.0, 1.0)
        corr = of_rows(box.corr, corner_rows) * np.outer(signs, signs)
        orthants = orthant_probability(limits.reshape(-1, m), corr, box.law.take(corner_rows))
        parities = (-1.0) ** at_lower.sum(axis=1)
        probability[rows] = parities @ orthants.value.reshape(n_corners, -1)
        error[rows] = orthants.error.max() * math.sqrt(n_corners)

    least = _LEAST_IN_PLANE if m == 2 else LEAST_PROBABILITY
    accurate = probability > np.maximum(least, _LEAST_MULTIPLE_OF_ERROR * error)
    return np.log(np.clip(probability, _FLOOR, 1)), accurate


def has_scaled_conditionals(law: Spherical) -> bool:
    """Tell whether one standard law serves `by_conditional_orthants` for all rows at once."""
    return not law.varies and law.student_df is not None


def by_conditional_orthants(box: Box) -> tuple[Array, Array]:
    """Return the log density of the fixed coordinates, plus the box's log probability given them.

    The fixed coordinates are those that the law has besides the box's, and have the squared length
    ``box.q``. All rows must share the law.
    """
    law = box.law
    m = box.m
    log_given_density = law.marginal(law.dim - m).log_density(box.q)
    unconditional = box._replace(q=np.zeros(box.n_rows))

    scaled = law.scaled_conditional(m, box.q)
    if scaled is not None:
        standard_law, scales = scaled
        lower = box.lower / scales[:, None]
        upper = box.upper / scales[:, None]
        standard_box = unconditional._replace(lower=lower, upper=upper, law=standard_law)
        log_probability, accurate = by_orthants(standard_box)
        return log_probability + log_given_density, accurate

    log_probability = np.full(box.n_rows, -np.inf)
    accurate = log_given_density == -np.inf
    resolved = np.flatnonzero(log_given_density > _LEAST_LOG_DENSITY)
    for (q,), members in groups(box.q[resolved, None]):
        rows = resolved[members]
        conditional = UntabulatedConditional(law, m, float(q), float(log_given_density[rows[0]]))
        conditional_box = unconditional.take(rows)._replace(law=conditional)
        log_probability[rows], accurate[rows] = by_orthants(conditional_box)
    return log_probability + log_given_density, accurate
