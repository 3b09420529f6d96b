"""Labels that are spelt differently but read the same, as tables typed by hand have them.

Such labels, as "Male" and "male ", are called *twins* here. They have the same `_folded` form.
"""

import ast
import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._tables.laboratory import decoded
from bcell._util.messages import show, warn

#: Spaces, and characters that do not print: controls, the byte-order mark, the soft hyphen.
_UNSEEN = {"Zs", "Zl", "Zp", "Cc", "Cf"}
#: Word processors and spreadsheets put these in place of the hyphen and the quotes that were typed.
_TYPOGRAPHY = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")
#: What a copy from a terminal, a web page or Markdown leaves around a label.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?(b|i|u|em|strong|span|br|p)( [^<>]*|/)?>|&nbsp;")
_BOLD = re.compile(r"^\*\*(\w.*)\*\*$")
#: Searching more labels than this for a mistyped one would take seconds.
_MOST_SEARCHED = 5000
#: A warning lists this many sets of labels, and counts the rest.
_MOST_LISTED = 4
_TRIFLES = "case, spacing, Unicode form or a final stop"
_BYTES = "that one of them is bytes (pandas.read_sas gives text only with an encoding=)"


def _folded(label: Any) -> str:
    """Return a label without its case, spaces, markup, choices of Unicode form and final stop."""
    text = _BOLD.sub(r"\1", _MARKUP.sub("", str(decoded(label))))
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
        seen = (char for char in text if unicodedata.category(char) not in _UNSEEN)
        text = "".join(seen).translate(_TYPOGRAPHY)
    return text.lower().replace(" ", "").rstrip(".,;")


def _spelt_out(label: Any, twins: Iterable[Any]) -> str:
    """Return a label's repr, with escapes if it would print just as one of its twins does."""
    printed = {unicodedata.normalize("NFKC", show(twin)) for twin in twins if twin != label}
    return ascii(label) if unicodedata.normalize("NFKC", show(label)) in printed else show(label)


def _difference(label: Any, twin: Any) -> str:
    """Say what alone tells apart two labels that read the same."""
    if isinstance(label, bytes) != isinstance(twin, bytes):
        return _BYTES
    if isinstance(label, str) != isinstance(twin, str):
        return "that one of them is text"
    if any(_MARKUP.search(str(text)) or _BOLD.match(str(text)) for text in (label, twin)):
        return "markup"
    return _TRIFLES


def _untidiness(label: Any) -> tuple[int, bool]:
    """Return a key by which the twin to recommend comes first: the shortest, not in capitals."""
    return len(str(label)), str(label).isupper()


def warn_of_twins(levels: Iterable[Any], title: str, groups: str = "levels") -> None:
    """Warn of labels that read the same, and of blank ones. `groups` is what they stand for."""
    by_key: dict[str, list[Any]] = {}
    for level in levels:
        by_key.setdefault(_folded(level), []).append(level)
    blank = by_key.pop("", None)
    if blank:
        warn(
            f"{title} has a blank label, {show(blank[0])}, which counts as one of its {groups}. If "
            "those values are missing, set them to NaN.",
            ValueWarning,
        )
    sets = [twins for twins in by_key.values() if len(twins) > 1]
    if sets:
        warn(_describe_twins(sets, title, groups), ValueWarning)


def _describe_twins(sets: Sequence[Sequence[Any]], title: str, groups: str) -> str:
    """Return the message on some sets of twins, with the code that would merge each set."""
    listed = []
    replacements = []
    for twins in sets[:_MOST_LISTED]:
        listed.append(" and ".join(_spelt_out(label, twins) for label in twins))
        tidiest = min(twins, key=_untidiness)
        for label in twins:
            if label != tidiest:
                old = _spelt_out(label, [tidiest])
                new = _spelt_out(tidiest, [label])
                replacements.append(f"{old}: {new}")
    if len(sets) > _MOST_LISTED:
        listed.append(f"and {len(sets) - _MOST_LISTED} more")

    differences = dict.fromkeys(_difference(twins[0], twins[1]) for twins in sets)
    message = (
        f"{title} has labels that differ only in {', or in '.join(differences)}: "
        f"{'; '.join(listed)}. They count as separate {groups}, which splits their "
        f"cases. If they mean the same, recode them with .replace({{{', '.join(replacements)}}})."
    )
    if groups == "levels":
        message += " If they differ, list them in C(..., levels=[...])."
    return message


