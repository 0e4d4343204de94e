"""Stages that try each way back on stored documents, to find the values that do not survive."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final

from rewriting.language.move_syntax import Move, Taken, named_part
from rewriting.logic import kinds
from rewriting.moves import firing
from rewriting.moves.expressions import Expression, all_hold, any_holds, either, values_along
from rewriting.moves.move_set import Stage
from rewriting.moves.versions.ways_back import WayBack

CHANGED: Final = "changed"
"""An old value that the move and then its way back do not give again, as "2024-3-5" comes back as "2024-03-05"."""
STAYS: Final = "stays"
"""A new value that cannot go back, as two tags cannot become one."""


def round_trips(ways: Mapping[Move, WayBack]) -> list[Stage]:
    """They give `{_id, move, what, values}` for each such value. `move` is a position in `ways`, a collection's."""
    stages: list[Stage] = [{"$project": {"new": "$$ROOT", "found": []}}]
    for number, (move, way) in enumerate(ways.items()):
        stages.append({"$set": {"old": "$new", "new": firing.applied(move, "$new")}})
        if isinstance(way, Move):
            changed = _found(_comes_back_changed(move, way), number, CHANGED, _values(move, "$old"))
            stays = _found(_stays(way), number, STAYS, _values(way, "$new"))
            stages.append({"$set": {"found": {"$concatArrays": ["$found", changed, stays]}}})
    each_alone: list[Stage] = [{"$project": {"found": 1}}, {"$unwind": "$found"}]
    return [*stages, *each_alone, {"$replaceWith": {"$mergeObjects": [{"_id": "$_id"}, "$found"]}}]


def _found(condition: Expression, number: int, what: str, values: Expression) -> Expression:
    return either(condition, [{"move": {"$literal": number}, "what": what, "values": values}], [])


def _values(move: Move, document: str) -> Expression:
    return {"$concatArrays": [values_along(document, named_part(move.within + taken.path)) for taken in move.body]}


def _fails(move: Move, document: str, *outcomes: str) -> Expression:
    return {"$gt": [{"$size": {"$setIntersection": [firing.outcomes(move, document), list(outcomes)]}}, 0]}


def _comes_back_changed(move: Move, way: Move) -> Expression:
    checked = replace(move, undoes=replace(way, undoes=None, unless=()))
    return all_hold([firing.changes(move, "$old"), _fails(checked, "$old", firing.FAILED)])


def _stays(way: Move) -> Expression:
    refused = _fails(way, "$new", firing.FAILED, firing.CONFLICT)
    if not any(taken.items for taken in way.body):
        return refused
    # An array of another length does not match the way back at all.
    body = tuple(Taken(taken.path, kinds.ARRAY) if taken.items else taken for taken in way.body)
    has_array = firing.changes(replace(way, body=body, head=(), undoes=None, unless=()), "$new")
    return any_holds([refused, all_hold([has_array, {"$not": [firing.changes(way, "$new")]}])])
