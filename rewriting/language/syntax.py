"""Rules as data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

from rewriting.base.errors import Position
from rewriting.base.globs import glob_pattern
from rewriting.logic.goals import Goal, Literal


@dataclass(frozen=True, slots=True)
class Wildcard:
    """In a body or a context: any stored key that matches the glob or, for `**`, any path of stored keys."""

    glob: str
    variable: Variable | None = None
    """Takes the key."""

    def matches(self, key: str) -> bool:
        return re.match(glob_pattern(self.glob), key) is not None

    def __str__(self) -> str:
        return self.glob + (self.variable.name if self.variable else "")


Key = str | Wildcard
ANY_PATH: Final = Wildcard("**")


@dataclass(frozen=True, eq=False, slots=True)
class Tree:
    """A node with these edges. A key may repeat."""

    edges: tuple[tuple[Key, Pattern], ...]

    @property
    def named_edges(self) -> list[tuple[str, Pattern]]:
        """The edges without a wildcard, which in a head are all."""
        return [(key, pattern) for key, pattern in self.edges if isinstance(key, str)]


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    """With its sign: `$x` matches a value, `?x` any node."""

    @property
    def shares(self) -> bool:
        return self.name.startswith("?")


@dataclass(frozen=True, eq=False, slots=True)
class Blank:
    """Anything in a body, something unknown in a head."""


@dataclass(frozen=True, slots=True)
class Condition:
    """Tests on one node of a body."""

    goal: Goal


@dataclass(frozen=True, slots=True)
class Call:
    """One of `functions.FUNCTIONS`, in a head."""

    function: str
    arguments: tuple[Variable | Literal | Call, ...]


Pattern = Tree | Variable | Blank | Condition | Literal | Call


@dataclass(frozen=True, slots=True)
class Context:
    keys: tuple[Key, ...]
    from_root: bool

    def __str__(self) -> str:
        return ".".join(("$$ROOT",) * self.from_root + tuple(map(str, self.keys)))


@dataclass(frozen=True, eq=False, slots=True)
class Implication:
    body: Tree
    scope: str
    """The collections it applies to: `database.collection`, where `*` is a wildcard."""
    position: Position
    text: str

    def applies_to(self, namespace: str) -> bool:
        return in_scope(namespace, self.scope)


@dataclass(frozen=True, eq=False, slots=True)
class Rule(Implication):
    head: Tree
    context: Context | None

    def renames(self, head: Pattern) -> bool:
        """Whether an edge to `head` is the body's one edge under another key."""
        if not isinstance(head, Variable) or not head.shares or [part for _, part in self.body.edges] != [head]:
            return False
        return not calls(self.head)

    @property
    def kind(self) -> str:
        if all(self.renames(pattern) for _, pattern in self.head.edges):
            return "key inclusion"
        if not self.body.edges:
            return "mandatory path"
        if any(variable.shares for variable in variables(self.head)):
            return "general tree rule"
        return "frontier-constrained"


@dataclass(frozen=True, eq=False, slots=True)
class RelationMapping(Implication):
    predicate: str
    terms: tuple[Variable | Literal | Call, ...]

    @property
    def arity(self) -> int:
        return len(self.terms)


def in_scope(namespace: str, scope: str) -> bool:
    return re.match(glob_pattern(scope), namespace) is not None if "*" in scope else namespace == scope


def walk(pattern: Pattern, keys: tuple[Key, ...] = ()) -> Iterator[tuple[tuple[Key, ...], Pattern]]:
    """Every node of a pattern, with the keys that lead to it."""
    yield keys, pattern
    if isinstance(pattern, Tree):
        for key, child in pattern.edges:
            yield from walk(child, (*keys, key))


def variables(pattern: Pattern) -> dict[Variable, None]:
    """Those that stand for a node or are a function's argument, in their order."""
    found: dict[Variable, None] = {}
    for _, node in walk(pattern):
        if isinstance(node, Variable):
            found[node] = None
        for argument in node.arguments if isinstance(node, Call) else ():
            found |= variables(argument)
    return found


def calls(pattern: Pattern) -> list[Call]:
    return [node for _, node in walk(pattern) if isinstance(node, Call)]


def keys_of(pattern: Pattern) -> set[str]:
    return {keys[-1] for keys, _ in walk(pattern) if keys and isinstance(keys[-1], str)}


def depth(pattern: Pattern) -> int:
    return max(len(keys) for keys, _ in walk(pattern))
