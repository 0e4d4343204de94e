"""What all operators share, and the two that send nothing of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Final

from bson.raw_bson import RawBSONDocument

from proxy.base.errors import CommandError
from proxy.base.tracing import counters, plans
from proxy.cursors.registry import Cursors
from proxy.engine.readers import Reader
from proxy.engine.statements.statement import Statement
from proxy.mongo import raw
from proxy.mongo.operation import Command, whole_number
from proxy.mongo.replies import Page, with_batch

_LONGEST_PAUSE: Final = 64


class Miss(Exception):
    """An operator has met a document or a result that it cannot be sure of. Another must answer."""


class LongRead(Exception):
    """The answer does not fit one reply, and the reader can leave no cursor with the client."""


@dataclass(slots=True)
class Backoff:
    """Exponential backoff: after each miss in a row, twice as many reads skip the attempt."""

    pause: int = 0
    left: int = 0

    def is_due(self) -> bool:
        self.left -= 1
        return self.left < 0

    def missed(self) -> None:
        self.left, self.pause = self.pause, min(2 * self.pause + 1, _LONGEST_PAUSE)

    def hit(self) -> None:
        self.pause = self.left = 0


@dataclass(slots=True)
class Execution:
    """One attempt to run a plan."""

    statement: Statement
    """Before any view or hint was expanded. For a prepared read it is an earlier one, from another session."""
    constants: Sequence[Any]
    reader: Reader
    cursors: Cursors
    keeps_cursors: bool

    async def cursor_reply(self, reply: RawBSONDocument, documents: Sequence[bytes]) -> bytes:
        """The whole answer, in one of MongoDB's replies. What passes the client's batch size waits in the proxy."""
        options = self.statement.cursor_options
        size = whole_number(options.get("batchSize"))
        if size is None or len(documents) <= size or options.get("singleBatch"):
            return with_batch(reply, raw.array_of(documents[:size]))
        rest = raw.array_of(documents[size:])
        if not (self.keeps_cursors and self.cursors.can_keep(rest)):
            raise LongRead if self.reader.expires else Miss
        first = Page.of(reply)._replace(batch=raw.array_of(documents[:size]))
        return await self.cursors.adopt(self.reader.operation, first, rest)


class Operator(ABC):
    name: ClassVar[str]

    @abstractmethod
    async def run(self, execution: Execution) -> bytes:
        """The reply to the client."""

    @abstractmethod
    def commands(self, constants: Sequence[Any]) -> list[Command]:
        """What it sends, less the fields of the session and the batch size."""

    def describe(self, constants: Sequence[Any]) -> dict[str, Any]:
        return {"operator": self.name, "commands": self.commands(constants)}

    async def chosen(self, execution: Execution) -> Operator:
        """The operator that would give the answer, for `explain`."""
        return self

    def count(self) -> None:
        plans[self.name] += 1


class Relay(Operator):
    """The rules and moves make no difference, so the client's message goes to MongoDB as it came."""

    name = "relay"

    async def run(self, execution: Execution) -> bytes:
        operation = execution.reader.operation
        return raw.bytes_of(await operation.client.run(operation.command))

    def commands(self, constants: Sequence[Any]) -> list[Command]:
        return []


@dataclass(frozen=True)
class Fallback(Operator):
    """Tries a quick operator, and runs a general one if that misses."""

    name: ClassVar[str] = "fallback"
    first: Operator
    otherwise: Operator
    error: int | None = None
    """An error of MongoDB's that counts as a miss."""
    backoff: Backoff = field(default_factory=Backoff)

    async def run(self, execution: Execution) -> bytes:
        if self.backoff.is_due():
            if (reply := await self._attempt(execution)) is not None:
                self.backoff.hit()
                return reply
            self.backoff.missed()
            counters["fallbacks"] += 1
        return await self.otherwise.run(execution)

    async def _attempt(self, execution: Execution) -> bytes | None:
        try:
            return await self.first.run(execution)
        except Miss:
            return None
        except CommandError as error:
            if error.code != self.error:
                raise
            return None

    def commands(self, constants: Sequence[Any]) -> list[Command]:
        return self.first.commands(constants)

    def describe(self, constants: Sequence[Any]) -> dict[str, Any]:
        children = {"first": self.first.describe(constants), "otherwise": self.otherwise.describe(constants)}
        return {"operator": self.name, **children}

    async def chosen(self, execution: Execution) -> Operator:
        """Only the documents can tell whether a short read will miss, so it is tried."""
        if self.error is not None:
            return self.first
        if (reply := await self._attempt(execution)) is None:
            return await self.otherwise.chosen(execution)
        if (cursor_id := Page.of(raw.wrap(reply)).cursor_id) in execution.cursors:
            execution.cursors.abandon(cursor_id)
        return self.first
