"""What a fit has to tell its user about how it ended, as warnings and as notes in the summary.

Each note says what happened, which outputs can be trusted, and what to try. `notes_on_fit` lists
them in the order in which they are shown. The manual's glossary explains the ridge, spikes, rival
and remote maxima.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    SpecificationWarning,
)

from bcell._data.predictors import PREDICTORS
from bcell._estimation.fit import Fit
from bcell._estimation.search.refinement import LARGEST_ERROR
from bcell._typing import Array
from bcell._util.messages import warn
from bcell.families.base import Shape


class BoundaryWarning(UserWarning):
    """An estimate lies at a limit of its range, so some parameters have lost their meaning.

    Examples
    --------
    >>> import warnings
    >>> from bcell import BoundaryWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", BoundaryWarning)
    """


class Note(NamedTuple):
    """One thing that a fit has to say."""

    category: type[Warning] | None  #: of its warning, or None if it is only shown in the summary
    text: str


#: Responses whose correlation matrix has a smaller eigenvalue are nearly functions of each other.
_NEARLY_SINGULAR = 1e-3
#: The responses in such a relation have at least this share of its largest weight.
_INVOLVED = 0.1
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
#: A second maximum is noted if it lies in the 95% likelihood region: half of chi2(1)'s 3.84.
_RIVAL_NOTED = 1.92
#: A milder one is noted as long as 95% intervals span it, which is up to a drop of 1.96 squared.
_MILDER_RIVAL_NOTED = 3.84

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


def notes_on_fit(fit: Fit, responses: Sequence[str]) -> Iterator[Note]:
    """Yield every note on a fit, with the responses under these names."""
    yield from _on_convergence(fit, responses)
    if not fit.outcome.converged:
        # The others would vouch for outputs of a fit that has none to trust.
        return
    yield from _on_ridge(fit, responses)
    yield from _on_shapes(fit)
    yield from _on_rival_maximum(fit, responses)
    yield from _on_remote_maximum(fit)
    yield from _on_far_origin(fit)
    yield from _on_smooths(fit, responses)
    yield from _on_small_groups(fit, responses)
    yield from _on_accuracy(fit)


def warn_of_fit(fit: Fit, prefix: str = "", skip: tuple[type[Warning], ...] = ()) -> None:
    """Issue one warning of each category that the fit's notes have, except those in `skip`."""
    texts: dict[type[Warning], list[str]] = {}
    for category, text in notes_on_fit(fit, fit.problem.schema.responses):
        if category is not None and category not in skip:
            texts.setdefault(category, []).append(text)
    for category, parts in texts.items():
        warn(prefix + " ".join(parts), category)


def _quoted(responses: Sequence[str], mask: Array) -> str:
    return " and ".join(f"'{responses[k]}'" for k in np.flatnonzero(mask).tolist())


def _on_convergence(fit: Fit, responses: Sequence[str]) -> Iterator[Note]:
    """Yield why the fit stopped short, or that the likelihood has a spike above it."""
    outcome = fit.outcome
    if not outcome.converged and fit.settings.cautions:
        yield Note(
            ConvergenceWarning,
            f"The fit did not converge, most likely for the reason given before, and was stopped. "
            f"{_UNUSABLE}",
        )
    elif outcome.status == "unbounded":
        yield Note(
            ConvergenceWarning,
            f"The fit did not converge. {_UNUSABLE} {_SPIKE} {_TIES} "
            f"Otherwise {_advice_after_spike(fit)}.",
        )
    elif not outcome.converged:
        yield Note(
            ConvergenceWarning,
            f"The fit did not converge: it stopped after {outcome.iterations} steps, short of "
            f"the best estimates. {_UNUSABLE} {_advice_after_stopping(fit, responses)}",
        )
    elif outcome.unbounded:
        usable = "Its medians" if outcome.remote else "Its slopes and medians"
        yield Note(
            BoundaryWarning,
            f"{_SPIKE} This fit is the best one found that does not do so. {usable} can be "
            f"used, but centiles near the tied values may be off: check diagnostics.coverage. "
            f"{_TIES}",
        )


