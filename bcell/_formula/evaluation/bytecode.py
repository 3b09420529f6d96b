"""Read from a function's compiled code which names it mentions."""

from collections.abc import Iterator
from types import CodeType
from typing import Any


def bodies(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from bodies(constant)


def names_in(code: CodeType) -> set[str]:
    """Return the global names, attributes, keywords and strings that a function's code mentions.

    Each version of Python folds different strings into tuples and slices, such as the keys of a
    dict. They are all unfolded, so that the answer is the same in every version.
    """
    names: set[str] = set()
    for body in bodies(code):
        names.update(body.co_names)
        names.update(_strings_in(body.co_consts))
    return names


def _strings_in(constant: Any) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, slice):
        yield from _strings_in((constant.start, constant.stop))
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _strings_in(item)
