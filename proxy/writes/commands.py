"""The four write commands, taken apart into statements, and their replies put together again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from bson import Int64

from proxy.base.errors import CommandError
from proxy.mongo import raw
from proxy.mongo.operation import SESSION_FIELDS, Command
from proxy.server.exchange import Request
from proxy.writes.statements import MODIFY, SEQUENCES, WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import SHARED_OPTIONS

BULK: Final = "bulkWrite"
WRITES: Final = {"update": "update", "delete": "delete", MODIFY: MODIFY, "findandmodify": MODIFY, BULK: BULK}

_COMMON: Final = frozenset(
    {*SESSION_FIELDS, *SHARED_OPTIONS, "startTransaction", "readConcern", "writeConcern", "maxTimeMS"}
)
_OPTIONS: Final = {
    "update": {"updates", "ordered"},
    "delete": {"deletes", "ordered"},
    BULK: {"ops", "nsInfo", "ordered", "errorsOnly", "cursor"},
}
_IN_A_BULK: Final = {b"filter": b"q", b"updateMods": b"u", b"constants": b"c"}
_COUNTS: Final = {"insert": "nInserted", "update": "nMatched", "delete": "nDeleted"}

Result = WriteOutcome | WriteFailed


@dataclass(frozen=True)
class WriteCommand:
    kind: str
    body: Command
    statements: Sequence[WriteStatement]

    @property
    def is_ordered(self) -> bool:
        return bool(self.body.get("ordered", True))

    @property
    def unknown_option(self) -> str | None:
        known = _COMMON | _OPTIONS.get(self.kind, self.body.keys())
        found = [
            *(name for name in list(self.body)[1:] if name not in known),
            *(each.unknown_field for each in self.statements),
        ]
        return next(filter(None, found), None)

    def reply(self, results: Sequence[Result], closing: Command) -> bytes | Command:
        """`results` are those of the first statements. `closing` has what every reply ends with."""
        if self.kind == BULK:
            return self._bulk_reply(results) | closing
        if self.kind == MODIFY:
            if isinstance(result := results[0], WriteFailed):
                raise CommandError.from_reply(result.error)
            return result.reply
        done = {index: each for index, each in enumerate(results) if isinstance(each, WriteOutcome)}
        reply: Command = {"n": sum(each.n for each in done.values())}
        if upserted := [{"index": index, "_id": each.upserted["_id"]} for index, each in done.items() if each.upserted]:
            reply["upserted"] = upserted
        if errors := [
            {"index": index, **each.error} for index, each in enumerate(results) if isinstance(each, WriteFailed)
        ]:
            reply["writeErrors"] = errors
        if self.kind == "update":
            reply["nModified"] = sum(each.modified for each in done.values())
        return reply | closing

    def _bulk_reply(self, results: Sequence[Result]) -> Command:
        counts = dict.fromkeys(("nErrors", "nInserted", "nMatched", "nModified", "nUpserted", "nDeleted"), 0)
        items: list[Command] = []
        for statement, result in zip(self.statements, results, strict=False):
            modified = {"nModified": getattr(result, "modified", 0)} if statement.kind == "update" else {}
            if isinstance(result, WriteFailed):
                counts["nErrors"] += 1
                items.append({"ok": 0.0, "idx": statement.index, **result.error, "n": 0, **modified})
                continue
            counts["nUpserted" if result.upserted else _COUNTS[statement.kind]] += result.n
            counts["nModified"] += result.modified
            if not self.body.get("errorsOnly"):
                upserted = {"upserted": {"_id": result.upserted["_id"]}} if result.upserted else {}
                items.append({"ok": 1.0, "idx": statement.index, "n": result.n, **modified, **upserted})
        return {"cursor": {"id": Int64(0), "firstBatch": items, "ns": "admin.$cmd.bulkWrite"}, **counts}


def read_write(request: Request, body: Command) -> WriteCommand | None:
    """None if it is so malformed that MongoDB is sure to refuse it."""
    kind, database, collection = WRITES[request.name], body["$db"], body[request.name]
    if kind == BULK:
        names = [raw.decode(each).get("ns") for each in _documents(request, "nsInfo")]
        found = [_of_a_bulk(index, each, names) for index, each in enumerate(_documents(request, "ops"))]
        statements = [each for each in found if each is not None and each.is_well_formed]
        return (
            WriteCommand(kind, body, statements) if database == "admin" and 0 < len(found) == len(statements) else None
        )
    if not isinstance(collection, str):
        return None
    if kind == MODIFY:
        own = (each for each in raw.elements(request.raw) if each.key not in _COMMON and each.key != request.name)
        encoded = [raw.enclose(*map(bytes, own))]
    else:
        encoded = _documents(request, SEQUENCES[kind])
    statements = [WriteStatement.of(kind, database, collection, index, each) for index, each in enumerate(encoded)]
    return (
        WriteCommand(kind, body, statements) if statements and all(each.is_well_formed for each in statements) else None
    )


def _documents(request: Request, name: str) -> list[bytes]:
    if name in request.sequences:
        return request.sequences[name]
    arrays = (each for each in raw.elements(request.raw) if each.key == name and each.kind == raw.ARRAY)
    items = [item for array in arrays for item in raw.elements(array.payload)]
    return [item.payload for item in items] if all(item.kind == raw.DOCUMENT for item in items) else []


def _of_a_bulk(index: int, encoded: bytes, names: Sequence[Any]) -> WriteStatement | None:
    first, *elements = [*raw.elements(encoded)] or [raw.Element(raw.DOCUMENT, b"", b"")]
    number = first.value if first.key in SEQUENCES else None
    if not (isinstance(number, int) and 0 <= number < len(names) and isinstance(names[number], str)):
        return None
    database, _, collection = names[number].partition(".")
    by_name: Mapping[bytes, raw.Element] = {each.name: each for each in elements}
    if first.key == "insert":
        if list(by_name) != [b"document"] or elements[0].kind != raw.DOCUMENT:
            return None
        return WriteStatement.of("insert", database, collection, index, elements[0].payload)
    fields = [bytes(each._replace(name=_IN_A_BULK.get(each.name, each.name))) for each in elements]
    if first.key == "delete":
        many = b"multi" in by_name and by_name[b"multi"].value
        fields = [each for each, element in zip(fields, elements, strict=True) if element.name != b"multi"]
        fields.append(raw.encoded_fields({"limit": 0 if many else 1}))
    return WriteStatement.of(first.key, database, collection, index, raw.enclose(*fields))