def _advice_after_spike(fit: Fit) -> str:
    layout = fit.estimate.layout
    steps = [f"give the {PREDICTORS[name].noun} fewer covariates" for name in layout.varying]
    if layout.shapes:
        steps.append("use family='normal' or families.StudentT(4)")
    steps.append("give mu fewer covariates")
    return ", or ".join(steps)


def _advice_after_stopping(fit: Fit, responses: Sequence[str]) -> str:
    """Name any responses that are nearly collinear, or else suggest a simpler model."""
    eigenvalues, eigenvectors = np.linalg.eigh(fit.estimate.correlation[0])
    if eigenvalues[0] < _NEARLY_SINGULAR:
        weights = np.abs(eigenvectors[:, 0])
        involved = weights > _INVOLVED * weights.max()
        return (
            f"In this fit {_quoted(responses, involved)} nearly determine each other, as when one "
            f"is computed from the others. Drop one of them."
        )
    simpler = "a simpler model: fewer covariates, family='normal' or lmbda=0."
    if fit.outcome.status == "maxiter":
        return f"Raise maxiter, or try {simpler}"
    return f"Try {simpler}"


def _on_ridge(fit: Fit, responses: Sequence[str]) -> Iterator[Note]:
    """Yield what can still be reported of a fit at the limit of infinite dispersion."""
    estimate = fit.estimate
    if not estimate.on_ridge.any():
        return
    # Slopes of the scale that mu's covariates could not take over act on the medians too.
    scale_slopes = estimate.coefficients[estimate.layout.index["scale"][estimate.on_ridge, 1:]]
    slopes_are_shared = (np.abs(scale_slopes) > _NO_SLOPE).any()

    sound = []
    lost = "the intercept, mu or the dispersion"
    if slopes_are_shared:
        lost += ", or the slopes, which it shares with mu"
    else:
        sound.append("slopes")
    if not estimate.in_corner.any():
        sound.append("correlations")
    sound.append("medians")
    yield Note(
        BoundaryWarning,
        f"The data are at the edge of what the model can describe: the best fit is its limit of "
        f"infinite dispersion for {_quoted(responses, estimate.on_ridge)}. Its "
        f"{', '.join(sound)}, centiles and AIC remain interpretable, though lambda "
        f"no longer says which way the data are skewed. Do not report {lost}; use predict for "
        f"medians. If you need them, fix lambda, as with lmbda=0. Common causes are many values "
        f"at a detection limit (give it as censor_below), and a spread that changes with a "
        f"covariate (try dispersion='~ age').",
    )


def _on_shapes(fit: Fit) -> Iterator[Note]:
    """Yield a note for each shape that is at an end of its range, for all cases or for some."""
    estimate = fit.estimate
    ranges = fit.outcome.shape_ranges  # over the cases; empty unless the shapes have covariates
    for i, shape in enumerate(estimate.layout.shapes):
        position = estimate.layout.public_index["shape"][i, 0]
        value = estimate.params[position]
        if estimate.at_limit[position]:
            if value == shape.normal_at:
                text = f"{shape.name} is at its limit, {value:g}: this is the normal fit."
                yield Note(None, text)
            else:
                what = f"stopped at {value:g}, the end of its range, and has no standard error"
                yield _extreme_tails(shape.name, what)
        elif ranges:
            yield from _on_varying_shape(shape, *ranges[i])


def _on_varying_shape(shape: Shape, lowest: float, highest: float) -> Iterator[Note]:
    """Yield a note if a shape with covariates reaches an end of its range for some cases."""
    lower_limit, upper_limit = shape.limits
    if shape.normal_at is not None and (lowest < lower_limit or highest > upper_limit):
        limit = lower_limit if lowest < lower_limit else upper_limit
        what = f"passes {limit:g} for some cases, where it levels off whatever its slopes say"
        yield _extreme_tails(shape.name, what)
    elif shape.normal_at == math.inf and highest > _AS_NORMAL:
        yield Note(
            None,
            f"The tails are as good as normal for some cases ({shape.name} runs from "
            f"{lowest:.3g} to over {_AS_NORMAL:g}), so the coefficients of {shape.name} may be "
            f"huge, and their Wald tests say little. Predictions are sound; test them with "
            f"compare_lr_test.",
        )


