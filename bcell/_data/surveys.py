"""The clusters of a sample, or the strata and sampling units of a survey.

Both are described as `Units`: groups of rows that were drawn independently, with replacement,
within strata. Stratum h has n_h units, and a stratum with n_h = 1 is called *lonely*.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.sample import Sample
from bcell._typing import Array
from bcell._util.messages import listing, warn

_ADVICE_FOR_ONE_WAY = (
    "If one is nested in the other, pass the coarser. Two crossed ones are for two-way clustering, "
    "with fit(cov_type='cluster')."
)


class Units(NamedTuple):
    """The sampling units of the fitted rows. Stored fits hold the fields by their names."""

    codes: Array  #: (n,), each fitted row's unit, from 0
    strata: Array  #: (units,), each unit's stratum. Units outside a subpopulation have no rows

    @classmethod
    def of(cls, codes: Array) -> "Units":
        """Return clusters, which make one stratum."""
        return cls(codes, np.zeros(codes.max() + 1, dtype=np.intp))

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of units and of strata that have rows. Their difference is the design df."""
        with_rows = np.unique(self.codes)
        return len(with_rows), len(np.unique(self.strata[with_rows]))

    def covariance(self, totals: Array) -> Array:
        """Estimate the covariance of the sum of the units' totals, (k, k).

        `totals` is (units, k). With t_hi the total of unit i of stratum h, and m_h the mean of the
        totals in that stratum, the estimate is

            V = sum_h n_h / (n_h - 1) sum_i (t_hi - m_h) (t_hi - m_h)'.

        A lonely stratum adds t t' instead. The totals are those of scores, which add up to about
        0, so its unit is compared with the mean of all. That errs on the large side.
        """
        stratum_size = np.bincount(self.strata)[self.strata, None]  # (units, 1)
        stratum_sums = np.zeros((self.strata.max() + 1, totals.shape[1]))  # (strata, k)
        np.add.at(stratum_sums, self.strata, totals)
        deviations = totals - stratum_sums[self.strata] / stratum_size
        deviations = deviations * np.sqrt(stratum_size / np.maximum(stratum_size - 1, 1))
        deviations = np.where(stratum_size > 1, deviations, totals)
        return np.asarray(deviations.T @ deviations)

    def resampled(self, rng: np.random.Generator) -> Array:
        """Return each row's multiplier, (n,), in one bootstrap replicate (Rao and Wu 1988).

        From stratum h, n_h - 1 units are drawn with replacement. A unit that is drawn r times has
        the multiplier r n_h / (n_h - 1). That of a lonely stratum's unit is 0 or 2, with equal
        probability. Each multiplier then has a mean of 1, and the sum of the totals times their
        multipliers has exactly the `covariance`.
        """
        sizes = np.bincount(self.strata)  # (strata,)
        units_by_stratum = np.argsort(self.strata, kind="stable")
        starts = np.cumsum(sizes) - sizes  # of each stratum in `units_by_stratum`
        stratum_of_draw = np.repeat(np.arange(len(sizes)), sizes - 1)
        within_stratum = rng.integers(sizes[stratum_of_draw])
        drawn = units_by_stratum[starts[stratum_of_draw] + within_stratum]

        stratum_size = sizes[self.strata]  # (units,)
        times_drawn = np.bincount(drawn, minlength=len(self.strata))
        multipliers = times_drawn * stratum_size / np.maximum(stratum_size - 1, 1)
        lonely = stratum_size == 1
        multipliers[lonely] = 2 * rng.integers(2, size=np.sum(lonely))
        return np.asarray(multipliers[self.codes])


def clusters_of(sample: Sample, groups: Any, several: str = _ADVICE_FOR_ONE_WAY) -> Array:
    """Return each fitted row's cluster as a code from 0. The arguments are `Sample.align`'s."""
    codes, labels = pd.factorize(sample.align(groups, "groups", several))
    if len(labels) < 2:
        raise ValueError("'groups' has a single cluster. Clustering needs at least two.")
    return np.asarray(codes)


