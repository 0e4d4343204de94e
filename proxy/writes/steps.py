"""The commands that stand for one of the client's writes, each with the right session and write concern."""

import asyncio
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Final, NamedTuple

import bson
from bson import Binary, Int64
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError, as_command_error
from proxy.mongo import raw
from proxy.mongo.operation import API_FIELDS, Command, Operation, document_at, fields_of
from proxy.mongo.replies import Page, success, times_of
from proxy.server.exchange import RawSequences, Request
from proxy.writes.commands import BULK, SEQUENCES, WriteCommand, outcome_of, outcomes_in
from proxy.writes.statements import MODIFY, WriteFailed, WriteOutcome, WriteStatement
from rewriting.base.errors import RewritingError

_ON_THE_PRIMARY: Final = {"writeConcern": {"w": 1}}
REFUSED_FILTER: Final = {"$dryRun": 1}
_RETRYABLE: Final = frozenset({6, 7, 89, 91, 134, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436})
"""The codes on which drivers' specification has a write tried again."""
_OF_THE_COMMAND: Final = _RETRYABLE | {Code.Unauthorized, Code.MaxTimeMSExpired, Code.Interrupted}
_SHED: Final = "RetryableError"
"""MongoDB's label for a command that it has not begun, which a driver therefore sends again."""
_TRANSIENT: Final = "TransientTransactionError"
_RETRY_WRITE: Final = "RetryableWriteError"
_PAUSES_WHEN_SHED: Final = (0.05, 0.2, 0.8)


class OutgoingStatement(NamedTuple):
    statement: WriteStatement
    encoded: bytes


@dataclass
class OwnSession:
    """For a transaction of the proxy's making. MongoDB keeps one of this id for each user."""

    lsid: Command = field(default_factory=lambda: {"id": Binary.from_uuid(uuid.uuid4())})
    transactions: int = 0


