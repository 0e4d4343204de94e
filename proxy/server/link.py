"""One client's own connection to MongoDB.

MongoDB answers in the order it was asked, so a queue says what each reply is for. A relayed reply is passed on piece by
piece as it arrives: only its first twenty bytes are read, and it is never held whole.
"""

import asyncio
import itertools
import logging
import struct
from collections import deque
from collections.abc import Callable
from typing import Protocol, cast

from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError, UpstreamLost
from proxy.wire import op_msg
from proxy.wire.frames import OP_MSG, MalformedMessage, next_id
from proxy.wire.op_msg import MORE_TO_COME, RawSequences
from proxy.wire.request import RAW, command_name, reply_body

log = logging.getLogger(__name__)

_OUTLINE = struct.Struct("<i8xiI")
"""Length, opcode and flags."""
_OUTLINE_BYTES = _OUTLINE.size

_MAX_DOCUMENT_BYTES = 16 * 2**20 + 16 * 2**10
_MAX_MESSAGE_BYTES = 48_000_000

Edit = Callable[[bytes], bytes]
Answer = asyncio.Future[RawBSONDocument]


def checked_message(body: bytes, sequences: RawSequences | None) -> bytes:
    """A command of the proxy's making. MongoDB would close the connection on one that is too large."""
    message = op_msg.encode(body, next_id(), sequences=sequences)
    if len(message) > _MAX_DOCUMENT_BYTES:
        largest = max(map(len, [body, *itertools.chain(*(sequences or {}).values())]))
        if largest > _MAX_DOCUMENT_BYTES or len(message) > _MAX_MESSAGE_BYTES:
            size, limit = (
                (largest, _MAX_DOCUMENT_BYTES) if largest > _MAX_DOCUMENT_BYTES else (len(message), _MAX_MESSAGE_BYTES)
            )
            raise too_large(command_name(message), size, limit)
    return message


def too_large(command: str, size: int, limit: int = _MAX_DOCUMENT_BYTES) -> CommandError:
    log.warning("a rewritten command is too large to send", extra={"command": command, "bytes": size})
    return Code.BSONObjectTooLarge.error(
        f"rewritten for its rules and moves, this {command} takes {size:,} bytes, and MongoDB accepts {limit:,}: "
        "a condition is repeated for each place of its key, so send a long list in several parts"
    )


class LinkOwner(Protocol):
    def reply_relayed(self) -> None:
        """The last byte of a relayed request's last reply has been passed on."""

    def link_congested(self, congested: bool) -> None: ...

    def link_lost(self) -> None: ...


class Link(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, owner: LinkOwner, to_client: Callable[[bytes | memoryview], None]) -> None:
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self._to_client = to_client
        # None: relay as it comes. An edit: relay the edited whole. A future: keep the whole for the proxy.
        self._expected: deque[Edit | Answer | None] = deque()
        self._short_start = b""
        self._missing = 0
        self._more_to_come = False
        self._parts: list[bytes | memoryview] = []

    def relay(self, message: bytes, edit: Edit | None = None) -> None:
        """Send a request whose replies are the client's."""
        self.transport.write(message)
        self._expected.append(edit)

    def ask(self, message: bytes) -> Answer:
        """Send a request that has exactly one reply. It goes at once, so several can travel together."""
        reply: Answer = self._loop.create_future()
        if self.transport.is_closing():
            reply.set_exception(UpstreamLost())
        else:
            self.transport.write(message)
            self._expected.append(reply)
        return reply

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        for purpose in self._expected:
            if isinstance(purpose, asyncio.Future) and not purpose.done():
                purpose.set_exception(UpstreamLost())
        self._expected.clear()
        self._owner.link_lost()

    def pause_writing(self) -> None:
        self._owner.link_congested(True)

    def resume_writing(self) -> None:
        self._owner.link_congested(False)

    def data_received(self, data: bytes) -> None:
        size, expected = len(data), self._expected
        # Nearly always, the data is one whole reply with no flags.
        if expected and not (self._missing or self._short_start):
            purpose = expected[0]
            if purpose is None and size >= _OUTLINE_BYTES and _OUTLINE.unpack_from(data) == (size, OP_MSG, 0):
                self._to_client(data)
                expected.popleft()
                self._owner.reply_relayed()
                return
            if isinstance(purpose, asyncio.Future) and (body := op_msg.lone_body(data)):
                expected.popleft()
                if not purpose.done():
                    purpose.set_result(RawBSONDocument(body, RAW))
                return
        try:
            self._receive(data)
        except MalformedMessage as error:
            log.warning("the upstream server broke the protocol", extra={"reason": str(error)})
            self.transport.abort()

    def _receive(self, data: bytes) -> None:
        if self._short_start:
            data, self._short_start = self._short_start + data, b""
        rest: bytes | memoryview = data
        while rest:
            if not self._missing:
                if len(rest) < _OUTLINE_BYTES:
                    self._short_start = bytes(rest)
                    return
                self._missing, opcode, flags = _OUTLINE.unpack_from(rest)
                if self._missing < _OUTLINE_BYTES or not self._expected:
                    raise MalformedMessage("a reply is too short, or answers no request")
                self._more_to_come = opcode == OP_MSG and flags & MORE_TO_COME
            if len(rest) <= self._missing:
                part, rest = rest, b""
            else:
                view = memoryview(rest)
                part, rest = view[: self._missing], view[self._missing :]
            purpose = self._expected[0]
            if purpose is None:
                self._to_client(part)
            else:
                self._parts.append(part)
            self._missing -= len(part)
            if not self._missing:
                if purpose is not None:
                    self._deliver_whole(purpose)
                if not self._more_to_come:
                    self._expected.popleft()
                    if purpose is None or callable(purpose):
                        self._owner.reply_relayed()

    def _deliver_whole(self, purpose: Edit | Answer) -> None:
        message = b"".join(self._parts)
        self._parts.clear()
        if callable(purpose):
            self._to_client(purpose(message))
        elif not purpose.done():
            purpose.set_result(RawBSONDocument(reply_body(message), RAW))
