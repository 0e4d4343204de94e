"""Telling, without MongoDB, that no move will fire on what a write stores. Where in doubt, one may."""

from collections.abc import Iterator, Mapping
from typing import Any

from rewriting.language.move_syntax import Move, Path, Taken, is_wildcard, overlap, starts_with
from rewriting.logic import kinds
from rewriting.moves import effects
from rewriting.moves.move_set import MoveSet
from rewriting.query.prediction import Marker, Prediction, index_keys, value_at
from rewriting.query.update import FieldChange, UpdateEffect


def may_be_outdated(document: Any, moves: MoveSet) -> bool:
    """The document may be a prediction."""
    return any(may_fire(move, document) for move in moves.moves)


def may_fire(move: Move, document: Any) -> bool:
    if any(map(is_wildcard, move.within)):
        return is_wildcard(move.within[0]) or value_at(document, move.within[:1]) is not Marker.MISSING
    for node in _nodes(document, move.within):
        if move.body:
            if all(_may_match(move, taken, value_at(node, taken.path)) for taken in move.body):
                return True
        elif any(isinstance(value_at(node, path), Marker) for path, _ in move.head):
            return True
    return False


def _nodes(node: Any, path: Path) -> Iterator[Any]:
    if not path:
        yield node
    elif (child := value_at(node, path[:1])) is not Marker.MISSING:
        for each in child if isinstance(child, list) else [child]:
            yield from _nodes(each, path[1:])


def _may_match(move: Move, taken: Taken, value: Any) -> bool:
    if isinstance(value, Marker):
        return value is not Marker.MISSING
    if not kinds.kinds_of(value) & effects.changed_kinds(move, taken):
        return False
    # Python's regular expressions are not quite MongoDB's.
    is_decidable = all(name == "$eq" for name, _ in taken.tests) and not isinstance(value, Mapping | list)
    return not is_decidable or effects.could_pass(value, taken)


def touches(change: FieldChange, path: Path) -> bool:
    return overlap(change.path, path) or overlap(change.keys, path)


def may_give_work(change: FieldChange, moves: MoveSet) -> bool:
    """Whether the change alone may have a move fire on a current document, as `$set: {mail: "a"}` does."""
    # The elements that an array had already give no move work, unless one asks for the array's length.
    asks_length = any(each.taken.items is not None for move in moves.moves for each in move.conditions)
    if change.effect in (UpdateEffect.ADDS_ELEMENTS, UpdateEffect.REMOVES_ELEMENTS) and not asks_length:
        change = FieldChange(
            change.path, UpdateEffect.SETS, change.operand if change.effect is UpdateEffect.ADDS_ELEMENTS else []
        )
    after = Prediction(Marker.UNKNOWN, [change]).document
    for move in moves.moves:
        read = [move.path_of(condition) for condition in move.conditions]
        # A default waits for a key to go, and a move with several results for the one that is in its way to change.
        if effects.only_fills(move) or len(move.head) > 1:
            read += move.patterns
        if move.each and touches(change, move.within):  # Any other key of an element may be in the way.
            return True
        if any(touches(change, path) for path in read) and may_fire(move, after):
            return True
    return False


def may_lift_a_conflict(change: FieldChange, moves: MoveSet) -> bool:
    """Whether it may empty a key that kept an old one from moving, as `$unset: {email: 1}` does."""
    after = Prediction(Marker.UNKNOWN, [change]).document
    heads = (move.within + path for move in moves.moves if move.body for path, _ in move.head)
    for head in heads:
        if touches(change, head) and not (starts_with(change.path, head) and len(change.path) > len(head)):
            values = index_keys(after, head)
            if change.effect is not UpdateEffect.SETS or any(
                each is None or isinstance(each, Marker) for each in values
            ):
                return True
    return False
