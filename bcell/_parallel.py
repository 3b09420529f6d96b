"""Many independent jobs through joblib, with seeds that do not depend on the workers."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

#: Seconds before a bar that was not asked for appears.
_PATIENCE = 2.0


def seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    """Return a seed for each job. The first ones do not depend on `count`."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        entropy = int.from_bytes(random_state.bytes(16), "little")
    elif isinstance(random_state, np.random.SeedSequence):
        entropy = int.from_bytes(random_state.generate_state(4).astype("<u4").tobytes(), "little")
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


def _watched() -> bool:
    """Tell whether a person is likely to see a bar: on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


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
    from joblib.parallel import get_active_backend
    from tqdm import tqdm

    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs):
        raise ValueError(f"n_jobs is {n_jobs!r}. Give a number of workers, or -1 for every core.")
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    results = parallel(delayed(work)(job) for job in jobs)
    if progress or (progress is None and _watched()):
        delay = 0 if progress else _PATIENCE
        results = tqdm(results, label, len(jobs), unit="fit", delay=delay)
    return list(results)
