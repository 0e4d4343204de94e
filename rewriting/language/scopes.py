"""Statements by their headings."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Final, Generic, TypeVar

from rewriting.base.caches import Cache
from rewriting.base.errors import Problem, RuleError
from rewriting.base.globs import common_name, glob_pattern
from rewriting.language.move_syntax import Move
from rewriting.language.syntax import Rule

Scoped = TypeVar("Scoped", Rule, Move)
Compiled = TypeVar("Compiled")

_REMEMBERED_NAMES: Final = 10_000
_MOST_CHECKED: Final = 100_000
"""Limits the work on loading. Headings beyond it are checked when a collection first uses them."""


class ByHeading(Generic[Scoped, Compiled]):
    """What `compile` makes of the statements of each collection. Collections under the same headings share it."""

    def __init__(self, statements: Sequence[Scoped], compile: Callable[[list[Scoped]], Compiled]) -> None:
        self._statements: Sequence[Scoped] = statements
        self._compile: Callable[[list[Scoped]], Compiled] = compile
        self.headings: dict[str, list[int]] = {}
        for number, statement in enumerate(statements):
            self.headings.setdefault(statement.scope, []).append(number)
        self._globs = {scope: re.compile(glob_pattern(scope)) for scope in self.headings if "*" in scope}
        self._by_scopes: dict[frozenset[str], Compiled] = {}
        self._by_namespace: Cache[str, Compiled] = Cache(_REMEMBERED_NAMES)
        self._work = 0

    def of(self, namespace: str) -> Compiled:
        compiled = self._by_namespace.get(namespace)
        if compiled is None:
            matching: list[str] = [scope for scope, pattern in self._globs.items() if pattern.match(namespace)]
            scopes = frozenset([*matching, *self.headings.keys() & {namespace}])
            self._work += len(self._globs) // 16
            if scopes not in self._by_scopes:
                numbers = sorted(number for scope in scopes for number in self.headings[scope])
                self._work += len(numbers)
                self._by_scopes[scopes] = self._compile([self._statements[number] for number in numbers])
            compiled = self._by_namespace.put(namespace, self._by_scopes[scopes])
        return compiled

    def examples(self) -> Iterator[str]:
        """A sample collection name for each heading and each overlapping pair of headings, up to a limit on work."""
        most, globs = self._work + _MOST_CHECKED, list(self._globs)
        overlaps = ((first, second) for number, first in enumerate(globs) for second in globs[number + 1 :])
        for pairs in (zip(self.headings, self.headings, strict=True), overlaps):
            for first, second in pairs:
                self._work += 1
                if self._work > most:
                    return
                if (namespace := common_name(first, second)) is not None:
                    yield namespace

    def problems(self) -> dict[Problem, None]:
        problems: dict[Problem, None] = {}
        for namespace in self.examples():
            try:
                self.of(namespace)
            except RuleError as error:
                problems |= dict.fromkeys(error.problems)
        return problems
