"""Any update, worked out by MongoDB itself on copies of the documents.

The copies go into a collection of the proxy's, in a transaction that is never committed. So nobody can read them, and
they reach neither the oplog nor a change stream. A standalone server has no transactions, and gets a collection for
each use.
"""

import asyncio
import random
import time
import uuid
from collections.abc import Sequence
from typing import Final, NamedTuple

import bson
from bson import Int64
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError, UpstreamLost
from proxy.indexes.commands import SCRATCH
from proxy.mongo import raw
from proxy.mongo.operation import Command, fields_of
from proxy.mongo.replies import Page
from proxy.server.exchange import RawSequences
from proxy.writes.selection import WriteSelection, encoded_id
from proxy.writes.statements import WriteFailed
from proxy.writes.steps import OwnSession
from proxy.writes.storing.trees import id_of
from proxy.writes.strategies.single import too_contended
from rewriting.base.caches import Cache
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, every

_ATTEMPTS: Final = 200
_LONGEST_PAUSE: Final = 0.2
_EXISTS_FOR_SECONDS: Final = 60
_QUICKLY: Final = {"writeConcern": {"w": 1}}
_NAMES: Final = {
    **dict.fromkeys((b"u", b"update", b"updateMods"), b"u"),
    **dict.fromkeys((b"c", b"constants"), b"c"),
    b"arrayFilters": b"arrayFilters",
}
"""The fields of a statement that say what it does to a document, and their names in an `update`."""

_Step = tuple[Command, RawSequences | None]


class Updated(NamedTuple):
    document: bytes
    is_modified: bool


class Scratch:
    def __init__(self) -> None:
        self._idle: list[OwnSession] = []
        self._exists_until: Cache[str, float] = Cache(1000)

    async def inserted(self, upsert: WriteSelection, *, standalone: bool) -> Updated:
        """The document that it inserts. Raises `WriteFailed` for the statement."""
        (found,), _ = await self._run(upsert, [], [_statement(upsert, None)], standalone)
        return Updated(found, is_modified=True)

    async def updated(self, work: Sequence[tuple[WriteSelection, bytes]], *, standalone: bool) -> list[Updated]:
        """Different documents of one collection, each after its statement. Raises `WriteFailed` for any of those."""
        first, documents = work[0][0], [each for _, each in work]
        if all(selection is first for selection, _ in work):
            statements = [_statement(first, ALWAYS)]
        else:
            statements = [_statement(selection, selection.among([id_of(each)])) for selection, each in work]
        found, modified = await self._run(first, documents, statements, standalone)
        differ = [new != old for new, old in zip(found, documents, strict=True)]
        # MongoDB counts some updates that change nothing, such as an `$unset` of a null in an array.
        if sum(differ) < modified < len(work):
            return [(await self.updated([each], standalone=standalone))[0] for each in work]
        return [Updated(new, each or modified == len(work)) for new, each in zip(found, differ, strict=True)]

    async def _run(
        self, selection: WriteSelection, documents: Sequence[bytes], statements: Sequence[bytes], standalone: bool
    ) -> tuple[list[bytes], int]:
        """The documents afterwards, and how many MongoDB counts as modified."""
        name = f"{SCRATCH}.{uuid.uuid4().hex}" if standalone else SCRATCH
        steps: list[_Step] = [({"insert": name}, {"documents": documents})] if documents else []
        steps += [({"update": name, **selection.steps.variables}, {"updates": statements})]
        steps += [({"find": name, "batchSize": len(documents) + 2, "singleBatch": True}, None)]
        for attempt in range(_ATTEMPTS):
            if standalone:
                replies = await _in_turn(selection, [*steps, ({"drop": name}, None)])
            else:
                replies = await self._in_a_transaction(selection, steps)
            try:
                found = _result(replies[: len(steps)])
            except CommandError as error:
                if error.code == Code.Unauthorized:
                    raise Code.Unauthorized.error(
                        f"under --store, this update of {selection.statement.namespace} is worked out on a copy in "
                        f"the collection {name}, so the role needs find, insert and update there too"
                    ) from error
                # Another client has a copy of the same document there.
                if error.code != Code.WriteConflict and "TransientTransactionError" not in error.labels:
                    raise
                pause = random.uniform(0, _LONGEST_PAUSE * attempt / _ATTEMPTS)
                await selection.steps.operation.in_time(asyncio.sleep(pause))
                continue
            if len(found) < max(len(documents), 1):
                raise WriteFailed(
                    {"code": int(Code.BSONObjectTooLarge), "errmsg": "the updated documents are too large"}
                )
            by_id = {encoded_id(each): each for each in found}
            return [by_id[encoded_id(each)] for each in documents] or found, replies[len(steps) - 2]["nModified"]
        raise too_contended()

    async def _in_a_transaction(self, selection: WriteSelection, steps: Sequence[_Step]) -> list[RawBSONDocument]:
        operation, database = selection.steps.operation, selection.statement.database
        if time.monotonic() > (self._exists_until.get(database) or 0):
            try:  # Otherwise each transaction would create it anew, which is slow.
                await operation.ask({"create": SCRATCH, **_QUICKLY}, database)
            except CommandError as error:
                if isinstance(error, UpstreamLost):
                    raise
            self._exists_until.put(database, time.monotonic() + _EXISTS_FOR_SECONDS)
        own = self._idle.pop() if self._idle else OwnSession()
        own.transactions += 1
        session = {"lsid": own.lsid, "txnNumber": Int64(own.transactions), "autocommit": False}
        (first, sequences), *others = steps
        opening = first | {"startTransaction": True, "readConcern": {"level": "local"}}
        whole: list[_Step] = [
            (opening, sequences),
            *others,
            ({"abortTransaction": 1, "$db": "admin", **_QUICKLY}, None),
        ]
        try:
            return await _in_turn(selection, [(command | session, documents) for command, documents in whole])
        finally:
            self._idle.append(own)


