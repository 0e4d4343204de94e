"""A command's form is the command less its filter's constants. A plan for one command can serve all of its form."""

import datetime
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final, Generic, NamedTuple, TypeVar

import bson
from bson import Int64, ObjectId
from bson.errors import BSONError

from proxy.engine.reads import Read
from proxy.mongo.operation import SESSION_FIELDS, Command
from rewriting.base.caches import Cache
from rewriting.filters.templates import Fill, compile_template
from rewriting.logic.goals import Parameter

_PER_CALL: Final = frozenset({*SESSION_FIELDS, "startTransaction", "readConcern"})
"""`Operation.read` adds these."""
_COMPARISONS: Final = frozenset({"$eq", "$gt", "$gte", "$lt", "$lte"})
_OWN_OBJECTS: Final = frozenset({datetime.datetime, ObjectId, Int64, float})
_SHARED_INTEGERS: Final = range(-5, 257)
_KEPT_BYTES: Final = 2 * 2**20

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class _Form:
    key: Hashable
    constants: Sequence[Any]
    written: bytes

    @classmethod
    def of(cls, read: Read, common: Container[object]) -> "_Form | None":
        """A `common` value stays in the form, since another plan may suit it."""
        constants: list[Any] = []
        types: list[type | None] = []

        def blank(value: Any) -> Any:
            stays = not _is_own_object(value) or value in common
            types.append(None if stays else type(value))
            if stays:
                return value
            constants.append(value)
            return None

        def condition(test: Any) -> Any:
            if type(test) is not dict:
                return blank(test)
            blanked = dict(test)
            for name, operand in test.items() if all(name[:1] == "$" for name in test) else ():
                if name in _COMPARISONS:
                    blanked[name] = blank(operand)
                elif name == "$in" and type(operand) is list:
                    blanked[name] = [blank(each) for each in operand]
            return blanked

        def conditions(filter: Any) -> Any:
            if type(filter) is not dict:
                return filter
            blanked = dict(filter)
            for key, test in filter.items():
                if key in ("$and", "$or") and type(test) is list:
                    blanked[key] = list(map(conditions, test))
                elif key[:1] != "$":
                    blanked[key] = condition(test)
            return blanked

        try:
            encoded = bson.encode(_lasting(read.with_filter(conditions(read.filter))))
            written = bson.encode({"": constants})
        except (BSONError, UnicodeError):
            return None
        return cls((read.asking.rules, read.asking.bare, read.namespace, encoded, tuple(types)), constants, written)

    @property
    def exact_key(self) -> Hashable:
        return self.key, self.written

    def template(self, commands: Sequence[Command]) -> Fill | None:
        """Puts other constants in the places of this form's. None unless those can be told for certain."""
        places = {id(value): Parameter(number) for number, value in enumerate(self.constants)}
        values, found = set(self.constants), set()
        copied = len(values) < len(self.constants)

        def blank(value: Any) -> Any:
            nonlocal copied
            if isinstance(value, Mapping):
                return {key: blank(each) for key, each in value.items()}
            if isinstance(value, list | tuple):
                return list(map(blank, value))
            if id(value) in places:
                found.add(id(value))
                return places[id(value)]
            copied |= _is_own_object(value) and value in values
            return value

        template = blank(commands)
        return None if copied or len(found) < len(places) else compile_template(template)


class _KeptSet(NamedTuple, Generic[T]):
    fill: Fill
    pinned: Sequence[tuple[int, Any]]
    """The constants that shaped the commands, with their numbers."""
    value: T


class CommandTemplates(Generic[T]):
    """The commands that answered reads, each set with a value of the keeper's."""

    def __init__(self) -> None:
        self._entries: Cache[Hashable, _KeptSet[T]] = Cache(_KEPT_BYTES)

    def keep(
        self,
        read: Read,
        common: Container[object],
        commands: Sequence[Command],
        free: Sequence[Mapping[str, Any]] | None,
        value: T,
    ) -> None:
        """`free` are the reasoned conditions whose constants may change. With None, no constant may."""
        if (form := _Form.of(read, common)) is None:
            return
        commands = list(map(_lasting, commands))
        weight = len(bson.encode({"": commands})) + len(read.asking.encoded)
        if weight > _KEPT_BYTES // 8:
            return
        if free is not None and (fill := form.template(commands)):
            shaping = [each for each, _ in read.query.tree.reasoned if not any(each is other for other in free)]
            fixed = set(map(id, _scalars_in(shaping)))
            pinned = [(number, each) for number, each in enumerate(form.constants) if id(each) in fixed]
            self._entries.put(form.key, _KeptSet(fill, pinned, value), weight)
        else:
            self._entries.put(form.exact_key, _KeptSet(lambda _: commands, (), value), weight)

    def recall(self, read: Read, common: Container[object]) -> tuple[T, list[Command]] | None:
        if (form := _Form.of(read, common)) is None:
            return None
        entry = self._entries.get(form.key)
        if entry is None or any(form.constants[number] != each for number, each in entry.pinned):
            entry = self._entries.get(form.exact_key)
        return None if entry is None else (entry.value, entry.fill(form.constants))


def _lasting(command: Command) -> Command:
    return {name: value for name, value in command.items() if name not in _PER_CALL}


def _is_own_object(value: Any) -> bool:
    """Whether decoding made this object for this constant alone, so that a plan shows where it went."""
    kind = type(value)
    if kind is str:
        return len(value) > 1
    return value not in _SHARED_INTEGERS if kind is int else kind in _OWN_OBJECTS


def _scalars_in(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _scalars_in(each)
    else:
        yield value
