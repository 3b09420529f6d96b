"""Refuse complete data that cannot determine the parameters: too few rows, or exact relations."""

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._checks.estimability.exact_relations import check_relations, check_slopes
from bcell._data.predictors import PREDICTORS
from bcell._data.sample import Covariates, Sample
from bcell._tables.sizes import check_parameters
from bcell._typing import Array
from bcell._util.messages import listing, plural, show, warn

#: A response that varies within this many first rows needs no pass over the rest.
_FIRST_ROWS = 64
#: Values that agree to this share differ by rounding alone.
_CONSTANT = 1e-11


def check_identified(sample: Sample) -> None:
    """Refuse too few rows, constant or perfectly related responses, and collinear covariates."""
    _check_counts(sample)
    _check_variation(sample)
    designs = sample.covariates
    _check_responses_and_mu(sample, designs.groups("mu"))
    checked_designs = set()
    for predictor in PREDICTORS:
        for covariates, members in designs.groups(predictor):
            _warn_of_response_as_covariate(sample, predictor, covariates, members)
            position = designs.positions[predictor][members[0]]
            if position not in checked_designs:
                checked_designs.add(position)
                check_slopes(covariates, _title(sample, predictor, members))


def check_rows(sample: Sample, n_params: int) -> None:
    """Refuse a sample with no more cases than parameters."""
    if sample.nobs <= n_params:
        raise _too_few_rows(sample, f"a model with {plural(n_params, 'parameter')}", n_params + 1)


def _check_counts(sample: Sample) -> None:
    """Refuse more coefficients than can be fitted, or than the rows can determine.

    With p responses, and k columns in the widest design, there must be more than k + p cases.
    """
    p = sample.endog.shape[1]
    n_coefficients = {"log mu": sum(x.shape[1] for x in sample.rows.exog)}
    widest = max(x.shape[1] for x in sample.rows.exog)
    where_widest = ""
    for name, predictor in PREDICTORS.items():
        n_slopes = [z.shape[1] for z in sample.rows.designs[name] if z is not None]
        if not n_slopes:
            continue
        if predictor.by_pair and p == 1:
            raise ValueError(
                f"One response has no {predictor.noun}. Leave out {predictor.formula} and "
                f"{predictor.table}, or add a response."
            )
        n_sets = p * (p - 1) // 2 if predictor.by_pair else 1
        n_coefficients[f"the {predictor.noun}"] = n_sets * sum(n_slopes)
        # These designs leave out the parameter's constant.
        width = max(n_slopes) + 1
        if width > widest:
            widest = width
            where_widest = f" in the {predictor.noun}"
    check_parameters(n_coefficients)
    if sample.nobs <= widest + p:
        model = f"{plural(p, 'response')} and {plural(widest, 'design column')}{where_widest}"
        raise _too_few_rows(sample, model, widest + p + 1)


def _too_few_rows(sample: Sample, model: str, needed: int) -> ValueError:
    dropped = sample.n_given - len(sample.endog)
    note = f" ({dropped} more were left out)" if dropped > 0 else ""
    return ValueError(
        f"Too few rows: {plural(sample.nobs, 'row')}{note} for {model}, which needs at least "
        f"{needed}. Use more rows, or fewer responses, covariates or free parameters."
    )


def _check_variation(sample: Sample) -> None:
    """Refuse a constant response."""
    for k in np.flatnonzero(_is_constant(sample.endog[:_FIRST_ROWS])):
        if _is_constant(sample.endog[:, k]):
            raise ValueError(
                f"{sample.schema.responses[k]!r} is constant: all {len(sample.endog)} values are "
                f"{sample.endog[0, k]:g}. A response must vary; leave it out."
            )


def _is_constant(y: Array) -> Array:
    """Tell which columns of positive values are constant."""
    return np.asarray(y.min(axis=0) >= (1 - _CONSTANT) * y.max(axis=0))


def _check_responses_and_mu(sample: Sample, groups: Sequence[tuple[Covariates, list[int]]]) -> None:
    """Refuse exact relations. `groups` has each design of mu, with the responses that use it."""
    for design, responses in groups:
        check_relations(sample, [design], responses)
    if len(groups) == 1:
        return
    # Responses with different designs may be related too, by themselves or given all the designs.
    p = sample.endog.shape[1]
    check_relations(sample, [], list(range(p)))
    designs = [design for design, _ in groups]
    n_columns = sum(design.matrix.shape[1] for design in designs)
    # With no more rows than columns, any data would be related.
    if len(sample.rows) > n_columns + p:
        check_relations(sample, designs, list(range(p)))


def _warn_of_response_as_covariate(
    sample: Sample, predictor: str, covariates: Covariates, members: list[int]
) -> None:
    """Warn of a parameter that depends on a response whose law it describes.

    A factor that reads other rows, as a lag does, may depend on it.
    """
    row_wise_factors = [factor for factor in covariates.design.factors if factor.code is not None]
    variables = {label for factor in row_wise_factors for label in factor.kinds}
    responses: Sequence[int] = members
    if not PREDICTORS[predictor].by_response:
        responses = range(len(sample.schema.labels))
    for k in responses:
        y = sample.endog[:, k]
        label = sample.schema.labels[k]
        # Comparing the first rows spares a pass over nearly every column.
        candidates = (column for column in covariates.matrix.T if column[0] == y[0])
        if label in variables or any(np.array_equal(y, column) for column in candidates):
            warn(
                f"The response {show(label)} is among the {_title(sample, predictor, members)}. "
                f"Its law would then depend on its own value, which is no probability model: do "
                f"not use the fit or its AIC. Take it out.",
                SpecificationWarning,
            )


def _title(sample: Sample, predictor: str, members: list[int]) -> str:
    """Return 'lambda covariates' or the like, and whose they are if not every response's."""
    title = f"{PREDICTORS[predictor].noun} covariates"
    if len(members) == len(sample.schema.designs[predictor]):
        return title
    return f"{title} of {listing(sample.schema.labels[k] for k in members)}"
