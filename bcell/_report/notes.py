"""What a fit has to tell its user, as warnings and as notes in the summary."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    HessianInversionWarning,
    SpecificationWarning,
)

from bcell._data.predictors import PREDICTORS
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Cautions
from bcell._estimation.search.refinement import LARGEST_ERROR
from bcell._typing import Array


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
#: A smaller slope is what rounding leaves of one that was moved into mu.
_NO_SLOPE = 1e-12
#: No sample tells a df or q of this size from the normal family.
_AS_NORMAL = 1e4
#: With a smaller eigenvalue, a correlation matrix no longer gives back its Fisher's z to 1e-6.
_LOST = 1e-10
#: No measurement has a relative spread this many logs from 1.
_ABSURD_LOG_SCALE = 20
#: A smaller difference in log-likelihood changes no conclusion.
_WORTH_TELLING = 1e-3
#: Random intercepts that use more degrees of freedom than this for each case change the shape of
#: the residuals' law.
_MANY_GROUPS = 0.05

_UNUSABLE = "Do not use its estimates, standard errors, centiles or AIC."
_TIES = (
    "Tell the model of such ties: give a limit as censor_below, and rounded values as the "
    "intervals that they stand for, as in "
    "pandas.arrays.IntervalArray.from_arrays(y - 0.5, y + 0.5)."
)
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
    for key, predictor in PREDICTORS.items():
        if texts := [level.text for level in cautions.levels if level.parameter == key]:
            extra, noun = len(texts) - _MOST_LISTED, predictor.noun
            listed = "; ".join(texts[:_MOST_LISTED]) + f"; and {extra} more have as few" * (
                extra > 0
            )
            yield (
                SpecificationWarning,
                f"Too few cases for a {noun} of their own: {listed}. "
                f"The spread, centiles and z-scores there cannot be trusted, and the fit may fail. "
                f"Merge such a level with another, or take the term out of the {noun}.",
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
    values, vectors = np.linalg.eigh(fit.estimate.correlation[0])
    if values[0] < _NEARLY_SINGULAR:
        involved = np.abs(vectors[:, 0]) > 0.1 * np.abs(vectors[:, 0]).max()
        return (
            f"In this fit {_quoted(responses, involved)} nearly determine each other, as when one "
            f"is computed from the others. Drop one of them."
        )
    simpler = "a simpler model: fewer covariates, family='normal' or lmbda=0."
    return (
        f"Raise maxiter, or try {simpler}" if fit.outcome.status == "maxiter" else f"Try {simpler}"
    )


def _convergence(fit: Fit, responses: Sequence[str]) -> Iterator[Remark]:
    if not fit.outcome.converged and fit.settings.cautions:
        yield (
            ConvergenceWarning,
            f"The fit did not converge, most likely for the reason given before, and was stopped. "
            f"{_UNUSABLE}",
        )
    elif fit.outcome.status == "unbounded":
        layout = fit.estimate.layout
        steps = [f"give the {PREDICTORS[name].noun} fewer covariates" for name in layout.varying]
        steps += ["use family='normal' or families.StudentT(4)"] * bool(layout.shapes)
        way_out = ", or ".join([*steps, "give mu fewer covariates"])
        yield (
            ConvergenceWarning,
            f"The fit did not converge. {_UNUSABLE} {_SPIKE} {_TIES} Otherwise {way_out}.",
        )
    elif not fit.outcome.converged:
        yield (
            ConvergenceWarning,
            f"The fit did not converge: it stopped after {fit.outcome.iterations} steps, short of "
            f"the best estimates. {_UNUSABLE} {_way_out(fit, responses)}",
        )
    elif fit.outcome.unbounded:
        usable = "Its medians" if fit.outcome.remote else "Its slopes and medians"
        yield (
            BoundaryWarning,
            f"{_SPIKE} This fit is the best one found that does not do so. {usable} can be "
            f"used, but centiles near the tied values may be off: check diagnostics.coverage. "
            f"{_TIES}",
        )


def _ridge(fit: Fit, responses: Sequence[str]) -> str:
    estimate, layout = fit.estimate, fit.estimate.layout
    # Slopes of the scale that mu's covariates could not take over act on the medians too.
    left = np.abs(estimate.coefficients[layout.index["scale"][estimate.on_ridge, 1:]]) > _NO_SLOPE
    sound = ["slopes"] * (not left.any()) + ["correlations"] * (not estimate.in_corner.any())
    lost = (
        "the intercept, mu or the dispersion"
        + ", or the slopes, which it shares with mu" * bool(left.any())
    )
    return (
        f"The data are at the edge of what the model can describe: the best fit is its limit of "
        f"infinite dispersion for {_quoted(responses, estimate.on_ridge)}. Its "
        f"{', '.join([*sound, 'medians'])}, centiles and AIC remain interpretable, though lambda "
        f"no longer says which way the data are skewed. Do not report {lost}; use predict for "
        f"medians. If you need them, fix lambda, as with lmbda=0. Common causes are many values "
        f"at a detection limit (give it as censor_below), and a spread that changes with a "
        f"covariate (try dispersion='~ age')."
    )


def _extreme_tails(name: str, what: str) -> Remark:
    return (
        BoundaryWarning,
        f"The data ask for more extreme tails than this family allows: '{name}' {what}. Slopes "
        f"and medians can be used. Check outer centiles with diagnostics.coverage before "
        f"you rely on them, look for tied or mistyped values, or try another family.",
    )


def _shapes(fit: Fit) -> Iterator[Remark]:
    estimate, layout, ranges = fit.estimate, fit.estimate.layout, fit.outcome.shape_ranges
    for i, (at, shape) in enumerate(zip(layout.where["shape"][:, 0], layout.shapes, strict=True)):
        value, (low, high) = estimate.params[at], ranges[i] if ranges else shape.limits
        if estimate.at_limit[at] and value == shape.normal_at:
            yield None, f"{shape.name} is at its limit, {value:g}: this is the normal fit."
        elif estimate.at_limit[at]:
            what = f"stopped at {value:g}, the end of its range, and has no standard error"
            yield _extreme_tails(shape.name, what)
        elif shape.normal_at is not None and (low < shape.limits[0] or high > shape.limits[1]):
            end = shape.limits[0] if low < shape.limits[0] else shape.limits[1]
            what = f"passes {end:g} for some cases, where it levels off whatever its slopes say"
            yield _extreme_tails(shape.name, what)
        elif ranges and shape.normal_at == math.inf and high > _AS_NORMAL:
            yield (
                None,
                f"The tails are as good as normal for some cases ({shape.name} runs from "
                f"{low:.3g} to over {_AS_NORMAL:g}), so the coefficients of {shape.name} may be "
                f"huge, and their Wald tests say little. Predictions are sound; test them with "
                f"compare_lr_test.",
            )


def _rival(fit: Fit, responses: Sequence[str]) -> str:
    layout, names = fit.estimate.layout, fit.problem.names_for(responses)
    shown = np.append(layout.where["lmbda"][:, 0], layout.where["shape"][:, 0])
    values = [f"{names[at]} = {fit.outcome.rival_params[at]:.3g}" for at in shown if at >= 0]
    intervals = (
        "The intervals span both maxima, but the standard errors and tests describe this one alone."
        if fit.outcome.rival_bse
        else "Standard errors and intervals are for this one alone; profile_interval sees both."
    )
    where = f", at {', '.join(values)}" if values else ""
    return (
        f"A second maximum is only {fit.outcome.rival_drop:.2g} lower in log-likelihood{where}. "
        f"The data hardly tell the two apart, so do not interpret lambda or the tails closely. "
        f"{intervals}"
    )


def _remote(fit: Fit) -> Iterator[Remark]:
    varying = fit.estimate.layout.varying
    others = " and ".join(
        f"the {PREDICTORS[name].noun}" for name in ("scale", "lmbda") if name in varying
    )
    others = others.replace("the lambda", "lambda")
    if fit.outcome.passed_over > _WORTH_TELLING:
        lms = (
            "richer covariates for lambda"
            if "lmbda" in varying
            else "covariates in lambda, as with lmbda='~ age'"
        )
        yield (
            BoundaryWarning,
            f"This is the best fit whose slopes describe medians and spread, and it can be used. "
            f"The log-likelihood is higher by {fit.outcome.passed_over:.3g} at a remote maximum, "
            f"where huge slopes of mu and of {others} cancel; fit(highest=True) gives that one. A "
            f"gap above 5 or so suggests that skewness changes with the covariates: check the "
            f"outer centiles with plots.worm(by=...), and try {lms}.",
        )
    if fit.outcome.remote:
        yield (
            BoundaryWarning,
            f"In this fit huge slopes of mu and of {others} cancel each other, so the "
            f"coefficients do not describe medians or spread, and should not be reported. "
            f"Predictions within the range of the data, and AIC, can be used. Try a more flexible "
            f"curve for mu, fewer covariates for {others}, or a fixed lambda.",
        )


def _far_origin(fit: Fit) -> Iterator[Remark]:
    """Yield a remark if the covariates' 0 is so far off that the values there are absurd."""
    estimate, layout = fit.estimate, fit.estimate.layout
    logs = estimate.coefficients[layout.intercepts["scale"][layout.has_slopes("scale")]]
    centring = "Centre the covariates, as in center(year), which changes nothing else."
    if "correlation" in layout.varying and np.linalg.eigvalsh(estimate.correlation[0])[0] < _LOST:
        yield (
            SpecificationWarning,
            f"Where the covariates are 0, far from the data, the responses are perfectly "
            f"correlated but for rounding. So params cannot be passed to loglike or start_params, "
            f"and Sigma means nothing. The slopes, predictions and AIC are sound. {centring}",
        )
    elif np.abs(logs).max(initial=0) > _ABSURD_LOG_SCALE and not fit.outcome.remote:
        yield None, f"Sigma is for covariates of 0, which lie far from the data. {centring}"


