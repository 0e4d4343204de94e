"""Where the current value of a path is stored. Under plain renames it is the first of a few places that has one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

from rewriting.language import functions
from rewriting.language.move_syntax import Move, Path, overlap, starts_with
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds
from rewriting.moves.candidates import Candidates, affects
from rewriting.moves.conditions import ALWAYS, Filter, PathTest, every, none, some, type_test
from rewriting.moves.effects import variables_in
from rewriting.moves.expressions import NULLISH, STORED, is_plain
from rewriting.moves.forms import when, wildcards
from rewriting.query.filters import NEVER

_A_VALUE: Final = STORED & ~NULLISH
_MAX_PLACES: Final = 32


@dataclass(frozen=True, slots=True)
class Holder:
    """A stored path whose value moves unchanged, if it is of the `moved` kinds and `conditions` hold."""

    path: Path
    moved: int = _A_VALUE
    conditions: tuple[Filter, ...] = ()
    """Those of `when`, on stored keys."""

    @property
    def kinds(self) -> int:
        """The kinds of value that are moved, whatever else the document holds."""
        return 0 if self.conditions else self.moved

    def holds(self) -> Filter:
        return every([type_test(self.path, self.moved).filter, none(self._arrays()), *self.conditions])

    def _arrays(self) -> Iterator[Filter]:
        last = len(self.path) - bool(self.moved & kinds.ARRAY)
        return (type_test(self.path[:end], kinds.ARRAY).filter for end in range(1, last + 1))

    def holds_given_a_value(self) -> Filter:
        """The same, beside a test that only a value can pass."""
        return every([none(self._arrays()), *self.conditions]) if self.moved == _A_VALUE else self.holds()


@dataclass(frozen=True)
class Sources:
    holders: tuple[Holder, ...]
    """In order of precedence. The first is the current place."""
    below: Path
    """From a holder to the path that was asked for."""
    doubts: tuple[Filter, ...]
    """Admit the documents of which the holders may not tell the truth."""

    @cached_property
    def places(self) -> list[Path]:
        return [holder.path + self.below for holder in self.holders]

    @cached_property
    def owners(self) -> list[Filter]:
        """For each place, the documents whose value is there. The first also has those with no value."""
        old = [every([holder.holds(), free]) for holder, free in zip(self.holders[1:], self._free, strict=True)]
        return [none(old), *old]

    @cached_property
    def owners_given_a_value(self) -> list[Filter]:
        old = zip(self.holders[1:], self._free, strict=True)
        return [ALWAYS, *(_merged(holder.holds_given_a_value(), free) for holder, free in old)]

    @cached_property
    def _free(self) -> list[Filter]:
        """For each old place, the documents in which nothing keeps its value from moving."""
        path = self.holders[0].path
        blockers = [type_test(path[:end], STORED & ~kinds.OBJECT).filter for end in range(1, len(path))]
        holding = [holder.holds() for holder in self.holders]
        return [none([*blockers, *holding[:number]]) for number in range(1, len(holding))]

    def cases(self, test: PathTest) -> list[Filter] | None:
        """For each place, the documents without doubt that pass by it. None if it depends on more than the value."""
        if not (test.needs_a_value or test.takes_null_as_missing):
            return None
        owners = self.owners_given_a_value if test.needs_a_value else self.owners
        return [every([test.at(place).filter, owner]) for place, owner in zip(self.places, owners, strict=True)]

    @property
    def in_doubt(self) -> Filter:
        return some(self.doubts)


def _merged(first: Filter, second: Filter) -> Filter:
    if list(first) == list(second) == ["$nor"]:
        return {"$nor": first["$nor"] + second["$nor"]}
    return every([first, second])


def sources_of(path: Path, moves: Sequence[Move]) -> Sources:
    heads = (move.head[0][0] for move in moves if _copied(move))
    holder = min((head for head in heads if starts_with(path, head)), key=len, default=path)
    found = _sources(holder, path[len(holder) :], moves, is_last=True)
    if is_plain(path) and all(map(is_plain, found.places)):
        return replace(found, doubts=tuple(doubt for doubt in found.doubts if doubt is not NEVER))
    return Sources((Holder(path),), (), (ALWAYS,))


def _sources(path: Path, below: Path, moves: Sequence[Move], *, is_last: bool) -> Sources:
    holders, doubts = [Holder(path)], list[Filter]()
    for number, move in enumerate(moves):
        if not (affects(move, path + below) if move.within else any(overlap(path, each) for each in move.paths)):
            continue
        earlier, mask = moves[:number], _copied(move)
        if not any(map(str.isdigit, path + below)):
            move = wildcards.narrowed(move, path + below)
        # A parent that is no subdocument blocks a move, and only the last step's parents are tested.
        is_copy = mask and move.head[0][0] == path and (is_last or len(path) == 1) and len(holders) < _MAX_PLACES
        if is_copy and (conditions := _stored_conditions(move, earlier)) is not None:
            source = _sources(move.body[0].path, below, earlier, is_last=False)
            if mask == _A_VALUE or len(source.holders) == 1:
                holders += (
                    Holder(each.path, each.moved & mask, each.conditions + conditions) for each in source.holders
                )
                doubts += source.doubts
                if move.calls:
                    doubts.append(Candidates().of_body(move, earlier, mask))
                continue
        doubts.append(Candidates().of_body(move, earlier))
    return Sources(tuple(holders), below, tuple(doubts))


def _stored_conditions(move: Move, earlier: Sequence[Move]) -> tuple[Filter, ...] | None:
    """The move's `when` as exact filters. None if it has none, or tests a key that an earlier move changes."""
    if any(affects(other, condition.taken.path) for condition in move.when for other in earlier):
        return None
    filters = tuple(filter(None, map(when.exact_filter, move.when)))
    return filters if len(filters) == len(move.when) else None


def _copied(move: Move) -> int:
    """The kinds of value that the move takes from one path to another as they are. 0 if it does more."""
    if not replace(move, when=()).is_basic or move.within or len(move.body) != 1 or len(move.head) != 1:
        return 0
    (taken,), ((path, term),) = move.body, move.head
    if taken.tests or overlap(taken.path, path) or (len(path) > 1 and path[0] == taken.path[0]):
        return 0
    if not set(variables_in(term)) <= set(taken.variables):
        return 0
    if isinstance(term, Call) and isinstance(term.arguments[0], Variable):
        return taken.kinds & functions.FUNCTIONS[term.function].keeps
    is_whole = taken.kinds == kinds.ANY or not taken.kinds & (kinds.ARRAY | NULLISH)
    return taken.kinds & _A_VALUE if isinstance(term, Variable) and is_whole else 0
