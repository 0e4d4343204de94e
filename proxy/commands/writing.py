"""A write as it arrives: how each of its statements is to select, and who carries it out."""

import logging
from collections.abc import Iterator
from dataclasses import replace

from proxy.base.errors import Code
from proxy.base.metrics import traffic
from proxy.base.settings import Settings
from proxy.commands.flag import WORD, Flag, take_flag
from proxy.commands.implied import Implied
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply, Request
from proxy.writes.commands import BULK, read_write, with_pauses
from proxy.writes.statements import WriteStatement
from proxy.writes.writer import Selects, Writer
from rewriting import Rules
from rewriting.base.globs import common_name
from rewriting.language.syntax import in_scope

log = logging.getLogger(__name__)


async def answer_write(
    writer: Writer, implied: Implied, operation: Operation, request: Request, rules: Rules, store: Rules | None
) -> Reply | None:
    """None if the command can be relayed as it came."""
    is_flagged, namespace = WORD.encode() in request.message, f"{operation.database}.{operation.command[request.name]}"
    has_moves = rules.moves_for(namespace) or (store and store.moves_for(namespace))
    if not (is_flagged or request.name == BULK or has_moves or rules.for_collection(namespace).inferable):
        return None
    if (command := await read_write(request, operation.command)) is None:
        return None
    whole = take_flag(operation.fields("comment")).asked
    statements, modes, removed = [], [], False
    has_unique_keys: dict[str, bool] = {}
    async for statement in with_pauses(command.statements):
        flag = take_flag(statement.fields) if WORD.encode() in statement.encoded else Flag(None, False)
        if None not in (whole, flag.asked) and whole != flag.asked:
            raise Code.BadValue.error("the command both asks for reasoning and opts out of it")
        if flag.removed:
            if not statement.decodes_exactly:
                raw.require_exact(statement.encoded)
            statement, removed = replace(statement, encoded=statement.selecting(statement.filter)), True
        statements.append(statement)
        flag = flag if whole is None else Flag(whole, False)
        modes.append(_mode(operation, rules, implied, statement, flag))
        if store and flag.asked is not False and store.moves_for(statement.namespace):
            if modes[-1] is Selects.AS_WRITTEN and statement.kind != "delete":
                modes[-1] = Selects.BY_STORED_KEYS
        elif statement.kind == "insert" and modes[-1] is Selects.BY_MOVES:  # It matters only under a unique key.
            there = Operation(operation.client, {BULK: 1, "$db": statement.database})
            if statement.namespace not in has_unique_keys:
                has_unique_keys[statement.namespace] = bool(
                    await writer.unique_keys.get(there, rules, statement.collection)
                )
            modes[-1] = Selects.BY_MOVES if has_unique_keys[statement.namespace] else Selects.AS_WRITTEN
    if not removed and all(mode is Selects.AS_WRITTEN for mode in modes):
        return None
    return await writer.write(operation, rules, replace(command, statements=statements), modes, store)


def _mode(operation: Operation, rules: Rules, implied: Implied, statement: WriteStatement, flag: Flag) -> Selects:
    namespace = statement.namespace
    if flag.asked is False:
        return Selects.AS_WRITTEN
    by_rules = flag.asked or implied.writes_by_rules(namespace)
    if not (by_rules or implied.reasons(operation.client, namespace)):
        return Selects.AS_WRITTEN
    inferable = rules.for_collection(namespace).inferable
    if inferable and by_rules and statement.kind != "insert":
        return Selects.BY_RULES
    if inferable and (named := sorted(inferable.intersection(_keys_in(statement.filter)))):
        traffic.unreasoned_writes += 1
        log.warning(
            "a write selects by stored keys, though reads infer them: see --reason-writes",
            extra={"command": operation.name, "namespace": namespace, "keys": named},
        )
    return Selects.BY_MOVES if rules.moves_for(namespace) else Selects.AS_WRITTEN


def _keys_in(value: object, *, in_expression: bool = False) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from key.split(".")
            yield from _keys_in(inner, in_expression=in_expression or key == "$expr")
    elif isinstance(value, list):
        for item in value:
            yield from _keys_in(item, in_expression=in_expression)
    elif in_expression and isinstance(value, str) and value.startswith("$"):
        yield from value[1:].split(".")


def warn_of_unreasoned_writes(settings: Settings, rules: Rules) -> None:
    scopes = {rule.scope for rule in rules.rules}
    for name in settings.always:
        has_rules = any(common_name(name, scope) is not None for scope in scopes)
        if has_rules and not any(in_scope(name, each) for each in settings.reason_writes):
            log.warning(
                "under --always, reads see what -> rules infer and writes do not: deleteMany({key: null}) deletes "
                "documents that a find with that filter leaves out. Write moves (=>), or pass --reason-writes",
                extra={"namespace": name},
            )
