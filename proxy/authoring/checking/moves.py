"""Moves against the stored documents: how many each changes or leaves alone, and what stands in their way."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymongo.collection import Collection

from proxy.authoring.census import Census, Tally
from proxy.authoring.checking.keys import is_slip_for, position_of
from proxy.authoring.checking.versions import RoundTrips, try_ways_back
from proxy.authoring.stored import StoredData, name_of
from proxy.indexes import audit, places, stored_forms
from proxy.indexes.upkeep import IndexedCollection
from proxy.migrating.obstacles import refuse_shard_key
from proxy.migrating.paging import Pace, durably, id_batches
from proxy.migrating.survey import MoveEffect, MoveSurvey
from proxy.terminal.output import did_you_mean
from proxy.terminal.progress import progress_bar
from proxy.terminal.write_shell import quoted, rule_path
from rewriting import RuleError, Rules
from rewriting.base.errors import Problem
from rewriting.language.move_syntax import ArrayTerm, Move, Path, is_wildcard, named_part
from rewriting.logic import kinds
from rewriting.moves import scans
from rewriting.moves.effects import changed_kinds
from rewriting.moves.move_set import MoveSet
from rewriting.moves.versions.ways_back import ways_back
from rewriting.query.paths import split


class IndexScan(NamedTuple):
    """The uses of an indexed key that may examine every document that a move has yet to change."""

    namespace: str
    key: str
    move: Move
    uses: list[str]


@dataclass(slots=True)
class TriedMoves:
    effects: dict[Move, MoveEffect] = field(default_factory=dict)
    """Over all the collections that each applies to."""
    errors: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    lost: RoundTrips = field(default_factory=dict)
    scans: list[IndexScan] = field(default_factory=list)


def try_moves(rules: Rules, data: StoredData) -> TriedMoves:
    """Reads every collection that has moves."""
    survey = MoveSurvey()
    tried = TriedMoves(survey.effects)
    stored_at = {name: moves for name in data.namespaces() if (moves := rules.moves_for(name))}
    for namespace, moves in stored_at.items():
        survey.expect(moves)
        ways = ways_back(moves)
        for collection in map(durably, data.collections(name_of(namespace, data.settings))):
            try:
                refuse_shard_key(collection, moves)
            except RuleError as error:
                tried.errors += error.problems
                continue
            tried.warnings += asyncio.run(audit.examine(IndexedCollection.of(collection, moves), thoroughly=True))
            size = collection.estimated_document_count()
            with progress_bar(f"trying the moves on {collection.full_name}", size) as advance:
                for ids in id_batches(collection, Pace(batch=5_000, advance=advance)):
                    survey.add(collection, moves, ids)
                    try_ways_back(collection, ways, ids, tried.lost)
            tried.scans += _scans(collection, moves, survey.effects)
    if not tried.errors:
        tried.warnings += _slips(survey.effects, stored_at, data)
    return tried


def _scans(collection: Collection[Any], moves: MoveSet, effects: dict[Move, MoveEffect]) -> list[IndexScan]:
    stored = [] if "viewOn" in collection.options() else list(collection.list_indexes())
    keys = dict.fromkeys(key for index in stored_forms.of_the_twin(stored, moves) for key in index["key"])
    uses: dict[tuple[str, Move], list[str]] = {}
    for key in keys:
        if not places.is_old_key(key, moves) and any(effects[move].fires for move in moves.near(split(key))):
            for scan in scans.of_key(key, moves):
                uses.setdefault((key, scan.move), []).append(scan.use)
    return [IndexScan(collection.full_name, key, move, each) for (key, move), each in uses.items()]


def _slips(effects: dict[Move, MoveEffect], stored_at: dict[str, MoveSet], data: StoredData) -> Iterator[Problem]:
    """Moves whose bodies never match, and heads that look like a slip for a stored key."""
    named = {key for move in effects for path in (*move.patterns, *map(move.path_of, move.when)) for key in path}
    stored: dict[str, list[tuple[str | None, ...]]] = {}
    for namespace in stored_at:
        census = Census(named.__contains__)
        for documents in data.batches(name_of(namespace, data.settings)):
            census.add(documents)
        tallies = dict(census.root.walk())
        stored[namespace] = list(tallies)
        yield from _unmoved_arrays(namespace, stored_at[namespace], tallies)
    for move, effect in effects.items():
        own = [namespace for namespace, moves in stored_at.items() if move in moves.moves]
        paths = [path for namespace in own for path in stored[namespace]]
        keys = {path[-1] for path in paths if path[-1] is not None}
        where = own[0] if len(own) == 1 else f"any of {len(own)} collections"
        heads = {key for other in effects if other is not move for path, _ in other.head for key in path}
        needed = (key for condition in move.conditions if not condition.negated for key in condition.taken.path)
        read = [key for key in (*move.within, *needed) if not is_wildcard(key) and key != "_id"]
        if absent := next((key for key in read if key not in keys | heads), None):
            hint = did_you_mean(absent, keys - named) or "if the documents are migrated, the move can go"
            message = f"this move never fires in {where}: no document has the key {quoted(absent)}"
            yield Problem(position_of(absent, move), message, hint)
        elif not (effect.fires or effect.conflicts or effect.failures) and (lost := _misplaced(move, paths)):
            elsewhere = ", ".join(dict.fromkeys(rule_path(path) for path in paths if path[-1] == lost[-1]))
            message = f"this move never fires in {where}: no document has the path {rule_path(lost)}"
            yield Problem(move.position, message, f"{quoted(lost[-1])} is stored at {elsewhere}")
        for key in dict.fromkeys(key for path, _ in move.head for key in path if key not in keys):
            if meant := next((each for each in sorted(keys - named) if is_slip_for(key, each)), None):
                message = f"no document in {where} has the key {quoted(key)}"
                yield Problem(position_of(key, move), message, f"did you mean {quoted(meant)}?")


def _unmoved_arrays(namespace: str, moves: MoveSet, tallies: dict[tuple[str | None, ...], Tally]) -> Iterator[Problem]:
    """`{crew: $u} => {crew: toObjectId($u)}` leaves an array of ids as it is, and nothing else reports that."""
    converted = {move.within for move in moves.moves if move.each}
    for move in moves.moves:
        if move.each or len(move.body) != 1 or len(move.head) != 1 or move.body[0].kinds & kinds.ARRAY:
            continue
        (taken,), ((target, term),) = move.body, move.head
        path = move.within + taken.path
        if isinstance(term, ArrayTerm) or not converted.isdisjoint([path, move.within + target]):
            continue
        found = (tallies.get(place) for place in _places(path, moves))
        if any(each and each.in_array and each.kinds & changed_kinds(move, taken) for each in found):
            key = rule_path(taken.path)
            message = f"{key} holds arrays in {namespace}, and this move leaves an array as it is"
            yield Problem(
                position_of(path[-1], move), message, f"to change their elements, add a move `each {key}: ...`"
            )


def _places(path: Path, moves: MoveSet) -> list[Path]:
    return [tuple(place.split(".")) for place in moves.places_of(".".join(path))] if named_part(path) == path else []


def _misplaced(move: Move, stored: list[tuple[str | None, ...]]) -> tuple[str, ...] | None:
    """A path of the body whose last key is stored, but only elsewhere."""
    others = [path for path in stored if path not in move.paths]
    paths = (move.within + taken.path for taken in move.body)
    absent = (path for path in paths if path not in stored and named_part(path) == path)
    return next((path for path in absent if any(each[-1] == path[-1] for each in others)), None)
