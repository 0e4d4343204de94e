"""What the handlers of index commands share. Everything runs on the client's own connection, under its role."""

from collections.abc import Mapping
from typing import Any

from proxy.indexes.upkeep import IndexedCollection
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation
from rewriting import Rules

_INHERITED = {"createIndexes": ("writeConcern", "commitQuorum"), "dropIndexes": ("writeConcern",)}


def collection_of(operation: Operation, rules: Rules) -> IndexedCollection | None:
    """None unless the command names a collection with moves."""
    name = operation.command[operation.name]
    if not isinstance(name, str) or not (moves := rules.moves_for(f"{operation.database}.{name}")):
        return None

    async def run(command: Command) -> Mapping[str, Any]:
        inherited = operation.fields(*_INHERITED.get(next(iter(command)), ()))
        return raw.decode(raw.bytes_of(await operation.ask(command | inherited)))

    return IndexedCollection(run, f"{operation.database}.{name}", moves)


async def send(operation: Operation, changes: Command) -> Command:
    """The client's own command with some fields changed. Raises its error."""
    return raw.decode(raw.bytes_of(operation.accept(await operation.client.run(operation.command | changes))))


def recounted(reply: Command, **counts: int) -> Command:
    """A reply that counts the declared indexes. Through mongos, each shard's reply has its own counts."""
    changed = reply | {field: count for field, count in counts.items() if field in reply}
    if isinstance(shards := reply.get("raw"), dict):
        changed["raw"] = {shard: recounted(each, **counts) for shard, each in shards.items()}
    return changed
