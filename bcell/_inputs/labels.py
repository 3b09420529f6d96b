"""Labels that are spelt differently but read the same, as tables typed by hand have them."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._inputs.messages import show, warn

#: Spaces, and characters that do not print: controls, the byte-order mark, the soft hyphen.
_UNSEEN = {"Zs", "Zl", "Zp", "Cc", "Cf"}
#: Word processors and spreadsheets put these in place of the hyphen and the quotes that were typed.
_TYPOGRAPHY = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")
#: Searching more labels than this for a mistyped one would take seconds.
_MOST_SEARCHED = 5000
_MOST_LISTED = 4
TRIFLES = "case, spacing, Unicode form or a final stop"


def folded(label: Any) -> str:
    """A label without its case, its spaces, the choices of its Unicode form and a final stop."""
    text = str(label)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
        seen = (char for char in text if unicodedata.category(char) not in _UNSEEN)
        text = "".join(seen).translate(_TYPOGRAPHY)
    return text.lower().replace(" ", "").rstrip(".,;")


def spelt_out(label: Any, twins: Iterable[Any]) -> str:
    """A label's repr, with escapes if it would print just as one of its twins does."""
    printed = {unicodedata.normalize("NFKC", show(twin)) for twin in twins if twin != label}
    return ascii(label) if unicodedata.normalize("NFKC", show(label)) in printed else show(label)


def _untidiness(label: Any) -> tuple[int, bool]:
    return len(str(label)), str(label).isupper()


def warn_of_twins(levels: Iterable[Any], title: str, groups: str = "levels") -> None:
    """Warn of labels that read the same, and of blank ones."""
    alike: dict[str, list[Any]] = {}
    for level in levels:
        alike.setdefault(folded(level), []).append(level)
    if blank := alike.pop("", None):
        warn(
            f"{title} has a blank label, {show(blank[0])}, which counts as one of its {groups}. If "
            "those values are missing, set them to NaN.",
            ValueWarning,
        )
    if sets := [same for same in alike.values() if len(same) > 1]:
        listed = [" and ".join(spelt_out(x, same) for x in same) for same in sets[:_MOST_LISTED]]
        pairs = [(x, min(same, key=_untidiness)) for same in sets[:_MOST_LISTED] for x in same]
        recoded = [f"{spelt_out(x, [y])}: {spelt_out(y, [x])}" for x, y in pairs if x != y]
        more = f"; and {len(sets) - _MOST_LISTED} more" * (len(sets) > _MOST_LISTED)
        warn(
            f"{title} has labels that differ only in {TRIFLES}: "
            f"{'; '.join(listed)}{more}. They count as separate {groups}, which splits their "
            "cases. If they mean the same, recode them with "
            f".replace({{{', '.join(recoded)}}})."
            + " If they differ, list them in C(..., levels=[...])."
            * (groups == "levels"),
            ValueWarning,
        )


def near_match(label: Any, known: Sequence[Any]) -> str:
    """A sentence that names the known label that was probably meant, or nothing."""
    by_key = {folded(item): item for item in reversed(known)}
    if (key := folded(label)) in by_key:
        twin = by_key[key]
        how = TRIFLES
        if isinstance(twin, str) != isinstance(label, str):
            how = "that one of them is text"
        return f" Did you mean {spelt_out(twin, [label])}? The two differ only in {how}."
    if not isinstance(label, str):
        return ""
    close = difflib.get_close_matches(key, list(by_key)[:_MOST_SEARCHED], 1)
    return f" Did you mean {show(by_key[close[0]])}?" if close else ""


def unsplit_header(columns: Sequence[Any]) -> str:
    """A sentence on how to read the file again, if the columns' names show that it was misread."""
    names = [str(column) for column in columns]
    if names and names[0].lower().startswith("sep="):
        return " The file's first line is a note for Excel: read it with skiprows=1."
    for separator, more in (";", " (and decimal=',' for decimal commas)"), ("\t", ""), ("|", ""):
        if len(names) == 1 and separator in names[0]:
            return f" The file was read as one column: read it with sep={separator!r}{more}."
    if sum(name.startswith("Unnamed: ") for name in names) > max(len(names) / 2, 1):
        return " If the file has a title above its header, read it with skiprows."
    return ""
