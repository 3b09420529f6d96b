"""The outline of a formula's text, as far as it is the same for both engines."""

import re

QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
#: Patsy recurses once for each + in a sum, and runs out of stack near 490.
_LONGEST_SUM = 100


def unquoted(text: str) -> str:
    """The text with whatever is in quotes overwritten by underscores."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split(formula: str) -> tuple[str, str]:
    """The two sides of a formula; without a tilde it is all right-hand side."""
    depth = 0
    for i, char in enumerate(unquoted(formula)):
        depth += (char in "([{") - (char in ")]}")
        if char == "~" and depth == 0:
            return formula[:i].strip(), formula[i + 1 :].strip()
    return "", formula.strip()


def outline(text: str) -> str:
    """The text with all of its Python overwritten: what is left are the formula's own operators."""
    chars, depth, last = list(unquoted(text)), 0, ""
    for i, char in enumerate(chars):
        opens = char in "[{" or (char == "(" and (depth > 0 or last.isalnum() or last == "_"))
        depth += opens
        if depth:
            chars[i] = "_"
            depth -= char in ")]}"
        last = last if char.isspace() else chars[i]
    return "".join(chars)


def regrouped(side: str) -> str:
    """The same formula, with brackets around stretches of a very long sum."""
    if side.count("+") <= 2 * _LONGEST_SUM:
        return side
    shape, depth, cuts = outline(side), 0, [-1]
    for i, char in enumerate(shape):
        depth += (char == "(") - (char == ")")
        cuts += [i] * (char == "+" and depth == 0)
    groups: list[list[str]] = [[]]
    for start, end in zip(cuts, [*cuts[1:], len(side)], strict=True):
        # What removes a term or the intercept acts on all that stands before it.
        if re.search(r"-|\b[01]\b|^\s*$", shape[start + 1 : end]):
            groups += [[side[start + 1 : end]], []]
        else:
            groups[-1].append(side[start + 1 : end])
            groups += [[]] * (len(groups[-1]) == _LONGEST_SUM)
    sums = ("+".join(group) if len(group) == 1 else f"({'+'.join(group)})" for group in groups)
    return "+".join(text for text in sums if text != "()")
