"""The one way by which a write reads current forms."""

from contextlib import aclosing

from proxy.mongo.operation import Command, Operation
from proxy.moving.reads import TwinReads
from proxy.moving.twin_client import TwinClient
from rewriting import Rules


class WriteReads:
    def __init__(self, reads: TwinReads) -> None:
        self._reads = reads

    async def find(self, operation: Operation, rules: Rules, command: Command) -> list[bytes]:
        """All results of a `find` on current forms, under moves alone. `operation` has its session and time limit."""
        twin = Operation(TwinClient(operation.client, self._reads, rules), operation.command)
        async with aclosing(twin.scan(command)) as batches:
            return [document async for batch in batches for document in batch]
