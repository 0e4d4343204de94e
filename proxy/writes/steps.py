"""The commands that stand for one of the client's writes, each with the right session and write concern."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Final

import bson
from bson import Binary, Int64
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code
from proxy.mongo import raw
from proxy.mongo.operation import API_FIELDS, Command, Operation, checked, document_at, fields_of
from proxy.mongo.replies import success, times_of
from proxy.server.exchange import RawSequences, Request
from proxy.writes.statements import MODIFY, SEQUENCES, WriteFailed, WriteOutcome, WriteStatement

ON_THE_PRIMARY: Final = {"w": 1}
SHARED_OPTIONS: Final = ("let", "comment", "bypassDocumentValidation", "bypassEmptyTsReplacement")


@dataclass
class OwnSession:
    """For a transaction of the proxy's making. MongoDB keeps one of this id for each user."""

    lsid: Command = field(default_factory=lambda: {"id": Binary.from_uuid(uuid.uuid4())})
    transactions: int = 0


class WriteSteps:
    """Implements `Client`, to add what only the first command of a transaction may carry."""

    def __init__(self, operation: Operation, *, sharded: bool) -> None:
        self.operation = operation
        self.sharded = sharded
        self.app_name = operation.client.app_name
        self.login_epoch = operation.client.login_epoch
        self.in_transaction = operation.in_transaction
        self._session = operation.fields("lsid", *(("txnNumber", "autocommit") if self.in_transaction else ()))
        self._retry = {} if self.in_transaction else operation.fields("txnNumber")
        self._opening = operation.fields("startTransaction", "readConcern") if self.in_transaction else {}
        self._common = operation.fields("$clusterTime", *API_FIELDS)
        self.asked_concern = operation.fields("writeConcern")
        if document_at(operation.command, "writeConcern").get("w") == 0:
            self.asked_concern = {"writeConcern": ON_THE_PRIMARY}  # The next step depends on the count.
        self.concern = self.asked_concern
        """Of the client's own statements."""
        self.was_refused = False
        """Whether MongoDB has refused one of the writes as a whole."""
        self._last_reply: Mapping[str, Any] = {}
        self._unconfirmed: Command = {}

    @property
    def address(self) -> tuple[str, int | None]:
        return self.operation.client.address

    @property
    def is_retryable(self) -> bool:
        return bool(self._retry)

    @property
    def closing(self) -> Command:
        """What ends the reply to the client: how its write concern fared, and what drivers keep."""
        return (
            self._unconfirmed
            | fields_of(self._last_reply, "electionId", "opTime")
            | success(times_of(self._last_reply))
        )

    def reader(self, database: str) -> Command:
        """What a `Operation` needs to read for the write: in its transaction, or else the latest data."""
        concern = {} if self.in_transaction else {"readConcern": {"level": "local"}}
        return {"$db": database, **self._session, **self._common, **concern, **self.operation.time_limit()}

    async def run(self, command: Mapping[str, Any] | bytes, sequences: RawSequences | None = None) -> RawBSONDocument:
        encoded = command if isinstance(command, bytes) else bson.encode(command)
        if self._opening and "autocommit" in raw.wrap(encoded):
            encoded, self._opening = raw.extended(encoded, self._opening), {}
        return await self.operation.client.run(encoded, sequences)

    async def forward(self, request: Request) -> RawBSONDocument:
        return await self.run(request.raw, request.sequences)

    async def own(self, statement: WriteStatement, *encoded: bytes) -> WriteOutcome:
        """Sends the client's statements. One that matched nothing leaves no record, so it can be sent again."""
        retry = self._retry
        if retry:
            retry = retry | (
                {}
                if statement.kind == MODIFY
                else {"stmtIds": list(range(statement.index, statement.index + len(encoded)))}
            )
        return await self._write(statement, statement.kind, encoded, retry | self.concern)

    async def wait(self, statement: WriteStatement, kind: str, fields: Command) -> None:
        """Sends a write that changes nothing, with the client's write concern."""
        self._unconfirmed = {}
        with suppress(WriteFailed):
            await self._write(statement, kind, [bson.encode(fields)], self.asked_concern)

    async def aside(self, statement: WriteStatement, kind: str, fields: Command) -> WriteOutcome:
        """Sends a write of the proxy's own. The wait for the client's statement, which comes later, covers it."""
        concern = {} if self.in_transaction else {"writeConcern": ON_THE_PRIMARY}
        return await self._write(statement, kind, [bson.encode(fields)], concern)

    async def _write(
        self, statement: WriteStatement, kind: str, encoded: Sequence[bytes], options: Command
    ) -> WriteOutcome:
        shared = self.operation.fields(*SHARED_OPTIONS)
        for option in {"insert": ("let",), "delete": ("bypassDocumentValidation", "bypassEmptyTsReplacement")}.get(
            kind, ()
        ):
            shared.pop(option, None)
        options = {"$db": statement.database, **shared, **self._session, **self._common, **options}
        name, tail = (
            raw.encoded_fields({kind: statement.collection}),
            raw.encoded_fields(options | self.operation.time_limit()),
        )
        if kind == MODIFY:
            answer = await self.run(raw.enclose(name, encoded[0][4:-1], tail))
        else:
            answer = await self.run(raw.enclose(name, tail), {SEQUENCES[kind]: list(encoded)})
        self.was_refused = kind != MODIFY and not answer.get("ok")
        reply = self._note(answer)
        if errors := reply.get("writeErrors"):
            raise WriteFailed(errors[0])
        if kind == MODIFY:
            return WriteOutcome(reply["lastErrorObject"]["n"], reply=raw.bytes_of(reply))
        return WriteOutcome(
            reply["n"], reply.get("nModified", 0), next(iter(reply.get("upserted", ())), None), raw.bytes_of(reply)
        )

    def begin(self, session: OwnSession) -> WriteSteps:
        """Steps in a new transaction of the proxy's own, still on the client's connection."""
        session.transactions += 1
        opening = {"lsid": session.lsid, "txnNumber": Int64(session.transactions), "autocommit": False}
        kept = self.operation.fields("$db", "$clusterTime", *SHARED_OPTIONS, *API_FIELDS)
        command = {"update": 1, **kept, **opening, "startTransaction": True, "readConcern": {"level": "snapshot"}}
        return WriteSteps(Operation(self.operation.client, command | self.operation.time_limit()), sharded=self.sharded)

    async def end(self, inner: WriteSteps, verb: str) -> None:
        """`commitTransaction` or `abortTransaction`. Raises `CommandError`."""
        command = {verb: 1, "$db": "admin", **inner._session, **inner._common, **self.concern}
        self._note(await self.operation.client.run(command))

    def _note(self, reply: RawBSONDocument) -> RawBSONDocument:
        if reply.get("code") == Code.Unauthorized:  # MongoDB quotes the command, which tells of the rules.
            raise Code.Unauthorized.error(str(reply["errmsg"]).partition(" {")[0])
        self._last_reply = checked(reply)
        if "writeConcernError" in reply:
            self._unconfirmed = fields_of(reply, "writeConcernError", "errorLabels")
        return reply
