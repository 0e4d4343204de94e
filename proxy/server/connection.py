"""One client connection: each request is relayed as bytes, edited (a handshake), or given to the handler.

- One request is in progress at a time, so replies keep the order of their requests. MongoDB does the same.
- No request is begun while either side is behind with its reading, so a slow peer cannot make the proxy grow.
- When either connection ends, so does the other: a login, a transaction or half a reply cannot be carried over.
- Requests that expect no reply are still delivered after their client has gone, and a write that has begun is finished.
"""

import asyncio
import logging
from collections.abc import Awaitable, Coroutine, Mapping
from functools import partial
from typing import Any, cast

import bson
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError, UpstreamLost
from proxy.base.metrics import traffic
from proxy.server import handshake
from proxy.server.answering import INLINE_BYTES, answer, failure
from proxy.server.link import Link, checked_message
from proxy.server.listener import Listener
from proxy.server.refusal import Refusal
from proxy.server.upstream import Host, keep_alive
from proxy.wire import compression, op_msg
from proxy.wire.frames import OP_COMPRESSED, OP_MSG, MalformedMessage, MessageTooLarge, opcode_of, take_message
from proxy.wire.op_msg import EXHAUST_ALLOWED, MORE_TO_COME, RawSequences, ordinary_command
from proxy.wire.request import Request, command_name

log = logging.getLogger(__name__)

_SERVER_COMMANDS = handshake.HELLOS | handshake.LOGINS
_WRITES = frozenset({"insert", "update", "delete", "findAndModify", "findandmodify", "bulkWrite"})
_READ_AHEAD_BYTES = 64 * 1024
"""Reading goes on during a request, up to this much, because that is how a vanished client is noticed."""


