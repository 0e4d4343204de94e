"""Commands that would see or bare the stored forms of a collection with moves. Each is refused there, by name."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

from proxy.base.errors import Code
from proxy.commands.flag import take_flag
from proxy.commands.services import Services
from proxy.mongo.operation import SESSION_FIELDS, Operation, document_at
from proxy.server.exchange import Request
from proxy.writes.commands import WRITES
from rewriting import Rules

_OPT_OUT: Final = "To act on the stored documents all the same, send it with comment: {reasoning: false}"
_KEY_FIELDS: Final = ("keyPattern", "key")
_GENERIC_FIELDS: Final = frozenset({*SESSION_FIELDS, "comment", "readConcern", "writeConcern"})


def _rules(services: Services, operation: Operation) -> Rules | None:
    """None if the command opts out."""
    asked = take_flag(operation.fields("comment")).asked
    return None if asked is False else services.rules_for(operation, asked)


def _namespace(operation: Operation, name: object) -> str:
    """Some commands take `database.collection`, and others a collection of their own database."""
    is_whole = operation.database == "admin" or str(name).startswith(f"{operation.database}.")
    return str(name) if is_whole else f"{operation.database}.{name}"


def _moved(rules: Rules, operation: Operation, name: object) -> str | None:
    candidates = (_namespace(operation, name), f"{operation.database}.{name}", str(name) if "." in str(name) else "")
    return next((each for each in candidates if isinstance(name, str) and each and rules.moves_for(each)), None)


def _names_in(value: Any, database: str) -> Iterator[str]:
    """Each namespace that a string at any depth may stand for. A `db` beside it says of which database."""
    if isinstance(value, str):
        yield from (value, f"{database}.{value}") if "." in value else (f"{database}.{value}",)
    elif isinstance(value, Mapping):
        named = value.get("db")
        for each in value.values():
            yield from _names_in(each, named if isinstance(named, str) else database)
    elif isinstance(value, list):
        for each in value:
            yield from _names_in(each, database)


async def _refuse_on(services: Services, operation: Operation, named: Any, what: str, hint: str = _OPT_OUT) -> None:
    if (rules := _rules(services, operation)) is None:
        return
    for namespace in dict.fromkeys(_names_in(named, operation.database)):
        database, _, name = namespace.partition(".")
        if not rules.moves_for(namespace) and database == operation.database and rules.has_moves_in(database):
            # It may be a view.
            namespace = f"{database}.{(await services.catalog.describe(operation, rules, name)).name}"
        if services.catalog.moves_of(rules, database, namespace.partition(".")[2]):
            raise Code.CommandNotSupported.error(f"{what} cannot see the current forms of {namespace}. {hint}")


async def refuse(services: Services, operation: Operation, request: Request) -> None:
    """For a known command that reads or changes stored documents, and for `explain` of any but a read."""
    command = operation.command
    inner = document_at(command, "explain") if request.name == "explain" else command
    name = next(iter(inner), request.name)
    named = [inner.get(name), inner.get("out"), inner.get("nsInfo")]
    if name == "applyOps" and isinstance(named[0], list):  # Only its updates name keys.
        named = [each.get("ns") for each in named[0] if isinstance(each, Mapping) and each.get("op") == "u"]
    if name == "filemd5":
        named = [f"{command.get('root', 'fs')}.chunks"]
    what = f"explain of {name}" if inner is not command else name
    await _refuse_on(services, operation, named, what, "Use aggregate" if name.lower() == "mapreduce" else _OPT_OUT)


def refuse_explaining_inference(services: Services, operation: Operation, write: Mapping[str, Any]) -> None:
    """Under `--reason-writes` a write selects by inferred keys, which MongoDB's `explain` of it would not see."""
    name = next(iter(write))
    for namespace in _names_in([write[name], write.get("nsInfo")], operation.database) if name in WRITES else ():
        if (
            services.implied.writes_by_rules(namespace)
            and services.rules_for(operation, True).for_collection(namespace).inferable
        ):
            message = f"explain of {name} cannot see the inferred keys of {namespace}: explain a find with its filter"
            raise Code.CommandNotSupported.error(f"{message}. {_OPT_OUT}")


async def refuse_unknown(services: Services, operation: Operation, request: Request) -> None:
    """A command that is not known here may do anything with a collection that it names, in whichever field."""
    named = {name: value for name, value in operation.command.items() if name not in _GENERIC_FIELDS}
    await _refuse_on(services, operation, named, f"{request.name}, which mongoreason does not know,")


async def refuse_moved_key(services: Services, operation: Operation, request: Request) -> None:
    """For the commands that go by an index's stored keys, such as `dataSize` and `shardCollection`."""
    rules = _rules(services, operation)
    if not rules or not (namespace := _moved(rules, operation, operation.command[request.name])):
        return
    for field in _KEY_FIELDS:
        value = operation.command.get(field)
        for key in [value] if isinstance(value, str) else document_at(operation.command, field):
            if rules.moves_for(namespace).affect(key):
                message = f"{request.name} goes by the stored key {key!r} of {namespace}, which a move affects"
                raise Code.CommandNotSupported.error(f"{message}. {_OPT_OUT}")


async def refuse_baring(services: Services, operation: Operation, request: Request) -> None:
    """For `renameCollection` and `cloneCollectionAsCapped`: old forms must keep their moves under the new name."""
    command, rules = operation.command, _rules(services, operation)
    if not rules or not (source := _moved(rules, operation, command[request.name])):
        return
    target = _namespace(operation, command.get("to", command.get("toCollection")))
    before, after = ([move.text for move in rules.moves_for(each).moves] for each in (source, target))
    if before != after:
        raise Code.CommandNotSupported.error(
            f"{request.name} would bare the old forms in {source}, since its moves do not apply to {target}. Extend "
            f"their heading and --always to that name, or run `mongoreason migrate --finish` first. {_OPT_OUT}"
        )
