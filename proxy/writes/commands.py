"""The four write commands: their statements, and the one reply that stands for all that were sent."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final, TypeVar

from bson import Int64

from proxy.base.errors import CommandError
from proxy.mongo import raw
from proxy.mongo.operation import SESSION_FIELDS, Command
from proxy.server.exchange import Request
from proxy.writes.statements import MODIFY, WriteOutcome, WriteStatement

BULK: Final = "bulkWrite"
WRITES: Final = {"update": "update", "delete": "delete", MODIFY: MODIFY, "findandmodify": MODIFY, BULK: BULK}
SEQUENCES: Final = {"update": "updates", "delete": "deletes", BULK: "ops"}

_MAX_STATEMENTS: Final = 100_000
_STATEMENTS_BETWEEN_PAUSES: Final = 200
_FILTERS: Final = {"update": "q", "delete": "q", MODIFY: "query", BULK: "filter"}
_COMMON: Final = frozenset(
    {*SESSION_FIELDS, "startTransaction", "readConcern", "writeConcern", "maxTimeMS", "stmtId", "let", "comment"}
    | {"bypassDocumentValidation", "bypassEmptyTsReplacement", "collectionUUID"}
)
_OF_A_BATCH: Final = frozenset({*SEQUENCES.values(), "ordered", "stmtIds", "nsInfo", "errorsOnly", "cursor"})
_OF_A_STATEMENT: Final = frozenset(
    {*_FILTERS.values(), "insert", "document", "delete", "limit", "remove", "multi", "upsert", "new", "fields"}
    | {"update", "u", "updateMods", "c", "constants", "arrayFilters", "hint", "sort", "collation"}
)
_COUNTS: Final = {"insert": "nInserted", "update": "nMatched", "delete": "nDeleted"}

T = TypeVar("T")


async def with_pauses(items: Iterable[T]) -> AsyncIterator[T]:
    """Lets other clients be served during a loop over a large bulk."""
    for count, item in enumerate(items, 1):
        yield item
        if not count % _STATEMENTS_BETWEEN_PAUSES:
            await asyncio.sleep(0)


@dataclass(frozen=True)
class WriteCommand:
    kind: str
    body: Command
    envelope: Sequence[raw.Element]
    """The encoded body without its statements."""
    namespaces: Sequence[bytes]
    """The `nsInfo` of a `bulkWrite`."""
    statements: Sequence[WriteStatement]

    @property
    def is_ordered(self) -> bool:
        return bool(self.body.get("ordered", True))

    async def unknown_option(self) -> str | None:
        """An option that might change what a statement selects, such as `encryptionInformation`."""
        unknown = {each.key for each in self.envelope[1:]} - _COMMON - _OF_A_BATCH
        unknown |= {key for each in self.namespaces for key in raw.decode(each)} - {"ns", "collectionUUID"}
        async for statement in with_pauses(self.statements):
            unknown |= statement.fields.keys() - _OF_A_STATEMENT
        return min(unknown, default=None)

    def statement_id(self, statement: WriteStatement) -> Any:
        ids, first = self.body.get("stmtIds"), self.body.get("stmtId", 0)
        return first + statement.index if ids is None else ids[statement.index]

    async def reply(self, outcomes: Sequence[WriteOutcome], closing: Command) -> bytes | Command:
        """`outcomes` are those of the first statements. `closing` has what every reply ends with."""
        if self.kind == BULK:
            return await self._bulk_reply(outcomes) | closing
        if self.kind == MODIFY:
            if error := outcomes[0].error:
                raise CommandError.from_reply({**closing, **error})
            result = (bytes(each) for each in raw.elements(outcomes[0].reply) if each.key not in closing)
            return raw.enclose(*result, raw.encoded_fields(closing))
        reply: Command = {"n": sum(each.n for each in outcomes)}
        if upserted := [
            {"index": at, "_id": each.upserted["_id"]} for at, each in enumerate(outcomes) if each.upserted
        ]:
            reply["upserted"] = upserted
        if errors := [{"index": at, **each.error} for at, each in enumerate(outcomes) if each.error]:
            reply["writeErrors"] = errors
        if self.kind == "update":
            reply["nModified"] = sum(each.modified for each in outcomes)
        return reply | closing

    async def _bulk_reply(self, outcomes: Sequence[WriteOutcome]) -> Command:
        counts = dict.fromkeys(("nErrors", "nInserted", "nMatched", "nModified", "nUpserted", "nDeleted"), 0)
        items: list[Command] = []
        async for statement, outcome in with_pauses(zip(self.statements, outcomes, strict=False)):
            item = {"idx": statement.index, **(outcome.error or {}), "n": outcome.n}
            item |= {"nModified": outcome.modified} if statement.kind == "update" else {}
            item |= {"upserted": {"_id": outcome.upserted["_id"]}} if outcome.upserted else {}
            counts["nErrors"] += bool(outcome.error)
            counts["nUpserted" if outcome.upserted else _COUNTS[statement.kind]] += outcome.n
            counts["nModified"] += outcome.modified
            if outcome.error or not self.body.get("errorsOnly"):
                items.append({"ok": float(not outcome.error), **item})
        return {"cursor": {"id": Int64(0), "firstBatch": items, "ns": "admin.$cmd.bulkWrite"}, **counts}


def outcomes_in(reply: Mapping[str, Any], count: int, *, ordered: bool) -> list[WriteOutcome]:
    """For each statement that an `update` or `delete` ran. The first has the counts of all."""
    errors = {each["index"]: _without(each, "index") for each in reply.get("writeErrors", ())}
    upserted = {each["index"]: each for each in reply.get("upserted", ())}
    ran = min(errors) + 1 if ordered and errors else count
    first, *others = (WriteOutcome(0, 0, upserted.get(at), errors.get(at)) for at in range(ran))
    return [first._replace(n=reply["n"], modified=reply.get("nModified", 0)), *others]


def outcome_of(item: Mapping[str, Any]) -> WriteOutcome:
    """From one result of a `bulkWrite`."""
    error = None if item["ok"] else _without(item, "ok", "idx", "n", "nModified")
    return WriteOutcome(item.get("n", 0), item.get("nModified", 0), item.get("upserted"), error)


def _without(document: Mapping[str, Any], *keys: str) -> Command:
    return {key: value for key, value in document.items() if key not in keys}


async def read_write(request: Request, body: Command) -> WriteCommand | None:
    """None if it is so malformed that MongoDB is sure to refuse it."""
    kind, (name, *options) = WRITES[request.name], raw.elements(request.raw)
    namespaces = documents_of(request, "nsInfo") if kind == BULK else []
    if kind == MODIFY:
        encoded = [raw.enclose(*(bytes(each) for each in options if each.key not in _COMMON))]
        options = [each for each in options if each.key in _COMMON]
    else:
        encoded = documents_of(request, SEQUENCES[kind])
        options = [each for each in options if each.key not in (SEQUENCES[kind], *(["nsInfo"] if namespaces else ()))]
    ids = body.get("stmtIds", encoded)
    is_numbered = isinstance(ids, list) and len(ids) == len(encoded) and isinstance(body.get("stmtId", 0), int)
    is_addressed = body["$db"] == "admin" if kind == BULK else isinstance(body[request.name], str)
    if not (is_addressed and is_numbered and 0 < len(encoded) <= _MAX_STATEMENTS):
        return None
    names = [raw.decode(each).get("ns") for each in namespaces]
    statements, own_kind, namespace = [], kind, f"{body['$db']}.{body[request.name]}"
    async for index, each in with_pauses(enumerate(encoded)):
        fields = raw.decode(each)
        if kind == BULK:
            own_kind, number = next(iter(fields.items()), ("", None))
            if not (own_kind in _COUNTS and isinstance(number, int | float) and number in range(len(names))):
                return None
            namespace = str(names[int(number)])
        statements.append(WriteStatement(own_kind, namespace, index, each, fields, _FILTERS[kind]))
        if not _is_well_formed(statements[-1]):
            return None
    return WriteCommand(kind, body, [name, *options], namespaces, statements)


def _is_well_formed(statement: WriteStatement) -> bool:
    fields = statement.fields
    if statement.kind in ("update", "delete") and statement.filter_field not in fields:
        return False
    if not isinstance(fields.get("upsert", False), bool | int | float):
        return False
    for name in (statement.filter_field, "sort", "collation", "fields"):
        if name in fields and not isinstance(fields[name], dict):
            return False
    return isinstance(fields.get("hint", ""), str | dict) and not (statement.removes and statement.is_upsert)


def documents_of(request: Request, name: str) -> list[bytes]:
    if name in request.sequences:
        return request.sequences[name]
    arrays = (each for each in raw.elements(request.raw) if each.key == name and each.kind == raw.ARRAY)
    items = [item for array in arrays for item in raw.elements(array.payload)]
    return [item.payload for item in items] if all(item.kind == raw.DOCUMENT for item in items) else []
