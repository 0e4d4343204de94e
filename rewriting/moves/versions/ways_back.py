"""Each move's way back, and the moves of a collection as an older version sees them.

The form of version N is what these make of a document: the moves up to N, and then the ways back of the later ones,
last first. A way back fires only if the moves would give the same document again, so the newest form stays the same.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rewriting.base.errors import Problem, RuleError
from rewriting.base.globs import common_name
from rewriting.language.move_syntax import Move
from rewriting.language.scopes import ByHeading
from rewriting.language.syntax import in_scope
from rewriting.moves import settling
from rewriting.moves.move_set import MoveSet
from rewriting.moves.versions.deriving import derived, give_one_value, has_nothing_to_undo

WayBack = Move | Problem | None
"""None if there is nothing to undo. A problem says why a version before the move is refused."""

_NOTHING = "or `back {} => {}` to leave the values as they are"


def require_in_order(moves: Sequence[Move]) -> None:
    """Raises `RuleError` where one file's moves of a collection lead to an earlier version after a later one."""
    for first, second in itertools.pairwise(moves):
        if second.version < first.version and first.position.source == second.position.source:
            raise RuleError([_out_of_order(first, second)])


def _out_of_order(first: Move, second: Move) -> Problem:
    message = (
        f"this move leads to version {second.version}, after one at {first.position} that leads to {first.version}"
    )
    return Problem(second.position, message, "put a collection's moves in the order of their versions")


def ways_back(moves: MoveSet) -> dict[Move, WayBack]:
    """For each of a collection's moves, as they are written."""
    found: dict[Move, WayBack] = {}
    for group in moves.groups:
        unsettled = {problem.position for problem in settling.problems_in(group.moves, may_be_closed=False)}
        for number, move in enumerate(group.moves):
            way = _own(move, [other for other in group.moves if other is not move])
            if isinstance(way, Move) and move.position in unsettled:
                message = "the way back of this move could fire on a document that was never moved"
                way = Problem(move.position, message, "let the move itself change the key that its `when` tests")
            found[move] = _guarded(way, group.moves[:number]) if isinstance(way, Move) else way
    return {move: found[move] for move in moves.moves}


def _own(move: Move, others: Sequence[Move]) -> WayBack:
    if move.back:
        return replace(move.back, undoes=move) if move.back.patterns else None
    if has_nothing_to_undo(move):
        return None
    rivals = [other for other in others if give_one_value(move, other) and (not other.back or other.back.patterns)]
    if any(other.back and in_scope(move.scope, other.scope) for other in rivals):
        return None
    if rivals:
        message = f"this move has no way back, since the one at {rivals[0].position} gives the same value"
        return Problem(move.position, message, "add a `back` line under one of them")
    message = "this move has no way back, so no earlier version can be served"
    return derived(move) or Problem(move.position, message, f"add a line `back NEW => OLD` under it, {_NOTHING}")


def _guarded(way: Move, earlier: Sequence[Move]) -> WayBack:
    """Under `{n: $n} => {n: toInt($n)}` and `n => total`, a total of 2.5 must not go back: it would be read as 2."""
    fed = tuple(move for move in earlier if settling.feeds(way, move) or settling.ends_conflict(way, move))
    if narrower := next((move for move in fed if not in_scope(way.scope, move.scope)), None):
        message = f"this way back makes work for the move at {narrower.position} in only some of its collections"
        return Problem(way.position, message, "put the two moves under one heading")
    return replace(way, unless=fed)


class OlderVersion:
    """The moves of all collections for one version before the newest. Raises `RuleError`."""

    def __init__(self, version: int, moves: Sequence[Move]) -> None:
        self._version = version
        self._ways: dict[Move, Move] = {}
        self.move_sets = ByHeading(moves, self._compiled)
        if problems := self.move_sets.problems():
            raise RuleError(sorted(problems, key=lambda problem: (problem.position.source, problem.position.line)))
        for scope in self.move_sets.headings:
            self.move_sets.of(common_name(scope, scope) or scope)
        self.moves = tuple(self._in_order(moves))
        """A move has the same way back in each of its collections."""

    def _compiled(self, moves: list[Move]) -> MoveSet:
        newest = MoveSet(moves)
        later = {move: way for move, way in ways_back(newest).items() if move.version > self._version}
        problems = [way for way in later.values() if isinstance(way, Problem)]
        for group in newest.groups:
            pairs = itertools.pairwise(group.moves)
            problems += (_out_of_order(one, other) for one, other in pairs if one in later and other not in later)
        if problems:
            raise RuleError(problems)
        for move, way in later.items():
            if isinstance(way, Move):
                self._ways.setdefault(move, way)
        return MoveSet([move for move in moves if move not in later] + [
            self._ways[move] for move in reversed(later) if later[move]
        ])  # fmt: skip

    def _in_order(self, moves: Sequence[Move]) -> Iterator[Move]:
        yield from (move for move in moves if move.version <= self._version)
        yield from (self._ways[move] for move in reversed(moves) if move in self._ways)
