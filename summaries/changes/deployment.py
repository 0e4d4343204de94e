"""What following writes asks of a deployment, be it a replica set or a sharded cluster."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from pymongo import AsyncMongoClient
from pymongo.errors import ConnectionFailure
from pymongo.server_description import ServerDescription

from summaries.base.snapshot import Document
from summaries.changes.feed import Bookmark
from summaries.changes.oplog import position_of
from summaries.changes.stream import EventFilter, Scope, WriteReader
from summaries.scanning.survey import Name


def following_options(client_options: Mapping[str, Any]) -> dict[str, Any]:
    """Options for a client that gives up on a frozen server within seconds, and never queues for a connection."""
    own = {"maxPoolSize": None, "maxIdleTimeMS": 60_000, "heartbeatFrequencyMS": 500}
    if "connecttimeoutms=" not in str(client_options.get("host")).lower():
        own["connectTimeoutMS"] = 3000
    return {**client_options, **own}


class OneServer:
    """A server selector that keeps to one mongos, or one secondary, while it may: a cursor lives in a single server."""

    def __init__(self) -> None:
        self._address: tuple[str, int | None] | None = None

    def __call__(self, servers: list[ServerDescription]) -> list[ServerDescription]:
        offered = {server.address: server for server in servers}
        if not offered:
            return []
        if self._address is None or self._address not in offered:
            self._address = min(offered, key=lambda address: offered[address].round_trip_time or 0.0)
        return [offered[self._address]]


class CoalescedRequest:
    """Callers share a round trip, but only one that began after they called."""

    def __init__(self, ask: Callable[[], Awaitable[int]]) -> None:
        self._ask = ask
        self._asking = asyncio.Lock()
        self._begun = self._answered = self._answer = 0

    async def __call__(self) -> int:
        begun_before = self._begun
        async with self._asking:
            if self._answered <= begun_before:
                self._begun += 1
                self._answer = await self._ask()
                self._answered = self._begun
            return self._answer


class Deployment(ABC):
    def __init__(self, client: AsyncMongoClient[Any]) -> None:
        self.gossip: Document = {}
        self.clock = 0
        """The latest cluster time that a reply has told of."""
        self._client = client

    async def run(self, database: str, command: dict[str, Any]) -> Document:
        """Runs a command on the primary. It fails at once if there is none, where pymongo would wait."""
        if not self._client.topology_description.has_writable_server() and not self._is_direct():
            raise ConnectionFailure("there is no primary")
        reply: Document = await self._client[database].command(command)
        if "$clusterTime" in reply and (clock := position_of(reply["$clusterTime"]["clusterTime"])) > self.clock:
            self.clock, self.gossip = clock, {"$clusterTime": reply["$clusterTime"]}
        return reply

    def _is_direct(self) -> bool:
        topology = self._client.topology_description
        return topology.topology_type_name == "Single" and topology.has_known_servers

    def processes(self) -> list[Any]:
        """The server processes now in view. One that lives on shows that nobody restored a backup meanwhile."""
        versions = (server.topology_version for server in self._client.topology_description.known_servers)
        return [version["processId"] for version in versions if version]

    def shares_a_process(self, origin: Document) -> bool:
        return any(process in origin.get("processes", ()) for process in self.processes())

    @abstractmethod
    async def origin(self) -> Document:
        """Identifies the history that the deployment has now."""

    @abstractmethod
    async def continues(self, bookmark: Bookmark, origin: Document) -> bool:
        """Whether the bookmark is sure to lie in the history of `origin`."""

    @abstractmethod
    def latest_write(self, name: Name) -> Callable[[], Awaitable[int]]:
        """A question whose answer is at or after every write to the name that was acknowledged before it was asked."""

    async def untouched(self, name: Name, after: int, until: int) -> bool:
        return False

    @abstractmethod
    def reader(self, scope: Scope, event_filter: EventFilter, bookmark: Bookmark, name: Name) -> WriteReader:
        """Reads on from `bookmark.complete`. `name` is any that the account may read."""
