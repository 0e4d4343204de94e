"""Errors that someone is meant to read: a client on the wire, or a person at the command line."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any, Final, Self

from rewriting.base.errors import InvalidQuery, LimitExceeded, RewritingError, RuleError
from rewriting.results.positions import NO_ELEMENT, NO_POSITION


class Code(IntEnum):
    """The MongoDB error codes that the proxy gives or looks for, named as in `codeName`."""

    InternalError = 1
    BadValue = 2
    HostUnreachable = 6
    UnknownError = 8
    FailedToParse = 9
    Unauthorized = 13
    TypeMismatch = 14
    Overflow = 15
    AuthenticationFailed = 18
    IllegalOperation = 20
    InvalidBSON = 22
    LockTimeout = 24
    NamespaceNotFound = 26
    IndexNotFound = 27
    CursorNotFound = 43
    NoMatchingDocument = 47
    NamespaceExists = 48
    MaxTimeMSExpired = 50
    NotSingleValueField = 54
    InvalidOptions = 72
    InvalidNamespace = 73
    OperationFailed = 96
    NotExactValueField = 111
    WriteConflict = 112
    CommandNotSupported = 115
    ExceededMemoryLimit = 146
    CommandNotSupportedOnView = 166
    QueryPlanKilled = 175
    TransactionTooOld = 225
    CursorKilled = 237
    SnapshotTooOld = 239
    ConversionFailure = 241
    SnapshotUnavailable = 246
    StaleChunkHistory = 250
    NoSuchTransaction = 251
    OperationNotSupportedInTransaction = 263
    MigrationConflict = 272
    CursorInUse = 292
    NonConformantBSON = 378
    BSONObjectTooLarge = 10334
    DuplicateKey = 11000
    Interrupted = 11601
    Location17217 = 17217
    Location51246 = 51246
    Location51247 = 51247

    def error(self, message: str) -> "CommandError":
        return CommandError(message, int(self), self.name)


_POSITIONAL: Final = {NO_POSITION: Code.Location51246, NO_ELEMENT: Code.Location51247}
"""The errors of a positional projection, by message.

Such a projection may be sent as aggregation stages, which can raise an error only by a failed conversion. The text that
they convert is the message that `find` would give, and `from_reply` restores the code from it.
"""


class UserError(Exception):
    """A mistake that the person running a command can mend. It is shown without a traceback."""


class CommandError(Exception):
    """A failed command. The server turns it into a MongoDB error reply."""

    def __init__(self, message: str, code: int, code_name: str, labels: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.message = message
        self.code = int(code)
        self.code_name = code_name
        self.labels = tuple(labels)
        self._upstream_reply: Mapping[str, Any] = {}

    @classmethod
    def from_reply(cls, reply: Mapping[str, Any]) -> Self:
        """MongoDB's own failure, with every field that it sent."""
        if reply.get("code") == Code.ConversionFailure:
            for message, code in _POSITIONAL.items():
                if message in str(reply.get("errmsg")):
                    reply = {**reply, "errmsg": message, "code": code, "codeName": code.name}
        error = cls(
            str(reply.get("errmsg", "the upstream server gave no reason")),
            int(reply.get("code", Code.UnknownError)),
            str(reply.get("codeName", Code.UnknownError.name)),
            reply.get("errorLabels", ()),
        )
        error._upstream_reply = reply
        return error

    def reply(self) -> dict[str, Any]:
        # A message may quote a client's text, which need not be valid Unicode.
        message = self.message.encode(errors="replace").decode()
        reply = {"ok": 0.0, "errmsg": message, "code": self.code, "codeName": self.code_name}
        if self.labels:
            reply["errorLabels"] = list(self.labels)
        return reply | {key: each for key, each in self._upstream_reply.items() if key not in (*reply, "errorLabels")}


class UpstreamLost(CommandError):
    """There is no connection to MongoDB. Drivers treat the code as a network fault, and retry reads."""

    def __init__(self, message: str = "mongoreason lost its connection to the upstream server") -> None:
        super().__init__(message, Code.HostUnreachable, Code.HostUnreachable.name)


def out_of_time() -> CommandError:
    return Code.MaxTimeMSExpired.error("operation exceeded time limit")


def as_command_error(error: RewritingError) -> CommandError:
    match error:
        case InvalidQuery():
            code = Code.BadValue
        case RuleError():
            code = Code.FailedToParse
        case LimitExceeded():
            code = Code.OperationFailed
        case _:
            code = Code.CommandNotSupported
    return code.error(str(error))