def warn_of_new_twins(new: Sequence[Any], known: Sequence[Any], title: str) -> None:
    """Warn of a new level that reads the same as a known one."""
    folded = set(map(_folded, known)) if new else set()
    twins = [label for label in new if _folded(label) in folded]
    if twins:
        warn(
            f"{title} has the new level {show(twins[0])}, whose effect is taken as 0."
            f"{near_match(twins[0], known)}",
            ValueWarning,
        )


def near_match(label: Any, known: Sequence[Any]) -> str:
    """Return a sentence that names the known label that was probably meant, or nothing."""
    by_key = {_folded(item): item for item in reversed(known)}
    key = _folded(label)
    if key in by_key:
        twin = by_key[key]
        how = _difference(label, twin)
        return f" Did you mean {_spelt_out(twin, [label])}? The two differ only in {how}."
    if not isinstance(label, str):
        return ""
    close = difflib.get_close_matches(key, list(by_key)[:_MOST_SEARCHED], 1)
    return f" Did you mean {show(by_key[close[0]])}?" if close else ""


def unsplit_header(columns: Sequence[Any]) -> str:
    """Say how to read the file again, if the columns' names show that it was misread."""
    names = [str(column) for column in columns]
    if names and names[0].lower().startswith("sep="):
        return " The file's first line is a note for Excel: read it with skiprows=1."
    further_advice = {";": " (and decimal=',' for decimal commas)", "\t": "", "|": ""}
    for separator, more in further_advice.items():
        if len(names) == 1 and separator in names[0]:
            return f" The file was read as one column: read it with sep={separator!r}{more}."
    if sum(name.startswith("Unnamed: ") for name in names) > max(len(names) / 2, 1):
        return " If the file has a title above its header, read it with skiprows."
    return ""


@lru_cache(maxsize=256)
def _tests_of_labels(code: str) -> list[tuple[Hashable, ast.expr]]:
    """Return each variable that some code compares or looks up, with what it is matched against."""
    tests = []
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Call(ast.Name("_compare"), [_, _, a, b]) | ast.Compare(a, _, [b]):
                pairs = [(a, b), (b, a)]
            case ast.Call(ast.Attribute(a, "isin" | "eq" | "ne" | "map" | "replace"), [b, *_]):
                pairs = [(a, b)]
            case ast.Call(ast.Attribute(_, "isin"), [a, b]):
                pairs = [(a, b)]
            case _:
                pairs = []
        for variable, other in pairs:
            if isinstance(variable, ast.Call) and getattr(variable.func, "id", "") == "_data":
                tests.append((ast.literal_eval(variable.args[0]), other))
    return tests


def _strings(node: ast.expr, constants: Mapping[str, Any]) -> list[str | bytes]:
    """Return the text that an expression holds, as literals or through the names of constants."""
    values: list[Any] = []
    for item in ast.walk(node):
        if isinstance(item, ast.Constant):
            values.append(item.value)
        elif isinstance(item, ast.Name):
            value = constants.get(item.id)
            if isinstance(value, list | tuple | set | frozenset | dict):
                values.extend(value)
            else:
                values.append(value)
    return [value for value in values if isinstance(value, str | bytes)]


def warn_of_unmatched_labels(
    term: str, code: str, constants: Mapping[str, Any], variables: Mapping[Hashable, Any]
) -> None:
    """Warn where a term such as ``I(sex == 'Male')`` misses a label that reads the same."""
    for label, other in _tests_of_labels(code):
        wanted = _strings(other, constants)
        column = variables[label]
        if not wanted or column.ndim != 1 or column.dtype.kind != "O":
            continue
        by_key = {_folded(text): text for text in wanted}
        exact = set(wanted)
        for value in pd.unique(column.dropna()):
            twin = None if value in exact else by_key.get(_folded(value))
            if twin is not None:
                warn(
                    f"The term {term!r} looks for {_spelt_out(twin, [value])}, and {show(label)} "
                    f"has {_spelt_out(value, [twin])}, which differs only in "
                    f"{_difference(value, twin)}. Those rows do not match. If they should, recode "
                    f"them.",
                    ValueWarning,
                )
                return
