"""Notice that the user's own code in a factor no longer does what it did at the fit.

A function is kept by reference, so it follows any variable that it reads. A baseline records two
things, neither of them a case's data. It is a dict:

``checksums``, ``of``
    Weighted sums of the factor over made-up rows that span the fitted ones, and the outline of each
    variable from which those rows are made. Both are absent if no such rows can be made.
``reads``
    By name, digests of each plain variable that the factor's functions read.

A baseline is part of stored format 1, so the way in which both are computed must not change.
"""

import hashlib
import inspect
import json
import re
import sys
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.kinds import Kinds, conform
from bcell._formula.columns.rows import Variables, take_rows
from bcell._formula.evaluation.bytecode import names_in
from bcell._formula.evaluation.expressions import Expression, checksum
from bcell._formula.transforms.stateful import CUSTOM
from bcell._tables.json_values import encode, untyped
from bcell._typing import Array
from bcell._util.messages import listing, warn

#: The code of these packages is not the user's, and is taken to stay as it is.
_LIBRARIES = {"numpy", "scipy", "pandas", "patsy", "formulaic", *sys.stdlib_module_names}
#: Where partial functions, vectorised ones and decorators keep the function that they call.
_WRAPPED = {"func", "pyfunc", "__wrapped__"}
#: Enough made-up rows to see a cut-off move past one case in 500.
_ROWS = 500
#: A variable with no more values than this is a set of codes, with nothing between them.
_MOST_CODES = 30
#: A code is recorded only if this many rows share it, so that it identifies no case.
_FEWEST_SHARING = 5
#: The levels of the quantiles that outline any other variable: its two ends and its deciles.
_DECILES = np.linspace(0, 1, 11)
#: The numbers of the sequences that weight the made-up rows. The variables' own count from 0.
_WEIGHT_SEQUENCES = (100, 101)
#: Single precision on another machine moves a checksum by less than this share of its size.
_CHECKSUM_TOLERANCE = 1e-6
#: A larger table would take longer to digest than a prediction does.
_MOST_DIGESTED = 100_000
#: A digest keeps this many hexadecimal digits.
_DIGEST_LENGTH = 16
#: A float holds every whole number below this exactly, so that 2 and 2.0 can have one digest.
_EXACT_IN_FLOAT = 2**53


def can_change(expression: Expression) -> bool:
    """Tell whether a factor refers to any code or object of the user's."""
    return bool(_changeable_objects(expression))


def record_baseline(
    expression: Expression, kinds: Kinds, variables: Variables, index: pd.Index
) -> dict[str, Any] | None:
    """Return the baseline of a factor on the fitted rows, or None if nothing in it can change."""
    if not can_change(expression):
        return None
    before = _digests(expression)
    baseline: dict[str, Any] = {}
    outlines = [_outline(variables[label], kind) for label, kind in kinds.items()]
    if None not in outlines:
        # A look-up may know only the values that the data has. The digests then stand alone.
        with suppress(ValueError):
            checksums = _checksums(expression, kinds, outlines)
            baseline = {"checksums": checksums.tolist(), "of": outlines}
    # What the function itself keeps changing, such as a count of its calls, is no setting. To see
    # that, it must have run at least once between the two digests.
    if not baseline:
        first_row = {label: take_rows(variables[label], np.arange(1)) for label in kinds}
        expression.run(first_row, index[:1])
    after = _digests(expression)
    baseline["reads"] = {name: before[name] for name in before if after.get(name) == before[name]}
    return baseline


def check_baseline(expression: Expression, kinds: Kinds, baseline: Mapping[str, Any]) -> None:
    """Refuse a factor whose values have changed, and warn of one whose variables have."""
    current = _digests(expression)
    # A variable has a digest for each function that mentions it. Earlier releases found fewer of
    # the mentions, depending on the version of Python, so only a digest that is gone counts.
    changed = [
        name
        for name, recorded in baseline["reads"].items()
        if name in current and Counter(recorded) - Counter(current[name])
    ]
    cause = f"{listing(changed)}, which it reads," if changed else "its code, or what that reads,"
    if "checksums" in baseline and _checksums_differ(expression, kinds, baseline):
        raise ValueError(
            f"The term {expression.name!r} no longer gives the values that it gave in the fit: "
            f"{cause} has changed since, so predictions would be wrong. Restore it, or fit "
            "again. A value that is an argument in the formula, as in f(x, unit), is kept "
            "with the fit."
        )
    if changed:
        warn(
            f"The term {expression.name!r} may no longer give the values that it gave in the fit: "
            f"{cause} has changed since. If that matters to the term, results for new rows are "
            "wrong. Restore it, or fit again.",
            ValueWarning,
        )


