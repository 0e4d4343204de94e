"""The handlers of index commands, by command name. Each gets the rules in force for its client."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Final

from proxy.indexes.commands import drop_indexes, list_collections, list_indexes, modify_index
from proxy.indexes.creating import create_indexes
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply
from rewriting import Rules

INDEX_COMMANDS: Final[Mapping[str, Callable[[Operation, Rules], Awaitable[Reply | None]]]] = {
    "createIndexes": create_indexes,
    "listIndexes": list_indexes,
    "dropIndexes": drop_indexes,
    "deleteIndexes": drop_indexes,
    "collMod": modify_index,
    "listCollections": list_collections,
}
