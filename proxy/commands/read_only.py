"""The names that exist only in the proxy. MongoDB would take one for an empty collection, or create it."""

from typing import Final

from proxy.base.errors import Code
from proxy.metadata.catalog import CollectionCatalog
from proxy.metadata.rule_snapshot import RuleSnapshot
from proxy.mongo.operation import Command
from rewriting.query import pipelines

COMMANDS: Final = frozenset(
    {"insert", "update", "delete", "findAndModify", "findandmodify", "mapReduce", "mapreduce"}
    | {"create", "createIndexes", "dropIndexes", "drop", "collMod", "renameCollection"}
)
"""Those that are refused on such a name."""


def is_own_name(names: CollectionCatalog, snapshot: RuleSnapshot, database: str, collection: object) -> bool:
    if not isinstance(collection, str):
        return False
    return f"{database}.{collection}" in names.virtual or snapshot.labelled(database, collection) is not None


def refuse_misuse(
    names: CollectionCatalog, snapshot: RuleSnapshot, database: str, command: Command, unsupported: str | None
) -> None:
    """Raises if the command would hand such a name to MongoDB. `unsupported` is set unless it is a read."""
    name, target = next(iter(command.items()), ("", ""))
    uses = list(pipelines.other_namespaces(command.get("pipeline"), database))
    if name == "renameCollection":
        uses += [(name, *str(command.get(field)).partition(".")[::2]) for field in (name, "to")]
    elif name == "create":
        uses.append(("a view", database, command.get("viewOn", "")))
    if unsupported and (name in COMMANDS or name in ("find", "aggregate")):
        uses.append((unsupported, database, target))
    for use, its_database, collection in uses:
        if is_own_name(names, snapshot, its_database, collection):
            message = f"{its_database}.{collection} is a read-only name in mongoreason, which {use} cannot use"
            raise Code.CommandNotSupportedOnView.error(message)
