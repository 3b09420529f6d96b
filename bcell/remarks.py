"""What a fit has to tell its user, as warnings and as notes in the summary."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    HessianInversionWarning,
    SpecificationWarning,
)

from bcell._typing import Array
from bcell.estimation.fit import Fit
from bcell.problem import Cautions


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

#: A warning lists this many levels.
_MOST_LISTED = 5
#: Responses whose correlation matrix has a smaller eigenvalue are nearly functions of each other.
_NEARLY_SINGULAR = 1e-3

_UNUSABLE = "Do not use its estimates, standard errors, centiles or AIC."
_SPIKE = (
    "The model can be made to fit ever better by piling its probability onto a few values (the "
    "likelihood is unbounded). That happens when many values are tied, as at a detection limit or "
    "after rounding, or when the covariates fit some cases exactly."
)


def on_data(cautions: Cautions) -> Iterator[tuple[type[Warning], str]]:
    """Yield what is wrong with the data, which is known before the fit."""
    if cautions.relations:
        yield (
            CollinearityWarning,
            f"Apart from rounding, {'; '.join(r.text for r in cautions.relations)}. A response "
            f"that follows from others adds nothing, and the joint model describes the rounding: "
            f"do not rely on its lambdas, correlations, standard errors, joint scores or AIC. "
            f"Drop one response of each relation, and fit it alone if you need its centiles.",
        )
    if texts := [level.text for level in cautions.levels]:
        more = f"; and {len(texts) - _MOST_LISTED} more have as few" * (len(texts) > _MOST_LISTED)
        listed = "; ".join(texts[:_MOST_LISTED]) + more
        yield (
            SpecificationWarning,
            f"Too few cases for a dispersion of their own: {listed}. "
            f"The spread, centiles and z-scores there cannot be trusted, and the fit may fail. "
            f"Merge such a level with another, or take the term out of the dispersion.",
        )


def warn_of_data(cautions: Cautions) -> tuple[str, ...]:
    """Issue the warnings of `on_data`, and return their texts."""
    found = list(on_data(cautions))
    for category, text in found:
        warnings.warn(text, category, stacklevel=3)
    return tuple(text for _, text in found)


def _quoted(responses: Sequence[str], which: Array) -> str:
    return " and ".join(f"'{responses[k]}'" for k in np.flatnonzero(which).tolist())


def _way_out(fit: Fit, responses: Sequence[str]) -> str:
    """Return what to try after a fit that stopped short."""
    values, vectors = np.linalg.eigh(fit.estimate.corr)
    if values[0] < _NEARLY_SINGULAR:
        involved = np.abs(vectors[:, 0]) > 0.1 * np.abs(vectors[:, 0]).max()
        return (
            f"In this fit {_quoted(responses, involved)} nearly determine each other, as when one "
            f"is computed from the others. Drop one of them."
        )
    simpler = "a simpler model: fewer covariates, family='normal' or lmbda=0."
    return f"Raise maxiter, or try {simpler}" if fit.status == "maxiter" else f"Try {simpler}"


def _convergence(fit: Fit, responses: Sequence[str], cautioned: bool) -> Iterator[Remark]:
    if not fit.converged and cautioned:
        yield (
            ConvergenceWarning,
            f"The fit did not converge, most likely for the reason given before, and was stopped. "
            f"{_UNUSABLE}",
        )
    elif fit.status == "unbounded":
        layout = fit.estimate.layout
        steps = ["give the dispersion fewer covariates"] * bool(layout.slopes)
        steps += ["use family='normal' or families.StudentT(4)"] * bool(layout.shapes)
        way_out = ", or ".join([*steps, "give mu fewer covariates"])
        yield (
            ConvergenceWarning,
            f"The fit did not converge. {_UNUSABLE} {_SPIKE} To mend it, {way_out}.",
        )
    elif not fit.converged:
        yield (
            ConvergenceWarning,
            f"The fit did not converge: it stopped after {fit.iterations} steps, short of the "
            f"best estimates. {_UNUSABLE} {_way_out(fit, responses)}",
        )
    elif fit.unbounded:
        yield (
            BoundaryWarning,
            f"{_SPIKE} This fit is the best one that does not do so. Its slopes and medians can "
            f"be used, but centiles near the tied values may be off: check diagnostics.coverage.",
        )


def _limits(fit: Fit, responses: Sequence[str]) -> Iterator[Remark]:
    estimate, layout = fit.estimate, fit.estimate.layout
    if estimate.on_ridge.any():
        yield (
            BoundaryWarning,
            f"The data are at the edge of what the model can describe: the best fit is its limit "
            f"of infinite dispersion for {_quoted(responses, estimate.on_ridge)}. Slopes, lambda, "
            f"{'' if estimate.in_corner.any() else 'correlations, '}medians, centiles and AIC "
            f"remain interpretable. Do not report the intercept, mu or the dispersion, which mean "
            f"nothing there; use predict for medians. If you need them, fix lambda, as with "
            f"lmbda=0. Many values at a detection limit are a common cause.",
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
                f"The data ask for more extreme tails than this family allows: '{shape.name}' "
                f"stopped at {value:g}, the end of its range, and has no standard error. Slopes "
                f"and medians can be used. Check outer centiles with diagnostics.coverage before "
                f"you rely on them, look for tied or mistyped values, or try another family.",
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
        f"hardly tell the two apart, so do not interpret lambda or the tails closely. {intervals}"
    )


def _remote(fit: Fit) -> Iterator[Remark]:
    if fit.passed_over > 1e-3:
        yield (
            BoundaryWarning,
            f"This is the best fit whose slopes describe medians and spread, and it can be used. "
            f"The log-likelihood is higher by {fit.passed_over:.3g} at a remote point, where huge "
            f"slopes of mu and of the dispersion cancel; fit(highest=True) gives that one. A gap "
            f"above 5 or so suggests that skewness changes with the covariates: check the outer "
            f"centiles with plots.worm(by=...), or fit ranges of the covariate separately.",
        )
    if fit.remote:
        yield (
            BoundaryWarning,
            "In this fit huge slopes of mu and of the dispersion cancel each other, so the "
            "coefficients do not describe medians or spread, and should not be reported. "
            "Predictions within the range of the data, and AIC, can be used. Try richer "
            "covariates for mu, fewer for the dispersion, or a fixed lambda.",
        )


def remarks(fit: Fit, responses: Sequence[str], cautions: Sequence[str]) -> Iterator[Remark]:
    """Yield each remark with the category of its warning, or None if it is only a note.

    Each says what happened, which outputs can be trusted, and what to try.
    """
    yield from _convergence(fit, responses, bool(cautions))
    if not fit.converged:
        # The others would vouch for outputs of a fit that has none to trust.
        return
    yield from _limits(fit, responses)
    if fit.rival_drop < (3.84 if fit.rival_bse else 1.92):
        yield None, _rival(fit, responses)
    yield from _remote(fit)
    if np.isnan(fit.estimate.root).any():
        yield (
            HessianInversionWarning,
            "There are no standard errors, tests or intervals: the data do not determine every "
            "parameter, unless skip_hessian left them out. Medians, centiles and AIC can be used, "
            "but single coefficients may be arbitrary. Fix lambda or the tails, or drop a term.",
        )
    if fit.llf_error > 0.05:
        yield (
            UserWarning,
            f"The log-likelihood is approximate, and the AIC could be off by "
            f"{2 * fit.llf_error:.2g}, so do not choose between models on a smaller difference. "
            f"Estimates and centiles are hardly affected. It is exact with the default normalizer "
            f"and at most 10 responses whose lambda is not fixed at 0.",
        )
    if fit.on_cusp:
        yield (
            None,
            "The fitted density has a sharp peak (a cusp), so the standard errors are approximate: "
            "they come from the outer product of smoothed scores. A bootstrap checks them.",
        )


def warn(
    fit: Fit,
    responses: Sequence[str],
    cautions: Sequence[str],
    prefix: str = "",
    skip: tuple[type[Warning], ...] = (),
) -> None:
    """Issue one warning of each category that the fit calls for."""
    texts: dict[type[Warning], list[str]] = {}
    for category, text in remarks(fit, responses, cautions):
        if category is not None and category not in skip:
            texts.setdefault(category, []).append(text)
    for category, parts in texts.items():
        warnings.warn(prefix + " ".join(parts), category, stacklevel=3)
