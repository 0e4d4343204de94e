"""Counting a change stream's events. They name documents only, which are then judged as they were at that time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

import bson
from bson import Timestamp
from pymongo.asynchronous.collection import AsyncCollection

from proxy.activity.counts import MoveCounts, Outcomes
from proxy.wire.request import RAW
from rewriting.base.globs import glob_pattern
from rewriting.language.move_syntax import Move, is_wildcard
from rewriting.moves.conditions import every, none
from rewriting.moves.expressions import is_plain
from rewriting.moves.move_set import MoveSet, Stage

Event = Mapping[str, Any]

_MOST_READS: Final = 16


def stream_stages(moves: Sequence[Move]) -> list[Stage]:
    parts = (heading.partition(".") for heading in sorted({move.scope for move in moves}))
    names = [
        {"ns.db": {"$regex": f"^{glob_pattern(database)}"}, "ns.coll": {"$regex": f"^{glob_pattern(name or '*')}"}}
        for database, _, name in parts
    ]
    writes: dict[str, Any] = {"operationType": {"$in": ["insert", "update", "replace", "delete"]}, "$or": names}
    # Most inserts have no old key, and are left out at once.
    taken = [(move.within + move.body[0].path)[:1] if move.body else () for move in moves]
    if all(path and is_plain(path) and not is_wildcard(path[0]) for path in taken):
        has_one = [{f"fullDocument.{key}": {"$exists": True}} for (key,) in sorted(set(taken))]
        writes["$and"] = [{"$or": [{"operationType": {"$ne": "insert"}}, *has_one]}]
    return [{"$match": writes}, {"$project": {"operationType": 1, "ns": 1, "id": "$documentKey._id", "clusterTime": 1}}]


def by_collection(events: Sequence[Event]) -> dict[tuple[str, str], list[Event]]:
    found = defaultdict(list)
    for event in events:
        found[event["ns"]["db"], event["ns"]["coll"]].append(event)
    return found


async def count(collection: AsyncCollection[Any], moves: MoveSet, events: Sequence[Event], counts: MoveCounts) -> None:
    """Several writes of one document in a run of events count as one."""
    for run in _runs(events):
        last = {_key(event): event for event in run}
        kept = {key: event for key, event in last.items() if event["operationType"] != "delete"}
        inserted = {_key(event) for event in run if event["operationType"] == "insert"}
        start: Timestamp = run[0]["clusterTime"]
        earlier = Timestamp(start.time, start.inc - 1) if start.inc else Timestamp(start.time - 1, 2**31 - 1)
        before = await _outcomes(collection, moves, [kept[key] for key in kept.keys() - inserted], earlier)
        after = await _outcomes(collection, moves, list(kept.values()), run[-1]["clusterTime"])
        for key, event in kept.items():
            if key in before or key in after:
                at = event["clusterTime"].as_datetime()
                counts.add(collection.full_name, moves.moves, before.get(key, ()), after.get(key, ()), at)


def _runs(events: Sequence[Event]) -> Iterator[Sequence[Event]]:
    """A run ends before an event that would hide the form in which a document of that run was inserted."""
    start, runs, inserted = 0, 1, set[bytes]()
    for number, event in enumerate(events):
        if _key(event) in inserted and runs < _MOST_READS and event["clusterTime"] > events[number - 1]["clusterTime"]:
            yield events[start:number]
            start, runs, inserted = number, runs + 1, set()
        if event["operationType"] == "insert":
            inserted.add(_key(event))
    yield events[start:]


def _key(document: Event) -> bytes:
    return bson.encode({"": document["id"]})


async def _outcomes(
    collection: AsyncCollection[Any], moves: MoveSet, events: Sequence[Event], time: Timestamp
) -> dict[bytes, Outcomes]:
    """Of those documents that were not plainly current at the time."""
    if not events:
        return {}
    ids = {"_id": {"$in": [event["id"] for event in events]}}
    stages = [{"$match": every([ids, none([moves.surely_current])])}, *moves.survey]
    command = {
        "aggregate": collection.name,
        "pipeline": [*stages, {"$project": {"_id": 0, "id": "$_id", "outcomes": 1}}],
        "hint": {"_id": 1},
        "comment": "mongoreason: counts of moves",
        "cursor": {"batchSize": len(events) + 1},
        "readConcern": {"level": "snapshot", "atClusterTime": time},
    }
    reply = await collection.database.command(command, codec_options=RAW)
    return {_key(each): each["outcomes"] for each in reply["cursor"]["firstBatch"]}
