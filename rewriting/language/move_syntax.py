"""Moves as data. Unlike a rule's, their sides are lists of whole paths, since a key has one value."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from itertools import takewhile
from typing import Any, Final, NamedTuple

from rewriting.base.errors import Position
from rewriting.base.globs import common_name, glob_pattern
from rewriting.language.syntax import Call, Variable, in_scope
from rewriting.logic.goals import Literal

Path = tuple[str, ...]

WILD: Final = "\0"
"""Marks a key of `Move.within` as a glob, as in "\\0addr_*". No stored key has a null character."""
FIRST_VERSION: Final = 1


class Winner(Enum):
    OLD = "old"
    NEW = "new"


@dataclass(frozen=True, eq=False, slots=True)
class Taken:
    """A path that a move's body takes away, and what must be there."""

    path: Path
    kinds: int
    """`kinds.ANY` for whatever is there."""
    variables: tuple[Variable, ...] = ()
    tests: tuple[tuple[str, Any], ...] = ()
    """Operators with their arguments, all of which hold."""
    items: tuple[Taken, ...] | None = None
    """For an array of just this length, what each item must be. Their own paths are empty."""
    keys: tuple[str, ...] | None = None
    """In a way back, an item may be a subdocument with just these keys. `items` then has one for each."""


@dataclass(frozen=True, eq=False, slots=True)
class Requirement:
    """What must be at one path for a move to fire."""

    depth: int
    """How many keys of `Move.within` lead to the subdocument that it tests."""
    taken: Taken
    negated: bool = False


class VariableSource(NamedTuple):
    """Where a variable gets its value."""

    condition: Requirement
    positions: tuple[int | str, ...]
    """From the array at the condition's path to the variable's item, if it is one."""
    taken: Taken
    """The condition's own, or that item."""


@dataclass(frozen=True, slots=True)
class VersionLine:
    number: int
    position: Position


@dataclass(frozen=True, slots=True)
class ArrayTerm:
    items: tuple[HeadTerm, ...]


@dataclass(frozen=True, slots=True)
class DocumentTerm:
    """A subdocument that is set whole: an empty one, or one in an array."""

    fields: tuple[tuple[str, HeadTerm], ...]


HeadTerm = Variable | Literal | Call | ArrayTerm | DocumentTerm


