"""Refuse collinear covariates, and responses that follow exactly from other columns.

The columns [covariates, 1, offsets, responses] are searched for one that is a linear combination
of earlier ones, as `linear_dependence` describes. The responses are tried as logarithms, which
finds multiples, powers and products, and then as they are, which finds sums.
"""

import re
from collections.abc import Sequence

import numpy as np

from bcell._checks.estimability.linear_dependence import (
    Dependence,
    clearly_unrelated,
    first_dependence,
    screening_rows,
)
from bcell._data.sample import Covariates, Sample
from bcell._typing import Array
from bcell._util.messages import listing

#: A column is a combination of others if they leave no more than this share of its spread. The
#: shares catch data that was stored in single precision.
_COVARIATE_TOLERANCE = 1e-7
_RESPONSE_TOLERANCE = 1e-6
#: The name of a column of a spline whose columns add up to 1.
_UNCONSTRAINED_SPLINE = re.compile(r"^(cr|cc|cs|te)\((?!.*constraints)")


def check_relations(sample: Sample, designs: Sequence[Covariates], responses: list[int]) -> None:
    """Refuse an exact relation among some `responses`, given some `designs` of mu.

    If there is just one design, its own columns must not be collinear either.
    """
    n = len(sample.endog)
    matrices = [covariates.matrix for covariates in designs]
    screen = screening_rows(n, matrices)
    screened = [x[screen] for x in matrices]
    if sample.rows.offset is not None:
        screened.append(sample.rows.offset[screen][:, responses])
    if clearly_unrelated(screened, sample.endog[screen][:, responses]):
        return

    columns = _Columns(sample, designs, responses, screen)
    tolerances = np.full(len(columns.names), _COVARIATE_TOLERANCE)
    tolerances[columns.first_response :] = _RESPONSE_TOLERANCE
    dependence = first_dependence(
        columns.with_logs, n, screen, columns.constant, tolerances, columns.is_fault
    )
    if dependence is not None:
        raise columns.refusal(dependence, logs=True)
    dependence = first_dependence(
        columns.with_values, n, screen, columns.constant, tolerances, columns.is_fault_of_response
    )
    if dependence is not None:
        raise columns.refusal(dependence, logs=False)


class _Columns:
    """The matrix [covariates, 1, offsets, responses], of which a few rows are built at a time."""

    def __init__(
        self,
        sample: Sample,
        designs: Sequence[Covariates],
        responses: list[int],
        screen: Array | slice,
    ) -> None:
        self.sample = sample
        self.designs = designs
        self.responses = responses
        self.screen = screen
        self.mean_logs = np.log(self._y(screen)).mean(axis=0)

        self.names = [name for covariates in designs for name in covariates.design.names]
        self.constant = len(self.names)
        self.names.append("a constant")
        if sample.rows.offset is not None:
            self.names += ["offset"] * len(responses)
        self.first_response = len(self.names)
        self.names += [sample.schema.responses[k] for k in responses]

    def with_logs(self, rows: Array | slice) -> Array:
        """Return some rows, with the responses as logarithms."""
        return self._beside_covariates(rows, np.log(self._y(rows)))

    def with_values(self, rows: Array | slice) -> Array:
        """Return some rows, with the responses as they are.

        Each row is divided by the largest ratio of a response to its geometric mean, if that is
        above 1. This keeps every relation, and stops one huge case from passing for one.
        """
        y = self._y(rows)
        log_ratios = (np.log(y) - self.mean_logs).max(axis=1, keepdims=True, initial=0)
        with np.errstate(under="ignore"):
            return np.asarray(self._beside_covariates(rows, y) * np.exp(-log_ratios))

    def _y(self, rows: Array | slice) -> Array:
        return self.sample.endog[rows][:, self.responses]

    def _beside_covariates(self, rows: Array | slice, responses: Array) -> Array:
        blocks = [covariates.matrix[rows] for covariates in self.designs]
        blocks.append(np.ones((len(responses), 1)))
        if self.sample.rows.offset is not None:
            blocks.append(self.sample.rows.offset[rows][:, self.responses])
        return np.concatenate([*blocks, responses], axis=1)

    def is_fault_of_response(self, dependence: Dependence) -> bool:
        """Tell whether a dependence leaves the responses without a joint density."""
        if dependence.column < self.first_response:
            return False
        if len(self.designs) < 2:
            return True
        # Across designs, a response may well be the covariate of another.
        return any(i >= self.first_response for i in dependence.earlier)

    def is_fault(self, dependence: Dependence) -> bool:
        """Tell whether it does that, or is among the columns of a single design."""
        if dependence.column < self.constant:
            return len(self.designs) == 1
        return self.is_fault_of_response(dependence)

    def refusal(self, dependence: Dependence, logs: bool) -> ValueError:
        """Return the error that names the columns of a dependence."""
        n = len(self.sample.endog)
        name = self.names[dependence.column]
        if dependence.column < self.constant:
            return _collinear("covariates", name, [self.names[i] for i in dependence.earlier], n)
        # An intercept is no covariate to blame.
        screened = self.with_logs(self.screen)
        varies = screened.max(axis=0) > screened.min(axis=0)
        responses = []
        covariates = []
        for i in dependence.earlier:
            is_offset = self.constant < i < self.first_response
            if i >= self.first_response:
                responses.append(self.names[i])
            elif is_offset or varies[i]:
                covariates.append(self.names[i])
        return _related(name, responses, covariates, logs, n)


