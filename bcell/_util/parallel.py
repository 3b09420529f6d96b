"""Many independent jobs through joblib, with seeds that do not depend on the workers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from bcell._util import options
from bcell._util.progress import working

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

#: A seed takes 128 bits from a generator, which is the size of NumPy's own pool of entropy.
_SEED_BYTES = 16


def seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    """Return a seed for each job. The first ones do not depend on `count`."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        entropy = int.from_bytes(random_state.bytes(_SEED_BYTES), "little")
    elif isinstance(random_state, np.random.SeedSequence):
        words = random_state.generate_state(_SEED_BYTES // 4).astype("<u4")
        entropy = int.from_bytes(words.tobytes(), "little")
    elif random_state is None:
        return np.random.SeedSequence().spawn(count)
    elif isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
        entropy = int(random_state)
    else:
        raise ValueError(
            f"random_state is {random_state!r}. Give a non-negative integer, a NumPy Generator, "
            f"or None for a fresh seed."
        )
    return np.random.SeedSequence(entropy).spawn(count)


def _quietly(work: Callable[[_Job], _Result], job: _Job) -> _Result:
    """Keep a worker from drawing bars of its own."""
    with working("", show=False):
        return work(job)


def run(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[_Result]:
    """Return ``work(job)`` for each job, in order.

    ``n_jobs=None`` leaves the choice to ``joblib.parallel_config``, by default one process.
    """
    # Only long work pays for these imports.
    from joblib import Parallel, delayed

    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs):
        raise ValueError(f"n_jobs is {n_jobs!r}. Give a number of workers, or -1 for every core.")
    options.WORKERS.check(n_jobs or 1, "n_jobs")
    options.FITS.check(len(jobs), label)
    if n_jobs is not None:
        # A worker without a job only takes time to start. At 1, joblib would use no workers.
        n_jobs = min(n_jobs, max(len(jobs), 2))
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # This backend returns its results all at once, so the bar moves only at the end.
        parallel = Parallel(n_jobs=n_jobs)
    results = []
    with working(label, "fit", len(jobs), progress) as done:
        for result in parallel(delayed(_quietly)(work, job) for job in jobs):
            results.append(result)
            done()
    return results
