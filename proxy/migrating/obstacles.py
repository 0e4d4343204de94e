"""Foreseeing what MongoDB would refuse: a move of the shard key, and current forms that it would not store."""

from collections.abc import Mapping
from typing import Any

from pymongo.errors import OperationFailure

from proxy.base.errors import Code
from proxy.indexes.duplicates import entries
from proxy.migrating.findings import SAMPLES, Finding
from proxy.migrating.guards import INVALID, duplicate_in
from proxy.migrating.paging import RawCollection, persistently
from rewriting.moves.move_set import MoveSet


def refuse_shard_key(collection: RawCollection, moves: MoveSet) -> None:
    """Raises `RuleError`. For an account that may not read the key, MongoDB itself refuses each such change."""
    client = collection.database.client
    try:
        sharded = persistently(lambda: client.is_mongos and client.config.collections.find_one(collection.full_name))
    except OperationFailure as error:
        if error.code != Code.Unauthorized:
            raise
    else:
        moves.refuse_shard_key(collection.full_name, sharded["key"] if sharded else ())


def obstacles(collection: RawCollection, moves: MoveSet) -> dict[str, Finding]:
    """By the reason that `--apply` would give."""
    found = {INVALID: _invalid(collection, moves)}
    for index in persistently(lambda: collection.list_indexes().to_list()):
        is_touched = any(map(moves.affect, index["key"])) or "partialFilterExpression" in index
        if (index.get("unique") or index.get("prepareUnique")) and is_touched:
            found[duplicate_in(index["key"])] = _duplicates(collection, moves, index)
    return {reason: finding for reason, finding in found.items() if finding}


def _invalid(collection: RawCollection, moves: MoveSet) -> Finding:
    options = persistently(collection.options)
    validator, level = options.get("validator"), options.get("validationLevel", "strict")
    if not validator or level == "off" or options.get("validationAction") == "warn":
        return Finding()
    judged = [moves.not_current, validator] if level == "moderate" else [moves.not_current]
    return _gathered(collection, [{"$match": {"$and": judged}}, *moves.stages, {"$match": {"$nor": [validator]}}], None)


def _duplicates(collection: RawCollection, moves: MoveSet, index: Mapping[str, Any]) -> Finding:
    """Of the documents that would share a key, a current one has it already, and otherwise the first gets it."""
    stages = [
        {"$match": moves.not_current},
        *moves.stages,
        *entries(index, outdated=True),
        {
            "$unionWith": {
                "coll": collection.name,
                "pipeline": [{"$match": {"$nor": [moves.not_current]}}, *entries(index, outdated=False)],
            }
        },
        {
            "$setWindowFields": {
                "partitionBy": "$key",
                "sortBy": {"outdated": 1, "_id": 1},
                "output": {"holder": {"$first": "$_id", "window": {"documents": ["unbounded", "current"]}}},
            }
        },
        {"$match": {"outdated": True, "$expr": {"$ne": ["$_id", "$holder"]}}},
        {"$group": {"_id": "$_id"}},
    ]
    return _gathered(collection, stages, index.get("collation", {"locale": "simple"}))


def _gathered(collection: RawCollection, stages: list[Any], collation: Mapping[str, Any] | None) -> Finding:
    count = {"_id": None, "count": {"$sum": 1}, "ids": {"$minN": {"input": "$_id", "n": SAMPLES}}}
    finding, stages = Finding(), [*stages, {"$group": count}]
    for each in persistently(lambda: collection.aggregate(stages, collation=collation, allowDiskUse=True).to_list()):
        finding.add(each["ids"], each["count"])
    return finding
