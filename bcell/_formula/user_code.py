"""Notice that the user's own code in a term no longer does what it did at the fit.

A function is kept by reference, so it follows any variable that it reads. A baseline records two
things, neither of them a case's data: checksums of the term on made-up rows that span the fitted
ones, and a digest of each plain variable that its functions read. It is part of stored format 1,
so the way in which both are computed must not change.
"""

import hashlib
import inspect
import json
import re
import sys
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import conform, take_rows
from bcell._formula.evaluation.expressions import Program, arguments, checksum, names_in
from bcell._formula.transforms.stateful import CUSTOM
from bcell._tables.json_values import encode, untyped
from bcell._typing import Array
from bcell._util.messages import listing, warn

_LIBRARIES = {"numpy", "scipy", "pandas", "patsy", "formulaic", *sys.stdlib_module_names}
#: Where partial functions, vectorised ones and decorators keep the function that they call.
_WRAPPED = {"func", "pyfunc", "__wrapped__"}
#: Enough made-up rows to see a cut-off move past one case in 500.
_ROWS = 500
#: A variable with no more values than this is a set of codes, with nothing between them.
_MOST_CODES = 30
#: A code is recorded only if this many rows share it, so that it identifies no case.
_FEWEST_SHARING = 5
#: Single precision on another machine moves a checksum by less than this share of its size.
_SAME = 1e-6
#: A larger table would take longer to digest than a prediction does.
_MOST_DIGESTED = 100_000


