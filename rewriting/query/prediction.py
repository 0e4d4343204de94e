"""What an update's changes make of a document that is known wholly, or not at all.

Where the result depends on more than can be told here, as for `$pull` or the positional `$`, it holds every value that
the real one could, and is marked as not exact. So is the result of an update that MongoDB will refuse.
"""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from typing import Any, Final

from bson import Decimal128, Int64
from bson.decimal128 import create_decimal128_context

from rewriting.query.paths import Path
from rewriting.query.update import FieldChange, UpdateEffect, is_position


class Marker(Enum):
    MISSING = "no value"
    UNKNOWN = "any value"
    NOW = "the server's time, as a date or a timestamp"


class PartlyKnown(dict[str, Any]):
    """A subdocument whose other keys are unknown."""


_ARITHMETIC: Final = {"$inc": operator.add, "$mul": operator.mul}
_BITWISE: Final = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}


class Prediction:
    def __init__(self, before: Any, changes: Iterable[FieldChange]) -> None:
        """`before` is a decoded document, which is not changed, or `Marker.UNKNOWN`."""
        changes = list(changes)
        paths = sorted(change.path for change in changes)
        self.is_exact = all(map(all, paths)) and not any(b[: len(a)] == a for a, b in itertools.pairwise(paths))
        self.document = self._before = before
        for change in changes:
            self.document = self._changed(self.document, change.path, partial(self._new, change))

    def _changed(self, node: Any, path: Path, new: Callable[[Any], Any]) -> Any:
        if not path:
            return new(node)
        key, rest = path[0], path[1:]
        if isinstance(node, list) and is_position(key):
            return self._in_array(node, key, rest, new)
        if node is Marker.UNKNOWN:
            return node if is_position(key) else PartlyKnown({key: self._changed(node, rest, new)})
        if key.startswith("$"):
            self.is_exact = False  # MongoDB refuses a position in what is no array.
            return node
        if node is Marker.MISSING:
            value = self._changed(node, rest, new)
            return value if value is Marker.MISSING else {key: value}
        if not isinstance(node, Mapping):
            self.is_exact = False  # MongoDB refuses to set a key in a value.
            return node
        if isinstance(node, PartlyKnown):
            return PartlyKnown(node, **{key: self._changed(node.get(key, Marker.UNKNOWN), rest, new)})
        changed = {**node, key: self._changed(node.get(key, Marker.MISSING), rest, new)}
        return {name: value for name, value in changed.items() if value is not Marker.MISSING}

    def _in_array(self, elements: list[Any], position: str, rest: Path, new: Callable[[Any], Any]) -> list[Any]:
        def changed(element: Any) -> Any:
            return None if (value := self._changed(element, rest, new)) is Marker.MISSING else value

        if position == "$[]":
            return list(map(changed, elements))
        if position.isdecimal() and (index := int(position)) < len(elements):
            return [*elements[:index], changed(elements[index]), *elements[index + 1 :]]
        self.is_exact = False
        # MongoDB pads an array with nulls up to a position beyond its end.
        return [*elements, *([None, changed(Marker.MISSING)] if position.isdecimal() else map(changed, elements))]

    def _new(self, change: FieldChange, old: Any) -> Any:
        effect, operand = change.effect, change.operand
        if effect is UpdateEffect.SETS:
            return operand
        if effect is UpdateEffect.REMOVES:
            return Marker.MISSING
        if effect is UpdateEffect.COPIES:
            source = value_at(self._before, operand)
            parents = (
                value_at(self._before, path[:end]) for path in (operand, change.path) for end in range(len(path))
            )
            self.is_exact &= not any(isinstance(parent, list) for parent in parents)
            return old if source is Marker.MISSING else source
        if effect is UpdateEffect.CALCULATES:
            result = _calculated(0 if old is Marker.MISSING else old, change)
            self.is_exact &= result is not None and result is not Marker.UNKNOWN
            return old if result is None else result
        if old is Marker.MISSING and effect in (UpdateEffect.BOUNDS, UpdateEffect.REMOVES_ELEMENTS):
            return operand if effect is UpdateEffect.BOUNDS else old
        if change.operator == "$push" and (old is Marker.MISSING or isinstance(old, list)):
            return [*_elements(old), *operand]
        self.is_exact = False
        if effect is UpdateEffect.SETS_TIME:
            return Marker.NOW
        if effect is UpdateEffect.EVALUATES or old is Marker.UNKNOWN:
            return Marker.UNKNOWN
        # The inner `[]` stands for an array that ends up empty.
        return [*_elements(old), *(() if effect is UpdateEffect.REMOVES_ELEMENTS else _elements(operand)), []]


def _elements(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is Marker.MISSING else [value]


def _calculated(old: Any, change: FieldChange) -> Any:
    """None if MongoDB will refuse it."""
    if old is Marker.UNKNOWN:
        return old
    if change.operator == "$bit":
        steps = list(change.operand.items()) if isinstance(change.operand, Mapping) else [("", None)]
        if not all(name in _BITWISE and type(each) in (int, Int64) for name, each in [("or", old), *steps]):
            return None
        for name, operand in steps:
            old = _integer(_BITWISE[name](old, operand), old, operand)
        return old
    combine, types = _ARITHMETIC[change.operator], {type(old), type(change.operand)}
    if not types <= {int, Int64, float, Decimal128}:
        return None
    if Decimal128 not in types:
        result = combine(old, change.operand)
        return result if float in types else _integer(result, old, change.operand)
    if float in types:
        return Marker.UNKNOWN  # MongoDB has its own way to round a double to a decimal.
    context = create_decimal128_context()
    context.clear_traps()
    numbers = (each.to_decimal() if isinstance(each, Decimal128) else each for each in (old, change.operand))
    return Decimal128((context.add if change.operator == "$inc" else context.multiply)(*numbers))


def _integer(result: int, *operands: Any) -> int | None:
    return None if not -(2**63) <= result < 2**63 else Int64(result) if Int64 in map(type, operands) else result


def value_at(node: Any, path: Path) -> Any:
    """Through subdocuments only."""
    for key in path:
        if isinstance(node, Mapping):
            node = node.get(key, Marker.UNKNOWN if isinstance(node, PartlyKnown) else Marker.MISSING)
        elif node is not Marker.UNKNOWN:
            return Marker.MISSING
    return node


def index_keys(node: Any, path: Path) -> Iterator[Any]:
    """What an index on the path holds for the document: `1` and `2` for `a.b` in `{a: [{b: 1}, {b: [2]}]}`."""
    if not path:
        values = node if isinstance(node, list) and node else [node]
        yield from (Marker.UNKNOWN if has_unknown_part(value) else value for value in values)
    elif isinstance(node, list):
        if path[0].isdecimal() and int(path[0]) < len(node):
            yield from index_keys(node[int(path[0])], path[1:])
        for element in node or [None]:
            yield from [Marker.MISSING] if isinstance(element, list) else index_keys(element, path)
    else:
        yield from index_keys(value_at(node, path[:1]), path[1:])


def has_unknown_part(value: Any) -> bool:
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ()
    return isinstance(value, PartlyKnown) or any(isinstance(part, Marker) or has_unknown_part(part) for part in parts)
