"""What the summary of a fit says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from bcell._data.predictors import mu_alone
from bcell._data.rows import Rows
from bcell._estimation.fit import Fit
from bcell._inference import covariance
from bcell._inference.wald.contrasts import penalized_pvalues
from bcell._inference.wald.reference_laws import describe_design, design_df, exceeds_design
from bcell._likelihood.public_params import shape_scales
from bcell._prediction.query import Query
from bcell._report import notes as remarks
from bcell._report.tabulation import Report, block, facts, number
from bcell._tables.values import Dropped
from bcell._util.messages import plural

_NOT_APPLICABLE, _TITLE = "n/a", "Box-Cox Elliptical Model Results"
#: The titles of each response's tables of coefficients.
_TITLES = {"mu": "log mu", "scale": "log scale", "lmbda": "lambda"}
_NOUNS = {
    "scale": "the scale, sqrt(dispersion)",
    "lmbda": "lambda",
    "shape": "the tails",
    "correlation": "the correlation",
}
#: With fewer degrees of freedom than this, a z test at 5% rejects over 7.5% of true nulls.
_FEW_DF = 12
#: What each type of covariance means, for the notes and for ``cov_kwds``.
COVARIANCES = {
    "nonrobust": "Standard errors come from the observed information.",
    "HC0": "Standard errors are robust (sandwich, HC0).",
    "HC1": "Standard errors are robust (sandwich, HC1).",
    "cluster": "Standard errors are robust to correlation within clusters.",
    "survey": "Standard errors allow for the survey's design.",
}


def _facts(results: Any, fit: Fit) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """Return the two columns of facts at the top, from the public attributes of any results."""
    weighted, family, cov_type = (
        fit.settings.weighted,
        fit.estimate.family.name,
        fit.settings.cov_type,
    )
    whole = isinstance(results.df_modelwc, int)
    digits = 0 if whole else 1
    left = [
        ("Family", family),
        ("No. Responses", str(len(results.lmbda))),
        ("No. Observations", str(results.nobs)),
        (("No." if whole else "Effective") + " Parameters", f"{results.df_modelwc:.{digits}f}"),
        ("Df Residuals", f"{results.df_resid:.{digits}f}"),
    ]
    right = [
        ("Log-Pseudolikelihood" if weighted else "Log-Likelihood", f"{results.llf:.3f}"),
        ("AIC", _NOT_APPLICABLE if weighted else f"{results.aic:.3f}"),
        ("BIC", _NOT_APPLICABLE if weighted else f"{results.bic:.3f}"),
        ("Converged", str(results.converged)),
        ("Covariance Type", cov_type),
    ]
    return left, right


def _cells(fits: Sequence[Fit], responses: Sequence[str]) -> list[SimpleTable]:
    """Return the table that counts each response's kinds of cells, unless all are values."""
    counts = [own.counts for fit in fits for own in fit.problem.schema.incomplete or ()]
    rows = [
        [name, *map(str, (fits[0].settings.nobs - sum(own), *own))]
        for name, own in zip(responses, counts, strict=False)
    ]
    header = ["Cells", "observed", "left-cens.", "right-cens.", "interval", "missing", "zero"]
    return [block(header, rows)] if rows else []


