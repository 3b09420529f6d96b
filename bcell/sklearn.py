"""A scikit-learn regressor. It needs the extra ``bcell[sklearn]``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from bcell._model import BoxCoxElliptical
from bcell._tables.numeric import as_table
from bcell._tables.sas import HOW_SAS_ZEROS_ARISE, sas_zeros
from bcell._tables.values import check_weights
from bcell._typing import Array
from bcell._util.messages import listing, tally
from bcell.families.base import Family

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bcell.sklearn needs scikit-learn 1.6 or later. Install it with the extra: "
        "pip install 'bcell[sklearn]'."
    ) from error

__all__ = ["BoxCoxEllipticalRegressor"]

# Both limits are ten times those at which the model refuses a design, so it takes what is left.
#: A feature whose range is this small a share of its size is constant but for rounding.
_CONSTANT = 1e-11
#: A feature is a combination of others if they leave this share of its spread, as float32 does.
_COLLINEAR = 1e-6
#: The formats whose values scikit-learn can check for NaN. It converts the others to the first.
_SPARSE = ("csr", "csc", "coo")
_WEIGHT = "sample_weight"
_INTERCEPT = "Intercept"


class _Basis(NamedTuple):
    """Features that span all the others in the training rows, together with an intercept.

    The model refuses collinear columns, so it is fitted to these alone. Let c be the mean of the
    training rows, and let the orthonormal columns of N span their linear relations, so that
    (x - c) N = 0 for each of them. A new row x may break the relations, as an unseen category
    does. It is projected to

        x* = x - (x - c) N N',

    which gives it the prediction of the slopes of least norm. So no prediction depends on which
    of some collinear features were left out. A constant feature is not kept, and is in no relation.
    """

    kept: Array  #: the positions of those features
    centre: Array  #: c, (features,)
    relations: Array  #: N, (features, relations)

    @classmethod
    def of(cls, x: Array) -> _Basis:
        """Return the basis of the training rows, (n, features).

        Let Z hold the varying features, centred and scaled to length 1. Its QR decomposition with
        pivoting orders them as [Z_1, Z_2] = Q [R_11, R_12], but for rounding, where Z_1 has full
        rank and is kept. Then Z_2 = Z_1 M with M = R_11^-1 R_12, so the columns of [M; -I] are
        the relations among the scaled features.
        """
        n_features = x.shape[1]
        centre = x.mean(axis=0)
        varying = np.flatnonzero(np.ptp(x, axis=0) > _CONSTANT * np.abs(x).max(axis=0))
        if not len(varying):
            return cls(varying, centre, np.empty((n_features, 0)))

        centred = x[:, varying] - centre[varying]
        lengths = np.linalg.norm(centred, axis=0)
        r, order = linalg.qr(centred / lengths, mode="r", pivoting=True)
        rank = int(np.count_nonzero(np.abs(r.diagonal()) > _COLLINEAR))
        n_relations = len(varying) - rank
        pivoted = varying[order]

        m = linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:])
        among_scaled = np.vstack([m, -np.eye(n_relations)])  # (varying, relations)
        orthonormal, _ = np.linalg.qr(among_scaled / lengths[order, None])
        relations = np.zeros((n_features, n_relations))
        relations[pivoted] = orthonormal
        return cls(np.sort(pivoted[:rank]), centre, relations)

    def columns(self, x: Array) -> Array:
        """Return the kept features of the projected rows x*, (n, kept)."""
        violations = (x - self.centre) @ self.relations  # (n, relations)
        return np.asarray(x[:, self.kept] - violations @ self.relations[self.kept].T)

    def coefficients(self, fitted: Array) -> tuple[Array, Array]:
        """Return the intercepts, (targets,), and every feature's slopes, (features, targets).

        `fitted` holds the model's intercepts a, and below them its slopes b of the kept features.
        With N_kept the rows of N for those, and d = -N N_kept' b,

            a + x*_kept b = (a - c d) + x_kept b + x d.
        """
        a = fitted[0]
        b = fitted[1:]
        d = -self.relations @ (self.relations[self.kept].T @ b)
        slopes = d.copy()
        slopes[self.kept] += b
        return a - self.centre @ d, slopes


def _checked_weights(sample_weight: Any, n: int) -> Array:
    """Return a weight for each of `n` rows."""
    if sample_weight is None:
        return np.ones(n)
    if np.isscalar(sample_weight):
        sample_weight = [sample_weight] * n
    table = as_table(sample_weight, _WEIGHT)
    check_weights(table)
    weights = table.values[:, 0]
    if len(weights) != n:
        raise ValueError(f"{_WEIGHT} has {len(weights)} values, but X has {n} rows. Give one each.")
    if np.isnan(weights).any():
        raise ValueError(f"{_WEIGHT} has NaN. Give numbers; a weight of 0 leaves a row out.")
    if not weights.any():
        raise ValueError(f"Every {_WEIGHT} is zero, which leaves no rows. Give some a weight.")
    return weights


def _check_positive(y: Any, targets: Array, weights: Array) -> None:
    """Refuse targets <= 0, except in rows of weight 0. `targets` is `y` as (n, targets) floats."""
    is_bad = (targets <= 0).any(axis=1) & (weights > 0)
    if not is_bad.any():
        return
    from_sas = sas_zeros(np.asarray(y, dtype=float)) is not None
    note = f" Note that {HOW_SAS_ZEROS_ARISE}." if from_sas else ""
    raise ValueError(
        f"y has {tally(is_bad, None, 'row{s} with a value <= 0')}. Box-Cox models need "
        f"positive targets, so do not centre them. For zeros or limits of detection, use "
        f"bcell.BoxCoxElliptical.{note}"
    )


def _weight_keywords(weights: Array) -> dict[str, Any]:
    """Return the model's keyword for weights: whole numbers are counts, and others are not."""
    are_whole = not (weights % 1).any()
    return {"freq_weights": weights} if are_whole else {"weights": weights}