def cluster_variables(sample: Sample, groups: Any) -> list[Array]:
    """Return the codes of one cluster variable, or those of two and then of their intersections."""
    columns = _cluster_columns(groups)
    if len(columns) > 2:
        raise ValueError(
            f"groups has {len(columns)} columns. Pass one, or two for two-way clustering."
        )
    codes = [clusters_of(sample, column) for column in columns]
    if len(codes) == 2:
        first, second = codes
        intersections, _ = pd.factorize(first * (second.max() + 1) + second)
        codes.append(intersections)
    return codes


def _cluster_columns(groups: Any) -> list[Any]:
    """Split ``groups`` into its cluster variables. A list of two holds columns or their names."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, list | tuple) and len(groups) == 2:
        return list(groups)
    if np.ndim(groups) == 2:
        return list(np.asarray(groups).T)
    return [groups]


def survey_units(sample: Sample, strata: Any, groups: Any) -> Units:
    """Return the design of a survey, from the labels of its strata and of its sampling units.

    Either may be None. Labelled rows that the fit leaves out still count in the design, as the
    variance of an estimate for a subpopulation requires.
    """
    arguments = {"strata": strata, "groups": groups}
    given = {name: labels for name, labels in arguments.items() if labels is not None}
    if not given:
        raise ValueError(
            "A survey needs its 'strata', its sampling units as 'groups', or both, each a label a "
            "row or a column's name. With weights alone use cov_type='HC0'."
        )
    if groups is None and sample.freq_weights is not None:
        raise ValueError("With freq_weights a row is not one sampling unit. Pass groups too.")
    fitted = pd.DataFrame({name: sample.align(labels, name) for name, labels in given.items()})
    n = len(fitted)
    # The n fitted rows come first. They occur again among all the labelled rows, which follow.
    table = pd.concat([fitted.astype(object), _labelled_rows(sample, given)], ignore_index=True)
    stratum_of_row, stratum_names = pd.factorize(
        np.zeros(len(table)) if strata is None else table["strata"]
    )
    if groups is None:
        units = _rows_as_units(stratum_of_row[:n], stratum_of_row[n:], len(stratum_names))
    else:
        # A unit's label need be unique only within its stratum.
        label_of_row, labels = pd.factorize(table["groups"])
        unit_of_row, stratum_and_label = pd.factorize(stratum_of_row * len(labels) + label_of_row)
        units = Units(unit_of_row[:n], stratum_and_label // len(labels))
    _check_design(units, stratum_names)
    return units


def _labelled_rows(sample: Sample, given: Mapping[str, Any]) -> pd.DataFrame:
    """Return the `given` labels of all the rows that have them, whether fitted or not."""
    columns = {name: sample.named(labels, name) for name, labels in given.items()}
    vectors = {name: np.ravel(np.array(column, dtype=object)) for name, column in columns.items()}
    if len({len(vector) for vector in vectors.values()}) > 1:
        raise ValueError(
            f"strata has {len(vectors['strata'])} labels and groups {len(vectors['groups'])}. Give "
            f"both for the whole sample, so that units outside a subpopulation count."
        )
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise ValueError("strata and groups have different indexes. Take both from one table.")
    return pd.DataFrame(vectors).dropna()


def _rows_as_units(fitted_strata: Array, all_strata: Array, n_strata: int) -> Units:
    """Return the design in which each row is a unit, from the strata of the fitted and all rows."""
    n_left_out = np.bincount(all_strata) - np.bincount(fitted_strata, minlength=n_strata)
    left_out_strata = np.repeat(np.arange(n_strata), n_left_out)
    return Units(np.arange(len(fitted_strata)), np.append(fitted_strata, left_out_strata))


def _check_design(units: Units, stratum_names: Any) -> None:
    """Refuse a design without degrees of freedom, and warn of lonely strata that have cases."""
    n_units, n_strata = units.counts
    if n_units - n_strata < 1:
        raise ValueError(
            "No stratum has two sampling units with cases, so the design has no degrees of "
            "freedom. Check that strata and groups are not swapped, or merge strata."
        )
    sizes = np.bincount(units.strata)
    lonely = [stratum_names[h] for h in set(units.strata[units.codes]) if sizes[h] == 1]
    if lonely:
        warn(
            f"There is only one sampling unit in the strata {listing(lonely)}. Each is compared "
            f"with the whole sample, which makes the standard errors somewhat too large. For a "
            f"subpopulation, give the labels of the whole sample; otherwise merge similar strata.",
            ValueWarning,
        )
