"""What can be told from a formula's text alone, and is the same for both engines."""

import re

#: A Python string, as group 1, or the name between formulaic's backticks, as group 2.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def unquoted(text: str) -> str:
    """Return the text with whatever is in quotes overwritten by underscores."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def bracket_depths(text: str) -> list[int]:
    """Return how many brackets, of any shape, are open after each character of the text."""
    depths = []
    depth = 0
    for char in text:
        if char in "([{":
            depth += 1
        elif char in ")]}":
            depth -= 1
        depths.append(depth)
    return depths


def split(formula: str) -> tuple[str, str]:
    """Return the two sides of a formula. Without a tilde it is all right-hand side."""
    text = unquoted(formula)
    for position, depth in enumerate(bracket_depths(text)):
        if depth == 0 and text[position] == "~":
            return formula[:position].strip(), formula[position + 1 :].strip()
    return "", formula.strip()


def outline(text: str) -> str:
    """Return the text with its Python overwritten, which leaves the formula's own operators.

    So ``(a + b):I(x - 1)`` becomes ``(a + b):I_______``. Positions stay as they are.
    """
    chars = []
    depth = 0  # of the brackets that are Python's
    previous = ""  # the last character other than a space
    for char in unquoted(text):
        # A round bracket is Python's if it follows a name, as in a call.
        follows_name = previous.isalnum() or previous == "_"
        if char in "[{" or (char == "(" and (depth > 0 or follows_name)):
            depth += 1
        chars.append("_" if depth > 0 else char)
        if depth > 0 and char in ")]}":
            depth -= 1
        if not char.isspace():
            previous = chars[-1]
    return "".join(chars)
