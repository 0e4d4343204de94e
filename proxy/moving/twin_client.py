"""The twin as `->` rules see it, since they apply to current forms."""

from collections.abc import Mapping
from typing import Any

import bson
from bson.raw_bson import RawBSONDocument

from proxy.engine.fan_out import FanOut
from proxy.metadata.statistics import Statistics, StatisticsProvider
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation
from proxy.moving.reads import READS, TwinReads
from proxy.server.exchange import Client, RawSequences, Request
from rewriting import Rules
from rewriting.moves.summaries import CurrentSummary


class TwinProvider(StatisticsProvider):
    """The catalog knows stored documents. Its partitions are of no use here, and its summaries only where needed."""

    async def within(self, operation: Operation, collection: str, wait: float, default: Statistics) -> Statistics:
        return default

    async def _current(
        self, operation: Operation, collection: str, wait: float, *, anywhere: bool = False
    ) -> Statistics | None:
        namespace = f"{operation.database}.{collection}"
        if not isinstance(operation.client, TwinClient) or namespace in self.names.virtual:
            return None
        known = await super()._current(operation, collection, wait, anywhere=anywhere)
        if known is None or known.summary is None:
            return None
        return Statistics(CurrentSummary(known.summary, operation.client.rules.moves_for(namespace)))

    def optimistic(self, operation: Operation, collection: str) -> Statistics | None:
        return None


class NoFanOut(FanOut):
    """The proxy's own connections lead to stored documents."""

    @property
    def has_room(self) -> bool:
        return False


class TwinClient:
    """Implements `Client`, as if its connection led to migrated collections."""

    def __init__(self, client: Client, reads: TwinReads, rules: Rules, sent: list[Command] | None = None) -> None:
        self.app_name = client.app_name
        self.login_epoch = client.login_epoch
        self.rules = rules
        self._client = client
        self._reads = reads
        self._sent = sent

    # What is remembered of a connection's login holds for this too.
    def __hash__(self) -> int:
        return hash(self._client)

    def __eq__(self, other: object) -> bool:
        return other is self or other is self._client

    @property
    def address(self) -> tuple[str, int | None]:
        return self._client.address

    async def run(self, command: Mapping[str, Any] | bytes, sequences: RawSequences | None = None) -> RawBSONDocument:
        encoded = command if isinstance(command, bytes) else bson.encode(command)
        operation = Operation(self._client, raw.decode(encoded))
        explained = operation.command.get("explain") if operation.name == "explain" else None
        name = next(iter(explained), "") if isinstance(explained, Mapping) else operation.name
        if name in READS and (reply := await self._reads.answer(operation, self.rules, encoded, self._sent)):
            return raw.wrap(reply)
        return await self._client.run(encoded, sequences)

    async def forward(self, request: Request) -> RawBSONDocument:
        return await self.run(request.raw)