def _extreme_tails(name: str, what: str) -> Note:
    return Note(
        BoundaryWarning,
        f"The data ask for more extreme tails than this family allows: '{name}' {what}. Slopes "
        f"and medians can be used. Check outer centiles with diagnostics.coverage before "
        f"you rely on them, look for tied or mistyped values, or try another family.",
    )


def _on_rival_maximum(fit: Fit, responses: Sequence[str]) -> Iterator[Note]:
    """Yield the lambdas and shapes of a second maximum that is nearly as high as the fit."""
    outcome = fit.outcome
    # Only a rival that truncates less than the fit has its standard errors recorded.
    if outcome.rival_bse:
        largest_drop = _MILDER_RIVAL_NOTED
        intervals = (
            "The intervals span both maxima, but the standard errors and tests describe this one "
            "alone."
        )
    else:
        largest_drop = _RIVAL_NOTED
        intervals = (
            "Standard errors and intervals are for this one alone; profile_interval sees both."
        )
    if not outcome.rival_drop < largest_drop:
        return

    layout = fit.estimate.layout
    names = fit.problem.names_for(responses)
    positions = np.append(layout.public_index["lmbda"][:, 0], layout.public_index["shape"][:, 0])
    estimated = positions[positions >= 0]
    values = [f"{names[i]} = {outcome.rival_params[i]:.3g}" for i in estimated]
    place = f", at {', '.join(values)}" if values else ""
    yield Note(
        None,
        f"A second maximum is only {outcome.rival_drop:.2g} lower in log-likelihood{place}. "
        f"The data hardly tell the two apart, so do not interpret lambda or the tails closely. "
        f"{intervals}",
    )


def _on_remote_maximum(fit: Fit) -> Iterator[Note]:
    """Yield that a maximum with huge, cancelling slopes was passed over, or is the fit itself."""
    varying = fit.estimate.layout.varying
    nouns = {"scale": "the dispersion", "lmbda": "lambda"}
    others = " and ".join(noun for name, noun in nouns.items() if name in varying)
    if fit.outcome.passed_over > _WORTH_TELLING:
        advice = "covariates in lambda, as with lmbda='~ age'"
        if "lmbda" in varying:
            advice = "richer covariates for lambda"
        yield Note(
            BoundaryWarning,
            f"This is the best fit whose slopes describe medians and spread, and it can be used. "
            f"The log-likelihood is higher by {fit.outcome.passed_over:.3g} at a remote maximum, "
            f"where huge slopes of mu and of {others} cancel; fit(highest=True) gives that one. A "
            f"gap above 5 or so suggests that skewness changes with the covariates: check the "
            f"outer centiles with plots.worm(by=...), and try {advice}.",
        )
    if fit.outcome.remote:
        yield Note(
            BoundaryWarning,
            f"In this fit huge slopes of mu and of {others} cancel each other, so the "
            f"coefficients do not describe medians or spread, and should not be reported. "
            f"Predictions within the range of the data, and AIC, can be used. Try a more flexible "
            f"curve for mu, fewer covariates for {others}, or a fixed lambda.",
        )


def _on_far_origin(fit: Fit) -> Iterator[Note]:
    """Yield a note if the covariates' 0 is so far from the data that Sigma there is absurd."""
    estimate = fit.estimate
    layout = estimate.layout
    log_scales = estimate.coefficients[layout.intercepts["scale"][layout.has_slopes("scale")]]
    centring = "Centre the covariates, as in center(year), which changes nothing else."
    if "correlation" in layout.varying and np.linalg.eigvalsh(estimate.correlation[0])[0] < _LOST:
        yield Note(
            SpecificationWarning,
            f"Where the covariates are 0, far from the data, the responses are perfectly "
            f"correlated but for rounding. So params cannot be passed to loglike or start_params, "
            f"and Sigma means nothing. The slopes, predictions and AIC are sound. {centring}",
        )
    elif np.abs(log_scales).max(initial=0) > _ABSURD_LOG_SCALE and not fit.outcome.remote:
        yield Note(None, f"Sigma is for covariates of 0, which lie far from the data. {centring}")


