"""The proxy's own connections, under the `--upstream` account, and the choice of members to read from."""

import asyncio
import itertools
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import bson
from bson import Timestamp
from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient, read_preferences
from pymongo.asynchronous.client_session import AsyncClientSession
from pymongo.errors import ConnectionFailure, DocumentTooLarge, OperationFailure, PyMongoError
from pymongo.server_description import ServerDescription
from pymongo.server_type import SERVER_TYPE

from proxy.base.errors import Code, CommandError, UpstreamLost
from proxy.mongo.operation import Command
from proxy.server.link import too_large
from proxy.wire.request import RAW

MemberAddress = tuple[str, int | None]

_MODES = {
    "secondary": read_preferences.Secondary,
    "secondaryPreferred": read_preferences.SecondaryPreferred,
    "nearest": read_preferences.Nearest,
}
# A cursor lives on one member, and a selector is pymongo's public way to send a command to a given one.
_addressee: ContextVar[MemberAddress | None] = ContextVar("addressee", default=None)


def _only_addressee(servers: list[ServerDescription]) -> list[ServerDescription]:
    member = _addressee.get()
    return servers if member is None else [server for server in servers if server.address == member]


class Pool:
    def __init__(self, client_options: Mapping[str, Any]) -> None:
        # `--max-cursors` bounds the connections. A cap here would let slow branches starve the change streams.
        options = {"maxIdleTimeMS": 60_000, **client_options, "maxPoolSize": None, "server_selector": _only_addressee}
        self.client: AsyncMongoClient[Any] = AsyncMongoClient(**options)
        self._topology: object = None
        self._types: dict[MemberAddress, int] = {}
        self._last_types: dict[MemberAddress, int] = {}

    def is_secondary(self, member: MemberAddress) -> bool:
        return self._type_of(member) == SERVER_TYPE.RSSecondary

    def is_router(self, member: MemberAddress) -> bool:
        return self._last_type_of(member) in (SERVER_TYPE.Mongos, SERVER_TYPE.LoadBalancer)

    def is_standalone(self, member: MemberAddress) -> bool:
        return self._last_type_of(member) == SERVER_TYPE.Standalone

    def preferred_members(self, preference: Mapping[str, Any]) -> list[MemberAddress]:
        """The members that a `$readPreference` picks, if it prefers any to the primary."""
        mode, topology = _MODES.get(str(preference.get("mode"))), self.client.topology_description
        if mode is None or not topology.topology_type_name.startswith("ReplicaSet"):
            return []
        try:
            tags = [dict(tag_set) for tag_set in preference.get("tags", ())]
            servers = topology.apply_selector(mode(tags or None, preference.get("maxStalenessSeconds", -1)))
        except (PyMongoError, TypeError, ValueError):
            return []  # MongoDB names the mistake when the read goes direct.
        if all(server.is_writable for server in servers):
            return []
        return sorted(server.address for server in servers)

    async def caught_up(self, members: Sequence[MemberAddress], time: Timestamp) -> list[MemberAddress]:
        """The members that could serve a snapshot at this time without waiting for replication."""

        async def has_reached(member: MemberAddress) -> bool:
            try:
                hello = await self.run(member, "admin", {"hello": 1})
            except CommandError:
                return False
            return "lastWrite" in hello and bool(hello["lastWrite"]["majorityOpTime"]["ts"] >= time)

        return list(itertools.compress(members, await asyncio.gather(*map(has_reached, members))))

    def session(self) -> AsyncClientSession:
        return self.client.start_session(causal_consistency=False)

    async def run(
        self, member: MemberAddress, database: str, command: Command, session: AsyncClientSession | None = None
    ) -> RawBSONDocument:
        """Raises `CommandError`, with MongoDB's own code and labels where it gave any."""
        if self._type_of(member) == SERVER_TYPE.Unknown:
            raise UpstreamLost()
        token = _addressee.set(member)
        try:
            return await self.client[database].command(
                command, read_preference=read_preferences.Nearest(), codec_options=RAW, session=session
            )
        except OperationFailure as error:
            raise CommandError.from_reply(
                error.details or {"errmsg": str(error), "code": error.code or Code.UnknownError}
            ) from error
        except DocumentTooLarge as error:
            raise too_large(next(iter(command)), len(bson.encode(command))) from error
        except ConnectionFailure as error:
            # This includes "not primary" replies, which a driver would take to be about the proxy.
            raise UpstreamLost() from error
        finally:
            _addressee.reset(token)

    def _type_of(self, member: MemberAddress) -> int:
        if (topology := self.client.topology_description) is not self._topology:  # The driver replaces it on a change.
            self._topology = topology
            self._types = {address: each.server_type for address, each in topology.server_descriptions().items()}
            self._last_types |= {address: each for address, each in self._types.items() if each != SERVER_TYPE.Unknown}
        return self._types.get(member, SERVER_TYPE.Unknown)

    def _last_type_of(self, member: MemberAddress) -> int:
        """After a network error the driver forgets what a server is, though clients may still be connected to it."""
        return self._type_of(member) or self._last_types.get(member, SERVER_TYPE.Unknown)