class _Sections:
    """The tables and notes on the parameters of one fit."""

    def __init__(
        self,
        fit: Fit,
        alpha: float,
        responses: Sequence[str],
        names: Sequence[str],
        own_names: bool = False,
    ) -> None:
        self.fit, self.estimate, self.layout = fit, fit.estimate, fit.problem.layout
        self.responses, self.names, self.own_names = responses, names, own_names
        self.params, self.bse = fit.estimate.params, fit.estimate.bse
        self.tests = np.column_stack(
            [self.params / self.bse, covariance.pvalues(fit), covariance.conf_int(fit, alpha)]
        )
        self.regressions = list(fit.problem.regressions(responses))
        letter = "t" if fit.settings.use_t else "z"
        limits = f"[{alpha / 2:.6g}", f"{1 - alpha / 2:.6g}]"
        self.columns = ["std err", letter, f"P>|{letter}|", *limits]

    def _row(self, at: int, name: str | None = None, test: bool = True) -> list[str]:
        name = self.names[at] if name is None or self.own_names else name
        if self.estimate.at_limit[at]:
            # Only a shape's limit is a value; on the ridge the number is a stand-in.
            is_shape = at in self.layout.where["shape"][:, 0]
            return [name, number(self.params[at]) if is_shape else "", "at limit"]
        row = [name, number(self.params[at]), number(self.bse[at])]
        if test:
            z, p, low, high = self.tests[at]
            row += [
                f"{z:.3f}" if abs(z) < 1e5 else number(z),
                f"{p:.3f}",
                number(low),
                number(high),
            ]
        return row

    def _slopes(self, predictor: str, member: int | None = None) -> Iterator[SimpleTable]:
        """Yield a table for each of a predictor's regressions, or for one member's."""
        for name, k, prefix, design, positions in self.regressions:
            if name == predictor and member in (None, k):
                if name == "shape":
                    link = shape_scales(self.layout)[k].link
                    title = f"{link} {prefix}"
                elif name == "correlation":
                    title = f"{prefix}: Fisher's z"
                else:
                    title = f"{self.responses[k]}: {_TITLES[name]}"
                rows = [
                    self._row(at, column)
                    for at, column in zip(positions, design.names, strict=True)
                    if not self.fit.problem.in_smooth[at]
                ]
                if rows:
                    yield block([title, "coef", *self.columns], rows)

    def _zeros(self, k: int) -> Iterator[SimpleTable]:
        if k in self.layout.hurdles:
            design = self.fit.problem.schema.designs["zero"][k]
            names = ["Intercept", *(() if design is None else design.names)]
            pairs = zip(self.layout.where["zero"][k], names, strict=False)
            rows = [self._row(at, name) for at, name in pairs if not self.fit.problem.in_smooth[at]]
            yield block([f"{self.responses[k]}: logit P(zero)", "coef", *self.columns], rows)

    def _penalized(self) -> Iterator[SimpleTable]:
        if smoothing := self.estimate.smoothing:
            names = self.fit.problem.term_names(self.responses)
            rows = [
                [name, f"{edf:.2f}", number(statistic), f"{df:.0f}", f"{pvalue:.3f}"]
                + ([] if sd is None else [number(sd)])
                for name, (edf, statistic, df, sd, *_), pvalue in zip(
                    names, smoothing.terms, penalized_pvalues(self.fit), strict=True
                )
            ]
            header = ["Penalised terms", "edf", "chi2", "df", "p-value"]
            yield block(header + ["std dev"] * bool(self.layout.random), rows)

    def _lambdas(self) -> SimpleTable:
        layout = self.layout
        rows = [
            self._row(layout.where["lmbda"][k, 0])
            if layout.estimated[k]
            else [f"lambda[{response}]", number(layout.lmbda[k]), "fixed"]
            for k, response in enumerate(self.responses)
        ]
        return block(["Skewness", "estimate", *self.columns], rows)

    def _dispersion(self) -> SimpleTable:
        layout, (matrix, errors), rows = self.layout, self.estimate.correlation, []
        for at, (name, k, column) in enumerate(layout.coefficients):
            if name in ("scale", "correlation") and not column:
                rows.append(self._row(at, test=False))
                if name == "correlation":
                    rows[-1] += [number(matrix[layout.pairs][k]), number(errors[k])]
        columns = ["estimate", "std err"] + ["corr", "std err"] * bool(len(errors))
        return block(["Dispersion", *columns], rows)

    def _shapes(self) -> SimpleTable:
        family, free = self.layout.family, iter(self.layout.where["shape"][:, 0])
        rows = [
            self._row(next(free), test=False)
            if value is None
            else [shape.name, number(value), "fixed"]
            for shape, value in zip(family.shapes, family.values, strict=True)
        ]
        return block(["Tails", "estimate", "std err"], rows)

    @property
    def plain(self) -> bool:
        """Whether every case has the same law."""
        constant = all(c is not None and len(c) == 1 for c in self.estimate.constants)
        return (
            constant
            and not (self.layout.with_slopes or self.layout.random)
            and not self.fit.problem.schema.has_offset
        )

    def _margins(self) -> SimpleTable:
        exog = tuple(1 / c[None] for c in self.estimate.constants if c is not None)
        laws = Query(self.fit.problem.schema, Rows(mu_alone(exog), None, None)).laws(self.estimate)
        quartiles, rows = laws.positive.quantile(np.array([0.25, 0.5, 0.75]))[0], []
        for k, response in enumerate(self.responses):
            at, x = self.layout.where["mu"][k, 0], exog[k].item()
            low, median, high = quartiles[k].tolist()
            mu = ["", "at limit"]
            if not self.estimate.at_limit[at]:
                with np.errstate(over="ignore"):
                    value = float(np.exp(x * self.params[at]))
                mu = [number(value), number(value * abs(x) * float(self.bse[at]))]
            rows.append([response, *mu, number(median), number(0.75 * (high - low) / median)])
        return block(["Margins", "mu", "std err", "median", "CV"], rows)

    def tables(self) -> list[SimpleTable]:
        """Return the tables, in the order of the summary."""
        tables = []
        for k in range(self.layout.p):
            tables += [*(t for name in _TITLES for t in self._slopes(name, k)), *self._zeros(k)]
        tables += [
            *self._penalized(),
            self._lambdas(),
            self._dispersion(),
            *self._slopes("correlation"),
        ]
        if self.layout.family.shapes:
            tables += [self._shapes(), *self._slopes("shape")]
        return [*tables, self._margins()] if self.plain else tables

    def remarks(self) -> list[str]:
        """Return the notes on how the fit ended."""
        notes = (text for _, text in remarks.remarks(self.fit, self.responses))
        return [*self.fit.settings.cautions, *notes]

    def legend(self) -> Iterator[str]:
        """Yield the notes on how to read the tables."""
        layout, settings = self.layout, self.fit.settings
        if self.plain:
            yield (
                "mu is the median only when no lambda truncates the law. CV is the quantile-based "
                "coefficient of variation, 0.75 IQR / median."
            )
        elif layout.varying:
            varying = "; ".join(_NOUNS[name] for name in layout.varying)
            ratios = (
                "exp(coef) of log mu is a ratio of mu, which is not the median when lambda "
                "truncates the law, and can be far from it; use predict for medians."
                if layout.walls.size
                else "exp(coef) of log mu is a ratio of medians."
            )
            yield (
                f"These vary with covariates: {varying}. Their tables of estimates are at "
                f"covariates of 0, and predict(which=...) gives them elsewhere. {ratios}"
            )
            if "correlation" in layout.varying and layout.p > 2:
                yield "Fisher's z here means the entry of the logarithm of the correlation matrix."
        elif self.fit.df_model:
            yield "exp(coef) of a slope is the ratio of medians, and of every other quantile."
        if self.estimate.smoothing:
            yield (
                "Each penalised term averages 0 over the cases, so the other tables are for its "
                "average. Smoothness is chosen by marginal likelihood, AIC and BIC count effective "
                "degrees of freedom (edf), and the terms' tests are approximate."
            )
        if layout.hurdles:
            names = " and ".join(f"'{self.responses[k]}'" for k in layout.hurdles)
            yield (
                f"For {names}, all but logit P(zero) describes the positive values. Predicted "
                f"medians, centiles and means include the zeros."
            )
        if self.fit.problem.schema.has_offset:
            yield "log mu includes an offset."
        if layout.diagonal and layout.p > 1:
            yield "The dispersion is held diagonal."
        if settings.weighted:
            yield "With sampling weights this is a pseudo-likelihood, so AIC and BIC do not apply."
        if settings.cov_type != "nonrobust":
            count = f" There are {settings.groups}." if settings.groups else ""
            if settings.cov_type == "survey":
                count = (
                    f" It has {settings.groups} sampling units with cases in {settings.strata} "
                    f"strata, and so {self.fit.df_resid_inference} degrees of freedom."
                )
            yield COVARIANCES[settings.cov_type] + count
        if not settings.use_t and (design_df(self.fit) or _FEW_DF) < _FEW_DF:
            yield (
                f"The z tests and intervals overstate the evidence, since "
                f"{describe_design(self.fit)}. Fit with use_t=True."
            )
        yield from self._tests_of_smooths()

    def _tests_of_smooths(self) -> Iterator[str]:
        """Yield the note on how clusters or a survey enter the tests of smooths."""
        smooths = len(list(self.fit.problem.smooths()))
        if not (smooths and self.estimate.smoothing and design_df(self.fit)):
            return
        note = (
            f"A smooth's p-value is that of the adjusted F test, since {describe_design(self.fit)}."
        )
        if any(exceeds_design(self.fit, t.df) for t in self.estimate.smoothing.terms[:smooths]):
            note += " A smooth with more df than that has no test; a smaller k or df gives one."
        yield note


