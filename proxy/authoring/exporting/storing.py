"""Storing the answer of `find` as a collection, with `$out`."""

from contextlib import suppress
from typing import Any

from bson import ObjectId
from pymongo.collection import Collection
from pymongo.errors import OperationFailure, PyMongoError

from proxy.authoring.exporting.requests import FindRequest
from proxy.authoring.in_process import BlockingProxy
from proxy.authoring.stored import StoredData
from proxy.base.errors import Code, CommandError, UserError
from summaries.scanning.survey import Name


def require_writable(data: StoredData, source: Name, target: Collection[Any], *, replace: bool) -> None:
    if source.includes(target.name) or data.behind_views(source).collection == target.name:
        raise UserError(f"--into would write to {target.full_name}, which the query reads: choose another name")
    if "viewOn" in target.options():
        raise UserError(f"--into needs a collection, and {target.full_name} is a view")
    if not replace and target.find_one({}, {"_id": 1}) is not None:
        raise _occupied(target)


def store(proxy: BlockingProxy, request: FindRequest, target: Collection[Any], *, replace: bool) -> int:
    """Returns the number of documents stored. Unless `replace`, no document of the target is ever deleted."""
    if replace:
        _run_into(proxy, request, target)
        return target.count_documents({})
    # `$out` straight to the target would delete whatever another client wrote there while the query ran.
    draft = target.database[f"tmp.mongoreason.answers.{ObjectId()}"]
    try:
        _run_into(proxy, request, draft)
        count = draft.count_documents({})
        _hand_over(draft, target)
        return count
    finally:
        with suppress(PyMongoError):
            draft.drop()


def _run_into(proxy: BlockingProxy, request: FindRequest, target: Collection[Any]) -> None:
    try:
        proxy.command(request.aggregation({"$out": target.name}))
    except CommandError as error:
        if error.code == Code.DuplicateKey and "_id_" in error.message:
            raise UserError("two answers have the same _id: leave that key out, as in --projection name,-_id") from None
        raise


def _hand_over(draft: Collection[Any], target: Collection[Any]) -> None:
    try:
        draft.rename(target.name)
    except OperationFailure as error:
        if error.code != Code.NamespaceExists:
            raise
        if target.find_one({}, {"_id": 1}) is not None:
            raise _occupied(target) from None
        # An empty collection keeps its indexes and its validator.
        draft.aggregate([{"$merge": {"into": target.name, "whenMatched": "fail"}}])


def _occupied(target: Collection[Any]) -> UserError:
    return UserError(f"{target.full_name} already has documents: add --replace to delete them, or choose another name")
