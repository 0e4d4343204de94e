"""Which code answers which command. Each of MongoDB's is translated here, refused here, or in `relayed`."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Final

from proxy.base.errors import Code
from proxy.commands import reading, stored_forms
from proxy.commands.cursors import end_sessions, get_more, kill_cursors
from proxy.commands.flag import take_flag
from proxy.commands.services import Services
from proxy.commands.verbs.query import query
from proxy.commands.verbs.refresh import refresh
from proxy.commands.verbs.reload import reload
from proxy.commands.verbs.status import status
from proxy.commands.verbs.why import why
from proxy.commands.writing import answer_write
from proxy.engine.engine import STATEMENTS
from proxy.indexes.commands import INDEX_COMMANDS
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply, Request
from proxy.writes.commands import WRITES
from proxy.writes.storing import inserts as storing_inserts
from proxy.writes.storing.uniqueness import create_stored_indexes
from proxy.writes.unique import inserts

Route = Callable[[Services, Operation, Request], Awaitable[Reply | None]]
"""It returns None to have the command relayed after all."""

VERB: Final = "mongoreason"
_VERBS: Final[Mapping[str, Callable[[Services, Operation], Awaitable[Reply]]]] = {
    "status": lambda its, operation: status(
        its.rules, its.versions, its.summaries, its.catalog, its.cursors, operation
    ),
    "reload": lambda its, operation: reload(its.rules, operation),
    "refresh": lambda its, operation: refresh(its.summaries, its.catalog, operation),
    "why": lambda its, operation: why(its.rules_for(operation, True), its.engine, its.threads, operation),
    "query": lambda its, operation: query(its.queries, operation),
}


async def _verb(services: Services, operation: Operation, request: Request) -> Reply:
    verb = operation.command[VERB]
    if not isinstance(verb, str) or verb not in _VERBS:
        raise Code.BadValue.error(f"{VERB} takes one of {', '.join(_VERBS)}, not {verb!r}")
    return await _VERBS[verb](services, operation)


async def _explain(services: Services, operation: Operation, request: Request) -> Reply | None:
    inner = operation.command["explain"]
    if not isinstance(inner, dict) or not inner:
        return None
    if inner.get(VERB) == "query":
        explained = inner | operation.fields("$db", "lsid", "maxTimeMS")
        return await query(services.queries, Operation(operation.client, explained), explain=True)
    if (name := next(iter(inner))) in STATEMENTS:
        return await reading.read(services, operation, request)
    flag = take_flag(operation.command)
    if flag.asked:
        raise reading.refusal(name)
    if flag.asked is None:
        await stored_forms.refuse(services, operation, request)
        stored_forms.refuse_explaining_inference(services, operation, inner)
    return await reading.without_flag(operation, request, flag)


async def _write(services: Services, operation: Operation, request: Request) -> Reply | None:
    rules = services.rules_for(operation, True)
    return await answer_write(services.writer, services.implied, operation, request, rules, services.store)


async def _insert(services: Services, operation: Operation, request: Request) -> Reply | None:
    if take_flag(operation.fields("comment")).asked is None:
        rules = services.rules_for(operation, None)
        if store := services.store:
            return await storing_inserts.answer_insert(services.writer.rewriters, operation, request, rules, store)
        return await inserts.answer_insert(services.writer.unique_keys, operation, request, rules)
    await relay(services, operation, request)
    return None


async def _index_command(services: Services, operation: Operation, request: Request) -> Reply | None:
    if (asked := take_flag(operation.fields("comment")).asked) is None:
        rules, store = services.rules_for(operation, asked), services.store
        if store and request.name == "createIndexes":
            return await create_stored_indexes(operation, rules, store)
        return await INDEX_COMMANDS[request.name](operation, rules)
    await relay(services, operation, request)
    return None


async def relay(services: Services, operation: Operation, request: Request) -> None:
    """For a command of `relayed` that has come here for the word in it."""
    if take_flag(operation.command).asked:
        raise reading.refusal(request.name)


CURSOR_COMMANDS: Final[Mapping[str, Route]] = {
    "getMore": get_more,
    "killCursors": kill_cursors,
    "endSessions": end_sessions,
    "killSessions": end_sessions,
}
"""These may concern a cursor that lives in the proxy."""

TRANSLATED: Final[Mapping[str, Route]] = {
    VERB: _verb,
    "explain": _explain,
    "insert": _insert,
    **dict.fromkeys(STATEMENTS, reading.read),
    **dict.fromkeys(WRITES, _write),
    **dict.fromkeys(INDEX_COMMANDS, _index_command),
    **CURSOR_COMMANDS,
}

_ON_DOCUMENTS: Final = """
    mapReduce mapreduce applyOps filemd5 stageDebug testInternalTransactions testReshardCloneCollection
    clusterAggregate clusterBulkWrite clusterCount clusterDelete clusterFind clusterUpdate
"""
_ON_A_KEY: Final = """
    dataSize datasize splitVector autoSplitVector checkShardingIndex analyze analyzeShardKey shardCollection
    reshardCollection refineCollectionShardKey
"""
REFUSED: Final[Mapping[str, Route]] = {
    **dict.fromkeys(_ON_DOCUMENTS.split(), stored_forms.refuse),
    "multicast": stored_forms.refuse_unknown,  # It carries another command.
    **dict.fromkeys(_ON_A_KEY.split(), stored_forms.refuse_moved_key),
    **dict.fromkeys(("renameCollection", "cloneCollectionAsCapped"), stored_forms.refuse_baring),
}
"""Where they would meet stored forms. A command in no table is refused on any collection with moves."""
