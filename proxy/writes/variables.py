"""Values that MongoDB works out once for a command or a statement, which must stay the same over several commands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

from proxy.base.errors import CommandError
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation
from proxy.mongo.replies import Page
from proxy.writes.commands import with_pauses
from proxy.writes.selection import has_key
from proxy.writes.statements import WriteStatement

_CLOCKS: Final = ("$$NOW", "$$CLUSTER_TIME")
_NO_CLUSTER_TIME: Final = 51144
"""A standalone server's error. A statement that uses that variable gets it in turn."""
_PIPELINES: Final = ("u", "updateMods")


def is_random(variables: object) -> bool:
    return has_key(variables, ["$rand"])


async def evaluated(reader: Operation, expressions: Mapping[str, Any], variables: Command) -> Command:
    """`{at: "$$NOW"}` gives `{at: {$literal: ISODate(...)}}`. `variables` is the `let` that they may use."""
    document = {f"value{number}": each for number, each in enumerate(expressions.values())}
    command = {"aggregate": 1, "pipeline": [{"$documents": [document]}], "cursor": {}, **variables}
    for found in map(raw.wrap, raw.documents_in(Page.of(await reader.ask(command)).batch)):
        values = zip(expressions, document, strict=True)
        return {name: {"$literal": found[key]} if key in found else "$$REMOVE" for name, key in values}
    return {}  # mongos evaluates nothing in a database that does not exist.


async def with_fixed_time(
    reader: Operation, statements: Sequence[WriteStatement], variables: Command
) -> tuple[Sequence[WriteStatement], Command]:
    """The statements and their `let`, with `$$NOW` and `$$CLUSTER_TIME` replaced by MongoDB's present values."""
    encoded = b"".join([raw.encoded_fields(variables), *(each.encoded for each in statements)])
    if not (used := [name for name in _CLOCKS if name.encode() + b"\0" in encoded]):
        return statements, variables
    try:
        now = await evaluated(reader, dict(zip(used, used, strict=True)), {})
    except CommandError as error:
        if error.code != _NO_CLUSTER_TIME:
            raise
        now = await evaluated(reader, {"$$NOW": "$$NOW"}, {})
    fixed = []
    async for statement in with_pauses(statements):
        if statement.kind != "insert" and any(name.encode() in statement.encoded for name in used):
            raw.require_exact(statement.encoded)
            changes = {name: each for name in _PIPELINES if isinstance(each := statement.fields.get(name), list)}
            filter = _replaced(statement.filter, now, in_expression=False)
            encoded = statement.selecting(filter, **_replaced(changes, now, in_expression=True))
            statement = replace(statement, encoded=encoded, fields=raw.decode(encoded))
        fixed.append(statement)
    return fixed, _replaced(variables, now, in_expression=True)


def _replaced(value: Any, now: Command, *, in_expression: bool) -> Any:
    """Outside an expression, and in a `$literal`, `"$$NOW"` is only text."""
    if isinstance(value, list):
        return [_replaced(item, now, in_expression=in_expression) for item in value]
    if isinstance(value, dict):
        return {
            key: _replaced(inner, now, in_expression=in_expression or key == "$expr")
            if key not in ("$literal", "$const") and (in_expression or key in ("$expr", "$and", "$or", "$nor"))
            else inner
            for key, inner in value.items()
        }
    return now.get(value, value) if in_expression and type(value) is str else value