def check_slopes(covariates: Covariates, title: str) -> None:
    """Refuse a design that is collinear in itself, or with the constant that its parameter has.

    That is the design of any parameter but mu. `title` names it, as in "lambda covariates".
    """
    z = covariates.matrix
    n = len(z)
    names = ["a constant", *covariates.design.names]

    def with_constant(rows: Array | slice) -> Array:
        block = z[rows]
        return np.hstack([np.ones((len(block), 1)), block])

    tolerances = np.full(len(names), _COVARIATE_TOLERANCE)
    screen = screening_rows(n, [z])
    dependence = first_dependence(with_constant, n, screen, constant=0, tolerances=tolerances)
    if dependence is None:
        return
    name = names[dependence.column]
    others = [names[i] for i in dependence.earlier if i > 0]
    involves_constant = 0 in dependence.earlier
    if not involves_constant:
        raise _collinear(title, name, others, n)
    advice = "drop one of these columns, or keep the intercept in the formula"
    if _UNCONSTRAINED_SPLINE.search(name):
        advice = "give this spline constraints='center'"
    raise ValueError(
        f"The {title} are collinear with a constant, through {listing([*others, name])}, in all "
        f"{n} rows. The parameter already has a constant; {advice}."
    )


def _related(
    name: str, responses: list[str], covariates: list[str], logs: bool, n: int
) -> ValueError:
    """Return the error for a response, `name`, that follows from other columns in `n` rows."""
    if not responses:
        how = "on the log scale" if logs else "linearly"
        return ValueError(
            f"{name!r} is exactly explained by {listing(covariates) or 'a constant'} ({how}, in "
            f"all {n} rows), so it has no dispersion. Remove the covariates made from it."
        )
    given = f", given {listing(covariates)}" if covariates else ""
    kind = "a duplicate, multiple, power or product" if logs else "an exact linear function"
    return ValueError(
        f"{name!r} is perfectly related to {listing(responses)}{given}: it is {kind} in all {n} "
        "rows, so the responses have no joint density. Drop one of them."
    )


def _collinear(title: str, name: str, others: list[str], n: int) -> ValueError:
    """Return the error for a design's column, `name`, that follows from `others` in `n` rows."""
    cause = f"a linear combination of {listing(others)}" if others else "zero"
    advice = "Drop that column or term"
    if "Intercept" in others and _UNCONSTRAINED_SPLINE.search(name):
        advice = "This spline's columns add up to 1; give it constraints='center'"
    return ValueError(f"The {title} are collinear: {name!r} is {cause} in all {n} rows. {advice}.")