def _dropped(fit: Fit) -> list[str]:
    """Return the note on the rows that the fit left out, if it left out any."""
    rows, columns, weightless = fit.problem.schema.dropped or Dropped()
    notes = [f"Left out for a weight of 0: {plural(weightless, 'row')}."] * bool(weightless)
    if rows:
        where = ", ".join(f"{count} in {title}" for title, count in columns)
        overlap = " Some rows lack several." * (sum(count for _, count in columns) > rows)
        notes.insert(0, f"Dropped for missing values: {plural(rows, 'row')} ({where}).{overlap}")
    return [" ".join(notes)] if notes else []


def _labels(given: Any, count: int, argument: str, what: str) -> list[str] | None:
    if given is None:
        return None
    labels = [given] if isinstance(given, str) else [str(label) for label in given]
    if len(labels) != count:
        raise ValueError(f"{argument} has {len(labels)} names. Give {count}, one for each {what}.")
    return labels


def _named(fit: Fit, yname: Any, xname: Any, alpha: float) -> _Sections:
    problem = fit.problem
    responses = _labels(yname, problem.layout.p, "yname", "response") or problem.schema.responses
    names = _labels(xname, len(problem.names), "xname", "parameter") or problem.names_for(responses)
    return _Sections(fit, alpha, responses, names, own_names=xname is not None)