def _cases_informing(fit: Fit, predictor: str, response: int) -> int:
    """Return the number of cases, less the cells that say nothing of one response's predictor."""
    incomplete = fit.problem.schema.incomplete
    if incomplete is None or predictor in ("shape", "correlation"):
        return fit.settings.nobs
    *_, missing, zeros = incomplete[response].counts
    if predictor == "zero":
        return fit.settings.nobs - missing
    return fit.settings.nobs - missing - zeros


def _penalized(fit: Fit, responses: Sequence[str]) -> Iterator[Remark]:
    if (smoothing := fit.estimate.smoothing) is None:
        return
    layout, terms = fit.estimate.layout, smoothing.terms
    names = fit.problem.term_names(responses)
    for curve, term in zip(fit.problem.smooths(responses), terms, strict=False):
        if term.cramped:
            k = 2 * max(margin.coding.shape[1] for margin in curve.smooth.margins)
            yield (
                SpecificationWarning,
                f"The basis of {curve.name} is too small for the data (edf {term.edf:.1f} of "
                f"{len(curve.positions)}), so its curve and centiles may miss real detail. Fit "
                f"again with k={k}, or transform the covariate to spread out its steep part.",
            )
        if term.contradicted:
            yield (
                SpecificationWarning,
                f"The data clearly run against the direction that {curve.name} is held to, so it "
                f"is level where they are not, and its centiles and bands are wrong there. Check "
                f"the direction, or leave out monotone.",
            )
    first = len(terms) - len(layout.random)
    for effect, name, term in zip(layout.random, names[first:], terms[first:], strict=True):
        exact = not (layout.shapes or layout.walls.size) and effect.predictor == "mu"
        cases = _cases_informing(fit, effect.predictor, effect.member)
        if term.edf > _MANY_GROUPS * cases and not exact:
            yield (
                SpecificationWarning,
                f"The groups of {name} are small: their intercepts use {term.edf:.0f} degrees of "
                f"freedom for {cases} cases. The scale allows for those of mu, but "
                f"lambda, the tails and any other intercepts can be biased, and outer centiles "
                f"with them. Slopes and medians can be used. With re() in mu alone, "
                f"family='normal' and lmbda=0, the fit is exact.",
            )


