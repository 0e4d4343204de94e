"""A read as it arrives: whether it is to reason, whether it can, and who answers it."""

from typing import Final

from proxy.base.errors import Code, CommandError
from proxy.base.tracing import Trace, traced
from proxy.commands import pipelines
from proxy.commands.flag import Flag
from proxy.commands.reads.explain import explain
from proxy.commands.reads.labelled import find_labelled
from proxy.commands.table import READS
from proxy.commands.verbs.query import Queries
from proxy.engine.executor import Executor
from proxy.engine.reads import Read, RequestOptions
from proxy.metadata.rule_snapshot import RuleSnapshot
from proxy.mongo import access, raw
from proxy.mongo.operation import Command, Operation
from proxy.server.exchange import Reply
from rewriting import Rules
from rewriting.base.errors import RewritingError

_NO_RULES: Final = Rules(())
_NOT_ON_DOCUMENTS: Final = frozenset(
    {"$changeStream", "$collStats", "$indexStats", "$planCacheStats", "$listSessions", "$listSearchIndexes"}
)


def obstacle(command: Command) -> str | None:
    """What keeps a command from reasoning, if anything does."""
    name, collection = next(iter(command.items()), ("an empty command", None))
    if name not in READS:
        return name
    if command.get("tailable"):
        return "a tailable cursor"
    for stage, _ in pipelines.stages_in(command.get("pipeline")):
        if stage in _NOT_ON_DOCUMENTS or stage in pipelines.WRITING:
            return f"a pipeline with {stage}"
    return None if isinstance(collection, str) else f"{name} without a collection's name"


def refusal(what: str) -> CommandError:
    return Code.CommandNotSupported.error(
        f"reasoning cannot be applied to {what}: only to find, count, distinct, aggregate and explain of these"
    )


async def answer_read(
    executor: Executor,
    queries: Queries,
    book: RuleSnapshot,
    operation: Operation,
    command: Command,
    encoded: bytes,
    flag: Flag,
    *,
    reasons: bool,
) -> Reply | None:
    """`command` is the read itself, which in an `explain` is not the caller's command. None relays it."""
    name, collection = next(iter(command.items()))
    if text := book.labelled(operation.database, collection):
        if name != "find":
            raise Code.CommandNotSupported.error(f"{collection!r} is a labelled query, which only find can read")
        return await find_labelled(queries, operation, command, text)
    names = executor.provider.names
    virtual = f"{operation.database}.{collection}" in names.virtual
    rules = book.rules if reasons else _NO_RULES
    across_shards = operation.in_transaction and executor.is_sharded(operation)
    show = reasons and flag.show_inferred
    asking = RequestOptions(rules, flag.asked is None, encoded, virtual, book.unbounded, show, across_shards)
    read = READS[name](operation, command, asking)
    with traced(name, read.namespace, executor.settings.slow_ms) as trace:
        try:
            return await _answer(executor, read, flag, trace)
        except RewritingError:
            # The message tells of the rules, and perhaps of what is stored.
            await access.require_read(operation, await names.members(operation, collection))
            raise


async def _answer(executor: Executor, read: Read, flag: Flag, trace: Trace) -> Reply | None:
    operation = read.operation
    if not read.is_readable:
        return await as_plain(operation, flag)
    if operation.name != "explain" and (recalled := executor.recall(read)):
        raw.require_exact(read.asking.encoded, operation.command)
        return await executor.execute(read, trace, recalled)
    plain = await executor.threads.run(operation, read.is_plain, inline=read.is_small) and not read.is_virtual
    if flag.removed or not plain or _names_inferable_key(read):
        raw.require_exact(read.asking.encoded, operation.command)
    trace.end_phase("reading")
    if operation.name == "explain" or read.command.get("explain") is True:
        return await explain(executor, read, trace, plain=plain)
    if plain:
        trace.plan = "plain"
        return await as_plain(operation, flag)
    if read.is_virtual and "hint" in read.command:
        raise Code.CommandNotSupported.error(f"a hint cannot be given for {read.namespace}, a set of collections")
    return await executor.execute(read, trace)


async def as_plain(operation: Operation, flag: Flag) -> Reply | None:
    return raw.bytes_of(await operation.client.run(operation.command)) if flag.removed else None


def _names_inferable_key(read: Read) -> bool:
    """Decoding keeps only the last of a repeated key, which could hide one."""
    return any(key.encode() in read.asking.encoded for key in read.query.rewriter.inferable)
