"""What the server and the handler of reasoning commands know of each other.

A connection serves one request at a time, in order of arrival. The server keeps handshakes and logins to itself, and
offers every other command to the handler.
"""

from collections.abc import Awaitable, Mapping
from typing import Any, Protocol

from bson.raw_bson import RawBSONDocument

from proxy.wire.op_msg import RawSequences
from proxy.wire.request import Request

__all__ = ["Client", "Handler", "RawSequences", "Reply", "Request"]

Reply = Mapping[str, Any] | bytes
"""A reply's body: a document, or its BSON."""


class Client(Protocol):
    """One client connection. It is hashable, and may be a key of a `WeakKeyDictionary`."""

    app_name: str | None
    """The `appName` of the client's handshake."""

    login_epoch: int
    """Changes at every step of a login and at every logout."""

    @property
    def is_open(self) -> bool: ...

    @property
    def address(self) -> tuple[str, int | None]:
        """The upstream member that this client's commands go to. Its driver chose it, by the read preference."""

    def run(
        self, command: Mapping[str, Any] | bytes, sequences: RawSequences | None = None
    ) -> Awaitable[RawBSONDocument]:
        """Run a command, which must hold `$db`, on the client's own upstream connection and so under its login.

        `sequences` go beside the body, which could not hold more than 16 MB of them.
        The reply is returned even if it says `ok: 0`. Raises `UpstreamLost`. Cancelling the call is safe: the server
        still runs the command, and its reply is dropped.
        """

    async def forward(self, request: Request) -> RawBSONDocument:
        """Like `run`, for a request as it came. This waits for MongoDB even if the client asked for no reply."""


class Handler(Protocol):
    def wants(self, client: Client, name: str, message: bytes) -> bool:
        """Whether `handle` should see this whole, uncompressed message. Called for every command: do not decode."""

    async def handle(self, client: Client, request: Request) -> Reply | None:
        """The reply, or None to relay the original bytes after all.

        A `CommandError` becomes an error reply. Unless it is a write, the call is cancelled if the client vanishes.
        """

    async def start(self) -> None:
        """Called before the first client is accepted."""

    async def reload(self) -> object:
        """Called on SIGHUP. An exception is logged, and the server goes on."""

    async def close(self) -> None:
        """Called after the last client has gone."""
