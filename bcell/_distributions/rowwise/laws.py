"""The fitted laws of many rows at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions.batch import Batch
from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution, from_batch
from bcell._distributions.moments.means import Trim, log_means
from bcell._distributions.quantiles import at_odds, quantiles
from bcell._distributions.rowwise import joint_scores as distances
from bcell._distributions.rowwise import quantile_slopes as tangent
from bcell._distributions.rowwise import shared_work as sharing
from bcell._distributions.sampling.exact import draw
from bcell._probability.correlation import groups
from bcell._probability.row_laws import varies
from bcell._typing import Array
from bcell._util.progress import working
from bcell.families._varying import law_by_row
from bcell.families.base import Family

#: A shape beyond this is the normal limit of a family, whose tails are no longer polynomial.
_NORMAL = 1e18
#: A centre this near its wall, as a share of the wall's distance from 0, is on it but for rounding.
_ON_WALL = 2e-14


@dataclass(frozen=True, eq=False)
class RowLaws:
    """Laws with ``boxcox(Y, lmbda, nu) = centre + scale * Z``, truncated to the transform's range.

    ``Z`` has the family's standard law and the correlation `corr`. The centre may lie on the
    wall. Data have a row for each law, and NaN in them gives NaN.
    """

    log_nu: Array  #: (n, p)
    lmbda: Array  #: (p,) or (n, p)
    centre: Array  #: (p,)
    scale: Array  #: (n, p), or (1, p) if all rows share it
    corr: Array  #: (p, p) or (n, p, p)
    family: Family
    shapes: Array | None = None  #: (n, shapes), natural values in place of the family's own

    def __len__(self) -> int:
        return len(self.log_nu)

    @property
    def _all(self) -> list[int]:
        return list(range(len(self.centre)))

    @property
    def positive(self) -> RowLaws:
        """The laws of the positive values, which here are all."""
        return self

    @property
    def zero_odds(self) -> Array:
        """The log odds that each response is 0, (n, p)."""
        return np.full(self.log_nu.shape, -np.inf)

    def take(self, rows: Array | slice) -> RowLaws:
        """Return the laws of these rows."""
        return replace(
            self,
            log_nu=self.log_nu[rows],
            lmbda=self.lmbda[rows] if self.lmbda.ndim > 1 else self.lmbda,
            scale=self.scale[rows] if len(self.scale) != 1 else self.scale,
            corr=self.corr[rows] if self.corr.ndim > 2 else self.corr,
            shapes=None if self.shapes is None else self.shapes[rows],
        )

    def _family(self, i: int) -> Family:
        if self.shapes is None:
            return self.family
        return self.family.with_values(self.shapes[i].tolist())

    def _batch(self) -> Batch:
        """Return the laws of the rows of one of `_groups`."""
        n, p = self.log_nu.shape
        lmbda, corr = _shared(self.lmbda, 1), _shared(self.corr, 2)
        law = self._family(0).law(p)
        if self.shapes is not None and _shared(np.minimum(self.shapes, _NORMAL), 1).ndim > 1:
            law = law_by_row(self.family, p, self.shapes)
        scale = np.atleast_2d(_shared(self.scale, 1))
        if lmbda.ndim > 1 or varies(law, corr):
            scale = np.broadcast_to(scale, (n, p))
        return Batch.boxcox(law, corr, self.centre, scale, lmbda)

    @property
    def _varying(self) -> list[Array]:
        """Those of lambda, the correlations and the shapes that are given by row, as tables."""
        parts = [self.lmbda] if self.lmbda.ndim > 1 else []
        parts += [self.corr.reshape(len(self), self.centre.size**2)] if self.corr.ndim > 2 else []
        return parts + ([] if self.shapes is None else [self.shapes])

    def _groups(self) -> Sequence[Array | slice]:
        """Part the rows into as few batches as will hold them, unless crowds of them are alike."""
        if not self._varying:
            return [slice(None)] if len(self) else []
        if crowds := sharing.crowded(np.hstack(self._varying)):
            return crowds
        kinds = [np.broadcast_to(np.sign(self.lmbda), self.log_nu.shape)]
        if self.shapes is not None:
            # Margins with no closed form are needed so often in three dimensions or more that
            # each shape repays its own tables.
            tabled = len(self.centre) > 2 and not self.family.consistent
            kinds.append(self.shapes if tabled else self.shapes > _NORMAL)
        return [rows for _, rows in groups(np.hstack(kinds))]

    def map(self, f: Callable[..., Array], shape: tuple[int, ...], *data: Array) -> Array:
        """Return ``f(batch, *data)``, which has this shape for each row, batch by batch."""
        out = np.empty((len(self), *shape))
        with working("integrals"):
            for rows in self._groups():
                out[rows] = f(self.take(rows)._batch(), *(column[rows] for column in data))
        return out

    def _by_law(self, f: Callable[[Batch], Array], shape: tuple[int, ...]) -> Array:
        """`map` a smooth function of the parameters other than nu, once for each distinct law."""
        keys = np.hstack([np.broadcast_to(self.scale, self.log_nu.shape), *self._varying])
        first, back = np.arange(len(self))[:1], np.zeros(len(self), dtype=int)
        if (self._varying or len(self.scale) > 1) and (keys != keys[:1]).any():
            _, first, back = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self.take(first).map(partial(sharing.by_scale, f, shape), shape)[back.ravel()]

    def _logs(self, y: Array, keep: Sequence[int]) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(y, 0)) - self.log_nu[:, keep])

    def _where(self, usable: ArrayLike, out: Array, f: Callable[..., Array], *data: Array) -> Array:
        """Fill the usable rows of `out` by `map`."""
        rows = slice(None) if np.all(usable) else np.flatnonzero(usable)
        out[rows] = self.take(rows).map(f, out.shape[1:], *(column[rows] for column in data))
        return out

    @property
    def mass(self) -> Array:
        """The probability of the transform's range under each untruncated law, (n,)."""
        return _exp(self.map(lambda batch: sharing.weighed(batch).log_mass, ()))

    @property
    def log_mu(self) -> Array:
        """The log of mu, (n, p), which is infinite in the limit of infinite dispersion."""
        product = self.lmbda * self.centre
        with np.errstate(divide="ignore"):
            log_c = np.log1p(np.where(product < _ON_WALL - 1, -1, product))
        shift = np.divide(log_c, self.lmbda, out=np.zeros(log_c.shape), where=self.lmbda != 0)
        return np.asarray(self.log_nu + shift)

    def log_quantiles(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the logs of the marginal quantiles at m levels, as (n, responses, m)."""
        return self._at_odds(_odds(q), self._all if responses is None else list(responses))

    def _at_odds(self, odds: Array, keep: list[int]) -> Array:
        solve = partial(quantiles, keep=keep, odds=odds)
        return np.asarray(self.log_nu[:, keep, None] + self._by_law(solve, (len(keep), len(odds))))

    def log_at_odds(self, k: int, odds: Array) -> Array:
        """Return one response's log quantiles at log odds that differ by row, (n, m)."""

        def solve(batch: Batch, odds: Array) -> Array:
            return at_odds(sharing.weighed(batch), [k], odds[:, None])[:, 0]

        return np.asarray(self.log_nu[:, k, None] + self.map(solve, odds.shape[1:], odds))

    def quantile(self, q: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the marginal quantiles at m levels, as (n, responses, m)."""
        return _exp(self.log_quantiles(q, responses))

    def nearby_log_quantiles(self, q: Array, logs: Array) -> Callable[[RowLaws], Array]:
        """Return `log_quantiles` as a function of slightly changed laws, right to first order.

        `logs` are the log quantiles of these laws at the levels `q`.
        """
        t, p = logs - self.log_nu[:, :, None], len(self.centre)
        # One or two responses that share a law cost little to solve for again.
        if not ((p > 2 or self._varying) and tangent.regular(self.lmbda, q, t)):
            return lambda other: other.log_quantiles(q)
        form = self._form

        def at_scales(batch: Batch) -> Array:
            own = quantiles(batch, self._all, _odds(q))
            return tangent.slopes(form._replace(scale=batch.scale), own)

        shape = p, len(q), p * (p + 1) // 2
        slopes = tangent.slopes(form, t) if self._varying else self._by_law(at_scales, shape)
        line = tangent.Tangent(form, t, slopes)

        def nearby(other: RowLaws) -> Array:
            by_row = [laws.shapes is not None for laws in (self, other)]
            if all(by_row) or (other.family == self.family and not any(by_row)):
                return np.asarray(other.log_nu[:, :, None] + line.at(other._form))
            return other.log_quantiles(q)

        return nearby

    @property
    def _form(self) -> tangent.Form:
        lmbda = np.atleast_2d(self.lmbda)
        return tangent.Form(lmbda, self.centre, self.scale, self.corr, self.family, self.shapes)

    @property
    def _shapes(self) -> Array:
        return np.array([self.family.values], dtype=float) if self.shapes is None else self.shapes

    def log_means(self, k: int, trim: Trim) -> tuple[Array, str | None]:
        """Return the log means of response `k`, (n,), and why any of them is infinite."""
        reasons: list[str | None] = []

        def solve(batch: Batch) -> Array:
            logs, reason = log_means(batch, k, trim)
            reasons.append(reason)
            return logs

        logs = self.log_nu[:, k] + self._by_law(solve, ())
        return logs, next(filter(None, reasons), None) if np.isinf(logs).any() else None

    def logpdf(self, y: Array, responses: Sequence[int] | None = None) -> Array:
        """Return the joint log density of all the columns of `y`, or of some, (n,)."""
        keep = self._all if responses is None else list(responses)

        def density(batch: Batch, t: Array, log_y: Array) -> Array:
            return np.asarray(sharing.weighed(batch).log_density(t, keep) - log_y.sum(axis=1))

        t = self._logs(y[:, keep], keep)
        out = np.where(np.isnan(t).any(axis=1), np.nan, -np.inf)
        return self._where(np.isfinite(t).all(axis=1), out, density, t, t + self.log_nu[:, keep])

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        """Return the log cdf and log sf of each margin, each (n, p)."""
        t = self._logs(y, self._all)
        tails = self.map(
            lambda batch, t: sharing.log_tails(sharing.weighed(batch), t), (2, t.shape[1]), t
        )
        return tails[:, 0], tails[:, 1]

    def moved(self, y: Array, other: RowLaws, uniforms: Array | None = None) -> Array:
        """Return the values with the same marginal centiles under `other` as `y` has here.

        `other` has one row, or one for each of these. Only zeros need `uniforms`.
        """
        t, (n, p) = self._logs(y, self._all), y.shape
        other = other if len(other) == n else other.take(np.zeros(n, dtype=int))
        # Every quantile is proportional to nu, so only the other parameters need any solving.
        same = np.full(n, self.family == other.family)
        for name, width in ("scale", p), ("lmbda", p), ("centre", p), ("corr", p * p):
            ours, theirs = (getattr(laws, name).reshape(-1, width) for laws in (self, other))
            same &= np.isclose(ours, theirs, rtol=sharing.SAME, atol=0).all(axis=1)
        if same.any():
            same &= np.isclose(self._shapes, other._shapes, rtol=sharing.SAME, atol=0).all(axis=1)

        def solve(batch: Batch, odds: Array) -> Array:
            return at_odds(sharing.weighed(batch), self._all, odds[:, :, None])[:, :, 0]

        rows = np.flatnonzero(~same)
        odds = np.subtract(*self.take(rows).log_tails(y[rows]))
        t[rows] = other.take(rows).map(solve, (p,), odds)
        return _exp(other.log_nu + t)

    def probability(self, lower: Array, upper: Array) -> Array:
        """Return the probability of ``lower < Y <= upper``, (n,)."""
        ends = np.hstack([self._logs(lower, self._all), self._logs(upper, self._all)])
        out = np.full(len(ends), np.nan)
        return _exp(self._where(~np.isnan(ends).any(axis=1), out, sharing.log_probability, ends))

    def conditional_at_odds(self, odds: Array, given: list[int], values: Array) -> Array:
        """Return the other responses' log quantiles given these values, as (n, p - g, m)."""
        rest = [k for k in self._all if k not in given]
        if not given:
            return self._at_odds(odds, rest)
        solve = partial(sharing.conditional_quantiles, given=given, odds=odds)
        found = self.map(solve, (len(rest), len(odds)), self._logs(values, given))
        return np.asarray(self.log_nu[:, rest, None] + found)

    def mahalanobis(self, y: Array) -> Array:
        """Return the squared Mahalanobis distances from the centre, (n,)."""
        return self.map(distances.mahalanobis, (), self._logs(y, self._all))

    def case_weights(self, y: Array) -> Array:
        """Return ``-2 g'(u) / g(u)`` at the `mahalanobis` distances u, (n,)."""
        u = np.clip(self.mahalanobis(y), 1e-100, 1e150)
        p = len(self.centre)
        law = self.family.law(p) if self.shapes is None else law_by_row(self.family, p, self.shapes)
        return np.asarray(-2 * law.slopes(u)[1])

    def radial_ppf(self, q: Array, dim: int) -> Array:
        """Return the quantile of the untruncated radius in `dim` responses, at one level a row."""
        return self.map(lambda batch, q: batch.law.marginal(dim).radial_ppf(q), (), q)

    def joint_scores(
        self, y: Array, responses: Sequence[int] | None = None
    ) -> tuple[Array, Array, Array]:
        """Return squared distances that allow for the walls, with their log cdf and log sf.

        Each is (n,), for all the columns of `y` or for some in their order. The distances have
        the law of `mahalanobis` without truncation.
        """
        keep = self._all if responses is None else list(responses)

        def scores(batch: Batch, t: Array) -> Array:
            return np.column_stack(distances.joint_scores(*batch.without_free(keep), t))

        t = self._logs(y[:, keep], keep)
        out = np.tile(np.where(np.isnan(t).any(axis=1), np.nan, np.inf)[:, None], 2)
        u, odds = self._where(np.isfinite(t).all(axis=1), out, scores, t).T
        return u, special.log_expit(odds), special.log_expit(-odds)

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Array:
        """Return one exact draw for each row, (n, p), or `size` of them, (size, n, p)."""
        count, p = 1 if size is None else size, len(self.centre)

        def draws(batch: Batch, rows: Array) -> Array:
            wide = sharing.weighed(batch).take(np.arange(len(rows)).repeat(count))
            return draw(wide, len(rows) * count, rng).reshape(len(rows), count, p)

        y = _exp(self.log_nu + self.map(draws, (count, p), np.arange(len(self))).swapaxes(0, 1))
        return y[0] if size is None else y

    def frozen(self, i: int) -> BoxCoxEllipticalDistribution:
        """Return the law of one row's positive values."""
        batch = self.take(np.array([i]))._batch()
        return from_batch(batch, self.log_nu[i], self._family(i))

    def distribution(self, i: int) -> Any:
        """Return the whole law of one row."""
        return self.frozen(i)


def _exp(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(x))


def _odds(q: Array) -> Array:
    return np.asarray(special.logit(np.atleast_1d(np.asarray(q, dtype=float))))


def _shared(x: Array, ndim: int) -> Array:
    """Return a parameter of `ndim` dimensions once, if it is the same in all rows."""
    return x[0] if x.ndim > ndim and (x == x[0]).all() else x
