"""What a fit has to tell its user, as warnings and as notes in the summary."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from bcell.estimation.fit import Fit


class BoundaryWarning(UserWarning):
    """An estimate lies at a limit of its range, so some parameters have lost their meaning.

    Examples
    --------
    >>> import warnings
    >>> from bcell import BoundaryWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", BoundaryWarning)
    """


Remark = tuple[type[Warning] | None, str]

_SPIKE = (
    "The likelihood is unbounded: it grows without limit as the law shrinks onto tied values "
    "(a detection limit, rounding) or onto cases that it fits exactly."
)
_SPIKE_WAY_OUT = "Hold the shape fixed, use the normal family, or fit fewer parameters."


def _convergence(fit: Fit) -> Iterator[Remark]:
    if fit.status == "unbounded":
        yield ConvergenceWarning, f"The fit did not converge. {_SPIKE} {_SPIKE_WAY_OUT}"
    elif not fit.converged:
        why = (
            "Raise maxiter, or try a simpler model."
            if fit.status == "maxiter"
            else "No step improves it; try a simpler model."
        )
        yield (
            ConvergenceWarning,
            f"The fit did not converge: after {fit.iterations} iterations the gradient still "
            f"promises {fit.decrement / 2:.2g} more in log-likelihood. {why}",
        )
    elif fit.unbounded:
        yield BoundaryWarning, f"{_SPIKE} This fit is the highest regular maximum below that spike."


def _limits(fit: Fit, responses: Sequence[str]) -> Iterator[Remark]:
    estimate, layout = fit.estimate, fit.estimate.layout
    if ridge := [f"'{responses[k]}'" for k in np.flatnonzero(estimate.on_ridge).tolist()]:
        yield (
            BoundaryWarning,
            f"The likelihood is highest in the limit of infinite dispersion for "
            f"{' and '.join(ridge)}, and the fit is that limit. There mu (the intercept) and the "
            f"dispersion mean nothing and have no standard errors. Slopes, lambda, "
            f"{'' if estimate.in_corner.any() else 'correlations, '}medians, quantiles and the "
            f"log-likelihood remain interpretable.",
        )
    for at, shape in zip(layout.position[layout.shape], layout.shapes, strict=True):
        if not estimate.at_limit[at] or fit.status == "unbounded":
            continue
        value = estimate.natural[0][at]
        if value == shape.normal_at:
            yield None, f"{shape.name} is at its limit, {value:g}: this is the normal fit."
        else:
            yield (
                BoundaryWarning,
                f"'{shape.name}' stopped at {value:g}, a limit of its range, with the likelihood "
                f"still rising, and has no standard error. Another family may suit the data "
                f"better; check the fit before relying on its tails.",
            )


def _rival(fit: Fit, responses: Sequence[str]) -> str:
    layout = fit.estimate.layout
    full = layout.expand(np.array(fit.rival_params))
    values = [
        *(
            f"lambda[{y}] = {full[layout.kappa[k]]:.3g}"
            for k, y in enumerate(responses)
            if layout.estimated[k]
        ),
        *(f"{s.name} = {full[at]:.3g}" for s, at in zip(layout.shapes, layout.shape, strict=True)),
    ]
    intervals = (
        "The intervals span both maxima, but the standard errors and tests describe this one alone."
        if fit.rival_bse
        else "Standard errors and intervals are for this one alone; profile_interval sees both."
    )
    where = f", at {', '.join(values)}" if values else ""
    return (
        f"A second maximum is only {fit.rival_drop:.2g} lower in log-likelihood{where}. The data "
        f"hardly tell the two apart. {intervals}"
    )


def remarks(fit: Fit, responses: Sequence[str]) -> Iterator[Remark]:
    """Yield each remark with the category of its warning, or None if it is only a note."""
    yield from _convergence(fit)
    yield from _limits(fit, responses)
    if fit.rival_drop < (3.84 if fit.rival_bse else 1.92):
        yield None, _rival(fit, responses)
    if fit.passed_over > 1e-3:
        yield (
            BoundaryWarning,
            f"The log-likelihood is higher by {fit.passed_over:.3g} at a remote point, where the "
            f"dispersion of many cases is all but infinite and its slopes cancel those of mu. This "
            f"fit is the ordinary maximum, at which the slopes describe medians and spread; "
            f"fit(highest=True) gives the other. A large gap suggests that skewness varies too.",
        )
    if fit.remote:
        yield (
            BoundaryWarning,
            "For many cases the dispersion is so large that mu is far from the median, and the "
            "slopes of the dispersion offset those of mu. The coefficients do not describe medians "
            "or spread; predict does. Richer covariates for mu, or a fixed lambda, may help.",
        )
    if fit.converged and np.isnan(fit.estimate.root).any():
        yield (
            HessianInversionWarning,
            "There are no standard errors: the information is singular, so the data do not "
            "determine every parameter, or it was skipped. Hold some fixed or try another family.",
        )
    if fit.llf_error > 0.05:
        yield (
            UserWarning,
            f"The numerical error of the normalising constant could move the AIC by "
            f"{2 * fit.llf_error:.2g}, so ignore differences of that size. It is exact with the "
            f"default normalizer and at most 10 responses whose lambda is not fixed at 0.",
        )
    if fit.on_cusp:
        yield (
            None,
            "The density has a cusp at its centre, so the standard errors come from the outer "
            "product of smoothed scores, not the observed information. A bootstrap checks them.",
        )


def warn(
    fit: Fit,
    responses: Sequence[str],
    prefix: str = "",
    skip: tuple[type[Warning], ...] = (),
    stacklevel: int = 3,
) -> None:
    """Issue one warning of each category that the fit calls for."""
    texts: dict[type[Warning], list[str]] = {}
    for category, text in remarks(fit, responses):
        if category is not None and category not in skip:
            texts.setdefault(category, []).append(text)
    for category, parts in texts.items():
        warnings.warn(prefix + " ".join(parts), category, stacklevel=stacklevel)
