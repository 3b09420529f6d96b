"""Refuse a model that cannot be estimated from its sample.

These checks need the family and the layout of the parameters. Those of the data alone are in
`bcell._checks`.
"""

from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._checks.estimability.identification import check_rows
from bcell._checks.estimability.incomplete import check_pairs
from bcell._estimation.local.starts import shape_starts
from bcell._estimation.problem import Problem
from bcell._likelihood.parameters.layout import Layout
from bcell._probability.box.with_derivatives import most_unseen
from bcell._probability.orthant.dispatch import supports
from bcell._util.messages import tally, warn


def check_problem(problem: Problem) -> None:
    """Refuse a problem that cannot be fitted, and warn of terms that it does not use."""
    _refuse_covariates_of_fixed_parameters(problem.layout)
    _warn_of_unused_random_intercepts(problem)
    check_rows(problem.sample, _count_unpenalized(problem))
    _refuse_too_many_integrals(problem)
    if not problem.layout.diagonal:
        check_pairs(problem.sample)
    if problem.normalizer == "scipy":
        _need_cdf_in_scipy(problem.layout)
    _refuse_response_named_as_shape(problem)


def _refuse_covariates_of_fixed_parameters(layout: Layout) -> None:
    """Refuse covariates of a shape or a correlation that is not estimated."""
    if "shape" in layout.varying and not layout.shapes:
        raise ValueError(
            f"The shape has covariates, but {layout.family!r} has no shape to estimate. Leave them "
            f"out, or use a family whose shape is free, such as family='t'."
        )
    if "correlation" in layout.varying and layout.diagonal:
        raise ValueError(
            "The correlation has covariates, but diagonal=True holds it at 0. Leave out one of "
            "them."
        )


def _warn_of_unused_random_intercepts(problem: Problem) -> None:
    """Warn of ``re`` in a shape or a correlation that the model does not estimate."""
    estimated = {effect.predictor for effect in problem.layout.random}
    for predictor, _, term in problem.schema.random:
        if predictor not in estimated:
            warn(
                f"{term} in the {predictor} is not used, because this model has no {predictor} to "
                f"estimate. Leave it out.",
                SpecificationWarning,
            )


def _count_unpenalized(problem: Problem) -> int:
    """Count the free parameters that the cases must determine without the help of a penalty."""
    n_penalized = 0
    for curve in problem.smooths():
        is_penalized = curve.smooth.penalties.any(axis=0)
        n_penalized += int(is_penalized.sum())
    return int(problem.layout.free.size) - n_penalized


def _refuse_too_many_integrals(problem: Problem) -> None:
    """Refuse cases that need an integral over more responses than the family has a rule for."""
    bounds = problem.sample.bounds
    if bounds is None:
        return
    family = problem.layout.family
    most = most_unseen(family)
    blank = bounds.blank  # (n, p), missing or zero
    # In a scale mixture a blank response drops out in closed form if it has no wall, which is the
    # truncation limit that a lambda other than 0 sets.
    drops_out = blank & (problem.layout.lmbda == 0) & family.consistent
    integrated = ~bounds.seen & ~drops_out
    too_many = (integrated.sum(axis=1) > most) & ~blank.all(axis=1)
    if too_many.any():
        alternative = "" if family.consistent else ", or use family='t' or 'slash'"
        raise ValueError(
            f"The data has {tally(too_many, problem.sample.rows.index, 'case{s}')} with more than "
            f"{most} responses that are censored, missing or zero, which is the limit of the "
            f"{family.name} family. Fit fewer responses together{alternative}."
        )


def _need_cdf_in_scipy(layout: Layout) -> None:
    # Only a family whose shapes all have values gives a law.
    law = layout.family_with(shape_starts(layout)[0]).law(layout.p)
    if not supports(law, "scipy"):
        raise ValueError(
            f"SciPy has no CDF for the {layout.family.name} family, only for the normal and t. "
            f"Use normalizer='auto'."
        )


def _refuse_response_named_as_shape(problem: Problem) -> None:
    if "shape" not in problem.layout.varying:
        return
    for shape in problem.layout.shapes:
        if shape.name in problem.schema.responses:
            raise ValueError(
                f"A response is called {shape.name!r}, as is the shape, so their slopes would have "
                f"the same names. Rename the response."
            )
