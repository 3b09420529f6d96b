"""How far each case moves the fit, to one step of Newton's method.

Let I be the information matrix, with the root ``F F' = I^-1``, and let s_i and w_i be the score and
the weight of case i. Leaving the case out lowers the estimates by about

    d_i = w_i I^-1 s_i = F m_i,    where    m_i = w_i F' s_i.

The *move* m_i is that change in units of standard errors. Cook's distance is
``d_i' I d_i / k = |m_i|^2 / k``, for k parameters (Cook and Weisberg 1982). Any smooth function of
the estimates, with the gradient g, changes by ``(F' g)' m_i``.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.information import covariance_root
from bcell._inference.covariance import curvature_at
from bcell._inference.influence_plots import index_plot
from bcell._prediction.quantities.quantiles import Median
from bcell._prediction.query import Query
from bcell._prediction.uncertainty.delta_method import error_roots
from bcell._typing import Array
from bcell._util.messages import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The measures with a column for each parameter, and those with one for each of several responses.
_BY_PARAMETER = ("dfbetas", "d_params", "params_one")
_BY_RESPONSE = ("resid", "endog", "d_fittedvalues", "d_fittedvalues_scaled")


class Influence:
    """What ``get_influence`` returns, with the names of statsmodels' ``MLEInfluence``.

    Every attribute is an array with a row for each case. With `freq_weights` it is for one copy of
    the row. Those of a response have a column for each, if there are several.

    Attributes
    ----------
    cooks_distance : pair of ndarray
        The values of ``diagnostics.cooks_distance``, and their upper tail areas in an F law.
    d_params, dfbetas, params_one : ndarray
        The estimates less those without the case, the same in standard errors, and those estimates.
    hat_matrix_diag : ndarray
        The leverage of the case's covariates of mu, as in least squares; the mean over responses.
    resid : ndarray
        The quantile residuals.
    resid_studentized : ndarray
        The quantile residual over ``sqrt(1 - h)``; with several responses, the joint score's.
    d_fittedvalues, d_fittedvalues_scaled : ndarray
        The same difference in the case's own median, and that in standard errors (DFFITS).

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> list(res.get_influence().summary_frame())[-4:]
    ['cooks_d', 'standard_resid', 'hat_diag', 'dffits_internal']
    """

    def __init__(self, results: Any, fit: Fit) -> None:
        problem = fit.problem
        x, objective, information, interior = curvature_at(fit)
        root = covariance_root(information, interior)  # F
        if np.isnan(root).any():
            raise ValueError(
                "The information is not positive definite at this fit, so it has no Cook's "
                "distances. Check `converged`, or fit a simpler model."
            )
        self.results = results
        self.endog = problem.sample.endog
        # A parameter at a limit is held there, and so no case moves it.
        self.k_params = fit.n_params - np.sum(~interior & ~problem.in_smooth)
        self._fit = fit
        #: The fit's estimate with the covariance I^-1, even if the fit's own is robust.
        self._estimate = Estimate.of(objective, x, root)

        self._row_weights = np.ones(len(self.endog))
        if problem.weights is not None:
            self._row_weights = problem.weights
        #: The weight w of one case, where a row may count several.
        self._case_weights = self._row_weights
        if problem.sample.freq_weights is not None:
            self._case_weights = self._row_weights / problem.sample.freq_weights
        #: (rows, columns of F)
        self._moves = np.vstack([scores @ root for _, scores in objective.scores(x)])
        self._moves *= self._case_weights[:, None]

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        """The distances ``|m_i|^2 / k``, and their upper tail areas in the law F(k, df_resid)."""
        values = np.einsum("ij,ij->i", self._moves, self._moves) / self.k_params
        return values, stats.f.sf(values, self.k_params, self.results.df_resid)

    @cached_property
    def d_params(self) -> Array:
        """The changes d_i, carried to ``params`` by the delta method, (rows, parameters)."""
        return np.asarray(self._moves @ self._estimate.params_root.T)

    @property
    def dfbetas(self) -> Array:
        return np.asarray(self.d_params / self._fit.estimate.bse)

    @property
    def params_one(self) -> Array:
        return np.asarray(self._fit.estimate.params - self.d_params)

    @cached_property
    def hat_matrix_diag(self) -> Array:
        """The leverage ``w_i x_i' (X' W X + P)^-1 x_i`` in mu's design X, averaged over responses.

        W is the diagonal matrix of the rows' weights, and P is the penalty of any smooths. The
        fit's penalty is on the scale of the information, which is about ``X' W X / s^2`` for the
        spread s of the log residuals. So P is that penalty times ``s^2``.
        """
        objective = self._fit.problem.objective
        smoothing = self._fit.estimate.smoothing
        spreads = objective.coordinates.spread(self._estimate.point_in(objective))
        leverages = []
        for response, positions in enumerate(objective.layout.public_index["mu"]):
            # A design that is shorter than another response's is padded, at positions of -1.
            used = positions >= 0
            design = objective.cases.design("mu", response)[used]  # (columns, rows)
            gram = (design * self._row_weights) @ design.T
            if smoothing is not None:
                gram += np.diag(smoothing.penalty[positions[used]] * spreads[response] ** 2)
            leverages.append(np.einsum("kn,kn->n", design, np.linalg.solve(gram, design)))
        return np.asarray(np.mean(leverages, axis=0) * self._case_weights)

    @cached_property
    def resid(self) -> Array:
        values = np.asarray(self.results.resid)
        return values[:, 0] if self._fit.problem.layout.p == 1 else values

    @cached_property
    def resid_studentized(self) -> Array:
        if self._fit.problem.layout.p == 1:
            z = self.resid
        else:
            z = self.results.joint_score()["zscore"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(z / np.sqrt(1 - self.hat_matrix_diag))

    @cached_property
    def _changes_of_medians(self) -> tuple[Array, Array]:
        """The change in each case's own medians: in their units, and in standard errors."""
        problem = self._fit.problem
        query = Query.of_fit(problem)
        medians = Median.of(problem.layout, query)
        log_medians = medians.at(self._estimate, query)  # (rows, responses, 1)
        changes = np.full(log_medians.shape[:2], np.nan)
        scaled = np.full(log_medians.shape[:2], np.nan)
        # Each row of `root` is F' g for one log median. Its length is that one's standard error.
        for rows, response, _, root, _ in error_roots(medians, self._estimate, query, log_medians):
            log_changes = np.einsum("ij,ij->i", root, self._moves[rows])
            changes[rows, response] = log_changes * np.exp(log_medians[rows, response, 0])
            scaled[rows, response] = log_changes / np.linalg.norm(root, axis=1)
        if problem.layout.p == 1:
            return changes[:, 0], scaled[:, 0]
        return changes, scaled

    @property
    def d_fittedvalues(self) -> Array:
        return self._changes_of_medians[0]

    @property
    def d_fittedvalues_scaled(self) -> Array:
        return self._changes_of_medians[1]

    def summary_frame(self) -> pd.DataFrame:
        """Return the DFBETAS, Cook's distance, the residual, the leverage and the DFFITS."""
        problem = self._fit.problem
        names = [f"dfb_{name}" for name in problem.names]
        names += ["cooks_d", "standard_resid", "hat_diag"]
        if problem.layout.p == 1:
            names.append("dffits_internal")
        else:
            names += [f"dffits_internal[{response}]" for response in problem.schema.responses]
        columns = [
            self.dfbetas,
            self.cooks_distance[0],
            self.resid_studentized,
            self.hat_matrix_diag,
            self.d_fittedvalues_scaled,
        ]
        return pd.DataFrame(
            np.column_stack(columns), index=problem.sample.rows.index, columns=names
        )

    def _measure(self, y_var: str) -> tuple[str, Array, Sequence[str]]:
        """Return the axis label of a measure, its values, and the names of its columns."""
        problem = self._fit.problem
        if y_var.startswith("cook"):
            return "Cook's distance", self.cooks_distance[0], [y_var]
        if y_var.startswith(("hat", "lever")):
            return "Leverage (diagonal of hat matrix)", self.hat_matrix_diag, [y_var]
        if y_var.startswith("resid_stu"):
            return "Internally Studentized Residuals", self.resid_studentized, [y_var]
        if y_var == "dfbeta":
            return "DFBETA", self.dfbetas, problem.names
        if y_var not in (*_BY_PARAMETER, *_BY_RESPONSE):
            known = ("cooks", "hat", "resid_studentized", "dfbeta", *_BY_PARAMETER, *_BY_RESPONSE)
            raise ValueError(f"y_var is {y_var!r}. Use one of {', '.join(map(repr, known))}.")
        names = problem.names if y_var in _BY_PARAMETER else problem.schema.responses
        return y_var, getattr(self, y_var), names

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | str | None = None,
        title: str | None = None,
        ax: Any = None,
        idx: int | str | None = None,
        **kwds: Any,
    ) -> Figure:
        """Plot a measure of influence against the position of each case.

        Parameters
        ----------
        y_var : str, default "cooks"
            Or "hat", "dfbeta", or the name of an attribute, such as "resid".
        threshold : float or "all", optional
            Label the cases whose absolute value exceeds this. By default, the five largest.
        title : str, optional
        ax : matplotlib.axes.Axes, optional
        idx : int or str, optional
            The parameter or response to show, by position or by name. By default, all of them.
        **kwds
            Passed to matplotlib's ``scatter``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        label, values, names = self._measure(y_var)
        columns = dict(zip(names, np.reshape(values, (len(values), -1)).T, strict=True))
        if idx is not None:
            name = _column_named(idx, names)
            columns = {name: columns[name]}
            if len(names) > 1:
                label = f"{label} for {name}"
        if ax is None:
            # Importing bcell must not need matplotlib.
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        index = self._fit.problem.sample.rows.index
        index_plot(ax, columns, range(len(values)) if index is None else index, threshold, kwds)
        ax.set_ylabel(label)
        ax.set_title("Index Plot" if title is None else title)
        return cast("Figure", ax.figure)

    def plot_influence(
        self,
        external: bool | None = None,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float = 48,
        plot_alpha: float = 0.75,
        ax: Any = None,
        **kwargs: Any,
    ) -> Figure:
        """Plot the studentised residuals against the leverage, with Cook's distance as the size.

        The arguments are those of `statsmodels.graphics.regressionplots.influence_plot`, which
        draws it. As for any model fitted by maximum likelihood there, `external` cannot be true,
        and the only `criterion` is "cooks".
        """
        # This module takes long to import.
        from statsmodels.graphics.regressionplots import influence_plot

        if external and "resid" not in kwargs:
            raise ValueError(
                "Externally studentised residuals would need a refit for each case. Leave out "
                "external."
            )
        if not criterion.lower().startswith("coo"):
            raise ValueError(
                f"criterion is {criterion!r}, but only 'cooks' is available. For DFFITS use "
                f"plot_index('d_fittedvalues_scaled')."
            )
        unused = sorted(kwargs.keys() - {"leverage", "resid"})
        if unused:
            warn(f"plot_influence does not use {', '.join(unused)}.", UserWarning)
        figure = influence_plot(
            self.results, False, alpha, criterion, size, plot_alpha, ax, **kwargs
        )
        return cast("Figure", figure)


def _column_named(idx: int | str, names: Sequence[str]) -> str:
    """Return the name of the column that `idx` gives by name or by position."""
    if isinstance(idx, str) and idx in names:
        return idx
    if isinstance(idx, numbers.Integral) and -len(names) <= idx < len(names):
        return names[int(idx)]
    raise ValueError(f"idx is {idx!r}. Give one of {', '.join(names)}, or its position.")
