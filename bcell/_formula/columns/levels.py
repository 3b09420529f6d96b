"""The levels of a categorical factor, and each row's code: the position of its level among them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._tables.numeric import parse_number
from bcell._tables.sas import is_sas_zero
from bcell._tables.spelling import near_match, warn_of_new_twins
from bcell._typing import Array
from bcell._util.messages import listing, tally

#: The code of a missing value. As a position it picks an entry that is put after all the others.
MISSING_CODE = -1
#: The code of a label that is no level, until it is refused or given a code of its own.
_UNSEEN_CODE = -2

_NUMERAL = re.compile(r"[\W_]*(\d|inf|nan)", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:]+)?")


def holds_labels(result: Any, booleans: bool) -> bool:
    """Tell whether a factor's result is categorical. `booleans` says whether True and False are."""
    if isinstance(result, dict | pd.DataFrame) or np.ndim(result) != 1:
        return False
    dtype = result.dtype if hasattr(result, "dtype") else np.asarray(result).dtype
    if dtype.kind == "O" and not isinstance(dtype, pd.CategoricalDtype):
        return pd.api.types.infer_dtype(result) not in ("floating", "mixed-integer-float")
    if dtype.kind == "b":
        return booleans
    return dtype.kind not in "fiu"


def declared_categories(value: Any) -> list[Any] | None:
    """Return the categories of a pandas Categorical, and None for any other value."""
    dtype = getattr(value, "dtype", None)
    return list(dtype.categories.tolist()) if isinstance(dtype, pd.CategoricalDtype) else None


def factorize(value: Any) -> tuple[Array, list[Any]]:
    """Return each row's code, or `MISSING_CODE`, and the labels in their order of appearance."""
    if not hasattr(value, "dtype"):
        value = np.asarray(value, object)
    codes, distinct = pd.factorize(value)
    return codes, list(distinct.tolist())


def word_codes(value: pd.Series) -> tuple[Array, list[str]] | None:
    """Return the codes and sorted levels of complete text in which nothing looks like a number.

    Any other column gives None.
    """
    if value.dtype != object and not isinstance(value.dtype, pd.StringDtype):
        return None
    try:
        codes, distinct = value.array.factorize()
    except TypeError:
        return None
    words = np.asarray(distinct)
    if not all(type(word) is str and not _NUMERAL.match(word) for word in words):
        return None
    order = np.argsort(words)
    ranks = np.argsort(order)
    return ranks[codes], words[order].tolist()


def observed_levels(value: Any) -> list[Any]:
    """Return the levels that occur, in a Categorical's own order or else sorted."""
    _, levels = factorize(value)
    categories = declared_categories(value)
    if categories is not None:
        observed = set(levels)
        return [level for level in categories if level in observed]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def level_codes(
    value: Any, levels: Sequence[Any], title: str, index: pd.Index, open: bool = False
) -> Array:
    """Return each row's position in `levels`, or `MISSING_CODE`.

    An unseen level is refused, unless the set is `open`, when it comes after the last.
    """
    label_of_row, labels = factorize(value)
    code_of = {level: code for code, level in enumerate(levels)}
    # New rows have 0 for SAS's zero, which a stored fit may still have as a level.
    for level in filter(is_sas_zero, levels):
        code_of.setdefault(0.0, code_of[level])
    if open:
        unmatched = [label for label in labels if label not in code_of]
        code_of |= _codes_by_meaning(unmatched, levels)
    label_codes = [code_of.get(label, _UNSEEN_CODE) for label in labels]
    codes = np.array([*label_codes, MISSING_CODE])[label_of_row]

    unseen = codes == _UNSEEN_CODE
    if open:
        warn_of_new_twins([label for label in labels if label not in code_of], levels, title)
        return np.where(unseen, len(levels), codes)
    if unseen.any():
        values = np.asarray(value, dtype=object)
        raise ValueError(
            f"{title} has {tally(unseen, index, 'value{s} of an unseen level', values)}."
            f"{near_match(values[unseen.argmax()], levels)} The model knows {listing(levels)}; "
            "recode or leave out those rows."
        )
    return np.asarray(codes)


def _codes_by_meaning(labels: Sequence[Any], levels: Sequence[Any]) -> dict[Any, int]:
    """Return the codes of those labels that spell a level's number or date in another type.

    A site's number or date may come back from a file as text. Nothing is matched if two of the
    levels mean the same.
    """
    if not labels:
        return {}
    code_of_meaning = {_meaning(level): code for code, level in enumerate(levels)}
    if len(code_of_meaning) < len(levels):
        return {}
    codes = {}
    for label in labels:
        meaning = _meaning(label)
        if meaning in code_of_meaning:
            codes[label] = code_of_meaning[meaning]
    return codes


def _meaning(label: Any) -> Any:
    """Return the number or the date that a label is or spells out, or else the label."""
    number = parse_number(label)
    if number is not None:
        return number
    spells_date = isinstance(label, str) and _ISO_DATE.fullmatch(label)
    if spells_date or isinstance(label, datetime.date | np.datetime64):
        return pd.to_datetime(label, errors="coerce")
    return label
