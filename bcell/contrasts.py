"""Wald tests. statsmodels' own would spread the NaN of a parameter at a limit to every test."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell import options
from bcell._typing import Array
from bcell.constraints import level_coding, linear_constraints, terms
from bcell.fitted import Fitted


def _product(matrix: Array, values: Array) -> Array:
    """Return ``matrix @ values``, NaN only where a value that is not finite is used."""
    known = np.isfinite(values)
    return np.where((matrix != 0) @ ~known, np.nan, matrix @ np.where(known, values, 0))


class Contrasting(Fitted):
    """Tests of linear constraints on the parameters."""

    def _contrast(self, matrix: Array, cov_p: Any) -> tuple[Array, Array]:
        """Return the value of each combination, and a root of their covariance."""
        estimate = self._estimate
        effect = _product(matrix, np.where(estimate.at_limit, np.nan, estimate.natural[0]))
        if cov_p is None:
            return effect, _product(matrix, self._root)
        cov = self.cov_params(matrix, cov_p=cov_p)
        known = np.flatnonzero(cov.diagonal() > 0)
        sd, root = np.sqrt(cov.diagonal()[known]), np.full((len(cov), max(len(known), 1)), np.nan)
        values, vectors = np.linalg.eigh(cov[np.ix_(known, known)] / sd / sd[:, None])
        if len(known):
            root[known] = sd[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0))
        return effect, root

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            Constraints in the parameters' names, such as ``"protein:age = fiber:age"``; a
            dict of names and values; a matrix R with one column a parameter; or ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Refer to the t law instead of the normal. By default, as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A constraint that involves a parameter at a limit gives NaN.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
        >>> bool(res.t_test("lambda[lead] = 1").pvalue < 0.001)
        True
        """
        matrix, values = linear_constraints(r_matrix, self._names)
        effect, root = self._contrast(matrix, cov_p)
        sd = np.hypot.reduce(root, axis=1)
        statistic = (effect - values) / np.where(sd > 0, sd, np.nan)
        common = {"effect": effect, "sd": sd, "df_denom": self.df_resid_inference}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **common)
        return ContrastResults(statistic=statistic, distribution="norm", **common)

    def _wald(self, matrix: Array, values: Array, cov_p: Any = None) -> tuple[float, int]:
        """Return the chi-squared statistic, NaN if it has none, and the constraints' rank."""
        effect, root = self._contrast(matrix, cov_p)
        sd = np.hypot.reduce(root, axis=1)
        if np.isnan(effect).any() or not (sd > 0).all():
            return np.nan, len(matrix)
        # Standardising first keeps the rank free of the parameters' units.
        vectors, sizes, _ = np.linalg.svd(root / sd[:, None], full_matrices=False)
        # A sandwich's root comes from eigenvalues, so its zeros are only about 1e-8.
        kept = sizes > (1e-11 if self.cov_type != "cluster" else 1e-6) * sizes[0]
        if kept.sum() < len(matrix):
            warnings.warn(
                f"Only {kept.sum()} of the {len(matrix)} constraints can be tested (their "
                f"covariance has rank {kept.sum()}), and the test has that many degrees of "
                f"freedom. If some constraints repeat others, it is still right. If there are "
                f"too few clusters, do not rely on its p-value: test fewer constraints at a time.",
                ValueWarning,
                stacklevel=3,
            )
        scores = ((effect - values) / sd) @ vectors[:, kept] / sizes[kept]
        return float(scores @ scores), int(kept.sum())

    def _joint(self, statistic: Any, df: float, use_f: bool) -> ContrastResults:
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid_inference, df_num=df)
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        `r_matrix` and `cov_p` are as in `t_test`, and the other arguments are statsmodels'.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()
        >>> res = BoxCoxElliptical.from_formula("lead + manganese ~ age", metals).fit()
        >>> res.wald_test("lead:age = 0, manganese:age = 0").df_denom
        2
        """
        matrix, values = linear_constraints(r_matrix, self._names)
        if invcov is None:
            statistic, rank = self._wald(matrix, values, cov_p)
        else:
            gap = self._contrast(matrix, None)[0] - values
            statistic, rank = float(gap @ np.atleast_2d(invcov) @ gap), len(matrix)
        if np.isnan(statistic):
            lacking = matrix.any(axis=0) & np.isnan(np.asarray(self.bse))
            names = ", ".join(self._names[i] for i in np.flatnonzero(lacking))
            raise ValueError(
                f"There is no standard error for {names or 'these constraints'}, so there is no "
                f"Wald test. Leave out parameters that are at a limit, or use compare_lr_test."
            )
        shaped = statistic if scalar else np.full((1, 1), statistic)
        return self._joint(shaped, df_constraints or rank, self.use_t if use_f is None else use_f)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Return `wald_test` in its F form."""
        return self.wald_test(r_matrix, cov_p=cov_p, invcov=invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each response, all its columns at once.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out terms with one column.
        extra_constraints : list of (str, constraints), optional
            More tests, each with a name.
        combine_terms : list of str, optional
            For each, one test of all terms whose own name contains it, in every response.
        scalar : bool
            Accepted as in statsmodels; the table always holds numbers.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> metals = datasets.load_metals()
        >>> res = BoxCoxElliptical.from_formula("lead + manganese ~ age", metals).fit()
        >>> res.wald_test_terms(skip_single=True, combine_terms=["age"]).table["df_constraint"]
        age    2
        Name: df_constraint, dtype: int64
        """
        eye, every = np.eye(len(self._names)), list(terms(self._schema, self._layout))
        tests = [(t.name, eye[t.parameters]) for t in every if len(t.parameters) > skip_single]
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            # A response's name can contain a covariate's, so prefixes are tried second.
            found = [t for t in every if text in t.own] or [t for t in every if text in t.name]
            if not found:
                raise ValueError(
                    f"No term contains {text!r}. The terms are: {', '.join(t.name for t in every)}."
                )
            tests.append((text, np.vstack([eye[term.parameters] for term in found])))
        tests += extra_constraints or ()
        rows = []
        for _, given in tests:
            statistic, rank = self._wald(*linear_constraints(given, self._names))
            test = self._joint(statistic, rank, self.use_t)
            rows.append([test.statistic, float(test.pvalue), rank, self.df_resid_inference])
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=columns)
        if not self.use_t:
            table = table.drop(columns="df_denom")
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a categorical term, correcting for their number.

        Parameters
        ----------
        term_name : str
            Such as ``"lead:sex"``. The response may be left out if only one has the term.
        method : str or list of str, default "hs"
            As in `statsmodels.stats.multitest.multipletests`.
        alpha : float, default 0.05
            The level of the tests and of the intervals, which are not corrected.
        factor_labels : list of str, optional
            Names for the levels.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical.from_formula("lead ~ sex", datasets.load_metals()).fit()
        >>> res.t_test_pairwise("sex").contrast_labels
        ['Male-Female']
        """
        alpha, every = options.significance(alpha), list(terms(self._schema, self._layout))
        found = [t for t in every if t.name == term_name] or [
            t for t in every if t.own == term_name
        ]
        if len(found) != 1:
            raise ValueError(
                f"{term_name!r} names {len(found) or 'no'} terms. "
                f"Use one of: {', '.join(term.name for term in found or every)}."
            )
        levels, coding = level_coding(found[0])
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(
                f"factor_labels has {len(factor_labels)} names for {len(levels)} levels."
            )
        levels = levels if factor_labels is None else list(factor_labels)
        pairs = list(itertools.combinations(range(len(levels)), 2))
        labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
        contrasts = np.zeros((len(pairs), len(self._names)))
        contrasts[:, found[0].parameters] = [coding[j] - coding[i] for i, j in pairs]
        test = self.t_test(contrasts)
        frame = test.summary_frame(xname=labels, alpha=alpha)
        pvalues = np.atleast_1d(test.pvalue)
        known = ~np.isnan(pvalues)
        for name in [method] if isinstance(method, str) else method:
            reject, corrected = np.zeros(len(pairs), dtype=bool), pvalues.copy()
            if known.any():
                # statsmodels' Sidak formulas take log1p(-1) at a p-value of 1.
                with np.errstate(divide="ignore"):
                    reject[known], corrected[known] = multipletests(pvalues[known], alpha, name)[:2]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = corrected, reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=found[0].name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )
