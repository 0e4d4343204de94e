"""Commands that would see or bare the stored forms of a collection with moves. Each is refused there, by name."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

from proxy.base.errors import Code
from proxy.commands.flag import take_flag
from proxy.commands.services import Services
from proxy.mongo.operation import Operation, document_at
from proxy.server.exchange import Request
from rewriting import Rules

_OPT_OUT: Final = "To act on the stored documents all the same, send it with comment: {reasoning: false}"
_KEY_FIELDS: Final = ("keyPattern", "key")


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


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(each)
    elif isinstance(value, str):
        yield value


async def refuse(services: Services, operation: Operation, request: Request) -> None:
    """Also for a command that is not known here, which may do anything with the collection that it names."""
    command, rules = operation.command, _rules(services, operation)
    inner = document_at(command, "explain") if request.name == "explain" else command
    name = next(iter(inner), request.name)
    named = [inner.get(name), inner.get("out"), inner.get("nsInfo")]
    if name == "applyOps" and isinstance(named[0], list):  # Only its updates name keys.
        named = [each.get("ns") for each in named[0] if isinstance(each, Mapping) and each.get("op") == "u"]
    if name == "filemd5":
        named = [f"{command.get('root', 'fs')}.chunks"]
    for each in _texts_in(named):
        if rules and (namespace := _moved(rules, operation, each)):
            hint = "Use aggregate" if name.lower() == "mapreduce" else _OPT_OUT
            what = f"explain of {name}" if inner is not command else name
            raise Code.CommandNotSupported.error(f"{what} cannot see the current forms of {namespace}. {hint}")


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
