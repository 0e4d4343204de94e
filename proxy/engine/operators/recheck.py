"""The comparisons that a current form must still pass, where the filter on stored keys may have admitted too much."""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Final

from proxy.engine.operators.fields import Fields, Value, decoded, encoded
from proxy.mongo import raw
from rewriting.logic import value_tests

_MILLISECONDS: Final = struct.Struct("<xq").unpack


class Recheck:
    def __init__(self, tests: Mapping[str, Mapping[str, Any]]) -> None:
        """Operators with scalar operands, by dotted path."""
        self._tests = [
            (first.encode(), _test(below, *each))
            for (first, *below), operators in ((key.split("."), operators) for key, operators in tests.items())
            for each in operators.items()
        ]

    def passes(self, fields: Fields) -> bool:
        for name, test in self._tests:
            element = fields.get(name)
            if element is None or not test(element[:1] + element[len(name) + 2 :]):
                return False
        return True


def _test(below: Sequence[str], name: str, operand: Any) -> Callable[[Value], bool]:
    """Equal bytes, and two dates, are compared without decoding."""
    general = partial(_decoded_passes, below, name, operand)
    if below:
        return general
    if name in ("$eq", "$in"):
        equal = set(map(encoded, operand if name == "$in" else [operand]))
        return lambda value: value in equal or general(value)
    if (bound := encoded(operand))[0] != raw.DATE:
        return general
    compare, time = value_tests.COMPARISONS[name], _MILLISECONDS(bound)
    return lambda value: bool(compare(_MILLISECONDS(value), time)) if value[0] == raw.DATE else general(value)


def _decoded_passes(below: Sequence[str], name: str, operand: Any, value: Value) -> bool:
    return any(value_tests.passes(member, name, operand) for member in _members(decoded(value), below))


def _members(value: Any, path: Sequence[str]) -> Iterator[Any]:
    for each in value if isinstance(value, list) else (value,):
        if not path:
            yield each
        elif isinstance(each, dict) and path[0] in each:
            yield from _members(each[path[0]], path[1:])
