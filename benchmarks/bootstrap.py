"""Compare the bootstrap with one in which every replicate runs the whole search."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import bcell
from bcell import BoxCoxElliptical
from bcell._estimation.search.multistart import best_maximum
from bcell._estimation.search.refits import reweighted_maximum

#: Values differ if they are this many standard errors apart, and this share of their size. The
#: share allows for a df or a dispersion that is so large that the likelihood is level in it.
APART, SHARE = 0.01, 0.02


def fits(rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    diet, metals = bcell.datasets.load_diet().dropna(), bcell.datasets.load_metals()
    growth = bcell.datasets.load_growth().dropna().query("age >= 14")
    tables = [(diet, y) for y in ("energy", "protein", "fiber", "fat", "sugars", "carbohydrate")]
    tables += [(metals, y) for y in ("lead", "selenium", "manganese")]
    tables += [(growth, y) for y in ("height", "weight", "waist")]
    tables += [(diet, "protein + fiber"), (metals, "lead + selenium + manganese")]
    for data, responses in tables:
        rows = data[(data[responses.split(" + ")] > 0).all(axis=1)]
        for size in (250, 750):
            sample = rows.sample(min(size, len(rows)), random_state=rng)
            res = BoxCoxElliptical.from_formula(f"{responses} ~ age + sex", sample).fit()
            yield f"{responses}, n = {len(sample)}", res


def timed(res: Any, nrep: int) -> tuple[float, Any]:
    began = time.perf_counter()
    boot = res.bootstrap(nrep, random_state=0)
    return time.perf_counter() - began, boot


def apart(ours: Any, theirs: Any, unit: np.ndarray) -> np.ndarray:
    """Tell which values differ, given their standard errors. Equal limits do not."""
    return ~np.isclose(ours, theirs, SHARE, APART * unit, equal_nan=True)


def compared(res: Any, nrep: int) -> tuple[float, float, int, int, int, int]:
    """Return both times, the replicates below and above the search's, and the moved ends."""
    found: list[Any] = []

    def recorded(*arguments: Any) -> Any:
        found.append(reweighted_maximum(*arguments))
        return found[-1]

    with mock.patch("bcell._inference.bootstrap_samples.reweighted", recorded):
        seconds, boot = timed(res, nrep)
    with mock.patch("bcell._inference.bootstrap_samples.reweighted", return_value=None):
        slow, full = timed(res, nrep)
    unit = np.nan_to_num(res.bse.to_numpy(), nan=0.0)
    others = [found[i] for i in np.flatnonzero(apart(boot.params, full.params, unit).any(axis=1))]
    lower = sum(own.value < best_maximum(own.objective).value for own in others)
    moved = apart(boot.conf_int().T, full.conf_int().T, unit)
    return seconds, slow, lower, len(others) - lower, moved.sum(), moved.size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    print("| table | seconds | with the search | lower | higher | ends moved | of |")
    for name, res in fits(np.random.default_rng(options.seed)):
        rows.append(compared(res, options.nrep))
        print(f"| {name} |", " | ".join(f"{value:.3g}" for value in rows[-1]), "|", flush=True)
    ours, theirs, lower, higher, moved, ends = np.transpose(rows)
    print("seconds:", np.quantile(ours, [0, 0.5, 1]).round(1))
    print("times as fast:", np.quantile(theirs / ours, [0, 0.5, 1]).round(1))
    print(
        f"Of {len(rows) * options.nrep} replicates {lower.sum():.0f} are at a lower maximum and "
        f"{higher.sum():.0f} at a higher. Of {ends.sum():.0f} ends of intervals "
        f"{moved.sum():.0f} move."
    )


if __name__ == "__main__":
    main()