async def _in_turn(selection: WriteSelection, steps: Sequence[_Step]) -> list[RawBSONDocument]:
    """All are sent at once, so the last, which cleans up, is on its way even if the proxy is then killed."""
    operation = selection.steps.operation
    common = {"$db": selection.statement.database, **operation.fields("apiVersion")}
    encoded = [(bson.encode(command | common | command), sequences) for command, sequences in steps]
    return list(await asyncio.gather(*[operation.client.run(*each) for each in encoded]))


def _result(replies: Sequence[RawBSONDocument]) -> list[bytes]:
    for reply in replies:
        if not reply.get("ok"):
            raise CommandError.from_reply(reply)
        for error in reply.get("writeErrors", ()):
            if error["code"] == Code.WriteConflict:
                raise CommandError.from_reply(error)
            raise WriteFailed(fields_of(error, "code", "errmsg", "errInfo"))
    return raw.documents_in(Page.of(replies[-1]).batch)


def _statement(selection: WriteSelection, among: Filter | None) -> bytes:
    """For the copies that pass `among`, or with None for an upsert that inserts.

    The client's filter matters only to an upsert, which takes its equalities, and to the positional `$`.
    """
    statement, fields = selection.statement, Command()
    if among is None:
        fields = {"q": {"$and": [statement.filter, NO_DOCUMENT]}, "upsert": True}
    else:
        own = selection.recheck if selection.uninferred is None else selection.uninferred
        fields = {"q": every([own, among]) if statement.is_positional else among}
        fields["multi"] = not (among or statement.is_replacement)
    if collation := statement.fields.get("collation") or selection.target.options.get("collation"):
        fields["collation"] = collation
    # In a `bulkWrite`, `update` is the number of a namespace.
    change = (each for each in raw.elements(statement.encoded) if each.kind in (raw.DOCUMENT, raw.ARRAY))
    kept = (bytes(each._replace(name=_NAMES[each.name])) for each in change if each.name in _NAMES)
    return raw.enclose(raw.encoded_fields(fields), *kept)