def _outline(column: Any, kind: Any) -> dict[str, list[Any]] | None:
    """Return a variable's common codes, or its deciles in round numbers; None if it has neither."""
    if column.ndim != 1:
        return None
    counts = column.value_counts()
    if len(counts) <= _MOST_CODES and counts.max() >= _FEWEST_SHARING:
        return {"codes": counts.index[counts >= _FEWEST_SHARING].tolist()}
    if kind not in ("float", "int", "Int64") or len(counts) < 2:
        return None
    deciles = np.nanquantile(column.to_numpy(dtype=float), _DECILES)
    return {"deciles": _rounded_inwards(deciles).tolist()}


def _rounded_inwards(deciles: Array) -> Array:
    """Round deciles towards the median, to two digits of their distance from it or from 0.

    The nearer of those two counts. A decile that lies on either takes the least other distance.
    """
    median = deciles[len(deciles) // 2]
    distances = np.minimum(np.abs(deciles), np.abs(deciles - median))
    least = np.min(distances, where=distances > 0, initial=np.ptp(deciles))
    distances = np.where(distances > 0, distances, least)
    units = 10 ** (np.floor(np.log10(distances)) - 1)
    multiples = np.where(deciles < median, np.ceil(deciles / units), np.floor(deciles / units))
    return np.sort(multiples * units)


def _even_sequence(number: int) -> Array:
    """Return the fractional parts of i log(pi + number), for i = 1, ..., `_ROWS`.

    They spread evenly between 0 and 1, and those of different numbers are unrelated to each other.
    """
    return np.asarray(np.arange(1, _ROWS + 1) * np.log(np.pi + number) % 1)


def _made_up_rows(kinds: Kinds, outlines: list[Any], index: pd.Index) -> dict[Hashable, Any]:
    """Return variables that cover their outlines evenly, and are unrelated to each other."""
    variables = {}
    for number, (label, outline) in enumerate(zip(kinds, outlines, strict=True)):
        shares = _even_sequence(number)
        codes = outline.get("codes")
        if codes:
            column = pd.Series([codes[int(share * len(codes))] for share in shares])
        else:
            column = pd.Series(np.interp(shares, _DECILES, outline["deciles"]))
        if kinds[label] in ("int", "Int64"):
            column = column.round()
        variables[label] = conform(column, label, kinds[label], index)
    return variables


def _checksums(expression: Expression, kinds: Kinds, outlines: list[Any]) -> Array:
    """Return (4, 2 k) sums over the made-up rows of a factor whose own code gives k columns.

    The first k columns are for its finite values divided by `_ROWS`, and the others for the
    indicators of being finite. Row 0 sums their absolute values, and so gives the size of the other
    rows. Those are the plain sum, and two sums with weights between -1/2 and 1/2.
    """
    index = pd.RangeIndex(_ROWS)
    variables = _made_up_rows(kinds, outlines, index)
    arguments = expression.arguments()
    values = np.hstack([part.values(variables, index, number_of=checksum) for part in arguments])
    finite = np.isfinite(values)
    summands = np.hstack([np.where(finite, values / _ROWS, 0), finite])  # (rows, 2 k)
    centred = [_even_sequence(number) - 0.5 for number in _WEIGHT_SEQUENCES]
    weights = np.array([np.ones(_ROWS), *centred])  # (3, rows)
    return np.vstack([np.abs(summands).sum(axis=0), weights @ summands])


def _checksums_differ(expression: Expression, kinds: Kinds, baseline: Mapping[str, Any]) -> bool:
    recorded = np.array(baseline["checksums"])
    current = _checksums(expression, kinds, baseline["of"])
    if current.shape != recorded.shape:
        return True
    sizes = recorded[0]
    return bool((np.abs(current - recorded) > _CHECKSUM_TOLERANCE * sizes).any())


def _changeable_objects(expression: Expression) -> dict[str, Any]:
    """Return by name the objects of the user's that a factor refers to, and that could change."""
    objects = dict(expression.constants)
    for step in expression.steps:
        if step["kind"] in CUSTOM:
            objects[step["function"].__name__] = step["function"]
    return {name: value for name, value in objects.items() if not _is_fixed(value)}


def _is_fixed(value: Any) -> bool:
    """Tell whether the fit's reference to a value, or its shallow copy, will stay as it is."""
    if isinstance(value, dict | list | tuple | set | frozenset):
        items = value.values() if isinstance(value, dict) else value
        return all(map(pd.api.types.is_scalar, items))
    is_copied = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
    return is_copied or pd.api.types.is_scalar(value) or _is_library_code(value)


def _is_library_code(value: Any) -> bool:
    """Tell whether a value is a module, function or class of one of the `_LIBRARIES`."""
    if isinstance(value, ModuleType):
        return value.__name__.split(".")[0] in _LIBRARIES
    if isinstance(value, np.ufunc):
        return True
    is_code = (
        inspect.isfunction(value)
        or inspect.isbuiltin(value)
        or inspect.isclass(value)
        # Most of NumPy's functions have a type of their own.
        or isinstance(value, type(np.mean))
    )
    package = str(getattr(value, "__module__", "")).split(".")[0]
    return is_code and package in _LIBRARIES


def _digests(expression: Expression) -> dict[str, list[str]]:
    """Return by name the digests of the plain values that a factor's objects are, or read."""
    # A transform that follows patsy's protocol is run through its method of this name.
    mentioned = {*re.findall(r"\w+", expression.code), "transform"}
    digests: dict[str, list[str]] = {}
    for root_name, root in _changeable_objects(expression).items():
        for name, digest in _digests_within(root_name, root, mentioned, {}):
            digests.setdefault(name, []).append(digest)
    return digests


def _digests_within(
    name: str, value: Any, mentioned: set[str], visited: dict[int, Any]
) -> Iterator[tuple[str, str]]:
    """Yield the name and digest of a plain value, or of each that another object leads to.

    Only the attributes and columns that the code has `mentioned` so far are followed. `visited`
    holds the objects already followed, by their ids, which they thereby keep.
    """
    if _is_library_code(value) or id(value) in visited:
        return
    if inspect.ismethod(value):
        if hasattr(value, "__code__"):
            mentioned = mentioned | names_in(value.__code__)
        owner_name = name.rpartition(".")[0] or name
        members = {owner_name: value.__self__, name: value.__func__}
    elif inspect.isfunction(value):
        mentioned = mentioned | names_in(value.__code__)
        members = _variables_read_by(value)
    elif isinstance(value, pd.DataFrame):
        columns = [column for column in value.columns if column in mentioned] or value.columns
        members = {f"{name}[{column!r}]": value[column] for column in columns}
    else:
        digest = _digest(value)
        if digest is not None:
            yield name, digest
            return
        members = {f"{name}.{key}": item for key, item in _attributes(value, mentioned).items()}
    visited[id(value)] = value
    for member in sorted(members):
        yield from _digests_within(member, members[member], mentioned, visited)


def _variables_read_by(function: FunctionType) -> dict[str, Any]:
    """Return the variables that a function mentions: the global ones, and the enclosed ones."""
    global_names = names_in(function.__code__) & function.__globals__.keys()
    variables = {name: function.__globals__[name] for name in global_names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        # A variable that has no value yet, or has been deleted, leaves its cell empty.
        with suppress(ValueError):
            variables[name] = cell.cell_contents
    return variables


def _attributes(value: Any, mentioned: set[str]) -> dict[str, Any]:
    """Return an object's attributes that are `mentioned`, and what calling it would run."""
    defined = {**vars(type(value)), **getattr(value, "__dict__", {})}
    wanted = (mentioned | {"__call__"}) & defined.keys()
    attributes = {name: defined[name] for name in wanted}
    for name in _WRAPPED.intersection(dir(value)):
        attributes[name] = getattr(value, name)
    return attributes


def _digest(value: Any) -> str | None:
    """Return a digest of a plain value, and None for any other."""
    if isinstance(value, ModuleType):
        return None
    if getattr(value, "size", 0) > _MOST_DIGESTED or callable(value):
        return None
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    elif isinstance(value, int) and abs(value) < _EXACT_IN_FLOAT:
        value = float(value)
    try:
        text = json.dumps(untyped(encode(value)))
    except (ValueError, RecursionError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]
