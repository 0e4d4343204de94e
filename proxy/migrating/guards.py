"""Writing to documents only if they are still as they were read.

No one test says that. Equality follows the collection's collation, MongoDB's hash of a document ignores fractions, and
both take 1 and 1.0 for the same. Together with the size, they miss only a long swapped for an equal double.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple

import bson
from bson import Decimal128
from bson.raw_bson import RawBSONDocument
from pymongo import UpdateMany
from pymongo.errors import BulkWriteError, DocumentTooLarge, OperationFailure

from proxy.base.errors import Code
from proxy.migrating.paging import TRANSIENT, RawCollection, persistently, run
from proxy.mongo import raw

Filter = Mapping[str, Any]

_HASH: Final = {"$toHashedIndexKey": "$$ROOT"}
_SIZE: Final = {"$bsonSize": "$$ROOT"}
_LARGEST_LITERAL: Final = 4 * 2**20
_FAILED_VALIDATION: Final = 121
# A router reports a shard's trouble as if a document were at fault.
_SERVER_FAULTS: Final = TRANSIENT | {Code.Unauthorized, Code.MaxTimeMSExpired, Code.Interrupted}


class Seen(NamedTuple):
    """A document at one moment."""

    document: RawBSONDocument
    hash: int

    @property
    def id(self) -> Any:
        return self.document["_id"]

    @property
    def bytes(self) -> bytes:
        return raw.bytes_of(self.document)


def key_of(id: Any) -> bytes:
    """An `_id` as a key of a dictionary."""
    return bson.encode({"": id})


def look_up(collection: RawCollection, ids: Sequence[Any], filter: Filter | None = None) -> list[Seen]:
    stages = [{"$match": among(ids, filter)}, {"$project": {"_id": 0, "document": "$$ROOT", "hash": _HASH}}]
    return [Seen(each["document"], each["hash"]) for each in run(collection, stages)]


def among(ids: Sequence[Any], filter: Filter | None = None) -> Filter:
    return {"_id": {"$in": list(ids)}, **({"$and": [filter]} if filter else {})}


def unchanged(batch: Sequence[Seen]) -> Filter:
    tests = [{"$in": [_HASH, [each.hash for each in batch]]}, {"$in": [_SIZE, [len(each.bytes) for each in batch]]}]
    if len(batch) == 1 and len(batch[0].bytes) > _LARGEST_LITERAL:
        # There is no room for all of it, so equality covers only what the hash does not.
        for key, value in batch[0].document.items():
            if _has_fractions(value):
                tests.append({"$in": [{"$getField": {"$literal": key}}, {"$literal": [value]}]})
    else:
        tests.append({"$in": ["$$ROOT", {"$literal": [each.document for each in batch]}]})
    return among([each.id for each in batch], {"$expr": {"$and": tests}})


def _has_fractions(value: object) -> bool:
    if isinstance(value, Mapping | list):
        return any(map(_has_fractions, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, float | Decimal128)


class Written(NamedTuple):
    modified: int
    refusals: dict[int, str]
    """The reasons, by the number of the update."""


def write(collection: RawCollection, updates: Sequence[tuple[Filter, Sequence[Any]]]) -> Written:
    """Runs pipeline updates. Each may match many documents, and so needs no shard key."""
    requests = [UpdateMany(filter, list(stages)) for filter, stages in updates]
    try:
        return Written(persistently(lambda: collection.bulk_write(requests, ordered=False)).modified_count, {})
    except BulkWriteError as error:
        return Written(error.details["nModified"], refusals_in(error))
    except DocumentTooLarge:
        # Only a document that is alone in its batch can be.
        return Written(0, dict.fromkeys(range(len(updates)), "it is too large to be changed safely"))


def refusals_in(error: BulkWriteError) -> dict[int, str]:
    """Raises if the fault is not that of the documents."""
    errors = error.details["writeErrors"]
    for fault in (*error.details["writeConcernErrors"], *(each for each in errors if each["code"] in _SERVER_FAULTS)):
        raise OperationFailure(fault["errmsg"], fault["code"], fault)
    return {each["index"]: _reason(each) for each in errors}


def _reason(error: Mapping[str, Any]) -> str:
    if error["code"] == Code.DuplicateKey:
        return duplicate_in(error.get("keyPattern", {}))
    if error["code"] == _FAILED_VALIDATION:
        return INVALID
    return f"MongoDB refused it: {error.get('errmsg') or error['code']}"


INVALID: Final = "the collection's validator refuses it"


def duplicate_in(index_key: Mapping[str, Any]) -> str:
    index = f"the unique index on {', '.join(index_key)}" if index_key else "a unique index"
    return f"another document has the same key in {index}"
