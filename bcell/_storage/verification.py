"""Check that a fit that has been read still means what it meant when it was stored.

A state names code that it does not hold: its family's, and the user's functions in its formulas.
"""

from __future__ import annotations

import datetime as dt

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.new_cases.designs import design_rows
from bcell._data.sample import Sample
from bcell._estimation.estimate import Estimate
from bcell._formula.designs import Design
from bcell._formula.factors import Factor
from bcell._formula.user_code import can_change
from bcell._typing import Array
from bcell._util.messages import listing, warn

#: A number that is computed again may differ from the stored one by this share, through rounding.
_RELATIVE_TOLERANCE = 1e-6
#: The same as a difference, for a parameter that is next to 0.
_ABSOLUTE_TOLERANCE = 1e-12


def check_parameters_reproduced(estimate: Estimate, stored: Array, version: str | None) -> None:
    """Refuse an estimate that does not give the public parameters that were `stored` with it.

    Parameters at a limit are not compared. `version` is that of the bcell that wrote them.
    """
    if stored.shape == estimate.params.shape:
        same = np.isclose(
            estimate.params,
            stored,
            rtol=_RELATIVE_TOLERANCE,
            atol=_ABSOLUTE_TOLERANCE,
            equal_nan=True,
        )
        if (same | estimate.at_limit).all():
            return
    raise ValueError(
        f"The stored fit does not reproduce its own parameters: it has been edited or damaged, "
        f"or its family's code has changed since bcell {version} wrote it. Use another "
        f"copy, or fit again."
    )


def warn_of_changed_terms(sample: Sample) -> None:
    """Warn if the formulas no longer give the stored design matrices on the stored rows.

    A factor with a baseline, the record of what the user's code did at the fit, is checked
    whenever it is used. This check is for the files that have no baselines.
    """
    frame = sample.frame
    if frame is None:
        return
    for design, stored_matrix in sample.covariates.distinct:
        # A factor whose values depend on other rows cannot be evaluated again.
        if any(factor.code is None for factor in design.factors):
            continue
        suspects = [factor.name for factor in design.factors if _may_have_changed(factor)]
        if not suspects or not set(design.variables) <= set(frame.columns):
            continue
        if not _reproduces(design, frame, stored_matrix):
            warn(
                f"On the fit's own rows {listing(suspects)} no longer gives the values that "
                "it gave in the fit: a function, or a variable that it reads, has changed. The "
                "estimates stand, but results for new rows are wrong until it is restored.",
                ValueWarning,
            )


def _may_have_changed(factor: Factor) -> bool:
    """Return whether a factor's values could have changed without any other check noticing."""
    if factor.baseline is None and can_change(factor.expression):
        return True
    # A transform that reads a constant date or duration, and recorded no unit, may have lost it.
    constants = factor.constants.values()
    reads_time = any(isinstance(value, dt.datetime | dt.timedelta) for value in constants)
    return reads_time and any("units" not in step for step in factor.steps)


def _reproduces(design: Design, frame: pd.DataFrame, stored_matrix: Array) -> bool:
    try:
        matrix = design_rows(design, frame, "data", transform=True).values
        return np.allclose(matrix, stored_matrix, rtol=_RELATIVE_TOLERANCE, atol=0)
    except ValueError:
        return False