@dataclass(frozen=True, eq=False)
class Move:
    within: Path
    body: tuple[Taken, ...]
    head: tuple[tuple[Path, HeadTerm], ...]
    scope: str
    position: Position
    text: str
    when: tuple[Requirement, ...] = ()
    each: bool = False
    """Whether it applies to the elements of the array at `within`. The empty path is then the element itself."""
    removes: bool = False
    """Whether it removes the elements that match."""
    retests: bool = False
    """Whether it fires only if it would not match its own result."""
    version: int = FIRST_VERSION + 1
    """The one that it leads to."""
    swapped_text: str = ""
    """With its two sides exchanged, to show a derived way back."""
    back: Move | None = None
    """Its `back` line."""
    is_way_back: bool = False
    """Whether it leads from `version` to the one before."""
    undoes: Move | None = None
    """A way back fires only if this move would give the same values again."""
    unless: tuple[Move, ...] = ()
    """A way back fires only if none of these would change its result."""
    winner: Winner | None = None
    """For `migrate --resolve`: it fires in a conflict too, and this value is kept."""

    def applies_to(self, namespace: str) -> bool:
        return in_scope(namespace, self.scope)

    @cached_property
    def conditions(self) -> tuple[Requirement, ...]:
        """Those of `when`, and then one for each path of the body."""
        return (*self.when, *(Requirement(len(self.within), taken) for taken in self.body))

    def path_of(self, condition: Requirement) -> Path:
        """From the top of the document."""
        return self.within[: condition.depth] + condition.taken.path

    def is_on_element(self, condition: Requirement) -> bool:
        return self.each and not condition.taken.path

    @cached_property
    def bindings(self) -> dict[Variable, VariableSource]:
        return {
            variable: VariableSource(condition, positions, taken)
            for condition in self.conditions
            for positions, taken in with_items(condition.taken)
            for variable in taken.variables
        }

    def source_of(self, variable: Variable) -> Taken:
        return self.bindings[variable].taken

    @cached_property
    def patterns(self) -> list[Path]:
        """What it can change, from the top of the document, with wildcards: `runs.*.code` and `runs.*.key`."""
        own = [()] if self.removes else [*(taken.path for taken in self.body), *(path for path, _ in self.head)]
        return [self.within + path for path in dict.fromkeys(own)]

    @cached_property
    def paths(self) -> list[Path]:
        """The same, each cut before its first wildcard: `runs`. A wildcard at the top of the document stays."""
        return list(dict.fromkeys(named_part(path) or path[:1] for path in self.patterns))

    @cached_property
    def keys(self) -> frozenset[str]:
        """The top-level keys that it reads or changes, but for `_id`, which never changes."""
        own = {path[0] for path in (*self.patterns, *map(self.path_of, self.when))} - {"_id"}
        return frozenset(own.union(*(other.keys for other in (self.undoes, *self.unless) if other)))

    @cached_property
    def reads_id(self) -> bool:
        others = (other for other in (self.undoes, *self.unless) if other)
        return any(self.path_of(each)[:1] == ("_id",) for each in self.when) or any(each.reads_id for each in others)

    @cached_property
    def calls(self) -> list[Call]:
        """The outermost ones."""
        return list(dict.fromkeys(part for _, term in self.head for part in parts_of(term) if isinstance(part, Call)))

    @property
    def has_no_clause(self) -> bool:
        """Whether `within`, `body`, `head` and `undoes` say all that it does. Only MongoDB applies any other move."""
        return not (self.when or self.each or self.retests or self.unless or any(map(is_wildcard, self.within)))

    @cached_property
    def is_basic(self) -> bool:
        """Whether it also needs no round trip checked, and tests no array or `{}`."""
        if self.undoes or not self.has_no_clause:
            return False
        return all(taken.items is None and ("$eq", {}) not in taken.tests for taken in self.body)

    @property
    def is_rename(self) -> bool:
        """Whether it is `p => q`, in either form, with no condition."""
        return self.is_basic and self._moves_one_value

    @property
    def _moves_one_value(self) -> bool:
        if len(self.body) != 1 or len(self.head) != 1 or self.body[0].tests:
            return False
        return isinstance(term := self.head[0][1], Variable) and term.shares and self.body[0].variables == (term,)

    @property
    def kind(self) -> str:
        if not self.body or not self.head:
            return "drop" if self.body else "default"
        return "rename" if self._moves_one_value else "conversion" if self.calls else "reshaping"


def items_of(taken: Taken) -> Iterator[tuple[int | str, Taken]]:
    """Each with its position, or its key."""
    for position, item in enumerate(taken.items or ()):
        yield taken.keys[position] if taken.keys else position, item


def with_items(taken: Taken, positions: tuple[int | str, ...] = ()) -> Iterator[tuple[tuple[int | str, ...], Taken]]:
    yield positions, taken
    for position, item in items_of(taken):
        yield from with_items(item, (*positions, position))


def parts_of(term: HeadTerm) -> Iterator[Variable | Literal | Call]:
    if isinstance(term, ArrayTerm | DocumentTerm):
        for item in term.items if isinstance(term, ArrayTerm) else (value for _, value in term.fields):
            yield from parts_of(item)
    else:
        yield term


def is_wildcard(key: str) -> bool:
    return key.startswith(WILD)


def named_part(path: Path) -> Path:
    """The keys before the first wildcard."""
    return tuple(takewhile(lambda key: not is_wildcard(key), path))


def _may_be_one_key(first: str, second: str) -> bool:
    if first == second or WILD not in first + second:
        return first == second
    glob, other = (first, second) if is_wildcard(first) else (second, first)
    if is_wildcard(other):
        return common_name(glob[1:], other[1:]) is not None
    return re.match(glob_pattern(glob[1:]), other) is not None


def starts_with(path: Path, prefix: Path) -> bool:
    """With wildcards, whether it may."""
    return len(path) >= len(prefix) and all(map(_may_be_one_key, path, prefix))


def overlap(first: Path, second: Path) -> bool:
    """Whether one path is the other, or leads to it."""
    return all(map(_may_be_one_key, first, second))
