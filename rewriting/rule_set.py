"""A set of rule files, and the rules that each collection gets from it."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Sequence
from typing import Any

from rewriting.base.errors import Problem, RuleError, Unsupported
from rewriting.language.move_syntax import FIRST_VERSION, Move, VersionLine
from rewriting.language.parse_rules import MAX_STATEMENTS, parse_statements, too_many
from rewriting.language.scopes import ByHeading
from rewriting.language.syntax import Implication, RelationMapping, Rule, in_scope
from rewriting.moves.move_set import NO_MOVES, MoveSet
from rewriting.moves.settling import with_retest
from rewriting.moves.versions.ways_back import OlderVersion, WayBack, require_in_order, ways_back
from rewriting.rewriter import Rewriter


def parse_rules(text: str, source: str = "<rules>") -> Rules:
    """Reads rules, or raises `RuleError` with every problem. `source` names the text in messages."""
    return Rules(parse_statements(text, source))


class Rules:
    """Made by `parse_rules` and `Rules.combine`, which check that queries under them terminate."""

    def __init__(self, statements: Iterable[Implication | Move | VersionLine]) -> None:
        self._statements = tuple(with_retest(each) if isinstance(each, Move) else each for each in statements)
        self.rules = tuple(statement for statement in self._statements if isinstance(statement, Rule))
        self.mappings = tuple(statement for statement in self._statements if isinstance(statement, RelationMapping))
        self.moves = tuple(statement for statement in self._statements if isinstance(statement, Move))
        if len(self._statements) > MAX_STATEMENTS:
            raise too_many(self._statements[MAX_STATEMENTS].position)
        self._rewriters = ByHeading(self.rules, Rewriter)
        self._move_sets = ByHeading(self.moves, _newest)
        numbers = (each.number for each in self._statements if isinstance(each, VersionLine))
        self.newest_version = max([FIRST_VERSION, *numbers, *(move.version for move in self.moves)])
        self.version = self.newest_version
        """The schema version that the moves of `moves_for` lead to."""
        self._by_version = {self.version: (self.moves, self._move_sets)}
        self._moved_names: re.Pattern[str] | None = None
        self._check()

    @classmethod
    def combine(cls, parts: Iterable[Rules]) -> Rules:
        return cls(statement for part in parts for statement in part._statements)

    def for_collection(self, namespace: str) -> Rewriter:
        """The rewriter of `database.collection`."""
        return self._rewriters.of(namespace)

    def moves_for(self, namespace: str) -> MoveSet:
        if self._moved_names and not self._moved_names.match(namespace):
            return NO_MOVES
        return self._move_sets.of(namespace)

    def at_version(self, version: int) -> Rules:
        """The same rules, whose moves turn a document that is stored in any version's form into this version's.

        Raises `Unsupported` if there is no such version, and `RuleError` if a later move has no way back.
        """
        if not FIRST_VERSION <= version <= self.newest_version:
            raise Unsupported(
                f"there is no version {version}: the newest that the moves lead to is {self.newest_version}"
            )
        if version not in self._by_version:
            found = OlderVersion(version, self._by_version[self.newest_version][0])
            self._by_version[version] = found.moves, found.move_sets
        older = copy.copy(self)
        older.version, (older.moves, older._move_sets) = version, self._by_version[version]
        return older

    def ways_back(self) -> dict[Move, WayBack]:
        """For each move as it is written. One that has no way back in any one of its collections gets the problem."""
        written, move_sets = self._by_version[self.newest_version]
        found: dict[Move, WayBack] = {}
        for moves in dict.fromkeys(map(move_sets.of, move_sets.examples())):
            found |= {move: way for move, way in ways_back(moves).items() if not isinstance(found.get(move), Problem)}
        return {move: found[move] for move in written if move in found}

    def moving_only(self, names: re.Pattern[str]) -> Rules:
        """The same rules, but no other collection has moves."""
        narrowed = copy.copy(self)
        narrowed._moved_names = names
        return narrowed

    def moves_in(self, database: str) -> tuple[Move, ...]:
        """The moves whose heading may match a collection of the database."""
        return tuple(move for move in self.moves if in_scope(database, move.scope.partition(".")[0]))

    def has_moves_in(self, database: str) -> bool:
        return any(in_scope(database, scope.partition(".")[0]) for scope in self._move_sets.headings)

    def current_form(self, namespace: str) -> list[dict[str, Any]]:
        """Aggregation stages that turn each document of `database.collection` into its current form."""
        return copy.deepcopy(self.moves_for(namespace).stages)

    @property
    def recursive(self) -> frozenset[Rule]:
        """The rules that can feed themselves in some collection."""
        rewriters = {self.for_collection(namespace) for namespace in self._rewriters.examples()}
        return frozenset().union(*(each.program.termination.recursive for each in rewriters))

    def _check(self) -> None:
        problems = self._rewriters.problems() | self._move_sets.problems()
        arities: dict[tuple[str, str], RelationMapping] = {}
        for mapping in self.mappings:
            earlier = arities.setdefault((mapping.scope.partition(".")[0], mapping.predicate), mapping)
            if earlier.arity != mapping.arity:
                message = (
                    f"{mapping.predicate} has {mapping.arity} arguments here, {earlier.arity} at {earlier.position}"
                )
                problems[Problem(mapping.position, message)] = None
        if problems:
            raise RuleError(list(problems))


def _newest(moves: Sequence[Move]) -> MoveSet:
    require_in_order(moves)
    return MoveSet(moves)
