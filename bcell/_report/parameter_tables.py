"""The tables of estimates in the summary of one fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from statsmodels.iolib.table import SimpleTable

from bcell._data.predictors import mu_alone
from bcell._data.rows import Rows
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Regression
from bcell._inference.wald import intervals
from bcell._inference.wald.penalized_terms import penalized_pvalues
from bcell._likelihood.parameters.intercepts import shape_scales
from bcell._prediction.query import Query
from bcell._report.tabulation import headed_table, number

#: The predictors for which each response has a table of coefficients, with its title.
_TITLES = {"mu": "log mu", "scale": "log scale", "lmbda": "lambda"}
#: A larger test statistic would not fit in its column with three decimals.
_LARGEST_STATISTIC = 1e5


def has_one_law(fit: Fit) -> bool:
    """Tell whether every case has the same law: there are no covariates, groups or offset."""
    layout = fit.problem.layout
    if layout.with_slopes or layout.random or fit.problem.schema.has_offset:
        return False
    return all(constant is not None and len(constant) == 1 for constant in fit.estimate.constants)


class ParameterTables:
    """Makes the tables of one fit.

    Parameters
    ----------
    fit : Fit
    alpha : float
        One less the level of the intervals.
    responses, names : sequence of str
        What to call the responses and the free parameters.
    full_names : bool
        Whether a coefficient's row shows its entry of `names`, as it must if the user gave those.
        Otherwise it shows only the design's column, since the table's title has the rest.
    """

    def __init__(
        self,
        fit: Fit,
        alpha: float,
        responses: Sequence[str],
        names: Sequence[str],
        full_names: bool = False,
    ) -> None:
        self.responses = responses
        self.names = names
        self._full_names = full_names
        self._fit = fit
        self._layout = fit.problem.layout
        self._regressions = list(fit.problem.regressions(responses))

        self._params = fit.estimate.params
        self._bse = fit.estimate.bse
        self._at_limit = fit.estimate.at_limit
        self._statistics = self._params / self._bse
        self._pvalues = intervals.pvalues(fit)
        self._intervals = intervals.conf_int(fit, alpha)

        letter = "t" if fit.settings.use_t else "z"
        limits = [f"[{alpha / 2:.6g}", f"{1 - alpha / 2:.6g}]"]
        self._test_columns = ["std err", letter, f"P>|{letter}|", *limits]

    def tables(self) -> Iterator[SimpleTable]:
        """Yield the tables, in the order of the summary."""
        for response in range(self._layout.p):
            for predictor in _TITLES:
                yield from self._coefficients(predictor, response)
            if response in self._layout.zero_models:
                yield self._zero_model(response)
        yield from self._penalized_terms()
        yield self._lambdas()
        yield self._dispersion()
        yield from self._coefficients("correlation")
        if self._layout.family.shapes:
            yield self._shapes()
            yield from self._coefficients("shape")
        if has_one_law(self._fit):
            yield self._margins()

    def _row(self, position: int, column: str | None = None, test: bool = True) -> list[str]:
        """Return one parameter's name, estimate and standard error, and if asked its test."""
        name = self.names[position]
        if column is not None and not self._full_names:
            name = column
        estimate = number(self._params[position])
        if self._at_limit[position]:
            # A shape's limit is a value. Any other is infinite, and params only comes close to it.
            is_shape = position in self._layout.public_index["shape"][:, 0]
            return [name, estimate if is_shape else "", "at limit"]

        row = [name, estimate, number(self._bse[position])]
        if not test:
            return row
        statistic = self._statistics[position]
        shown = f"{statistic:.3f}" if abs(statistic) < _LARGEST_STATISTIC else number(statistic)
        lower, upper = self._intervals[position]
        return [*row, shown, f"{self._pvalues[position]:.3f}", number(lower), number(upper)]

    def _rows_outside_smooths(
        self, positions: Iterable[int], columns: Sequence[str]
    ) -> list[list[str]]:
        """Return the rows of a design's columns. A smooth's coefficients mean nothing singly."""
        # The positions may run past the columns, where a longer design has padded them.
        pairs = zip(positions, columns, strict=False)
        in_smooth = self._fit.problem.in_smooth
        return [
            self._row(position, column) for position, column in pairs if not in_smooth[position]
        ]

    def _coefficients(self, predictor: str, member: int | None = None) -> Iterator[SimpleTable]:
        """Yield a table for each of a predictor's regressions, or for one member's alone."""
        for regression in self._regressions:
            if regression.predictor != predictor or member not in (None, regression.member):
                continue
            rows = self._rows_outside_smooths(regression.positions, regression.design.names)
            if rows:
                yield headed_table([self._title(regression), "coef", *self._test_columns], rows)

    def _title(self, regression: Regression) -> str:
        """Return the title that says on what scale a regression's coefficients are."""
        if regression.predictor == "shape":
            link = shape_scales(self._layout)[regression.member].link
            return f"{link} {regression.prefix}"
        if regression.predictor == "correlation":
            return f"{regression.prefix}: Fisher's z"
        return f"{self.responses[regression.member]}: {_TITLES[regression.predictor]}"

    def _zero_model(self, response: int) -> SimpleTable:
        design = self._fit.problem.schema.designs["zero"][response]
        columns = ["Intercept"]
        if design is not None:
            columns += design.names
        rows = self._rows_outside_smooths(self._layout.public_index["zero"][response], columns)
        title = f"{self.responses[response]}: logit P(zero)"
        return headed_table([title, "coef", *self._test_columns], rows)

    def _penalized_terms(self) -> Iterator[SimpleTable]:
        """Yield the table of smooths and random intercepts, if the model has any."""
        smoothing = self._fit.estimate.smoothing
        if smoothing is None:
            return
        names = self._fit.problem.term_names(self.responses)
        pvalues = penalized_pvalues(self._fit)
        rows = []
        for name, term, pvalue in zip(names, smoothing.terms, pvalues, strict=True):
            test = [number(term.statistic), f"{term.df:.0f}", f"{pvalue:.3f}"]
            row = [name, f"{term.edf:.2f}", *test]
            if term.sd is not None:
                row.append(number(term.sd))
            rows.append(row)
        header = ["Penalised terms", "edf", "chi2", "df", "p-value"]
        if self._layout.random:
            header.append("std dev")
        yield headed_table(header, rows)

    def _lambdas(self) -> SimpleTable:
        rows = []
        for k, response in enumerate(self.responses):
            if self._layout.lmbda_is_free[k]:
                rows.append(self._row(self._layout.public_index["lmbda"][k, 0]))
            else:
                rows.append([f"lambda[{response}]", number(self._layout.lmbda[k]), "fixed"])
        return headed_table(["Skewness", "estimate", *self._test_columns], rows)

    def _dispersion(self) -> SimpleTable:
        """Return the entries of Sigma, with the correlation beside each one off the diagonal."""
        matrix, errors = self._fit.estimate.correlation
        correlations = matrix[self._layout.pairs]
        rows = []
        for position, (predictor, member, column) in enumerate(self._layout.free_coefficients):
            if predictor not in ("scale", "correlation") or column > 0:
                continue
            row = self._row(position, test=False)
            if predictor == "correlation":
                row += [number(correlations[member]), number(errors[member])]
            rows.append(row)
        header = ["Dispersion", "estimate", "std err"]
        if len(errors):
            header += ["corr", "std err"]
        return headed_table(header, rows)

    def _shapes(self) -> SimpleTable:
        family = self._layout.family
        positions = iter(self._layout.public_index["shape"][:, 0])
        rows = []
        for shape, fixed_value in zip(family.shapes, family.values, strict=True):
            if fixed_value is None:
                rows.append(self._row(next(positions), test=False))
            else:
                rows.append([shape.name, number(fixed_value), "fixed"])
        return headed_table(["Tails", "estimate", "std err"], rows)

    def _margins(self) -> SimpleTable:
        """Return mu, the median and the CV of each response, where all cases have one law.

        The design of log mu is then one constant column x, which need not be 1. So
        ``mu = exp(x beta)``, with the standard error ``mu |x| se(beta)`` by the delta method.
        The coefficient of variation is the paper's, ``0.75 IQR / median``.
        """
        estimate = self._fit.estimate
        exog = tuple(1 / constant[None] for constant in estimate.constants if constant is not None)
        laws = Query(self._fit.problem.schema, Rows(mu_alone(exog), None, None)).laws(estimate)
        quartiles = laws.positive.quantile(np.array([0.25, 0.5, 0.75]))[0]  # (responses, 3)

        rows = []
        for k, response in enumerate(self.responses):
            position = self._layout.public_index["mu"][k, 0]
            row = [response, "", "at limit"]
            if not self._at_limit[position]:
                x = exog[k].item()
                with np.errstate(over="ignore"):
                    mu = float(np.exp(x * self._params[position]))
                row = [response, number(mu), number(mu * abs(x) * float(self._bse[position]))]
            lower, median, upper = quartiles[k].tolist()
            rows.append([*row, number(median), number(0.75 * (upper - lower) / median)])
        return headed_table(["Margins", "mu", "std err", "median", "CV"], rows)
