"""What the summary of a fit says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from bcell import remarks
from bcell._inputs.checks import Dropped
from bcell._inputs.messages import plural
from bcell.fitted import Fitted
from bcell.tabulation import Report, block, facts, number

if TYPE_CHECKING:
    from bcell.independent import IndependentResults

_NOT_APPLICABLE = "n/a"


def header(results: Any, title: str, family: str, cov_type: str) -> SimpleTable:
    """Return the table of facts at the top."""
    weighted = results._weighted
    left = [
        ("Family", family),
        ("No. Responses", str(len(results.lmbda))),
        ("No. Observations", str(results.nobs)),
        ("No. Parameters", str(results.df_modelwc)),
        ("Df Residuals", str(results.df_resid)),
    ]
    right = [
        ("Log-Pseudolikelihood" if weighted else "Log-Likelihood", f"{results.llf:.3f}"),
        ("AIC", _NOT_APPLICABLE if weighted else f"{results.aic:.3f}"),
        ("BIC", _NOT_APPLICABLE if weighted else f"{results.bic:.3f}"),
        ("Converged", str(results.converged)),
        ("Covariance Type", cov_type),
    ]
    return facts(title, left, right)


class Sections:
    """The tables and notes on the parameters of one fit."""

    def __init__(
        self,
        results: Fitted,
        alpha: float,
        responses: Sequence[str] | None = None,
        names: Sequence[str] | None = None,
        own_names: bool = False,
    ) -> None:
        self.results, self.layout, self.estimate = results, results._layout, results._estimate
        self.schema = results._schema
        self.responses = responses or self.schema.responses
        self.names = names or results._names
        self.own_names = own_names
        self.params, self.bse = np.asarray(results.params), np.asarray(results.bse)
        self.tests = np.column_stack([results.tvalues, results.pvalues, results.conf_int(alpha)])
        letter = "t" if results.use_t else "z"
        limits = f"[{alpha / 2:.6g}", f"{1 - alpha / 2:.6g}]"
        self.columns = ["std err", letter, f"P>|{letter}|", *limits]

    def _row(self, core: int, name: str | None = None, test: bool = True) -> list[str]:
        at = self.layout.position[core]
        name = self.names[at] if name is None or self.own_names else name
        if self.estimate.at_limit[at]:
            # Only a shape's limit is a value; on the ridge the number is a stand-in.
            return [name, number(self.params[at]) if core in self.layout.shape else "", "at limit"]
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

    def _coefficients(self) -> Iterator[SimpleTable]:
        layout, spread = self.layout, self.schema.dispersion
        for k, (response, design) in enumerate(
            zip(self.responses, self.schema.location, strict=True)
        ):
            rows = [self._row(layout.beta[k, j], name) for j, name in enumerate(design.names)]
            yield block([f"{response}: log mu", "coef", *self.columns], rows)
            if spread is not None:
                rows = [self._row(layout.gamma[k, j], name) for j, name in enumerate(spread.names)]
                yield block([f"{response}: log scale", "coef", *self.columns], rows)

    def _lambdas(self) -> SimpleTable:
        layout = self.layout
        rows = [
            self._row(layout.kappa[k])
            if layout.estimated[k]
            else [f"lambda[{response}]", number(layout.lmbda[k]), "fixed"]
            for k, response in enumerate(self.responses)
        ]
        return block(["Skewness", "estimate", *self.columns], rows)

    def _dispersion(self) -> SimpleTable:
        layout, estimate, rows = self.layout, self.estimate, []
        for j, k in zip(*np.triu_indices(layout.p), strict=True):
            if (core := layout.sigma[j, k]) < 0:
                continue
            rows.append(self._row(core, test=False))
            if j != k:
                # The working coordinate is Fisher's z, which is regular on the ridge too.
                r, root = estimate.corr[j, k], estimate.root[layout.position[core]]
                rows[-1] += [number(r), number((1 - r * r) * float(np.hypot.reduce(root)))]
        columns = ["estimate", "std err"] + ["corr", "std err"] * bool(layout.corr.size)
        return block(["Dispersion", *columns], rows)

    def _shapes(self) -> SimpleTable:
        family, free = self.layout.family, iter(self.layout.shape)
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
        layout = self.layout
        constant = max(layout.widths) == 1 and all(c is not None for c in self.estimate.constant)
        return constant and not layout.slopes and not self.schema.has_offset

    def _margins(self) -> SimpleTable:
        exog = tuple(1 / c[None] for c in self.estimate.constant if c is not None)
        quartiles = self.estimate.laws(exog, None, None).quantile(np.array([0.25, 0.5, 0.75]))[0]
        rows = []
        for k, response in enumerate(self.responses):
            at, x = self.layout.position[self.layout.beta[k, 0]], exog[k].item()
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
        tables = [*self._coefficients(), self._lambdas(), self._dispersion()]
        if self.layout.family.shapes:
            tables.append(self._shapes())
        return [*tables, self._margins()] if self.plain else tables

    def remarks(self) -> list[str]:
        """Return the notes on how the fit ended."""
        fit, cautions = self.results._fit, self.results._settings.cautions
        return [*cautions, *(text for _, text in remarks.remarks(fit, self.responses, cautions))]

    def legend(self) -> Iterator[str]:
        """Yield the notes on how to read the tables."""
        results, layout = self.results, self.layout
        if self.plain:
            yield (
                "mu is the median only when no lambda truncates the law. CV is the quantile-based "
                "coefficient of variation, 0.75 IQR / median."
            )
        elif layout.slopes:
            yield (
                "The scale, sqrt(dispersion), varies with covariates, so exp(coef) of log mu is a "
                "ratio of mu and only approximates that of medians; use predict for those. The "
                "dispersion shown is at covariates of 0."
            )
        elif results.df_model:
            yield "exp(coef) of a slope is the ratio of medians, and of every other quantile."
        if self.schema.has_offset:
            yield "log mu includes an offset."
        if layout.diagonal and layout.p > 1:
            yield "The dispersion is held diagonal."
        if results._weighted:
            yield "With sampling weights this is a pseudo-likelihood, so AIC and BIC do not apply."
        if results.cov_type != "nonrobust":
            groups = results._settings.groups
            yield results.cov_kwds["description"] + (f" There are {groups}." if groups else "")


def _dropped(results: Fitted) -> list[str]:
    """Return the note on the rows that the fit left out, if it left out any."""
    rows, columns, weightless = results._schema.dropped or Dropped()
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


def summarize(results: Fitted, yname: Any, xname: Any, title: str | None, alpha: float) -> Report:
    """Return the summary of a fit."""
    responses = _labels(yname, results._layout.p, "yname", "response")
    names = _labels(xname, results.df_modelwc, "xname", "parameter")
    if responses and not names:
        names = results._layout.names(responses, *results._columns)
    sections = Sections(results, alpha, responses, names, own_names=xname is not None)
    title = "Box-Cox Elliptical Model Results" if title is None else title
    top = header(results, title, results.family.name, results.cov_type)
    notes = [*sections.remarks(), *_dropped(results), *sections.legend()]
    return Report([top, *sections.tables()], notes)


def summarize_independent(results: IndependentResults, title: str | None, alpha: float) -> Report:
    """Return the summary of univariate fits, one after another."""
    tables, notes = [], ["Each response is fitted alone, so they are taken to be independent."]
    legend: dict[str, None] = {}
    for fit, names in zip(results._parts, results._own_names, strict=True):
        sections = Sections(fit, alpha, names=names)
        tables += sections.tables()
        notes += [f"{sections.responses[0]}: {text}" for text in sections.remarks()]
        legend |= dict.fromkeys(sections.legend())
    first = results._parts[0]
    title = "Independent Box-Cox Model Results" if title is None else title
    top = header(results, title, first.family.name, first.cov_type)
    return Report([top, *tables], [*notes, *_dropped(first), *legend])
