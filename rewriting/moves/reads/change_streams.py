"""Stages that give the documents in change events their current form."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from rewriting.base.globs import glob_pattern
from rewriting.language.move_syntax import Move
from rewriting.logic import kinds
from rewriting.moves import firing
from rewriting.moves.expressions import Expression, all_hold, either, of_kind
from rewriting.moves.move_set import Stage, by_stage, in_turn


def current_events(options: Mapping[str, Any], moves: Iterable[Move], among: str | None = None) -> list[Stage]:
    """For a stream of several collections, `among` is a pattern of those that reason, and headings are heeded."""
    fields = ["fullDocument", *(["fullDocumentBeforeChange"] if "fullDocumentBeforeChange" in options else [])]
    step = partial(_moved, among)
    return [{"$set": {field: in_turn(each, f"${field}", step) for field in fields}} for each in by_stage(list(moves))]


def _moved(among: str | None, move: Move, document: str) -> Expression:
    applies = all_hold([of_kind(document, kinds.OBJECT), is_of_its_collection(among, move)])
    return either(applies, firing.applied(move, document), document)


def is_of_its_collection(among: str | None, move: Move) -> Expression:
    """A test of an event."""
    return all_hold([] if among is None else [_is_in(glob_pattern(move.scope)), _is_in(among)])


def _is_in(pattern: str) -> Expression:
    return {
        "$regexMatch": {"input": {"$concat": ["$ns.db", ".", "$ns.coll"]}, "regex": {"$literal": f"^(?:{pattern})"}}
    }
