"""Moves as data. Unlike a rule's, their sides are lists of whole paths, since a key has one value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rewriting.base.errors import Position
from rewriting.language.syntax import Call, Variable, in_scope
from rewriting.logic.goals import Literal

Path = tuple[str, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Taken:
    """A path that a move's body takes away, and what must be there."""

    path: Path
    kinds: int
    """`kinds.ANY` for whatever is there."""
    variables: tuple[Variable, ...] = ()
    tests: tuple[tuple[str, Any], ...] = ()
    """Operators with their arguments, all of which hold."""


@dataclass(frozen=True, slots=True)
class ArrayTerm:
    items: tuple[HeadTerm, ...]


@dataclass(frozen=True, slots=True)
class DocumentTerm:
    """A subdocument that is set whole: an empty one, or one in an array."""

    fields: tuple[tuple[str, HeadTerm], ...]


HeadTerm = Variable | Literal | Call | ArrayTerm | DocumentTerm


@dataclass(frozen=True, eq=False, slots=True)
class Move:
    within: Path
    body: tuple[Taken, ...]
    head: tuple[tuple[Path, HeadTerm], ...]
    scope: str
    position: Position
    text: str

    def applies_to(self, namespace: str) -> bool:
        return in_scope(namespace, self.scope)

    def source_of(self, variable: Variable) -> Taken:
        return next(taken for taken in self.body if variable in taken.variables)

    @property
    def paths(self) -> list[Path]:
        """Those of both sides, from the top of the document."""
        own = [*(taken.path for taken in self.body), *(path for path, _ in self.head)]
        return [self.within + path for path in dict.fromkeys(own)]

    @property
    def calls(self) -> list[Call]:
        """The outermost ones."""
        return list(dict.fromkeys(part for _, term in self.head for part in parts_of(term) if isinstance(part, Call)))

    @property
    def is_basic(self) -> bool:
        """Whether `within`, `body` and `head` say all that it does. Only MongoDB applies any other move."""
        return True

    @property
    def is_rename(self) -> bool:
        """Whether it is `p => q`, in either form."""
        if len(self.body) != 1 or len(self.head) != 1 or self.body[0].tests:
            return False
        return isinstance(term := self.head[0][1], Variable) and term.shares and len(self.body[0].variables) == 1

    @property
    def kind(self) -> str:
        if not self.body or not self.head:
            return "drop" if self.body else "default"
        return "rename" if self.is_rename else "conversion" if self.calls else "reshaping"


def parts_of(term: HeadTerm) -> Iterator[Variable | Literal | Call]:
    if isinstance(term, ArrayTerm | DocumentTerm):
        for item in term.items if isinstance(term, ArrayTerm) else (value for _, value in term.fields):
            yield from parts_of(item)
    else:
        yield term


def starts_with(path: Path, prefix: Path) -> bool:
    return path[: len(prefix)] == prefix


def overlap(first: Path, second: Path) -> bool:
    """Whether one path is the other, or leads to it."""
    return starts_with(first, second) or starts_with(second, first)
