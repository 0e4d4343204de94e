"""One command on the client's connection. MongoDB does all the work."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Final

from proxy.engine.operators.operator import Execution, LongRead, Operator
from proxy.metadata import costs
from proxy.mongo import raw
from proxy.mongo.operation import Command, whole_number
from proxy.mongo.replies import FIRST_BATCH_SIZE, Page, whole_batch, without_cursor
from rewriting.filters.templates import Fill

_ALL: Final = 2**31 - 1


@dataclass(frozen=True)
class Send(Operator):
    name: ClassVar[str] = "send"
    command: Fill

    def commands(self, constants: Sequence[Any]) -> list[Command]:
        return [self.command(constants)]

    async def run(self, execution: Execution) -> bytes:
        statement, reader, command = execution.statement, execution.reader, self.command(execution.constants)
        is_native, options = next(iter(command)) == statement.name, statement.cursor_options
        if not (statement.has_cursor or is_native):
            reply = await self._without_cursor(execution, command)
        elif options.get("singleBatch") and not is_native:
            (first,) = await reader.read([command])
            await reader.kill(Page.of(first))
            reply = without_cursor(raw.bytes_of(first))
        elif statement.has_cursor and reader.expires and not options.get("singleBatch"):
            reply = await self._in_one_reply(execution, command)
        else:
            reply = raw.bytes_of((await reader.read([command]))[0])
        self.count()
        return reply

    async def _without_cursor(self, execution: Execution, aggregation: Command) -> bytes:
        reader, operation = execution.reader, execution.reader.operation
        page = Page.of((await reader.read([_with_batch_size(aggregation, _ALL)]))[0])
        documents = raw.documents_in(page.batch)
        try:
            if page.cursor_id and not reader.keeps_cursors:
                raise LongRead
            if page.cursor_id:  # Only values of `distinct` near its own limit of 16 MiB need a second batch.
                page = await operation.more(page, _ALL)
                documents += raw.documents_in(page.batch)
        finally:
            await reader.kill(page)
        return execution.statement.reply_of(documents, operation.times)

    async def _in_one_reply(self, execution: Execution, command: Command) -> bytes:
        given = execution.statement.cursor_options.get("batchSize", FIRST_BATCH_SIZE)
        size = whole_number(given)
        enlarged = command if size is None else _with_batch_size(command, min(size + costs.SHORT_READ, _ALL))
        (reply,) = await execution.reader.read([enlarged])
        if (batch := whole_batch(reply)) is None:
            await execution.reader.kill(Page.of(reply))
            raise LongRead
        if "batchSize" not in execution.statement.cursor_options:
            return raw.bytes_of(reply)
        return await execution.cursor_reply(reply, raw.documents_in(batch))


def _with_batch_size(command: Command, size: int) -> Command:
    if "aggregate" not in command:
        return command | {"batchSize": size}
    cursor = command.get("cursor")
    return command | {"cursor": cursor | {"batchSize": size}} if isinstance(cursor, dict) else command
