"""Inserting records in batches, and keeping account of every one."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple

from bson.raw_bson import RawBSONDocument
from pymongo.database import Database
from pymongo.errors import BulkWriteError, OperationFailure

from proxy.base.errors import Code, UserError
from proxy.loading.documents import BadRecord, Record
from proxy.loading.records import read_records
from proxy.loading.sources import Source

_BATCH_DOCUMENTS: Final = 5_000
_BATCH_BYTES: Final = 4 * 2**20
_UNREADABLE: Final = (Code.InvalidBSON, Code.NonConformantBSON, Code.Overflow, Code.BSONObjectTooLarge)
"""MongoDB gives these while it parses a command, so it has inserted none of that command's documents."""


class Rejected(NamedTuple):
    file: str
    line: int
    reason: str


@dataclass(slots=True)
class Note:
    """Something that was done to records which were loaded, and where it was first done."""

    file: str
    line: int
    note: str
    records: int = 0


@dataclass(slots=True)
class Outcome:
    collections: Counter[str] = field(default_factory=Counter)
    """How many documents each collection took."""
    rejected: list[Rejected] = field(default_factory=list)
    notes: dict[tuple[str, str], Note] = field(default_factory=dict)

    @property
    def loaded(self) -> int:
        return self.collections.total()


class _Pending(NamedTuple):
    line: int
    raw: bytes
    notes: set[str]


class Loader:
    def __init__(self, database: Database[Any], collection_for: Callable[[dict[str, Any]], str]) -> None:
        self.outcome = Outcome()
        self._database = database
        self._collection_for = collection_for
        self._pending: defaultdict[str, list[_Pending]] = defaultdict(list)
        self._pending_documents = self._pending_bytes = 0

    def load(self, source: Source) -> Iterator[None]:
        """Loads a file, pausing after each batch so that the caller can show progress."""
        rejected = self.outcome.rejected
        first = len(rejected)
        for record in read_records(source):
            if isinstance(record, BadRecord):
                rejected.append(Rejected(source.name, *record))
            elif self._queue(record):
                self._flush(source.name)
                yield
        self._flush(source.name)
        rejected[first:] = sorted(rejected[first:], key=lambda each: each.line)
        yield

    def _queue(self, record: Record) -> bool:
        """Returns whether a batch is full."""
        self._pending[self._collection_for(record.document)].append(_Pending(record.line, record.raw, record.notes))
        self._pending_documents += 1
        self._pending_bytes += len(record.raw)
        return self._pending_documents >= _BATCH_DOCUMENTS or self._pending_bytes >= _BATCH_BYTES

    def _flush(self, file: str) -> None:
        for collection, records in self._pending.items():
            refusals = self._insert(collection, records)
            self.outcome.collections[collection] += len(records) - len(refusals)
            for index, (line, _, notes) in enumerate(records):
                if index in refusals:
                    self.outcome.rejected.append(Rejected(file, line, refusals[index]))
                    continue
                for text in notes:
                    note = self.outcome.notes.setdefault((file, text), Note(file, line, text))
                    note.line = min(note.line, line)
                    note.records += 1
        self._pending.clear()
        self._pending_documents = self._pending_bytes = 0

    def _insert(self, collection: str, records: list[_Pending]) -> dict[int, str]:
        """Returns the reason for each record that MongoDB refused, by its index in `records`."""
        try:
            self._database[collection].insert_many([RawBSONDocument(each.raw) for each in records], ordered=False)
        except BulkWriteError as error:
            if unconfirmed := error.details["writeConcernErrors"]:
                raise UserError(f"MongoDB could not confirm the writes: {unconfirmed[0]['errmsg']}") from error
            return {each["index"]: _reason(each) for each in error.details["writeErrors"]}
        except OperationFailure as error:
            if error.code not in _UNREADABLE:
                raise
            if len(records) == 1:
                return {0: _reason({"code": error.code, **(error.details or {})})}
            # The error does not say which document is at fault, so try each half.
            half = len(records) // 2
            first, second = self._insert(collection, records[:half]), self._insert(collection, records[half:])
            return first | {half + index: reason for index, reason in second.items()}
        return {}


def _reason(error: dict[str, Any]) -> str:
    if error["code"] == Code.DuplicateKey:
        # MongoDB leaves out the messages of a batch that has many errors.
        key = error.get("errmsg", "").partition("dup key: ")[2]
        return f"the collection already has a document with {key or 'this unique key'}"
    return f"MongoDB refused it: {error.get('errmsg') or error['code']}"