class Connection(asyncio.Protocol):
    """Implements `exchange.Client` for the handler, and `LinkOwner` for its link."""

    _transport: asyncio.Transport

    def __init__(self, listener: Listener, member: Host | None) -> None:
        self.member = member
        """The member whose own port the client came to, if it did not come to the main one."""
        self.app_name: str | None = None
        self.login_epoch = 0
        self.address: Host = member or listener.upstream.routing.member
        self._listener = listener
        self._wants = listener.handler.wants
        self._limit = listener.settings.max_message_bytes
        self._link = Link(self, self._send)
        self._linked = False
        self._received = bytearray()
        self._task: asyncio.Task[None] | None = None
        self._busy = True  # Until the link is made.
        self._client_awaits = False
        self._in_hello = False
        self._client_behind = self._link_behind = False
        self._reading = True
        self._retiring = self._client_gone = self._ended = False

    # What the handler may do.

    @property
    def is_open(self) -> bool:
        return not (self._client_gone or self._ended)

    def run(
        self, command: Mapping[str, Any] | bytes, sequences: RawSequences | None = None
    ) -> Awaitable[RawBSONDocument]:
        body = command if isinstance(command, bytes) else bson.encode(command)
        return self._link.ask(checked_message(body, sequences))

    async def forward(self, request: Request) -> RawBSONDocument:
        message = request.message if request.legacy else op_msg.expecting_one_reply(request.message)
        return await self._link.ask(message)

    # What the listener may do.

    def retire(self) -> None:
        """Close once the requests already received have been answered."""
        self._retiring = True
        if self._in_hello:  # A driver's monitor waits in one for as long as nothing changes.
            self._end()
        self._advance()

    def abort(self) -> None:
        self._end()
        self._transport.abort()
        if self._linked:
            self._link.transport.abort()

    # Events of the client's socket.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if refusal := self._listener.admit(self):
            self._refuse(refusal)
            return
        keep_alive(transport)
        self._advertised = self._listener.advertised(transport, self.member)
        self._begin(self._dial())

    def data_received(self, data: bytes) -> None:
        if not (self._busy or self._received or self._client_behind or self._link_behind):
            name = ordinary_command(data)
            if name and name not in _SERVER_COMMANDS and len(data) <= self._limit:
                if self._wants(self, name, data):
                    self._begin_handling(Request(data), data)
                else:
                    self._link.relay(data)
                    self._busy = self._client_awaits = True
                    traffic.relayed_commands += 1
                return
        if not self._ended:
            self._received += data
            self._listener.held_bytes += len(data)
            self._advance()

    def pause_writing(self) -> None:
        self._client_behind = True
        if self._linked and not self._link.transport.is_closing():
            self._link.transport.pause_reading()

    def resume_writing(self) -> None:
        self._client_behind = False
        if self._linked and not self._link.transport.is_closing():
            self._link.transport.resume_reading()
        # A transport may not be closed from inside this call.
        asyncio.get_running_loop().call_soon(self._advance)

    def connection_lost(self, exc: Exception | None) -> None:
        self._client_gone = True
        if self._client_awaits or self._client_behind or self._ended:
            self._end()
        self._advance()

    # Events of the link.

    def reply_relayed(self) -> None:
        self._busy = self._client_awaits = self._in_hello = False
        if self._received or self._retiring:
            self._advance()

    def link_congested(self, congested: bool) -> None:
        self._link_behind = congested
        if not congested:
            asyncio.get_running_loop().call_soon(self._advance)

    def link_lost(self) -> None:
        if self._linked:
            self._end()

    # Taking requests in turn.

    def _advance(self) -> None:
        try:
            while not (self._busy or self._client_behind or self._link_behind):
                message = take_message(self._received, self._limit)
                if message is None:
                    self._await_more()
                    break
                self._listener.held_bytes -= len(message)
                self._open(message)
        except MalformedMessage as error:
            self._reject(error)
        stalled = self._busy or self._client_behind or self._link_behind
        reading = not stalled or len(self._received) < _READ_AHEAD_BYTES
        if reading != self._reading and not self._transport.is_closing():
            self._reading = reading
            (self._transport.resume_reading if reading else self._transport.pause_reading)()

    def _await_more(self) -> None:
        if self._client_gone or (self._retiring and not self._received):
            self._end()
        elif len(self._received) > _READ_AHEAD_BYTES and (refusal := self._listener.check_held_bytes()):
            self._refuse(refusal)

    def _open(self, message: bytes) -> None:
        if opcode_of(message) != OP_COMPRESSED:
            self._route(message, message)
            return
        size, _ = compression.envelope(message)
        if size > self._limit:
            self._received[:0] = message  # For the refusal to answer.
            self._listener.held_bytes += len(message)
            raise MessageTooLarge(size, self._limit)
        if size <= INLINE_BYTES:
            self._route(compression.inflate(message, self._limit), message)
        else:
            self._begin(self._inflate_and_route(message))

    async def _inflate_and_route(self, original: bytes) -> None:
        message = await asyncio.to_thread(compression.inflate, original, self._limit)
        self._busy = False
        self._route(message, original)

    def _route(self, message: bytes, original: bytes) -> None:
        """`message` is the uncompressed form of `original`, which is what the client sent."""
        name = command_name(message)
        if self._client_gone and not _flags(message) & MORE_TO_COME:
            self._end()
        elif name in handshake.HELLOS:
            self._relay_hello(Request(message))
        elif name in handshake.LOGINS:
            self._relay_login(Request(message))
        elif self._wants(self, name, message):
            self._begin_handling(Request(message), original)
        else:
            self._relay(message, original)

    def _relay(self, message: bytes, original: bytes) -> None:
        traffic.relayed_commands += 1
        flags = _flags(message)
        if flags & MORE_TO_COME:
            self._link.transport.write(original)
        else:
            # MongoDB compresses replies as the request was, which would hide where a stream of them ends.
            self._link.relay(message if flags & EXHAUST_ALLOWED else original)
            self._busy = self._client_awaits = True

    def _relay_hello(self, hello: Request) -> None:
        if hello.more_to_come:
            raise MalformedMessage("a handshake must await its reply")
        try:
            message = handshake.safe_hello(hello)
            self.app_name = self.app_name or handshake.app_name(hello)
        except BSONError as error:
            raise MalformedMessage(f"a handshake is not valid BSON: {error}") from error
        if handshake.begins_login(hello):
            self.login_epoch += 1
        upstream = self._listener.upstream
        patch = partial(handshake.patch_hello_reply, self._advertised, lambda: upstream.routing, self.member is None)
        self._link.relay(message, patch)
        self._busy = self._client_awaits = self._in_hello = True
        if self._retiring:
            self._end()

    def _relay_login(self, login: Request) -> None:
        try:
            handshake.check_login(login)
        except CommandError as error:
            if not login.more_to_come:
                self._send(failure(login.message, error))
        else:
            self.login_epoch += 1
            self._relay(login.message, login.message)

    def _begin_handling(self, request: Request, original: bytes) -> None:
        self._client_awaits = not (request.more_to_come or request.name in _WRITES)
        self._begin(self._handle(request, original))

    async def _handle(self, request: Request, original: bytes) -> None:
        compressor_id = None if original is request.message else compression.envelope(original)[1]
        reply = await answer(self._listener.handler, self, request, compressor_id)
        if self._ended:
            return
        self._busy = self._client_awaits = False
        if reply is None:
            self._relay(request.message, original)
            return
        traffic.handled_commands += 1
        if not request.more_to_come:
            self._send(reply)

    async def _dial(self) -> None:
        try:
            self.address = await self._listener.upstream.dial(lambda: self._link, self.member)
        except UpstreamLost as error:
            self._refuse(error)
            return
        self._linked, self._busy = True, False
        if self._link.transport.is_closing():
            self._end()

    def _begin(self, work: Coroutine[None, None, None]) -> None:
        """The work must clear `_busy` when it is done with the request."""
        self._busy = True
        self._task = self._listener.spawn(work)
        self._task.add_done_callback(self._after_work)

    def _after_work(self, task: asyncio.Task[None]) -> None:
        if self._task is task:
            self._task = None
        if task.cancelled():
            self._end()
        elif isinstance(error := task.exception(), MalformedMessage):
            self._reject(error)
        elif error is not None:
            log.error("a connection failed unexpectedly", exc_info=error)
            self._end()
        else:
            self._advance()

    def _send(self, data: bytes | memoryview) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    # Ending.

    def _reject(self, error: MalformedMessage) -> None:
        traffic.malformed_messages += 1
        peer = self._transport.get_extra_info("peername")
        log.warning("closing a connection for a bad message", extra={"client": peer, "reason": str(error)})
        if isinstance(error, MessageTooLarge):
            self._refuse(Code.BSONObjectTooLarge.error(f"mongoreason: {error}"))
        else:
            self._end()

    def _refuse(self, error: CommandError) -> None:
        """Hand the socket, and what has been read from it, to a `Refusal`."""
        traffic.refused_connections += 1
        if not self._transport.is_closing():
            refusal = Refusal(error)
            self._transport.set_protocol(refusal)
            refusal.connection_made(self._transport)
            if not self._reading:
                self._transport.resume_reading()
            refusal.data_received(bytes(self._received))
        self._client_gone = self._reading = True
        self._end()

    def _end(self) -> None:
        self._ended = self._busy = True
        self._listener.held_bytes -= len(self._received)
        self._received.clear()
        if self._task is not None:
            self._task.cancel()
            self._task = None
        if self._linked:
            self._link.transport.close()
        if self._client_gone:
            self._listener.release(self)
        else:
            self._transport.close()


def _flags(message: bytes) -> int:
    return op_msg.flags_of(message) if opcode_of(message) == OP_MSG else 0
