"""The course of one write command: each statement in turn, then the wait for its write concern."""

from collections.abc import Mapping
from enum import Enum
from typing import Final

from proxy.base.errors import Code, CommandError, as_command_error
from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation
from proxy.moving import special_indexes
from proxy.writes.batches import batch_at, update_together
from proxy.writes.commands import Result, WriteCommand
from proxy.writes.deleting import delete
from proxy.writes.inference import WriteInference
from proxy.writes.selection import WriteSelection
from proxy.writes.statements import FILTERS, MODIFY, WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import ON_THE_PRIMARY, OwnSession, WriteSteps
from proxy.writes.updating import Updater
from rewriting import Rules
from rewriting.base.errors import RewritingError
from rewriting.moves.conditions import NEVER, NO_DOCUMENT, every
from rewriting.moves.move_set import NO_MOVES
from rewriting.moves.reads.stored import StoredCollection
from rewriting.results.matching import matching_stage

_RETRYABLE: Final = frozenset({6, 7, 89, 91, 134, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436})
"""The codes on which drivers' specification has a write tried again."""
_OF_THE_COMMAND: Final = _RETRYABLE | {Code.Unauthorized, Code.MaxTimeMSExpired, Code.Interrupted}
_ERROR_FIELDS: Final = frozenset({"code", "errmsg", "errInfo", "keyPattern", "keyValue"})


class Selects(Enum):
    AS_WRITTEN = 0
    BY_MOVES = 1
    BY_RULES = 2
    """And by moves."""


class Writer:
    def __init__(self, directory: CollectionCatalog, inference: WriteInference) -> None:
        self._directory = directory
        self._inference = inference
        self._sessions: list[OwnSession] = []

    async def write(
        self, operation: Operation, rules: Rules, command: WriteCommand, ways: Mapping[int, Selects]
    ) -> bytes | Command:
        if option := command.unknown_option:
            raise Code.CommandNotSupported.error(f"the option {option!r} of {operation.name} cannot go with reasoning")
        steps, first = WriteSteps(operation, sharded=self._directory.is_sharded(operation)), command.statements[0]
        # On one replica set, the wait for the last write covers all before it. Shards would each need their own.
        waits_once = not (steps.sharded or steps.in_transaction) and (
            len(command.statements) > 1 or (first.kind == "update" and first.is_many)
        )
        waits_once = waits_once and steps.asked_concern != {"writeConcern": ON_THE_PRIMARY}
        try:
            if waits_once:
                await _write_nothing(steps, first)  # MongoDB refuses a bad write concern before any write.
                steps.concern = {"writeConcern": ON_THE_PRIMARY}
            results = await self._in_turn(steps, rules, command, ways)
            if waits_once:
                await _write_nothing(steps, command.statements[len(results) - 1])
        except CommandError as error:
            if steps.is_retryable and error.code in _RETRYABLE and not error.labels:
                error.labels = ("RetryableWriteError",)
            raise
        return command.reply(results, steps.closing)

    async def _in_turn(
        self, steps: WriteSteps, rules: Rules, command: WriteCommand, ways: Mapping[int, Selects]
    ) -> list[Result]:
        statements, results = command.statements, list[Result]()
        moves = rules.moves_for(statements[0].namespace)
        may_batch = command.kind == "update" and len(statements) > 1 and steps.is_retryable and bool(moves)
        may_batch = may_batch and moves.plainly_current is not NEVER and {*ways.values()} == {Selects.BY_MOVES}
        while len(results) < len(statements):
            batch = batch_at(statements, len(results)) if may_batch else ()
            if len(batch) > 1 and (outcomes := await update_together(steps, batch, moves, ordered=command.is_ordered)):
                results += outcomes
                continue
            for statement in batch or [statements[len(results)]]:
                results.append(await self._attempt(steps, rules, statement, ways[statement.index]))
                if isinstance(results[-1], WriteFailed) and (command.is_ordered or steps.in_transaction):
                    return results
        return results

    async def _attempt(self, steps: WriteSteps, rules: Rules, statement: WriteStatement, way: Selects) -> Result:
        try:
            try:
                return await self._run(steps, rules, statement, way)
            except RewritingError as error:
                raise as_command_error(error) from error
        except WriteFailed as failure:
            return failure
        except CommandError as error:
            # What stops a read that selects for a statement is that statement's error, as it would be on the twin.
            if statement.kind == MODIFY or error.labels or error.code in _OF_THE_COMMAND or steps.was_refused:
                raise
            details = {key: value for key, value in error.reply().items() if key in _ERROR_FIELDS}
            return WriteFailed(details)

    async def _run(self, steps: WriteSteps, rules: Rules, statement: WriteStatement, way: Selects) -> WriteOutcome:
        if statement.kind == "insert":
            return await steps.own(statement, statement.encoded)
        for element in raw.elements(statement.encoded):
            if element.key in (FILTERS[statement.kind], "sort", "fields"):
                raw.require_exact(element.payload)
        reader = Operation(steps, {statement.kind: 1, **steps.reader(statement.database)})
        hint = statement.fields.get("hint") or None
        stored = None
        if way is not Selects.AS_WRITTEN:
            fresh = hint is not None or special_indexes.may_be_used(statement.encoded)
            stored = await self._directory.stored(reader, rules, statement.collection, fresh=fresh)
        if stored is None or stored.view:
            stored = StoredCollection(statement.collection, NO_MOVES)
        inferred = await self._inference.rewrite(reader, rules, statement) if way is Selects.BY_RULES else None
        filter, plain = inferred or (statement.filter, None)
        if not (inferred or stored.moves):
            return await steps.own(
                statement, statement.selecting(filter, hint=hint, upsert=statement.fields.get("upsert"))
            )
        if special_indexes.may_be_used(statement.encoded):
            special_indexes.refuse_moved(stored, [matching_stage(filter)], "$near")
        hinted = special_indexes.read_hint(stored, hint)
        narrowed = every([filter, hinted.members]) if hinted.members else filter
        selection = WriteSelection(steps, statement, stored, narrowed, hinted.hint, plain)
        if statement.removes:
            return await delete(selection)
        return await Updater(self._sessions).update(selection)


async def _write_nothing(steps: WriteSteps, statement: WriteStatement) -> None:
    """It needs the privilege that the statement does, and waits for the write concern."""
    nothing = {"q": NO_DOCUMENT, "limit": 1} if statement.kind == "delete" else {"q": NO_DOCUMENT, "u": {}}
    await steps.wait(statement, "delete" if statement.kind == "delete" else "update", nothing)
