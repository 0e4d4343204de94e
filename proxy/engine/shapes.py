"""A statement's shape is its command less the filter's constants. A plan for one statement can serve its whole shape.

The passes work on real values. Each constant is an object of its own, so the commands that they produce show, by
identity, where it went. Those places become the holes of a template.
"""

import datetime
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Final

import bson
from bson import Int64, ObjectId
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument

from proxy.engine.statements.statement import Statement
from proxy.mongo.operation import SESSION_FIELDS, Command
from rewriting.filters.templates import Fill, compile_template, constant
from rewriting.logic.goals import Parameter

_PER_CALL: Final = frozenset({*SESSION_FIELDS, "startTransaction", "readConcern", "maxTimeMS"}) - {"apiStrict"}
"""Fields that are left out of a plan, since the reader adds them to each command that it sends."""
_COMPARISONS: Final = frozenset({"$eq", "$gt", "$gte", "$lt", "$lte"})
_SHARED_INTEGERS: Final = range(-5, 257)


Derivation = tuple[Callable[[Any], Any], int]
"""A function, and the number of the constant that it is applied to."""


class _Int(int):
    """A small integer with an identity. Python keeps only one object for each."""


class _Text(str):
    """The same for a string of one character."""


_DISTINCT: Final = frozenset({datetime.datetime, ObjectId, Int64, float, _Int, _Text})


class Shape:
    __slots__ = ("_replaces", "_types", "common", "constants", "key")

    def __init__(self, statement: Statement, common: frozenset[object]) -> None:
        """A `common` value stays in the shape, since another plan may suit it. `key` is None if no plan is cached."""
        self.constants: list[Any] = []
        self.key: Hashable = None
        self._types: list[type | None] = []
        self.common = common
        self._replaces = not statement.binding.inferring.rules  # The automaton would not know the subclasses.
        operation, original = statement.operation, statement.original
        if statement.is_small and statement.understands("maxTimeMS", statement.command.get("maxTimeMS", 0)):
            try:
                encoded = bson.encode(lasting(statement.with_filter(self._filter(statement.filter))))
                # The passes also look at the view or the hint that a statement was expanded from.
                sent_as = b"" if original is statement else bson.encode(lasting(original.with_filter({})))
            except (BSONError, UnicodeError):
                return
            session = operation.in_transaction, operation.read_concern.get("level") in ("snapshot", "linearizable")
            self.key = (statement.binding.key, sent_as, operation.database, session, encoded, *self._types)

    @classmethod
    def unique(cls) -> "Shape":
        """For a plan that is not to be cached, and so has no holes."""
        shape = cls.__new__(cls)
        shape.constants, shape.key = [], None
        return shape

    def _filter(self, filter: Any) -> Any:
        if type(filter) is not dict:
            return filter
        blanked = dict(filter)
        for key, test in filter.items():
            if key[:1] != "$":
                blanked[key] = self._operators(test) if type(test) is dict else self._blank(filter, key)
            elif key in ("$and", "$or") and type(test) is list:
                blanked[key] = list(map(self._filter, test))
        return blanked

    def _operators(self, test: dict[str, Any]) -> dict[str, Any]:
        blanked = dict(test)
        for name, operand in test.items() if all(name[:1] == "$" for name in test) else ():
            if name in _COMPARISONS:
                blanked[name] = self._blank(test, name)
            elif name == "$in" and type(operand) is list:
                blanked[name] = [self._blank(operand, number) for number in range(len(operand))]
        return blanked

    def _blank(self, holder: Any, place: Any) -> Any:
        value = holder[place]
        if self._replaces and type(value) in (int, str) and not _has_identity(value):
            value = holder[place] = _Int(value) if type(value) is int else _Text(value)
        stays = not _has_identity(value) or value in self.common
        self._types.append(None if stays else _BASE_TYPES.get(type(value)) or type(value))
        if stays:
            return value
        self.constants.append(value)
        return None

    def values_at(self, numbers: Sequence[int]) -> bytes:
        return bson.encode({"": [self.constants[number] for number in numbers]}) if numbers else b""


_BASE_TYPES: Final[dict[type, type]] = {_Int: int, _Text: str}


class Templates:
    """Makes the templates of one plan, and finds out which constants they cannot replace."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._places = {id(value): number for number, value in enumerate(shape.constants)}
        self._values = set(shape.constants)
        self._found: set[int] = set()
        self._is_ambiguous = len(self._values) < len(shape.constants)
        self._derivable: dict[int, tuple[Any, Derivation]] = {}
        self._derived_at: dict[Derivation, int] = {}
        self.derived: list[Derivation] = []
        """What the templates need beyond the statement's own constants, in the order of their numbers."""
        self.size = 0

    def derive(self, function: Callable[[Any], Any], constant: Any) -> Any:
        """Applies a function to a constant, and notes that the result stands for that."""
        result = function(constant)
        if (number := self._places.get(id(constant))) is not None:
            result = _Text(result) if isinstance(result, str) else result
            if result is constant:
                return result
            self._derivable[id(result)] = result, (function, number)
        return result

    def of(self, command: Mapping[str, Any]) -> Fill:
        """Gives the command for other constants."""
        command = lasting(command)
        if self._shape.key is None:
            return constant(command)
        self.size += len(bson.encode(command))
        return compile_template(self._with_holes(command))

    def _with_holes(self, value: Any) -> Any:
        if id(value) in self._derivable:
            derivation = self._derivable[id(value)][1]
            self._found.add(derivation[1])
            if derivation not in self._derived_at:
                self._derived_at[derivation] = len(self.derived)
                self.derived.append(derivation)
            return Parameter(len(self._shape.constants) + self._derived_at[derivation])
        if isinstance(value, Mapping) and not isinstance(value, RawBSONDocument):
            return {key: self._with_holes(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self._with_holes, value))
        if (number := self._places.get(id(value))) is not None:
            self._found.add(number)
            return Parameter(number)
        self._is_ambiguous |= _has_identity(value) and value in self._values  # A pass may have copied a constant.
        return value

    def fixed(self, shaping: Sequence[Mapping[str, Any]] | None) -> tuple[int, ...]:
        """The numbers of the constants that another statement must share, to be served by these templates."""
        numbers = range(len(self._shape.constants))
        if shaping is None or self._is_ambiguous:
            return tuple(numbers)
        used = {self._places.get(id(each)) for each in _scalars_in(list(shaping))}
        return tuple(number for number in numbers if number in used or number not in self._found)


def lasting(command: Mapping[str, Any]) -> Command:
    return {name: value for name, value in command.items() if name not in _PER_CALL}


def _has_identity(value: Any) -> bool:
    """Whether decoding made this object for this constant alone."""
    kind = type(value)
    if kind is str:
        return len(value) > 1
    return value not in _SHARED_INTEGERS if kind is int else kind in _DISTINCT


def _scalars_in(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _scalars_in(each)
    else:
        yield value
