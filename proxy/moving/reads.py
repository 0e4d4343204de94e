"""Answering `find`, `count`, `distinct`, `aggregate` and `explain` as the twin would. Cursors stay in MongoDB."""

from collections.abc import Callable, Mapping
from typing import Any, Final

import bson

from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo import raw
from proxy.mongo.operation import SESSION_FIELDS, Command, Operation, document_at, whole_number
from proxy.mongo.replies import Page, success, without_cursor
from proxy.moving import special_indexes
from proxy.moving.quick.counts import count_documents
from proxy.moving.quick.reads import QuickReads
from proxy.moving.sorting import SortedReads
from proxy.moving.translation import FILTER_FIELDS, TwinRead, as_stages, as_stored
from rewriting import Rules
from rewriting.base.errors import Unsupported
from rewriting.moves.conditions import NEVER
from rewriting.moves.reads.pipelines import Translator, is_pipeline, joined_names
from rewriting.moves.reads.stored import StoredCollection
from rewriting.results.matching import matching_stage
from rewriting.results.projections import needs_checking

READS: Final = frozenset({*FILTER_FIELDS, "aggregate"})

_ON_THE_COLLECTION: Final = frozenset(
    {"$collStats", "$indexStats", "$planCacheStats", "$listSessions", "$listSearchIndexes", "$listCatalog"}
)
_OF_THE_SESSION: Final = frozenset({*SESSION_FIELDS, "startTransaction", "readConcern"})


def _is_count(value: object) -> bool:
    return whole_number(value) is not None


def _is_a(kind: type) -> Callable[[object], bool]:
    return lambda value: isinstance(value, kind)


_OPTIONS: Final[Mapping[str, Callable[[object], bool]]] = {
    **dict.fromkeys((*SESSION_FIELDS, "startTransaction", "comment", "readConcern"), lambda _: True),
    **dict.fromkeys(("filter", "query", "sort", "projection", "let", "collation"), _is_a(Mapping)),
    **dict.fromkeys(("skip", "limit", "batchSize", "maxTimeMS"), _is_count),
    **dict.fromkeys(("singleBatch", "allowDiskUse", "noCursorTimeout", "returnKey", "showRecordId"), _is_a(bool)),
    **dict.fromkeys(("tailable", "awaitData", "oplogReplay", "allowPartialResults"), _is_a(bool)),
    "key": _is_a(str),
    # MongoDB is asked about these, which an aggregation would take in forms that a find does not.
    **dict.fromkeys(("hint", "min", "max", "fields"), lambda _: False),
}
_OF_FIND_ONLY: Final = frozenset({"filter", "sort", "projection", "batchSize", "singleBatch", "allowDiskUse", "let"})


