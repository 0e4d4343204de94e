"""The interface for following writes, which replica sets and sharded clusters both implement."""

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
    """A server selector that stays with one mongos or secondary, because a cursor lives in a single server."""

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
    """Lets concurrent callers share a round trip. A caller never gets an answer that was requested before its call."""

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
        """The latest cluster time seen in any reply."""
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
        """The ids of the known server processes. If one is still running later, no backup was restored meanwhile."""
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
        """A request that returns a position at or after every write to the name acknowledged before the request."""

    async def untouched(self, name: Name, after: int, until: int) -> bool:
        return False

    @abstractmethod
    def reader(self, scope: Scope, event_filter: EventFilter, bookmark: Bookmark, name: Name) -> WriteReader:
        """A reader that resumes at `bookmark.complete`. `name` is any collection that the account may read."""
