"""Progress bars for long work. Only the outermost piece of work shows one."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: Seconds before a bar that was not asked for appears.
_PATIENCE = 2.0


class _Bar:
    """Counts steps, and is drawn once it is due. Without a `total` it counts every `pulse`."""

    def __init__(self, label: str, unit: str, total: int | None, show: bool | None) -> None:
        self.total = total
        self._count = 0
        self._options = {"desc": label, "unit": unit, "total": total, "leave": bool(show)}
        #: The time from which the bar is drawn, or None if it never is.
        self._due: float | None = None
        if show:
            self._due = time.monotonic()
        elif show is None and _watched():
            self._due = time.monotonic() + _PATIENCE
        self._drawn: Any = None

    def advance(self, steps: int) -> None:
        """Count some steps, perhaps none, and draw the bar if its time has come."""
        self._count += steps
        if self._drawn is not None:
            self._drawn.update(steps)
        elif self._due is not None and time.monotonic() >= self._due:
            # Only long work pays for this import.
            from tqdm import tqdm

            self._drawn = tqdm(initial=self._count, miniters=0, **self._options)

    def close(self) -> None:
        if self._drawn is not None:
            self._drawn.close()


_current: ContextVar[_Bar | None] = ContextVar("bar", default=None)


def _watched() -> bool:
    """Tell whether a person is likely to see a bar: on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def pulse() -> None:
    """Say that work goes on, from a step that any long work repeats."""
    bar = _current.get()
    if bar is not None:
        bar.advance(1 if bar.total is None else 0)


@contextmanager
def working(
    label: str, unit: str = " steps", total: int | None = None, show: bool | None = None
) -> Iterator[Callable[[], None]]:
    """Show a bar if the work takes long, or as `show` says. Yield what marks a step as done."""
    if _current.get() and show is None:
        yield pulse
        return
    bar = _Bar(label, unit, total, show)
    token = _current.set(bar)
    try:
        bar.advance(0)
        yield lambda: bar.advance(1)
    finally:
        _current.reset(token)
        bar.close()


def each(f: Callable[[_Item], _Result], items: Iterable[_Item], label: str) -> list[_Result]:
    """Return ``f(item)`` for each item, with a bar if that takes long."""
    if not isinstance(items, Sized):
        items = list(items)
    if len(items) < 2:
        return [f(item) for item in items]
    results = []
    with working(label, " parts", len(items)) as done:
        for item in items:
            results.append(f(item))
            done()
    return results