class TwinReads:
    def __init__(self, directory: CollectionCatalog, sorted_reads: SortedReads) -> None:
        self.directory = directory
        self._sorted = sorted_reads
        self._quick = QuickReads(sorted_reads)

    async def answer(
        self, operation: Operation, rules: Rules, encoded: bytes, sent: list[Command] | None = None
    ) -> bytes | None:
        """None if moves make no difference to the command. What was asked of MongoDB is added to `sent`."""
        command = operation.command["explain"] if operation.name == "explain" else operation.command
        name, collection = next(iter(command.items()))
        pipeline = command.get("pipeline")
        if not _is_readable(name, command) or (
            name == "aggregate" and pipeline and _ON_THE_COLLECTION & {*pipeline[0]}
        ):
            return None
        searches = special_indexes.may_be_used(encoded)
        found = await self.resolve(operation, rules, collection, pipeline, fresh=searches or "hint" in command)
        if not any(each and each.moves for each in found.values()):
            return None
        raw.require_exact(encoded, operation.command)
        stored = found.get(collection) if isinstance(collection, str) else None
        if searches and name == "aggregate":
            special_indexes.refuse_moved(stored, pipeline, "$geoNear", found.get)
        elif searches:
            special_indexes.refuse_moved(stored, [matching_stage(document_at(command, FILTER_FIELDS[name]))], "$near")
        if stored and sent is None and not searches:
            quick = self._quick.find if name == "find" else count_documents
            if reply := await quick(operation, stored):
                return reply
        native = as_stored(name, command, stored) if stored else None
        if native is not None:
            return None if native == command else raw.bytes_of(await _run(operation, native, sent))
        if name != "aggregate" or (stored and stored.view and "collation" in command):
            await _check_options(operation, name, command)
        across_shards = operation.in_transaction and self.directory.is_sharded(operation)
        read = as_stages(name, command, stored, across_shards=across_shards)
        translator = Translator(found.get, may_walk=not operation.in_transaction, across_shards=across_shards)
        return await self._aggregate(operation, command, read, stored, translator, sent)

    async def resolve(
        self, operation: Operation, rules: Rules, collection: object, pipeline: object, *, fresh: bool = False
    ) -> dict[str, StoredCollection | None]:
        found: dict[str, StoredCollection | None] = {}
        pending = [
            *(joined_names(pipeline) if pipeline else ()),
            *([collection] if isinstance(collection, str) else ()),
        ]
        while pending:
            if (name := pending.pop()) not in found:
                stored = found[name] = await self.directory.stored(operation, rules, name, fresh=fresh)
                pending += joined_names(stored.view) if stored and stored.view else ()
        return found

    async def _aggregate(
        self,
        operation: Operation,
        command: Command,
        read: TwinRead,
        stored: StoredCollection | None,
        translator: Translator,
        sent: list[Command] | None,
    ) -> bytes:
        name, collection = next(iter(command.items()))

        async def run(translator: Translator) -> Any:
            reply = None
            if stored and read.may_walk and sent is None:
                reply = await self._sorted.shortcut(operation, read, stored, translator)
            return reply or await _run(operation, read.sent(collection, stored, translator), sent)

        reply = await read.walked_or_sorted(translator, run)
        if operation.name == "explain" or name == "aggregate" or (name == "find" and not command.get("singleBatch")):
            return raw.bytes_of(reply)
        page = Page.of(reply)
        await operation.kill(page)
        if name == "find":
            return without_cursor(raw.bytes_of(reply))
        result = [element for document in raw.documents_in(page.batch) for element in raw.elements(document)]
        empty = bson.encode({"n": 0} if name == "count" else {"values": []})
        return raw.enclose(
            bytes(result[-1] if result else next(raw.elements(empty))), raw.encoded_fields(success(operation.times))
        )


async def _run(operation: Operation, command: Command, sent: list[Command] | None) -> Any:
    if sent is not None:
        sent.append(command)
    return await operation.read(operation.command | {"explain": command} if operation.name == "explain" else command)


def _is_readable(name: str, command: Command) -> bool:
    """False if MongoDB is sure to reject the command."""
    if name == "aggregate":
        return is_pipeline(command.get("pipeline"))
    filter = command.get(FILTER_FIELDS[name])
    return (filter is None or isinstance(filter, Mapping)) and (
        name != "distinct" or isinstance(command.get("key"), str)
    )


async def _check_options(operation: Operation, name: str, command: Command) -> None:
    """MongoDB finds fault with a doubtful command in its own form, run on no documents."""
    if command.get("tailable"):
        raise Unsupported("a tailable cursor cannot give current forms: use a change stream")
    options = [option for option in command if option != name]
    doubtful = [option for option in options if option not in _OPTIONS or not _OPTIONS[option](command[option])]
    misplaced = "query" in command if name == "find" else not _OF_FIND_ONLY.isdisjoint(command)
    projection = document_at(command, "projection")
    if not (doubtful or misplaced or needs_checking(projection) or command.get("awaitData")):
        return
    if name == "aggregate":
        trial = command | {"pipeline": [{"$match": NEVER}]}
    else:
        # A positional projection and `$meta` are checked against the filter.
        trial = command | {FILTER_FIELDS[name]: {"$and": [document_at(command, FILTER_FIELDS[name]), NEVER]}}
    await operation.ask(
        {
            "explain": {key: trial[key] for key in trial if key not in _OF_THE_SESSION},
            "verbosity": "queryPlanner",
        }
    )
    if name != "aggregate" and (unknown := [option for option in doubtful if option not in _OPTIONS]):
        raise Unsupported(f"the option {unknown[0]!r} of {name} cannot go with moves")
