"""`find` on a labelled query of an ontology. MongoDB filters, sorts and projects the answers, sent as `$documents`."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Final

from proxy.base.errors import Code
from proxy.base.tracing import traced
from proxy.commands.verbs.query import Queries
from proxy.cursors.streams import GeneratorStream
from proxy.engine.statements.find import Find, plain_stages
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation, fields_of, whole_number
from proxy.server.exchange import Reply
from rewriting.results.find import Stage

_MAX_COMMAND_BYTES: Final = 14 * 2**20
_STEP_BYTES: Final = 2**20
_MAX_KEPT_BYTES: Final = 64 * 2**20
_ELEMENT_BYTES: Final = 10

Batches = AsyncGenerator[list[bytes], None]


async def find_labelled(queries: Queries, operation: Operation, command: Command, text: str) -> Reply:
    label = command["find"]
    for name, value in command.items():
        if name != "find" and not Find.understands(name, value):
            raise Code.InvalidOptions.error(f"the labelled query {label!r} cannot be read with this {name}")
    conjunctive = queries.begin(operation, text)
    with traced("find", f"{operation.database}.{label}", queries.slow_ms) as trace:
        trace.plan = "join"
        await conjunctive.prepare()
        if operation.name == "explain":
            return conjunctive.explanation()
        feed = GeneratorStream(_selected(operation, command, conjunctive.answers()))
        return await queries.cursors.open(operation, feed, label, conjunctive.collections, command)


async def _selected(operation: Operation, command: Command, answers: Batches) -> Batches:
    """If MongoDB has a part in it, all is done before the first batch: later the client's connection may be gone."""
    stages: list[Stage] = [{"$match": command["filter"]}] if command.get("filter") else []
    stages += plain_stages(fields_of(command, "sort", "projection"))
    skip, limit = (whole_number(command.get(name)) or 0 for name in ("skip", "limit"))
    end, position = skip + limit if limit else None, 0
    async with aclosing(_through(operation, command, stages, answers, end) if stages else answers) as batches:
        async for batch in batches:
            yield batch[max(0, skip - position) : None if end is None else end - position]
            position += len(batch)
            if end is not None and position >= end:
                break


async def _through(
    operation: Operation, command: Command, stages: Sequence[Stage], answers: Batches, end: int | None
) -> Batches:
    kept: list[bytes] = []
    async with aclosing(answers):
        async for group in _groups(answers, _MAX_COMMAND_BYTES if command.get("sort") else _STEP_BYTES, command):
            source = {"$documents": {"$literal": list(map(raw.wrap, group))}}
            aggregation = {"aggregate": 1, "pipeline": [source, *stages], "cursor": {}}
            async with aclosing(operation.scan(aggregation | fields_of(command, "collation", "let"))) as results:
                async for batch in results:
                    kept += batch
            if sum(map(len, kept)) > _MAX_KEPT_BYTES:
                raise Code.ExceededMemoryLimit.error("a labelled query has too many answers to filter or project")
            if end is not None and len(kept) >= end:
                break
    yield kept


async def _groups(answers: Batches, most_bytes: int, command: Command) -> Batches:
    group: list[bytes] = []
    size = 0
    async for batch in answers:
        for answer in batch:
            size += len(answer) + _ELEMENT_BYTES
            if size > most_bytes and group:
                if command.get("sort"):
                    raise Code.ExceededMemoryLimit.error(
                        f"a labelled query sorts {most_bytes:,} bytes of answers at most"
                    )
                yield group
                group, size = [], len(answer)
            group.append(answer)
    yield group
