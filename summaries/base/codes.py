"""The MongoDB error codes that the summaries look for, and what an error means for them."""

from enum import IntEnum
from typing import Final

from pymongo.errors import ConnectionFailure, OperationFailure


class ServerCode(IntEnum):
    """Named as in `codeName`."""

    HostUnreachable = 6
    HostNotFound = 7
    Unauthorized = 13
    NamespaceNotFound = 26
    CursorNotFound = 43
    ShardNotFound = 70
    NetworkTimeout = 89
    CallbackCanceled = 90
    FailedToSatisfyReadPreference = 133
    ReadConcernMajorityNotAvailableYet = 134
    CappedPositionLost = 136
    QueryPlanKilled = 175
    NetworkInterfaceExceededTimeLimit = 202
    KeyNotFound = 211
    RetryChangeStream = 234
    CursorKilled = 237
    SnapshotTooOld = 239
    SnapshotUnavailable = 246
    StaleChunkHistory = 250
    ExceededTimeLimit = 262
    MigrationConflict = 272
    ChangeStreamFatalError = 280
    ChangeStreamHistoryLost = 286
    ConnectionError = 384
    AtlasError = 8000
    SocketException = 9001
    Interrupted = 11601
    StaleConfig = 13388


DENIED: Final = frozenset({ServerCode.Unauthorized, ServerCode.AtlasError})
HISTORY_LOST: Final = frozenset(
    {ServerCode.CappedPositionLost, ServerCode.ChangeStreamFatalError, ServerCode.ChangeStreamHistoryLost}
)
NO_SNAPSHOT: Final = frozenset(
    {
        ServerCode.SnapshotTooOld,
        ServerCode.SnapshotUnavailable,
        ServerCode.StaleChunkHistory,
        ServerCode.MigrationConflict,
    }
)
_TRANSIENT: Final = frozenset(ServerCode) - DENIED - HISTORY_LOST - {ServerCode.NamespaceNotFound}


def is_transient(error: BaseException) -> bool:
    """Whether an error comes of an election, a restart or the like, so that trying again will soon succeed."""
    if isinstance(error, OperationFailure):
        return error.code in _TRANSIENT or error.has_error_label("ResumableChangeStreamError")
    return isinstance(error, ConnectionFailure)


def is_denied(error: BaseException) -> bool:
    return isinstance(error, OperationFailure) and error.code in DENIED


def reason_of(error: BaseException) -> str:
    """An error's own message, without the whole reply that pymongo appends."""
    details = error.details if isinstance(error, OperationFailure) else None
    return str(details["errmsg"] if details and "errmsg" in details else error) or repr(error)
