"""Filters that keep a statement off documents in an old form, and that make MongoDB say when they do.

A reply gives one count for all statements and documents, but it names the statement that failed. So where a miss must
be noticed, the filter turns it into an error, which leaves the document as it was.
"""

import datetime
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Final

from bson import Binary, Decimal128, Int64, ObjectId, Timestamp

from proxy.base.errors import Code
from rewriting.moves.conditions import ALWAYS, Filter, every, none
from rewriting.moves.move_set import MoveGroup, MoveSet

BY_ID: Final = {"_id": 1}
"""A hint. No change of stored form moves a document in this index."""

_SCALARS: Final = frozenset({str, int, Int64, float, Decimal128, bool, ObjectId, Binary, datetime.datetime, Timestamp})
_MOST_VALUES: Final = 100
_MARK: Final = "__mongoreason_retry"
_FAIL: Final[Filter] = {"$expr": {"$toInt": {"$concat": [_MARK, {"$type": "$_id"}]}}}
"""It reads the document so that MongoDB does not evaluate it while planning."""
_TRUE: Final[Filter] = {f"_id.{_MARK}": None}


def or_fail(filter: Filter) -> Filter:
    """Passes what `filter` passes, and fails the statement on any other document.

    MongoDB tries a branch of several conditions before an `$expr`. If it did not, the error would only cost a retry.
    """
    return {"$or": [every([filter, _TRUE]), _FAIL]}


def or_fail_if_old(filter: Filter, guard: Filter) -> Filter:
    """Passes what both pass, and fails the statement on a document that the guard turns away."""
    return {"$or": [every([filter, guard]), every([none([guard]), _TRUE, _FAIL])]}


def never_inserting(id: Any, filter: Filter) -> Filter:
    """For an upsert, which takes no `$expr`. On a miss it fails, since no document can be built from both paths."""
    return {"$and": [{"_id": {"$eq": id}, **_TRUE}, filter]}


def asks_for_retry(error: Mapping[str, Any] | None) -> bool:
    """Whether `or_fail` or `or_fail_if_old` caused the error."""
    return error is not None and _MARK in error.get("errmsg", "")


def failed_to_insert(error: Mapping[str, Any] | None) -> bool:
    """Whether an upsert may have missed its document: it was `never_inserting`, or the insert met the document."""
    return error is not None and error["code"] in (Code.NotSingleValueField, Code.NotExactValueField, Code.DuplicateKey)


def among(ids: Sequence[Any], *, collated: bool) -> Filter:
    """Under a statement's own collation, other documents' ids may be equal to these. Their hashes are not."""
    filter: Filter = {"_id": {"$eq": ids[0]} if len(ids) == 1 else {"$in": ids}}
    hashes = {"$map": {"input": {"$literal": ids}, "in": {"$toHashedIndexKey": "$$this"}}}
    return filter | {"$expr": {"$in": [{"$toHashedIndexKey": "$_id"}, hashes]}} if collated else filter


def still_holds(document: Any, path: str, *, in_arrays: bool) -> Filter:
    """Passed while the path has the scalars that it has in this document, and so sorts it no later than it does now.

    `{a: [{b: 1}, {b: 2}]}` and `a.b` give `{"a.b": {$eq: 1}, $and: [{"a.b": {$eq: 2}}]}`.
    """
    values, has_array = [document], False
    for key in path.split("."):
        if has_array and key.isdigit():
            return ALWAYS
        values = [each.get(key) if isinstance(each, dict) else None for each in values]
        has_array |= any(isinstance(each, list) for each in values)
        values = [item for each in values for item in (each if isinstance(each, list) else [each])]
    if has_array and not in_arrays:  # The test would give the positional `$` a position.
        return ALWAYS
    if not has_array and values[0] is None:
        return {"$or": [{path: None}, {path: {"$type": "undefined"}}]}
    return every({path: {"$eq": each}} for each in values[:_MOST_VALUES] if type(each) in _SCALARS)


@lru_cache(maxsize=256)
def moves_of(*groups: MoveGroup) -> MoveSet:
    """A guard need only test the moves of the keys that its statement reads or writes."""
    return MoveSet([move for group in groups for move in group.moves])
