"""Long arrays in blocks of rows, which bounds the memory of temporaries."""

from __future__ import annotations

from collections.abc import Iterator

#: So many rows keep the temporaries in the processor's cache.
BLOCK = 8192


def row_blocks(n: int, size: int = BLOCK) -> Iterator[slice]:
    """Split ``range(n)`` into slices of this size. The last one may reach beyond n."""
    return (slice(start, start + size) for start in range(0, n, size))