def _covariate_names(features: list[str]) -> list[str]:
    """Return the names of the design's columns. A feature named "Intercept" gets an underscore."""
    renamed = _INTERCEPT + "_"
    while renamed in features:
        renamed += "_"
    return [_INTERCEPT, *(renamed if name == _INTERCEPT else name for name in features)]


class BoxCoxEllipticalRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Box-Cox elliptical regression of one or several positive targets, for scikit-learn.

    It fits `bcell.BoxCoxElliptical` with ``log mu = intercept_ + X @ coef_.T``. It predicts
    medians or other quantiles, and its score is the mean log density. Features may be sparse,
    constant or collinear.

    Parameters
    ----------
    family : str or Family, default "t"
        "normal", "t", "slash", "powerexp", or an instance from `bcell.families`.
    lmbda : float, sequence or dict, optional
        None estimates each target's power and a number fixes them all; 0 is the logarithm.
        A sequence, with None for those to estimate, or a dict by target fixes some.
    heteroscedastic : bool, default False
        Let the log of each target's scale be linear in the features too.
    diagonal : bool, default False
        Hold the correlations between the targets at 0.
    max_iter : int, optional
        The most iterations of each run of the optimiser.

    Attributes
    ----------
    coef_ : ndarray, (n_features,) or (n_targets, n_features)
        The slopes of log mu. Where features are collinear they are those of least norm, and
        a constant feature has 0.
    intercept_ : float or ndarray, (n_targets,)
        Its intercept.
    results_ : BoxCoxEllipticalResults
        The fit, with its summary, tests and training data. Its covariates are "Intercept" and
        a subset of the features that is not collinear. A feature of that name is "Intercept_".
    n_iter_ : int
        The iterations of the run that found the maximum; 1 if its start was the maximum.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if `X` had any.

    Examples
    --------
    >>> from bcell import datasets
    >>> from bcell.sklearn import BoxCoxEllipticalRegressor
    >>> metals = datasets.load_metals().dropna(subset="lead")
    >>> X, y = metals[["age"]].to_numpy(), metals["lead"]
    >>> model = BoxCoxEllipticalRegressor().fit(X, y)
    >>> model.predict([[30], [60]], q=0.9).round(1)
    array([1.5, 2.5])
    """

    def __init__(
        self,
        *,
        family: str | Family = "t",
        lmbda: Any = None,
        heteroscedastic: bool = False,
        diagonal: bool = False,
        max_iter: int | None = None,
    ) -> None:
        self.family = family
        self.lmbda = lmbda
        self.heteroscedastic = heteroscedastic
        self.diagonal = diagonal
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = True
        # Without this tag the score is taken for R squared, and expected to exceed 0.5.
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def _read(
        self, X: Any, y: Any, sample_weight: Any, fitting: bool
    ) -> tuple[Array, Array, Array]:
        """Return the features, the targets in the shape of `y`, and the weights, all dense."""
        x, y = validate_data(
            self,
            X,
            y,
            reset=fitting,
            ensure_min_samples=2 if fitting else 1,
            accept_sparse=_SPARSE,
            multi_output=True,
            y_numeric=True,
        )
        x = as_table(x, "X").values
        targets = as_table(y, "y").values
        weights = _checked_weights(sample_weight, len(x))
        _check_positive(y, targets, weights)
        return x, targets.reshape(y.shape), weights

    def _covariates(self, x: Array) -> dict[str, Any]:
        """Return the model's design matrices for these features, by keyword."""
        with_intercept = np.insert(self._basis.columns(x), 0, 1, axis=1)
        exog = pd.DataFrame(with_intercept, columns=self._names)
        return {"exog": exog, "exog_dispersion": exog if self._scale_varies else None}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> BoxCoxEllipticalRegressor:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array_like or sparse matrix, (n_samples, n_features)
            The features, without missing values.
        y : array_like, (n_samples,) or (n_samples, n_targets)
            The targets, all positive.
        sample_weight : array_like, (n_samples,), optional
            Weights of the rows' log-likelihoods. The standard errors in `results_` take whole
            numbers for counts of repeated rows, and any others for sampling weights.

        Returns
        -------
        self
        """
        # A fit that fails must not leave the last one's results to go with its own features.
        self.__dict__.pop("results_", None)
        for name in ("heteroscedastic", "diagonal"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} is {value!r}. Give True or False.")
        x, targets, weights = self._read(X, y, sample_weight, fitting=True)

        self._targets = as_table(y, "y").labels
        self._basis = _Basis.of(x[weights > 0])
        features = getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])])
        self._names = _covariate_names([features[j] for j in self._basis.kept])
        self._scale_varies = self.heteroscedastic and len(self._basis.kept) > 0

        endog = targets if self._targets is None else pd.DataFrame(targets, columns=self._targets)
        weighting = {} if sample_weight is None else _weight_keywords(weights)
        model = BoxCoxElliptical(
            endog,
            family=self.family,
            lmbda=self.lmbda,
            diagonal=self.diagonal,
            **self._covariates(x),
            **weighting,
        )
        results = model.fit(maxiter=self.max_iter)

        intercepts, slopes = self._basis.coefficients(np.asarray(results.coef))
        self._target_shape = targets.shape[1:]  # (), or (n_targets,)
        self.intercept_ = intercepts if self._target_shape else intercepts[0]
        self.coef_ = slopes.T.reshape(*self._target_shape, -1)
        self.n_iter_ = max(results.mle_retvals["iterations"], 1)
        self.results_ = results
        return self

    def predict(self, X: Any, *, q: Any = None) -> Array:
        """Return each target's median, or its quantiles.

        Parameters
        ----------
        X : array_like or sparse matrix, (n_samples, n_features)
            The features.
        q : float or sequence of float, optional
            As for `predict_quantiles`, which a `Pipeline` does not have. It passes `q` on.

        Returns
        -------
        ndarray, (n_samples,) or (n_samples, n_targets)
            With the axes of the training `y`, and a last one for a sequence of levels.
        """
        return self.predict_quantiles(X, 0.5 if q is None else q)

    def predict_quantiles(self, X: Any, q: Any) -> Array:
        """Return each target's marginal quantiles, which never cross.

        Parameters
        ----------
        X : array_like or sparse matrix, (n_samples, n_features)
            The features.
        q : float or sequence of float
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray
            With the axes of the training `y`, and a last one for a sequence of levels.
        """
        check_is_fitted(self)
        checked = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        x = as_table(checked, "X").values
        quantiles = self.results_.predict(which="quantile", q=q, **self._covariates(x))
        return np.array(quantiles).reshape(len(x), *self._target_shape, *np.shape(q))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean log density of the targets, jointly. Higher is better.

        It is not R squared: it may have either sign, and it shifts with the units of `y`.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        x, targets, weights = self._read(X, y, sample_weight, fitting=False)
        labels = as_table(y, "y").labels
        fitted_labels = self._targets
        if labels and fitted_labels and len(fitted_labels) > 1 and labels != fitted_labels:
            raise ValueError(
                f"y has the columns {listing(labels)}, but the fit had {listing(fitted_labels)}. "
                f"Pass those, in that order."
            )
        is_used = weights > 0
        endog = targets.reshape(len(x), -1)[is_used]
        log_densities = self.results_.logpdf(endog, **self._covariates(x[is_used]))
        return float(np.average(log_densities, weights=weights[is_used]))
