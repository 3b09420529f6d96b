"""The words and qualifiers with which laboratories report a result.

The qualifiers have the meanings that are usual in the US EPA's reviews of analytical data.
"""

import re
from typing import Any

#: The analyte was not detected, and the number is the limit. For UJ that limit is approximate.
NOT_DETECTED = ("U", "UJ", "ND")
#: The analyte was detected, and the number is an estimate, perhaps biased high (+) or low (-).
ESTIMATED = ("J", "J+", "J-")
#: Qualifiers after which it is for the user to decide what the number is worth.
UNSAFE = {
    "R": "marks a result that was rejected as unusable",
    "B": "marks a contaminated blank in some reports, and an estimate near the limit in others",
    "E": "marks a result above the calibrated range in some reports, and an interference in others",
    "N": "marks a tentative identification in some reports, and a poor recovery in others",
    "NJ": "marks an analyte that was only tentatively identified",
    "D": "marks a diluted sample, whose result may or may not have been scaled back",
}

_NUMBER = r"(?:[<>≤≥]=?\s*)?[\d.,]*\d\.?(?:[eE][-+]?\d+)?"
_QUALIFIER = r"[A-Za-z]{1,3}[-+]?"
_QUALIFIER_LAST = re.compile(rf"(?P<number>{_NUMBER})\s*[(\[]?(?P<qualifier>{_QUALIFIER})[)\]]?")
_QUALIFIER_FIRST = re.compile(rf"(?P<qualifier>ND|UJ|U|J)(?=[\s(<])\s*\(?(?P<number>{_NUMBER})\)?")
_BEYOND_A_LIMIT = re.compile(r"[<>≤≥]=?\s*[-+]?[\d.,]+")

# These two are matched without spaces, stops, hyphens and case.
_NON_DETECT = re.compile(
    r"(<|≤|<=|below|b)?(l?lo[dqr]|[mi]?dl|rl|ql|l[dq]|detectionlimit)|n[dq]|<|uj?"
    r"|(not|non|un)detect\w*"
)
_OFF_SCALE = re.compile(r"(>|≥|>=|above|a)?ulo[qd]|(>|≥|>=|above|a)(loq|lq|ql)|>")


def decoded(value: Any) -> Any:
    """Return bytes, which ``pandas.read_sas`` gives for text, as text, and all else as it is."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def split_qualifier(text: str) -> tuple[str, str]:
    """Split ``"<0.5 U"`` into ``"<0.5"`` and ``"U"``. Text without a qualifier has ``""``."""
    match = _QUALIFIER_LAST.fullmatch(text) or _QUALIFIER_FIRST.fullmatch(text)
    if match is None:
        return text, ""
    return match["number"], match["qualifier"].upper()


def _bare_word(text: str) -> str:
    return re.sub(r"[\s.\-_]", "", text.lower())


def says_not_detected(text: str) -> bool:
    """Return whether text without a number, such as "ND" or "<LOD", stands for a non-detect."""
    return bool(_NON_DETECT.fullmatch(_bare_word(text)))


def says_off_scale(text: str) -> bool:
    """Return whether text without a number, such as ">ULOQ", stands for a value above a limit."""
    return bool(_OFF_SCALE.fullmatch(_bare_word(text)))


def is_laboratory_result(cell: Any) -> bool:
    """Return whether a cell is a number with a limit's sign, or a qualifier that can be read."""
    text = decoded(cell)
    if not isinstance(text, str):
        return False
    number, qualifier = split_qualifier(text.strip())
    return qualifier in NOT_DETECTED + ESTIMATED or bool(_BEYOND_A_LIMIT.fullmatch(number))