def remarks(fit: Fit, responses: Sequence[str]) -> Iterator[Remark]:
    """Yield each remark with the category of its warning, or None if it is only a note.

    Each says what happened, which outputs can be trusted, and what to try.
    """
    yield from _convergence(fit, responses)
    if not fit.outcome.converged:
        # The others would vouch for outputs of a fit that has none to trust.
        return
    if fit.estimate.on_ridge.any():
        yield BoundaryWarning, _ridge(fit, responses)
    yield from _shapes(fit)
    if fit.outcome.rival_drop < (3.84 if fit.outcome.rival_bse else 1.92):
        yield None, _rival(fit, responses)
    yield from _remote(fit)
    yield from _far_origin(fit)
    yield from _penalized(fit, responses)
    if np.isnan(fit.estimate.root).any():
        yield (
            HessianInversionWarning,
            "There are no standard errors, tests or intervals: the data do not determine every "
            "parameter, unless skip_hessian left them out. Medians, centiles and AIC can be used, "
            "but single coefficients may be arbitrary. Fix lambda or the tails, or drop a term.",
        )
    if fit.outcome.llf_error > LARGEST_ERROR:
        yield (
            UserWarning,
            f"The log-likelihood is approximate, and the AIC could be off by "
            f"{2 * fit.outcome.llf_error:.2g}, so do not choose between models on a smaller "
            f"difference. Estimates and centiles are hardly affected. It is exact with the "
            f"default normalizer and at most 10 responses whose lambda is not fixed at 0"
            + ", of which no case has more than 3 unseen" * bool(fit.problem.schema.incomplete)
            + ".",
        )
    if fit.outcome.on_cusp:
        yield (
            None,
            "The fitted density has a sharp peak (a cusp), so the standard errors are approximate: "
            "they come from the outer product of smoothed scores. A bootstrap checks them.",
        )


def warn(
    fit: Fit,
    prefix: str = "",
    skip: tuple[type[Warning], ...] = (),
) -> None:
    """Issue one warning of each category that the fit calls for."""
    texts: dict[type[Warning], list[str]] = {}
    for category, text in remarks(fit, fit.problem.schema.responses):
        if category is not None and category not in skip:
            texts.setdefault(category, []).append(text)
    for category, parts in texts.items():
        warnings.warn(prefix + " ".join(parts), category, stacklevel=3)
