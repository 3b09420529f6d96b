"""Compare the bootstrap's warm starts with running the whole search for every replicate."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import bcell
from bcell import BoxCoxElliptical
from bcell._estimation.search.multistart import best_maximum
from bcell._estimation.search.refits import reweighted_maximum

#: Values differ if they are this many standard errors apart, plus this share of their size. The
#: share allows for a df or a dispersion that is so large that the likelihood is level in it.
ERRORS_APART = 0.01
SHARE_APART = 0.02
#: The numbers of rows that are drawn from each table.
SIZES = (250, 750)
#: The function by which a replicate avoids the search, under the name by which it is called.
WARM_REFIT = "bcell._inference.bootstrap_samples.reweighted_maximum"


class Comparison(NamedTuple):
    """The two bootstraps of one fit."""

    seconds: float
    seconds_with_search: float
    lower: int  #: the replicates that end at a lower maximum than the search finds
    higher: int  #: those that end at a higher one
    ends_moved: int  #: the ends of confidence intervals that differ
    ends: int


def fits(rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """Yield default fits to samples of the packaged data, each with a label."""
    diet = bcell.datasets.load_diet().dropna()
    metals = bcell.datasets.load_metals()
    growth = bcell.datasets.load_growth().dropna().query("age >= 14")
    tables = [(diet, y) for y in ("energy", "protein", "fiber", "fat", "sugars", "carbohydrate")]
    tables += [(metals, y) for y in ("lead", "selenium", "manganese")]
    tables += [(growth, y) for y in ("height", "weight", "waist")]
    tables += [(diet, "protein + fiber"), (metals, "lead + selenium + manganese")]
    for data, responses in tables:
        rows = data[(data[responses.split(" + ")] > 0).all(axis=1)]
        for size in SIZES:
            sample = rows.sample(min(size, len(rows)), random_state=rng)
            res = BoxCoxElliptical.from_formula(f"{responses} ~ age + sex", sample).fit()
            yield f"{responses}, n = {len(sample)}", res


def timed_bootstrap(res: Any, nrep: int) -> tuple[float, Any]:
    began = time.perf_counter()
    boot = res.bootstrap(nrep, random_state=0)
    return time.perf_counter() - began, boot


def differ(first: Any, second: Any, errors: np.ndarray) -> np.ndarray:
    """Tell which values differ, given their standard errors. Equal limits do not."""
    return ~np.isclose(first, second, rtol=SHARE_APART, atol=ERRORS_APART * errors, equal_nan=True)


def compare(res: Any, nrep: int) -> Comparison:
    """Bootstrap a fit with warm starts and without, on the same samples."""
    warm_runs: list[Any] = []

    def recorded_refit(*arguments: Any) -> Any:
        warm_runs.append(reweighted_maximum(*arguments))
        return warm_runs[-1]

    with mock.patch(WARM_REFIT, recorded_refit):
        seconds, warm = timed_bootstrap(res, nrep)
    with mock.patch(WARM_REFIT, return_value=None):
        seconds_with_search, searched = timed_bootstrap(res, nrep)

    errors = np.nan_to_num(res.bse.to_numpy(), nan=0.0)
    replicate_differs = differ(warm.params, searched.params, errors).any(axis=1)
    differing = [warm_runs[i] for i in np.flatnonzero(replicate_differs)]
    lower = sum(run.value < best_maximum(run.objective).value for run in differing)
    higher = len(differing) - lower
    moved = differ(warm.conf_int().T, searched.conf_int().T, errors)
    return Comparison(seconds, seconds_with_search, lower, higher, moved.sum(), moved.size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    comparisons = []
    print("| table | seconds | with the search | lower | higher | ends moved | of |")
    for name, res in fits(np.random.default_rng(options.seed)):
        comparison = compare(res, options.nrep)
        comparisons.append(comparison)
        print(f"| {name} |", " | ".join(f"{value:.3g}" for value in comparison), "|", flush=True)

    seconds, seconds_with_search, lower, higher, moved, ends = np.transpose(comparisons)
    print("seconds:", np.quantile(seconds, [0, 0.5, 1]).round(1))
    print("times as fast:", np.quantile(seconds_with_search / seconds, [0, 0.5, 1]).round(1))
    print(
        f"Of {len(comparisons) * options.nrep} replicates {lower.sum():.0f} are at a lower maximum "
        f"and {higher.sum():.0f} at a higher. Of {ends.sum():.0f} ends of intervals "
        f"{moved.sum():.0f} move."
    )


if __name__ == "__main__":
    main()
