"""Limits on the size of a design, checked before anything is built."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

#: The covariance of this many columns takes 200 MB for one response, and a fit takes hours.
MAX_COLUMNS = 5000
#: The covariance of this many parameters takes 800 MB, and a fit holds several such matrices.
MAX_PARAMETERS = 10_000
#: A design of this many numbers takes 4 GB, and a fit holds it twice.
MAX_ENTRIES = 500_000_000
#: A design this narrow is about as large as the table that it came from, so it may be any length.
NARROW = 100


def check_size(rows: int, columns: int, what: str, advice: str = "Use fewer columns") -> None:
    """Refuse a matrix that is too large for a design."""
    if columns > MAX_COLUMNS:
        limit = f"{MAX_COLUMNS:,} columns"
    elif columns > NARROW and rows * columns > MAX_ENTRIES:
        limit = f"{MAX_ENTRIES:,} entries"
    else:
        return
    raise ValueError(
        f"{what} has {columns:,} columns for {rows:,} rows, and the limit is {limit}. {advice}."
    )


def check_basis(rows: int, columns: int) -> None:
    """Refuse a spline, or other columns, that a term is about to compute."""
    check_size(rows, columns, "it")


def check_parameters(counts: Mapping[str, int]) -> None:
    """Refuse a model with too many coefficients, given how many each parameter has."""
    total = sum(counts.values())
    if total > MAX_PARAMETERS:
        parts = ", ".join(f"{count:,} in {name}" for name, count in counts.items())
        raise ValueError(
            f"The model has {total:,} coefficients ({parts}), and the limit is "
            f"{MAX_PARAMETERS:,} in all. Use fewer covariates or responses."
        )


class Part(NamedTuple):
    """One factor of a term."""

    name: str
    levels: int  #: 0 if it is numeric
    width: int  #: its columns, if it is numeric


def _fewest_columns(term: Sequence[Part]) -> int:
    """Return the columns of a term when each of its categorical factors is coded by contrasts."""
    return math.prod(part.levels - 1 if part.levels else part.width for part in term)


def _cells(term: Sequence[Part]) -> int:
    """Return the dimension of the space that a term spans together with its margins."""
    return math.prod(max(part.levels, 2) if part.levels else part.width for part in term)


def check_terms(terms: Sequence[Sequence[Part]], rows: int, cases: int) -> None:
    """Refuse a design that is too large, or has no fewer columns than cases, by its widest term."""
    if not any(terms):
        return
    widest = max(terms, key=_cells)
    name = ":".join(part.name for part in widest)
    # Both are lower bounds of the number of columns, which is not known before they are built.
    columns = max(sum(map(_fewest_columns, terms)), _cells(widest))

    advice = "Use fewer terms, or fewer columns for this one"
    categorical = [part for part in widest if part.levels]
    if categorical:
        levels = " and ".join(f"{part.name!r} has {part.levels:,} levels" for part in categorical)
        advice = (
            f"{levels}: merge some, or convert numbers that were read as text. If it identifies "
            "patients or sites, write re(site), or pass it as the groups of fit(cov_type='cluster')"
        )
    check_size(rows, columns, f"With the term {name!r} the design", advice)
    if _cells(widest) >= max(cases, NARROW):
        raise ValueError(
            f"Too few rows: with the term {name!r} the design has {columns:,} columns for "
            f"{cases:,} cases. {advice}."
        )
