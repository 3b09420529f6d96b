"""The clusters of a sample, or the strata and sampling units of a survey."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.sample import Sample
from bcell._typing import Array
from bcell._util.messages import listing, warn

_ONE_WAY = (
    "If one is nested in the other, pass the coarser. Two crossed ones are for two-way clustering, "
    "with fit(cov_type='cluster')."
)


class Units(NamedTuple):
    """Groups of rows that were drawn independently, with replacement, within strata."""

    codes: Array  #: each fitted row's unit
    strata: Array  #: each unit's stratum. Units outside a subpopulation have no rows

    @classmethod
    def of(cls, codes: Array) -> "Units":
        """Clusters, which make one stratum."""
        return cls(codes, np.zeros(codes.max() + 1, dtype=np.intp))

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of units and of strata that have rows. Their difference is the design df."""
        used = np.unique(self.codes)
        return len(used), len(np.unique(self.strata[used]))

    def covariance(self, totals: Array) -> Array:
        """The covariance of the sum of the units' totals, given as rows that add up to about 0.

        A unit that is alone in its stratum is compared with that 0, which errs on the large side.
        """
        sizes = np.bincount(self.strata)[self.strata, None]
        sums = np.zeros((self.strata.max() + 1, totals.shape[1]))
        np.add.at(sums, self.strata, totals)
        centred = (totals - sums[self.strata] / sizes) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
        centred = np.where(sizes > 1, centred, totals)
        return np.asarray(centred.T @ centred)

    def resampled(self, rng: np.random.Generator) -> Array:
        """Each row's multiplier in a bootstrap replicate with that covariance (Rao and Wu 1988).

        Of a stratum's n units, n - 1 are drawn. One that is alone counts twice or not at all.
        """
        sizes, order = np.bincount(self.strata), np.argsort(self.strata, kind="stable")
        each = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = order[(np.cumsum(sizes) - sizes)[each] + rng.integers(sizes[each])]
        own = sizes[self.strata]
        times = np.bincount(drawn, minlength=len(own)) * own / np.maximum(own - 1, 1)
        times[own == 1] = 2 * rng.integers(2, size=np.sum(own == 1))
        return np.asarray(times[self.codes])


def clusters_of(sample: Sample, groups: Any, several: str = _ONE_WAY) -> Array:
    """Cluster labels, one a row, as codes from 0."""
    codes, labels = pd.factorize(sample.align(groups, "groups", several))
    if len(labels) < 2:
        raise ValueError("'groups' has a single cluster. Clustering needs at least two.")
    return np.asarray(codes)


def cluster_variables(sample: Sample, groups: Any) -> list[Array]:
    """The codes of one cluster variable, or of two and then of their intersections."""
    columns = [groups]
    if isinstance(groups, pd.DataFrame):
        columns = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and len(groups) == 2:
        columns = list(groups)
    elif np.ndim(groups) == 2:
        columns = list(np.asarray(groups).T)
    if len(columns) > 2:
        raise ValueError(
            f"groups has {len(columns)} columns. Pass one, or two for two-way clustering."
        )
    codes = [clusters_of(sample, column) for column in columns]
    if len(codes) == 2:
        codes.append(pd.factorize(codes[0] * (codes[1].max() + 1) + codes[1])[0])
    return codes


def survey_units(sample: Sample, strata: Any, groups: Any) -> Units:
    """A survey's design, with the units of the labelled rows that the fit leaves out."""
    given = {k: x for k, x in {"strata": strata, "groups": groups}.items() if x is not None}
    if not given:
        raise ValueError(
            "A survey needs its 'strata', its sampling units as 'groups', or both, each a label a "
            "row or a column's name. With weights alone use cov_type='HC0'."
        )
    if groups is None and sample.freq_weights is not None:
        raise ValueError("With freq_weights a row is not one sampling unit. Pass groups too.")
    fitted = pd.DataFrame({name: sample.align(x, name) for name, x in given.items()})
    columns = [sample.named(x, name) for name, x in given.items()]
    whole = [np.ravel(np.array(x, dtype=object)) for x in columns]
    if len({len(column) for column in whole}) > 1:
        raise ValueError(
            f"strata has {len(whole[0])} labels and groups {len(whole[1])}. Give both for the "
            f"whole sample, so that units outside a subpopulation count."
        )
    index = [x.index for x in columns if isinstance(x, pd.Series)]
    if len(index) == 2 and not index[0].equals(index[1]):
        raise ValueError("strata and groups have different indexes. Take both from one table.")
    others = pd.DataFrame(dict(zip(given, whole, strict=True))).dropna()
    table = pd.concat([fitted.astype(object), others], ignore_index=True)
    codes, names = pd.factorize(table["strata"] if strata is not None else np.zeros(len(table)))
    if groups is None:
        # Each row is a unit, and the fitted ones must not count twice.
        rest = np.bincount(codes[len(fitted) :]) - np.bincount(
            codes[: len(fitted)], None, len(names)
        )
        rows = np.append(codes[: len(fitted)], np.repeat(np.arange(len(names)), rest))
        units = Units(np.arange(len(fitted)), rows)
    else:
        # A unit's label need be unique only within its stratum.
        within, labels = pd.factorize(table["groups"])
        rows, pairs = pd.factorize(codes * len(labels) + within)
        units = Units(rows[: len(fitted)], pairs // len(labels))
    if np.subtract(*units.counts) < 1:
        raise ValueError(
            "No stratum has two sampling units with cases, so the design has no degrees of "
            "freedom. Check that strata and groups are not swapped, or merge strata."
        )
    if alone := [
        names[h] for h in set(units.strata[units.codes]) if (units.strata == h).sum() == 1
    ]:
        warn(
            f"There is only one sampling unit in the strata {listing(alone)}. Each is compared "
            f"with the whole sample, which makes the standard errors somewhat too large. For a "
            f"subpopulation, give the labels of the whole sample; otherwise merge similar strata.",
            ValueWarning,
        )
    return units
