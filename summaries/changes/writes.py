"""What a command may do to stored documents, judged from the command alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Final, NamedTuple

import bson
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument

from rewriting.logic import kinds
from summaries.base.snapshot import Document
from summaries.changes.feed import Effect

Sequences = Mapping[str, Sequence[Document]]


class WriteScope(NamedTuple):
    """None stands for every database, or every collection."""

    database: str | None
    collection: str | None


class Write(NamedTuple):
    target: WriteScope
    effect: Effect
    data: bytes = b""
    documents: int = 0


class _Command(NamedTuple):
    target: WriteScope
    body: Document
    sequences: Sequences

    def items(self, key: str) -> list[Any]:
        return [*self.body.get(key, ()), *self.sequences.get(key, ())]


def _insert(command: _Command) -> Iterator[Write]:
    documents = command.items("documents")
    raw = (each.raw if isinstance(each, RawBSONDocument) else bson.encode(each) for each in documents)
    if all("_id" in each for each in documents):
        yield Write(command.target, Effect.INSERTED, b"".join(raw), len(documents))
    else:  # MongoDB adds the `_id`, which may decide the partition.
        yield Write(command.target, Effect.UNKNOWN)


def _update(command: _Command) -> Iterator[Write]:
    for update in command.items("updates"):
        yield _modified(command.target, update["q"], update)


def _find_and_modify(command: _Command) -> Iterator[Write]:
    if "update" in command.body:
        yield _modified(command.target, command.body.get("query", {}), command.body)


def _modified(target: WriteScope, query: Document, options: Document) -> Write:
    one_id = "_id" in query and not kinds.kinds_of(query["_id"]) & (kinds.OBJECT | kinds.REGEX | kinds.ARRAY)
    if one_id and "collation" not in options:
        return Write(target, Effect.UPDATED, bson.encode({"_id": query["_id"]}))
    return Write(target, Effect.UNKNOWN)


def _aggregate(command: _Command) -> Iterator[Write]:
    for stage in command.body["pipeline"][-1:]:
        if "$out" in stage or "$merge" in stage:
            into = stage["$out"] if "$out" in stage else stage["$merge"]
            into = into if isinstance(into, str) else into.get("into", into)
            database = command.target.database
            target = (
                WriteScope(database, into)
                if isinstance(into, str)
                else WriteScope(into.get("db", database), into["coll"])
            )
            yield Write(target, Effect.UNKNOWN)


def _map_reduce(command: _Command) -> Iterator[Write]:
    if command.body["out"] != {"inline": 1}:
        yield from _anywhere(command)


def _rename(command: _Command) -> Iterator[Write]:
    for namespace in (command.body["renameCollection"], command.body["to"]):
        yield Write(WriteScope(*namespace.split(".", 1)), Effect.REPLACED)


def _alter(command: _Command) -> Iterator[Write]:
    yield Write(command.target, Effect.ALTERED)


def _replace(command: _Command) -> Iterator[Write]:
    yield Write(command.target, Effect.REPLACED)


def _replace_database(command: _Command) -> Iterator[Write]:
    yield Write(WriteScope(command.target.database, None), Effect.REPLACED)


def _anywhere(command: _Command) -> Iterator[Write]:
    yield Write(WriteScope(None, None), Effect.UNKNOWN)


# Deletes are left out: a summary stays valid when it claims paths that no document has any more.
WRITE_COMMANDS: Final[Mapping[str, Callable[[_Command], Iterator[Write]]]] = {
    "insert": _insert,
    "update": _update,
    "aggregate": _aggregate,
    "renameCollection": _rename,
    **dict.fromkeys(("findAndModify", "findandmodify"), _find_and_modify),
    **dict.fromkeys(("mapReduce", "mapreduce"), _map_reduce),
    **dict.fromkeys(("create", "collMod", "createIndexes", "dropIndexes", "deleteIndexes", "reIndex"), _alter),
    **dict.fromkeys(("drop", "convertToCapped"), _replace),
    **dict.fromkeys(("dropDatabase", "cloneCollectionAsCapped"), _replace_database),
    **dict.fromkeys(("applyOps", "bulkWrite"), _anywhere),
}


def writes_of(database: str, command_name: str, body: Document, sequences: Sequences) -> list[Write]:
    if command_name not in WRITE_COMMANDS:
        return []
    collection = body.get(command_name)
    command = _Command(WriteScope(database, collection if isinstance(collection, str) else None), body, sequences)
    try:
        writes = list(WRITE_COMMANDS[command_name](command))
        if all(isinstance(part, str | None) for write in writes for part in write.target):
            return writes
    except (AttributeError, LookupError, TypeError, ValueError, BSONError):
        pass
    # MongoDB will probably reject a command that we cannot parse. In case it does not, assume any change.
    return [Write(command.target if command_name in ("insert", "update") else WriteScope(None, None), Effect.UNKNOWN)]


def ends_with_reply(command_name: str, body: Document) -> bool:
    """Whether the write is sure to be over once the command has been relayed."""
    concern, cursor = body.get("writeConcern"), body.get("cursor")
    if isinstance(concern, Mapping) and concern.get("w") == 0:
        return False
    # With an empty first batch, a pipeline does not run until a `getMore`.
    return not (command_name == "aggregate" and isinstance(cursor, Mapping) and cursor.get("batchSize") == 0)