class WriteSteps:
    """Implements `Client`, to add what only the first command of a transaction may carry."""

    is_open = True

    def __init__(self, operation: Operation, command: WriteCommand, idle: list[OwnSession], *, sharded: bool) -> None:
        self.operation, self.command, self.sharded = operation, command, sharded
        self.app_name, self.login_epoch = operation.client.app_name, operation.client.login_epoch
        self.in_transaction = operation.in_transaction
        self.is_retryable = "txnNumber" in operation.command and not self.in_transaction
        self.variables = operation.fields("let")
        self._idle = idle
        self._session = operation.fields("lsid", *(("txnNumber", "autocommit") if self.in_transaction else ()))
        self._common = operation.fields("$clusterTime", *API_FIELDS)
        self._opening = operation.fields("startTransaction", "readConcern") if self.in_transaction else {}
        # Without acknowledgement there would be no count, on which the next step depends.
        self._concern = _ON_THE_PRIMARY if document_at(operation.command, "writeConcern").get("w") == 0 else {}
        self._may_defer = not (sharded or self.in_transaction)
        """On one replica set, the wait for the last write covers all before it. Shards each need their own."""
        self._is_checked = self.in_transaction
        self._has_effect = self._owes_wait = False
        self._last_reply: Mapping[str, Any] = {}
        self._unconfirmed: Command = {}
        self._refusal: CommandError | None = None

    @property
    def address(self) -> tuple[str, int | None]:
        return self.operation.client.address

    async def run(self, command: Mapping[str, Any] | bytes, sequences: RawSequences | None = None) -> RawBSONDocument:
        encoded = command if isinstance(command, bytes) else bson.encode(command)
        if not (self._opening and "autocommit" in raw.wrap(encoded)):
            return await self.operation.client.run(encoded, sequences)
        encoded, self._opening = raw.extended(encoded, self._opening), {}
        reply = await self.operation.client.run(encoded, sequences)
        self._has_effect = bool(reply.get("ok"))  # The transaction cannot be started a second time.
        return reply

    async def forward(self, request: Request) -> RawBSONDocument:
        return await self.run(request.raw, request.sequences)

    def reader(self, statement: WriteStatement) -> Operation:
        """For the reads of a statement: in the client's transaction, or else of the latest data."""
        concern = {} if self.in_transaction else {"readConcern": {"level": "local"}}
        context = {"$db": statement.database, **self._session, **self._common, **concern, **self.operation.time_limit()}
        return Operation(self if self._opening else self.operation.client, {statement.kind: 1, **context})

    async def send(
        self, batch: Sequence[OutgoingStatement], *, ordered: bool = True, last: bool = True
    ) -> list[WriteOutcome]:
        """Sends the client's command with these statements. `last` is false if the final one will be sent again."""
        count = len(self.command.statements)
        last = last and batch[-1].statement.index == count - 1
        if not (last and batch[0].statement.index == 0):
            await self._check()
        self._is_checked, self._owes_wait = True, self._may_defer and not last
        options: Command = _ON_THE_PRIMARY if self._owes_wait else self._concern
        if self.is_retryable and self.command.kind != MODIFY:
            options = options | {"stmtId": None, "stmtIds": [self.command.statement_id(each) for each, _ in batch]}
        elif len(batch) != count:
            options = options | {"stmtIds": None}
        outcomes = await self._clients_command([each.encoded for each in batch], options, ordered=ordered)
        # A statement that fails among many documents counts none of those that it has changed.
        self._has_effect |= any(each.n or each.error for each in outcomes)
        return outcomes

    async def send_if_all_match(self, batch: Sequence[OutgoingStatement], count: int) -> WriteOutcome | None:
        """Runs statements in a transaction of the proxy's own, and takes it back unless they match `count` documents.

        None if nothing was written: also on a standalone server, for a conflict, or for an error that will come again.
        """
        await self._check()
        own = self._idle.pop() if self._idle else OwnSession()
        own.transactions += 1
        session = {"lsid": own.lsid, "txnNumber": Int64(own.transactions), "autocommit": False}
        opening = session | {"startTransaction": True, "readConcern": {"level": "local"}, "writeConcern": None}
        ending = {"$db": "admin", **session, **self._common}
        abort = {"abortTransaction": 1, **ending, **_ON_THE_PRIMARY}
        try:
            outcome = None
            with suppress(CommandError):
                outcomes = await self._clients_command([each.encoded for each in batch], opening | {"stmtIds": None})
                outcome = reduce(WriteOutcome.plus, outcomes)
            if outcome is None or outcome.error or outcome.n != count:
                await self.run(abort)
                return None
            self._has_effect, self._owes_wait = True, self._may_defer
            concern = _ON_THE_PRIMARY if self._may_defer else self.operation.fields("writeConcern") | self._concern
            reply = await self._persistently(bson.encode({"commitTransaction": 1, **ending, **concern}))
            if not reply.get("ok"):
                await self.run(abort)
            if _TRANSIENT in reply.get("errorLabels", ()):
                return None
            self._note(reply)
            return outcome
        finally:
            self._idle.append(own)

    async def internal_update(self, statement: WriteStatement, update: Command) -> int:
        """Gives the number matched. The wait for the client's statement, which comes later, covers this write too."""
        options = self.operation.fields("comment", "bypassDocumentValidation") | self.operation.time_limit()
        # Under a read concern that MongoDB refuses for writes, this one must be refused too.
        options |= {} if self.in_transaction else self.operation.fields("readConcern") | _ON_THE_PRIMARY
        command = {"update": statement.collection, "$db": statement.database, **options}
        answer = await self._persistently(
            bson.encode(command | self._session | self._common), {"updates": [bson.encode(update)]}
        )
        (outcome,) = outcomes_in(self.operation.accept(answer), 1, ordered=True)
        if outcome.error and outcome.error["code"] in _RETRYABLE:  # mongos reports a shard's election in this way.
            raise CommandError.from_reply(outcome.error)
        if outcome.error:
            raise WriteFailed(outcome.error)
        return outcome.n

    async def finish(self) -> Command:
        """Waits for the client's write concern if no step has, and gives the fields that end the reply."""
        if self._owes_wait:
            await self._dry_run([])
        closing = self._unconfirmed | fields_of(self._last_reply, "electionId", "opTime")
        if labels := self._true_of_the_command(closing.pop("errorLabels", ())):
            closing["errorLabels"] = labels
        return closing | success(times_of(self._last_reply))

    async def relabel(self, error: CommandError) -> None:
        """A step's labels speak of that step. The client's must be true of its whole command."""
        if error is self._refusal and not self._has_effect:
            return
        labels = list(error.labels)
        if error is not self._refusal and error.code in _RETRYABLE:
            labels.append(_RETRY_WRITE)  # MongoDB could not know whether the step was part of a retryable write.
        if self._has_effect and self.in_transaction:
            with suppress(CommandError):  # Or else the client could commit half of its command.
                await self.run({"abortTransaction": 1, "$db": "admin", **self._session, **self._common})
            labels += [_TRANSIENT] if _SHED in labels else []
        error.labels = tuple(self._true_of_the_command(labels))

    def _true_of_the_command(self, labels: Sequence[str]) -> list[str]:
        untouched = not self._has_effect
        holds = {
            _RETRY_WRITE: self.is_retryable,
            _TRANSIENT: self.in_transaction,
            _SHED: untouched,
            "NoWritesPerformed": untouched,
        }
        return [label for label in dict.fromkeys(labels) if holds.get(label, True)]

    async def _check(self) -> None:
        """Before part of a command is applied, MongoDB must accept the options, privileges and syntax of all of it."""
        if not self._is_checked:
            self._is_checked = True
            await self._dry_run(self.command.statements)

    async def _dry_run(self, statements: Sequence[WriteStatement]) -> None:
        """MongoDB parses and authorizes the command, stops at its first statement, and waits for the write concern."""
        first = next(each for each in self.command.statements if each.kind != "insert")
        encoded = [first.selecting(REFUSED_FILTER), *(each.encoded for each in statements if each is not first)]
        # Under its own id, a statement that is being retried would be answered from MongoDB's record, and not fail.
        unused = {"stmtIds": None, "stmtId": 2**30 if self.is_retryable else None}
        await self._clients_command(encoded, self._concern | unused)

    async def _clients_command(
        self, encoded: list[bytes], options: Command, *, ordered: bool = True
    ) -> list[WriteOutcome]:
        command, kind = self.command, self.command.kind
        options = options | self.variables | self.operation.time_limit()
        options |= {"startTransaction": None, "readConcern": None} if self.in_transaction else {}
        options |= {"ordered": ordered} if ordered != command.is_ordered else {}
        options |= {"errorsOnly": None, "cursor": None} if kind == BULK else {}
        body = [bytes(each) for each in command.envelope if each.key not in options]
        body.append(raw.encoded_fields({name: value for name, value in options.items() if value is not None}))
        if kind == MODIFY:
            answer = await self._persistently(raw.enclose(*body, encoded[0][4:-1]))
            if not answer.get("ok") and "errorLabels" not in answer and answer.get("code") not in _OF_THE_COMMAND:
                return [WriteOutcome(error=answer)]
            return [WriteOutcome(self._note(answer)["lastErrorObject"]["n"], reply=raw.bytes_of(answer))]
        sequences = {SEQUENCES[kind]: encoded, **({"nsInfo": command.namespaces} if kind == BULK else {})}
        reply = self._note(await self._persistently(raw.enclose(*body), sequences))
        if kind != BULK:
            return outcomes_in(reply, len(encoded), ordered=ordered or self.in_transaction)
        page = Page.of(reply)
        items = raw.documents_in(page.batch)
        while page.cursor_id:
            more = {"getMore": page.cursor_id, "collection": page.collection, "$db": "admin"}
            page = Page.of(self.operation.accept(await self.run(more | self._session | self._common)))
            items += raw.documents_in(page.batch)
        return [outcome_of(item) for item in sorted(map(raw.wrap, items), key=lambda item: item["idx"])]

    async def _persistently(self, command: bytes, sequences: RawSequences | None = None) -> RawBSONDocument:
        """Once part of the client's command has taken effect, its driver can no longer repeat a step that is shed."""
        reply = await self.run(command, sequences)
        for pause in _PAUSES_WHEN_SHED if self._has_effect else ():
            if reply.get("ok") or _SHED not in reply.get("errorLabels", ()):
                break
            await self.operation.in_time(asyncio.sleep(pause))
            reply = await self.run(command, sequences)
        return reply

    def _note(self, reply: RawBSONDocument) -> RawBSONDocument:
        try:
            self._last_reply = self.operation.accept(reply)
        except CommandError as error:
            self._refusal = error
            raise
        if "writeConcernError" in reply:
            self._unconfirmed = fields_of(reply, "writeConcernError", "errorLabels")
        return reply


@contextmanager
def as_statement_error() -> Iterator[None]:
    """What stops a read that selects for a statement is that statement's error, as it would be on the twin."""
    try:
        try:
            yield
        except RewritingError as error:
            raise as_command_error(error) from error
    except CommandError as error:
        if error.labels or error.code in _OF_THE_COMMAND:
            raise
        raise WriteFailed(fields_of(error.reply(), "code", "errmsg", "errInfo")) from error
