"""Filters that keep a statement off documents in an old form, and that make MongoDB say when they do.

A reply gives one count for all statements and documents, but it names the statement that failed. So where a miss must
be noticed, the filter turns it into an error, which leaves the document as it was.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Final

from proxy.base.errors import Code
from rewriting.moves.conditions import Filter, every, none
from rewriting.moves.move_set import MoveGroup, MoveSet

BY_ID: Final = {"_id": 1}
"""A hint. No change of stored form moves a document in this index."""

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


@lru_cache(maxsize=256)
def moves_of(*groups: MoveGroup) -> MoveSet:
    """A guard need only test the moves of the keys that its statement reads or writes."""
    return MoveSet([move for group in groups for move in group.moves])