def _is_library_code(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__.split(".")[0] in _LIBRARIES
    code = inspect.isfunction(value) or inspect.isbuiltin(value) or inspect.isclass(value)
    home = str(getattr(value, "__module__", "")).split(".")[0]
    return isinstance(value, np.ufunc) or (
        (code or isinstance(value, type(np.mean))) and home in _LIBRARIES
    )


def _is_fixed(value: Any) -> bool:
    """Whether the fit's reference to a value, or its shallow copy, will stay as it is."""
    if isinstance(value, dict | list | tuple | set | frozenset):
        items = value.values() if isinstance(value, dict) else value
        return all(map(pd.api.types.is_scalar, items))
    copied = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
    return copied or pd.api.types.is_scalar(value) or _is_library_code(value)


def _digest(value: Any) -> str | None:
    """A digest of a plain value; None for any other."""
    if getattr(value, "size", 0) > _MOST_DIGESTED or callable(value):
        return None
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    elif isinstance(value, int) and abs(value) < 2**53:
        value = float(value)
    try:
        return hashlib.sha256(json.dumps(untyped(encode(value))).encode()).hexdigest()[:16]
    except (ValueError, RecursionError):
        return None


def _enclosed(function: FunctionType) -> dict[str, Any]:
    """Return the variables that a function takes from the functions around it."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        # A variable that has no value yet, or has been deleted, leaves its cell empty.
        with suppress(ValueError):
            variables[name] = cell.cell_contents
    return variables


def _read(
    name: str, value: Any, names: set[str], seen: dict[int, Any]
) -> Iterator[tuple[str, str]]:
    """The digests of a value, or of what it reads. ``names`` are the attributes in use."""
    if _is_library_code(value) or id(value) in seen:
        return
    if inspect.ismethod(value):
        names = names | names_in(value.__code__) if hasattr(value, "__code__") else names
        inner = {name.rpartition(".")[0] or name: value.__self__, name: value.__func__}
    elif inspect.isfunction(value):
        mentioned = names_in(value.__code__)
        inner = {key: value.__globals__[key] for key in mentioned & value.__globals__.keys()}
        inner |= _enclosed(value)
        names = names | mentioned
    elif isinstance(value, pd.DataFrame):
        used = [column for column in value.columns if column in names] or list(value.columns)
        inner = {f"{name}[{column!r}]": value[column] for column in used}
    elif not isinstance(value, ModuleType) and (digest := _digest(value)) is not None:
        yield name, digest
        return
    else:
        own = {**vars(type(value)), **getattr(value, "__dict__", {})}
        inner = {f"{name}.{key}": own[key] for key in (names | {"__call__"}) & own.keys()}
        inner |= {f"{name}.{k}": getattr(value, k) for k in _WRAPPED if k in dir(value)}
    seen[id(value)] = value
    for key in sorted(inner):
        yield from _read(key, inner[key], names, seen)


def _outside(program: Program) -> dict[str, Any]:
    """The objects of the user's that a term refers to, and that could change."""
    steps = {s["function"].__name__: s["function"] for s in program.steps if s["kind"] in CUSTOM}
    return {k: v for k, v in {**program.constants, **steps}.items() if not _is_fixed(v)}


def can_change(program: Program) -> bool:
    """Whether a term refers to any code or object of the user's."""
    return bool(_outside(program))


def _digests(program: Program) -> dict[str, list[str]]:
    names, found = {*re.findall(r"\w+", program.code), "transform"}, dict[str, list[str]]()
    for name, value in _outside(program).items():
        for key, digest in _read(name, value, names, {}):
            found.setdefault(key, []).append(digest)
    return found


def _outline(column: Any, kind: Any) -> dict[str, list[Any]] | None:
    """A variable's common codes, or its deciles in round numbers; None if it has neither."""
    if column.ndim != 1:
        return None
    counts = column.value_counts()
    if len(counts) <= _MOST_CODES and counts.max() >= _FEWEST_SHARING:
        return {"codes": counts.index[counts >= _FEWEST_SHARING].tolist()}
    if kind not in ("float", "int", "Int64") or len(counts) < 2:
        return None
    deciles = np.nanquantile(column.to_numpy(dtype=float), np.linspace(0, 1, 11))
    # Two digits of each one's distance from the nearer of 0 and the median, rounded inwards.
    gaps = np.minimum(np.abs(deciles), np.abs(deciles - deciles[5]))
    gaps = np.where(gaps > 0, gaps, np.min(gaps, where=gaps > 0, initial=np.ptp(deciles)))
    unit = 10 ** (np.floor(np.log10(gaps)) - 1)
    rounded = np.where(deciles < deciles[5], np.ceil(deciles / unit), np.floor(deciles / unit))
    return {"deciles": np.sort(rounded * unit).tolist()}


def _sequence(number: int) -> Array:
    """Evenly spread shares. Those of different numbers are unrelated to each other."""
    return np.asarray(np.arange(1, _ROWS + 1) * np.log(np.pi + number) % 1)


def _checksums(program: Program, kinds: Mapping[Hashable, Any], outlines: list[Any]) -> Array:
    """Weighted sums of the term over the made-up rows; the first row is that of its size."""
    index, data = pd.RangeIndex(_ROWS), {}
    for number, ((label, kind), outline) in enumerate(zip(kinds.items(), outlines, strict=True)):
        shares = _sequence(number)
        if codes := outline.get("codes"):
            column = pd.Series([codes[int(share * len(codes))] for share in shares])
        else:
            column = pd.Series(np.interp(shares, np.linspace(0, 1, 11), outline["deciles"]))
        if kind in ("int", "Int64"):
            column = column.round()
        data[label] = conform(column, label, kind, index)
    parts = [replace(program, code=code) for code in arguments(program.code, program.steps)]
    values = np.hstack([part.values(data, index, number_of=checksum) for part in parts])
    finite = np.isfinite(values)
    values = np.hstack([np.where(finite, values / _ROWS, 0), finite])
    weights = np.array([np.ones(_ROWS), _sequence(100) - 0.5, _sequence(101) - 0.5])
    return np.vstack([np.abs(values).sum(axis=0), weights @ values])


def record_baseline(
    program: Program, kinds: Mapping[Hashable, Any], data: Mapping[Hashable, Any], index: pd.Index
) -> dict[str, Any] | None:
    """The baseline of a term on the fitted ``data``; None if nothing in it can change."""
    if not can_change(program):
        return None
    before, baseline = _digests(program), dict[str, Any]()
    outlines = [_outline(data[label], kind) for label, kind in kinds.items()]
    if None not in outlines:
        # A look-up may know only the values that the data has. The digests then stand alone.
        with suppress(ValueError):
            baseline = {"checksums": _checksums(program, kinds, outlines).tolist(), "of": outlines}
    if not baseline:
        program.run({label: take_rows(data[label], np.arange(1)) for label in kinds}, index[:1])
    # What the function itself keeps changing, such as a count of its calls, is no setting.
    after = _digests(program)
    return baseline | {"reads": {key: own for key, own in before.items() if after.get(key) == own}}


def check_baseline(
    program: Program, kinds: Mapping[Hashable, Any], baseline: Mapping[str, Any]
) -> None:
    """Refuse a term whose values have changed, and warn of one whose variables have."""
    now = _digests(program)
    # A variable has a digest for each function that mentions it. Earlier releases found fewer of
    # the mentions, depending on the version of Python, so only a digest that is gone counts.
    changed = [
        name
        for name, digests in baseline["reads"].items()
        if name in now and Counter(digests) - Counter(now[name])
    ]
    cause = f"{listing(changed)}, which it reads," if changed else "its code, or what that reads,"
    if "checksums" in baseline:
        then, sums = np.array(baseline["checksums"]), _checksums(program, kinds, baseline["of"])
        if sums.shape != then.shape or (np.abs(sums - then) > _SAME * then[0]).any():
            raise ValueError(
                f"The term {program.name!r} no longer gives the values that it gave in the fit: "
                f"{cause} has changed since, so predictions would be wrong. Restore it, or fit "
                "again. A value that is an argument in the formula, as in f(x, unit), is kept "
                "with the fit."
            )
    if changed:
        warn(
            f"The term {program.name!r} may no longer give the values that it gave in the fit: "
            f"{cause} has changed since. If that matters to the term, results for new rows are "
            "wrong. Restore it, or fit again.",
            ValueWarning,
        )