def summarize_in_frames(
    results: Any, fit: Fit, yname: Any, xname: Any, title: str | None, alpha: float, style: str
) -> summary2.Summary:
    """Return the summary in statsmodels' second form, whose tables are DataFrames."""
    sections, out, (left, right) = (
        _named(fit, yname, xname, alpha),
        summary2.Summary(),
        _facts(results, fit),
    )
    left.insert(0, ("Dependent Variable", ", ".join(sections.responses)))
    out.add_dict({f"{name}:": value for name, value in left + right})
    table = summary2.summary_params(results, xname=sections.names, alpha=alpha, use_t=results.use_t)
    out.add_df(table[~fit.problem.in_smooth], float_format=style)
    if smoothing := fit.estimate.smoothing:
        terms = pd.DataFrame(smoothing.terms, fit.problem.term_names(sections.responses))
        terms["p-value"] = penalized_pvalues(fit)
        shown = ["edf", "statistic", "df", "p-value"] + ["sd"] * bool(fit.problem.layout.random)
        out.add_df(terms[shown].astype(float), float_format=style)
    out.add_title(_TITLE if title is None else title)
    for note in *sections.remarks(), *_dropped(fit), *sections.legend():
        out.add_text(note)
    return out


def summarize(
    results: Any, fit: Fit, yname: Any, xname: Any, title: str | None, alpha: float
) -> Report:
    """Return the summary of a fit."""
    sections = _named(fit, yname, xname, alpha)
    top = facts(_TITLE if title is None else title, *_facts(results, fit))
    tables = [top, *_cells([fit], sections.responses), *sections.tables()]
    return Report(tables, [*sections.remarks(), *_dropped(fit), *sections.legend()])


def summarize_independent(
    results: Any,
    fits: Sequence[Fit],
    names: Sequence[Sequence[str]],
    title: str | None,
    alpha: float,
) -> Report:
    """Return the summary of univariate fits, one after another."""
    tables, notes = [], ["Each response is fitted alone, so they are taken to be independent."]
    legend: dict[str, None] = {}
    for fit, own in zip(fits, names, strict=True):
        sections = _Sections(fit, alpha, fit.problem.schema.responses, own)
        tables += sections.tables()
        notes += [f"{sections.responses[0]}: {text}" for text in sections.remarks()]
        legend |= dict.fromkeys(sections.legend())
    title = "Independent Box-Cox Model Results" if title is None else title
    top = facts(title, *_facts(results, fits[0]))
    cells = _cells(fits, [fit.problem.schema.responses[0] for fit in fits])
    return Report([top, *cells, *tables], [*notes, *_dropped(fits[0]), *legend])
