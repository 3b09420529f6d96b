"""The results' methods that predict and score."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bcell import options
from bcell._inputs.messages import show, tally
from bcell._prediction import cases, scores
from bcell._prediction.delta import log_errors
from bcell._prediction.intervals import PredictionResults
from bcell._prediction.quantities import predict, read_request
from bcell.fitted import Fitted


class Predicting(Fitted):
    """Predictions, probabilities and scores."""

    def predict(self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any) -> Any:
        """Predict medians, other quantiles, mu or means.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The covariates of new rows; by default, the rows of the fit.
        which : {"median", "quantile", "mu", "mean"}
            Medians and quantiles are the exact marginal ones. Mu is the model's scale
            parameter, which truncation moves away from the median. A mean that does not
            exist is infinite, with a warning.
        q : float or sequence of float, optional
            The levels for ``which="quantile"``.
        given : dict, DataFrame, name or list of names, optional
            Condition on other responses: their values by name, such as ``{"height": 140}``,
            or only their names, to take the values from `exog` or from the fit.
        trim : float or pair of float, optional
            For ``which="mean"``: the mean of the values below this quantile, such as 0.999,
            or between two. A lone level must exceed 0.5.
        exog_dispersion, offset : array_like, optional
            Those of the new rows, unless `exog` holds them by name.
        transform : bool, default True
            False says that `exog` is the design matrix of a formula, not its variables.

        Returns
        -------
        DataFrame or ndarray
            One row a case and one column a response, or a (response, q) pair if `q` is a
            sequence. A row with a missing covariate is NaN.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.predict({"age": [30, 60]}, which="quantile", q=0.9).round(1)
           lead
        0   1.5
        1   2.5
        """
        return predict(self.model, self._estimate, exog, which, q=q, **kwargs)

    def get_prediction(
        self, exog: Any = None, which: str = "median", q: Any = None, **kwargs: Any
    ) -> PredictionResults:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        The errors carry the uncertainty of every parameter, except one at a limit of its range.

        Returns
        -------
        PredictionResults
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.get_prediction({"age": 60}, which="quantile", q=0.9).conf_int().round(1)
           lower  upper
        0    2.4    2.6
        """
        quantity, query = read_request(self.model, exog, which, {"q": q, **kwargs})
        logs = quantity.at(self._estimate, query)
        errors = log_errors(quantity, self._estimate, query, logs)
        return PredictionResults(query, quantity.levels, logs, errors, self._critical)

    def get_distribution(self, exog: Any = None, **kwargs: Any) -> Any:
        """Return the fitted law at one row of covariates.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The row. A model without covariates needs none.
        **kwargs
            `exog_dispersion`, `offset` and `transform`, as for `predict`.

        Returns
        -------
        BoxCoxEllipticalDistribution

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> round(float(res.get_distribution({"age": 60}).marginal(0).sf(3.5)), 2)
        0.05
        """
        options.refuse_unknown(kwargs, "get_distribution", cases.ROW_KEYWORDS)
        rows = self._schema.new_rows(exog, **kwargs)
        if len(rows) != 1:
            raise ValueError(
                f"get_distribution takes one row of covariates, but got {len(rows)}. "
                f"For many rows use predict, probability or zscores."
            )
        if not rows.complete.all():
            raise ValueError("The row has a missing covariate, so it has no law. Fill it in.")
        return cases.Query(self._schema, rows).laws(self._estimate).frozen(0)

    def probability(
        self,
        exog: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        joint: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Return the probability of lying between thresholds.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The covariates of new rows; by default, the rows of the fit.
        lower, upper : dict, DataFrame, float or array_like, optional
            Thresholds by response name, or in the responses' order; each is one number or
            one a row. A side that is left out is open.
        joint : bool, default False
            Whether every response must lie between its thresholds at once.
        **kwargs
            `exog_dispersion`, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame, Series or ndarray
            One column a response, or one value a row if `joint`.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.probability({"age": [30, 60]}, lower=3.5).round(2)
           lead
        0  0.01
        1  0.05
        """
        options.refuse_unknown(
            kwargs, "probability", ("lower", "upper", "joint", *cases.ROW_KEYWORDS)
        )
        if lower is None and upper is None:
            raise ValueError("probability needs thresholds. Pass lower, upper or both.")
        schema = self._schema
        tables = cases.read_thresholds(schema, lower, "lower", -np.inf)
        tables += cases.read_thresholds(schema, upper, "upper", np.inf)
        query = cases.Query(schema, cases.read_rows(self.model, exog, kwargs, tables))
        n, index = len(query.rows), query.rows.index
        low, high = np.hsplit(np.hstack([np.broadcast_to(t.values, (n, 1)) for t in tables]), 2)
        for label, crossed in zip(schema.labels, (low > high).T, strict=True):
            if crossed.any():
                raise ValueError(
                    f"lower is above upper for {show(label)} in {tally(crossed, index, 'row{s}')}. "
                    f"Swap or correct the thresholds."
                )
        if not joint:
            return query.table(scores.marginal_probabilities(self._estimate, query, low, high))
        values = scores.joint_probabilities(self._estimate, query, low, high)
        return pd.Series(values, index=index, name="probability") if query.pandas else values

    def zscores(
        self, endog: Any = None, exog: Any = None, *, given: Any = None, **kwargs: Any
    ) -> Any:
        """Return the normal quantile of each response's marginal CDF.

        Parameters
        ----------
        endog, exog : DataFrame, dict or array_like, optional
            The responses and covariates of new cases; by default, the cases of the fit.
            With a formula, one table may hold both.
        given : name or list of names, optional
            Score the other responses conditionally on these.
        **kwargs
            `exog_dispersion`, `offset` and `transform`, as for `predict`.

        Returns
        -------
        DataFrame or ndarray
            One column a response that is not given; NaN where a value is missing.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> res.zscores({"lead": [1.0, 8.0], "age": 60}).round(1)
           lead
        0  -0.1
        1   2.4
        """
        options.refuse_unknown(kwargs, "zscores", ("given", *cases.ROW_KEYWORDS))
        query, y = cases.read_cases(self.model, endog, exog, given, kwargs)
        return query.table(scores.zscores(self._estimate, query, y))

    def joint_score(self, endog: Any = None, exog: Any = None, **kwargs: Any) -> pd.DataFrame:
        """Say how unusual each whole case is. The arguments are those of `zscores`.

        Returns
        -------
        DataFrame
            "pvalue" is the probability of a case further out in the same direction, which is
            uniform under the fitted law and falls to 0 as any response goes to 0 or infinity.
            "zscore" is the same on the normal scale: only large positive values are unusual.
            "distance" is the squared Mahalanobis distance that has this p-value without
            truncation. If every lambda is 0 it is that of the transformed responses.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> ten = datasets.load_growth().query("age == 10")[["height", "weight"]].dropna()
        >>> res = BoxCoxElliptical(ten, family="normal").fit()
        >>> score = res.joint_score({"height": [155, 155], "weight": [55, 28]})
        >>> (score["pvalue"] < 0.001).tolist()
        [False, True]
        """
        options.refuse_unknown(kwargs, "joint_score", cases.ROW_KEYWORDS)
        query, y = cases.read_cases(self.model, endog, exog, None, kwargs)
        values = scores.joint_scores(self._estimate, query, y)
        return pd.DataFrame(
            values, index=query.rows.index, columns=["distance", "pvalue", "zscore"]
        )

    def median_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``exp(beta)``, the ratio of medians for one unit more of each covariate.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            "ratio", "ci_lower", "ci_upper" and "pvalue" by response and covariate, without the
            intercept. "exact" is False if the dispersion has covariates and the law is truncated.
            The ratio is then one of mu, and of medians only for a covariate that leaves the
            dispersion alone; divide two predictions for the others.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age + sex", datasets.load_metals()).fit()
        >>> round(float(res.median_ratios().loc[("lead", "age"), "ratio"]), 2)
        1.02
        """
        layout, keys, at = self._layout, [], []
        for k, design in enumerate(self._schema.location):
            constant = self._estimate.constant[k]
            for j, name in enumerate(design.names):
                # Columns that add up to the intercept stand for levels, not for ratios.
                if constant is None or constant[j] == 0:
                    keys.append((self._schema.labels[k], name))
                    at.append(layout.position[layout.beta[k, j]])
        logs = np.column_stack([self.params, self.conf_int(alpha)])[at]
        index = pd.MultiIndex.from_tuples(keys, names=["response", "covariate"])
        with np.errstate(over="ignore"):
            table = pd.DataFrame(
                np.exp(logs), index=index, columns=["ratio", "ci_lower", "ci_upper"]
            )
        exact = not layout.slopes or not layout.walls.size
        return table.assign(pvalue=np.asarray(self.pvalues)[at], exact=exact)

    @property
    def fittedvalues(self) -> Any:
        """The fitted medians, one column a response."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """Quantile residuals: the `zscores` of the fit, standard normal if the model holds."""
        return self.zscores()
