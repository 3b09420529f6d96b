"""The notes below a summary that say how to read its tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bcell._estimation.fit import Fit
from bcell._inference.wald.reference_laws import describe_design, design_df, exceeds_design
from bcell._report.parameter_tables import has_one_law

#: What each type of covariance means, for the notes and for ``cov_kwds``.
COVARIANCES = {
    "nonrobust": "Standard errors come from the observed information.",
    "HC0": "Standard errors are robust (sandwich, HC0).",
    "HC1": "Standard errors are robust (sandwich, HC1).",
    "cluster": "Standard errors are robust to correlation within clusters.",
    "survey": "Standard errors allow for the survey's design.",
}
_NOUNS = {
    "scale": "the scale, sqrt(dispersion)",
    "lmbda": "lambda",
    "shape": "the tails",
    "correlation": "the correlation",
}
#: With fewer degrees of freedom than this, a z test at 5% rejects over 7.5% of true nulls.
_FEW_DF = 12


def legend(fit: Fit, responses: Sequence[str]) -> Iterator[str]:
    """Yield the notes, with the responses under these names."""
    yield from _on_coefficients(fit)
    yield from _on_model(fit, responses)
    yield from _on_covariance(fit)
    yield from _on_tests_of_smooths(fit)


def _on_coefficients(fit: Fit) -> Iterator[str]:
    """Yield how mu and its slopes relate to medians."""
    layout = fit.problem.layout
    if has_one_law(fit):
        yield (
            "mu is the median only when no lambda truncates the law. CV is the quantile-based "
            "coefficient of variation, 0.75 IQR / median."
        )
    elif layout.varying:
        varying = "; ".join(_NOUNS[name] for name in layout.varying)
        ratios = "exp(coef) of log mu is a ratio of medians."
        if layout.with_walls.size:
            ratios = (
                "exp(coef) of log mu is a ratio of mu, which is not the median when lambda "
                "truncates the law, and can be far from it; use predict for medians."
            )
        yield (
            f"These vary with covariates: {varying}. Their tables of estimates are at "
            f"covariates of 0, and predict(which=...) gives them elsewhere. {ratios}"
        )
        if "correlation" in layout.varying and layout.p > 2:
            yield "Fisher's z here means the entry of the logarithm of the correlation matrix."
    elif fit.df_model:
        yield "exp(coef) of a slope is the ratio of medians, and of every other quantile."


def _on_model(fit: Fit, responses: Sequence[str]) -> Iterator[str]:
    """Yield the features of the model that change what the tables mean."""
    layout = fit.problem.layout
    if fit.estimate.smoothing:
        yield (
            "Each penalised term averages 0 over the cases, so the other tables are for its "
            "average. Smoothness is chosen by marginal likelihood, AIC and BIC count effective "
            "degrees of freedom (edf), and the terms' tests are approximate."
        )
    if layout.zero_models:
        names = " and ".join(f"'{responses[k]}'" for k in layout.zero_models)
        yield (
            f"For {names}, all but logit P(zero) describes the positive values. Predicted "
            f"medians, centiles and means include the zeros."
        )
    if fit.problem.schema.has_offset:
        yield "log mu includes an offset."
    if layout.diagonal and layout.p > 1:
        yield "The dispersion is held diagonal."
    if fit.settings.weighted:
        yield "With sampling weights this is a pseudo-likelihood, so AIC and BIC do not apply."


def _on_covariance(fit: Fit) -> Iterator[str]:
    """Yield where robust standard errors come from, and whether the units are too few for z."""
    settings = fit.settings
    meaning = COVARIANCES[settings.cov_type]
    if settings.cov_type == "survey":
        yield (
            f"{meaning} It has {settings.groups} sampling units with cases in {settings.strata} "
            f"strata, and so {fit.df_resid_inference} degrees of freedom."
        )
    elif settings.groups:
        yield f"{meaning} There are {settings.groups}."
    elif settings.cov_type != "nonrobust":
        yield meaning

    df = design_df(fit)
    if df and df < _FEW_DF and not settings.use_t:
        yield (
            f"The z tests and intervals overstate the evidence, since "
            f"{describe_design(fit)}. Fit with use_t=True."
        )


def _on_tests_of_smooths(fit: Fit) -> Iterator[str]:
    """Yield how clusters or a survey enter the tests of smooths."""
    n_smooths = len(list(fit.problem.smooths()))
    if not (n_smooths and fit.estimate.smoothing and design_df(fit)):
        return
    note = f"A smooth's p-value is that of the adjusted F test, since {describe_design(fit)}."
    smooths = fit.estimate.smoothing.terms[:n_smooths]
    if any(exceeds_design(fit, term.df) for term in smooths):
        note += " A smooth with more df than that has no test; a smaller k or df gives one."
    yield note
