"""Marks at the end of a path that is read, which say whether the reader needs repeated members.

A projection sees each distinct member of an inferable key. A total needs every occurrence, and `$unwind` the repeats
that the key itself stores. `{$sum: "$qty"}` reads `("qty", COUNTED)`, and the mark follows the path back through
renamings to the stored document.
"""

from collections.abc import Iterable, Set
from typing import Final

from rewriting.query import operators
from rewriting.query.paths import UNNAMED, Path

COUNTED: Final = "\0counted"
UNWOUND: Final = "\0unwound"
"""Stands once for each `$unwind` of the value."""
_AFTER_UNWIND: Final = "\0after unwind"
"""The read comes after a `$unwind`, and so sees the value that was unwound."""
_MARKS: Final = frozenset({COUNTED, UNWOUND, _AFTER_UNWIND})

Uses = frozenset[str]
"""Some of `COUNTED` and `UNWOUND`. With neither, distinct members will do."""


def uses_of(paths: Iterable[Path]) -> Uses:
    firsts = (next((key for key in path if key in _MARKS), None) for path in paths)
    return frozenset(COUNTED if mark == COUNTED else UNWOUND for mark in firsts if mark)


def unmarked(paths: Iterable[Path]) -> set[Path]:
    return {tuple(key for key in path if key not in _MARKS) for path in paths} - {()}


def asking_for_repeats(paths: Iterable[Path]) -> set[Path]:
    return {path for path in paths if path[-1:] in ((COUNTED,), (UNWOUND,))}


def is_read_whole(paths: Set[Path], path: Path) -> bool:
    """Whether the value at `path` may be returned, or read by something that takes distinct members."""
    return any(
        path[:end] in paths or any((*path[:end], key) in paths for key in UNNAMED) for end in range(len(path) + 1)
    )


def before_unwinding(needed: Iterable[Path], unwound: Path) -> set[Path]:
    """What is read before a `$unwind`, given what is read after it."""

    def marked(path: Path) -> Path:
        keys = tuple(key for key in path if key not in _MARKS)
        marks = path[len(keys) :]
        if keys[:1] != unwound[:1] or not UNNAMED.isdisjoint(keys):
            return path
        if UNWOUND in marks or _AFTER_UNWIND in marks:
            return (*path, UNWOUND) if keys == unwound and UNWOUND in marks else path
        return (*keys, _AFTER_UNWIND, *marks)

    return {*map(marked, needed), (*unwound, UNWOUND)}


def in_element(below: Iterable[Path]) -> set[Path]:
    """What is read of each element of a new array, given what is read of the array. One `$unwind` is used up."""
    return {(path[1:] or (_AFTER_UNWIND,)) if path[:1] == (UNWOUND,) else path for path in below}


def for_whole_array(below: Set[Path]) -> set[Path]:
    """The marks that an array gets from what is read of it, or inside its elements."""
    marks = (tuple(key for key in path if key in _MARKS) for path in below)
    return {each for each in marks if each and (UNWOUND not in each or each in below)}


def uses_of_argument(operator: str, uses: Uses) -> Uses:
    """The uses of an operator's arguments, given those of its result."""
    if operator in operators.STATISTICS:
        return frozenset({COUNTED})
    return frozenset() if operator in operators.IGNORING_REPEATS else uses
