"""The arguments of `{mongoreason: VERB}`."""

from typing import Final, TypeVar

from proxy.base.errors import Code
from proxy.mongo.operation import SESSION_FIELDS, Operation

_GENERIC: Final = frozenset({"mongoreason", *SESSION_FIELDS, "startTransaction", "readConcern", "maxTimeMS", "comment"})
_TYPE_NAMES: Final[dict[type, str]] = {str: "a string", dict: "a document", bool: "true or false"}

T = TypeVar("T")


def accept_only(operation: Operation, *names: str) -> None:
    for name in operation.command.keys() - _GENERIC - set(names):
        takes = ", ".join(names) or "none"
        raise Code.InvalidOptions.error(
            f"{operation.command['mongoreason']} has no argument {name!r}: it takes {takes}"
        )


def argument(operation: Operation, name: str, kind: type[T], default: T | None = None) -> T:
    value = operation.command.get(name, default)
    if not isinstance(value, kind):
        raise Code.TypeMismatch.error(f"{operation.command['mongoreason']} needs {name}, as {_TYPE_NAMES[kind]}")
    return value