def _on_smooths(fit: Fit, responses: Sequence[str]) -> Iterator[Note]:
    """Yield a note for each smooth whose basis is too small, or whose direction is wrong."""
    if fit.estimate.smoothing is None:
        return
    # The smooths come first among the terms.
    terms = fit.estimate.smoothing.terms
    for curve, term in zip(fit.problem.smooths(responses), terms, strict=False):
        if term.cramped:
            doubled = 2 * max(margin.coding.shape[1] for margin in curve.smooth.margins)
            yield Note(
                SpecificationWarning,
                f"The basis of {curve.name} is too small for the data (edf {term.edf:.1f} of "
                f"{len(curve.positions)}), so its curve and centiles may miss real detail. Fit "
                f"again with k={doubled}, or transform the covariate to spread out its steep part.",
            )
        if term.contradicted:
            yield Note(
                SpecificationWarning,
                f"The data clearly run against the direction that {curve.name} is held to, so it "
                f"is level where they are not, and its centiles and bands are wrong there. Check "
                f"the direction, or leave out monotone.",
            )


def _on_small_groups(fit: Fit, responses: Sequence[str]) -> Iterator[Note]:
    """Yield a note for each set of random intercepts whose groups are small enough to bias."""
    layout = fit.estimate.layout
    if fit.estimate.smoothing is None or not layout.random:
        return
    terms = fit.estimate.smoothing.terms[-len(layout.random) :]
    names = fit.problem.effect_names(responses)
    known_law = not layout.shapes and not layout.with_walls.size
    for effect, name, term in zip(layout.random, names, terms, strict=True):
        exact = known_law and effect.predictor == "mu"
        cases = _cases_informing(fit, effect.predictor, effect.member)
        if term.edf > _MANY_GROUPS * cases and not exact:
            yield Note(
                SpecificationWarning,
                f"The groups of {name} are small: their intercepts use {term.edf:.0f} degrees of "
                f"freedom for {cases} cases. The scale allows for those of mu, but "
                f"lambda, the tails and any other intercepts can be biased, and outer centiles "
                f"with them. Slopes and medians can be used. With re() in mu alone, "
                f"family='normal' and lmbda=0, the fit is exact.",
            )


def _cases_informing(fit: Fit, predictor: str, response: int) -> int:
    """Return the number of cases, less the cells that say nothing of one response's predictor."""
    incomplete = fit.problem.schema.incomplete
    if incomplete is None or predictor in ("shape", "correlation"):
        return fit.settings.nobs
    *_, missing, zeros = incomplete[response].counts
    if predictor == "zero":
        return fit.settings.nobs - missing
    return fit.settings.nobs - missing - zeros


def _on_accuracy(fit: Fit) -> Iterator[Note]:
    """Yield a note if the standard errors are lacking or approximate, or the log-likelihood is."""
    if np.isnan(fit.estimate.root).any():
        yield Note(
            HessianInversionWarning,
            "There are no standard errors, tests or intervals: the data do not determine every "
            "parameter, unless skip_hessian left them out. Medians, centiles and AIC can be used, "
            "but single coefficients may be arbitrary. Fix lambda or the tails, or drop a term.",
        )
    if fit.outcome.llf_error > LARGEST_ERROR:
        exact_for = "at most 10 responses whose lambda is not fixed at 0"
        if fit.problem.schema.incomplete:
            exact_for += ", of which no case has more than 3 unseen"
        yield Note(
            UserWarning,
            f"The log-likelihood is approximate, and the AIC could be off by "
            f"{2 * fit.outcome.llf_error:.2g}, so do not choose between models on a smaller "
            f"difference. Estimates and centiles are hardly affected. It is exact with the "
            f"default normalizer and {exact_for}.",
        )
    if fit.outcome.on_cusp:
        yield Note(
            None,
            "The fitted density has a sharp peak (a cusp), so the standard errors are approximate: "
            "they come from the outer product of smoothed scores. A bootstrap checks them.",
        )
