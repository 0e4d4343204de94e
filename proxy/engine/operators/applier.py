"""Moves applied to encoded documents in the proxy. Whatever keeps a move from simply firing is a miss.

MongoDB takes longer to parse the stages of a few moves than to run a short read, so this is worth it for those.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce
from operator import itemgetter
from typing import Final

from proxy.engine.operators.conversions import CONVERSIONS
from proxy.engine.operators.fields import (
    Fields,
    Path,
    Value,
    decoded,
    document_of,
    encoded,
    encoded_path,
    fields_of,
    put,
    take,
    value_at,
)
from proxy.engine.operators.operator import Miss
from proxy.mongo import raw
from rewriting.language import functions
from rewriting.language.move_syntax import ArrayTerm, HeadTerm, Move, Taken, with_items
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds, value_tests
from rewriting.logic.goals import Literal

_REMEMBERED_VALUES: Final = 16
_LONGEST_REMEMBERED: Final = 64
_LEFT_TO_MONGODB: Final = ~kinds.ANY | kinds.DEPRECATED | kinds.MIN_KEY | kinds.MAX_KEY

Step = Callable[[Fields], None]
Term = Callable[[Sequence[Value]], Value]
"""From the values that the body took."""


def can_apply(move: Move) -> bool:
    """A test of a subdocument as a whole is left to MongoDB too."""
    tested = (each for taken in move.body for _, each in with_items(taken))
    is_plain = not any(each.keys or ("$eq", {}) in each.tests for each in tested)
    return move.has_no_clause and is_plain and (move.undoes is None or can_apply(move.undoes))


class MoveApplier:
    def __init__(self, moves: Iterable[Move]) -> None:
        """`can_apply` must hold of the moves."""
        self.moves = list(moves)
        self._steps = [(_first_key(move), _within(move)) for move in self.moves]
        old_names = dict.fromkeys(name + b"\0" for name in map(_last_key, self.moves))
        self._old_names = [*old_names] if all(move.body for move in self.moves) else None

    def may_change(self, encoded: bytes) -> bool:
        """A search for the old names is quicker than taking documents apart. A default has no old name."""
        return self._old_names is None or any(map(encoded.__contains__, self._old_names))

    def apply(self, fields: Fields) -> None:
        for name, step in self._steps:
            if name in fields or name is None:
                step(fields)


def _first_key(move: Move) -> bytes | None:
    """A top-level key without which the move does not fire."""
    return move.paths[0][0].encode() if move.within or move.body else None


def _last_key(move: Move) -> bytes:
    return move.body[0].path[-1].encode() if move.body else b""


def _within(move: Move) -> Step:
    step, old_name = _firing(move), _last_key(move) + b"\0"
    if move.undoes:
        step = _if_restored(step, _firing(move.undoes))

    def below(name: bytes, inner: Step) -> Step:
        start = len(name) + 2

        def descend(fields: Fields) -> None:
            element = fields.get(name)
            if element is None or element.find(old_name, start) < 0 or element[0] not in (raw.DOCUMENT, raw.ARRAY):
                return
            members = fields_of(element[start:])
            if element[0] == raw.DOCUMENT:
                inner(members)
            else:
                for key, item in members.items():
                    if item[0] == raw.DOCUMENT:
                        at = len(key) + 2
                        inner(own := fields_of(item[at:]))
                        members[key] = item[:at] + document_of(own)
            fields[name] = element[:start] + document_of(members)

        return descend

    for key in reversed(move.within):
        step = below(key.encode(), step)
    return step


def _if_restored(way_back: Step, forward: Step) -> Step:
    """A way back fires only if the move would give the same values again."""

    def fire(fields: Fields) -> None:
        before = dict(fields)
        way_back(fields)
        if fields != before:
            forward(again := dict(fields))
            if again != before:
                raise Miss

    return fire


def _firing(move: Move) -> Step:
    body = [(encoded_path(taken.path), taken) for taken in move.body]
    head = [(encoded_path(path), _term(term, move)) for path, term in move.head]
    if not body:
        return _default(head)
    if move.is_rename:
        return _rename(body[0][0], head[0][0])
    in_place = {path for path, _ in body} == {path for path, _ in head}

    tests = [(path, _test(taken, in_place)) for path, taken in body]

    def fire(fields: Fields) -> None:
        values = []
        for path, matches in tests:
            if (value := value_at(fields, path)) is None or not matches(value):
                return
            values.append(value)
        results = [(path, term(values)) for path, term in head]
        for path, _ in body:
            take(fields, path)
        for path, result in results:
            put(fields, path, result)

    if len(body) == len(head) == len(body[0][0]) == len(head[0][0]) == 1:
        return _between_keys(move, tests[0][1], head[0][1], fire)
    return fire


def _between_keys(move: Move, matches: Callable[[Value], bool], term: Term, otherwise: Step) -> Step:
    """A conversion from one key of a document to another that it lacks, without the generality."""
    (taken,), source, target = move.body, move.body[0].path[0].encode(), move.head[0][0][0].encode()
    start, opening = len(source) + 2, target + b"\0"
    sure = 0 if taken.tests or taken.items is not None else taken.kinds & ~_LEFT_TO_MONGODB

    def converted(element: bytes) -> bytes | None:
        value = element[:1] + element[start:]
        if not (sure >> value[0] & 1 or matches(value)):
            return None
        result = term((value,))
        return result[:1] + opening + result[1:]

    remembered = lru_cache(_REMEMBERED_VALUES)(converted) if taken.tests else converted

    def fire(fields: Fields) -> None:
        if target in fields:
            otherwise(fields)
        elif (element := fields.get(source)) and (
            result := remembered(element) if len(element) <= _LONGEST_REMEMBERED else converted(element)
        ):
            del fields[source]
            fields[target] = result

    return fire


def _test(taken: Taken, in_place: bool) -> Callable[[Value], bool]:
    """A value that a move tests, such as a status, is mostly one of a few."""
    test = partial(_matches, taken=taken, in_place=in_place)
    if not taken.tests:
        return test
    remembered = lru_cache(_REMEMBERED_VALUES)(test)
    return lambda value: remembered(value) if len(value) <= _LONGEST_REMEMBERED else test(value)


def _rename(source: Path, target: Path) -> Step:
    """The commonest move, without the generality."""

    old, new = source[0], target[0]
    is_flat, start, opening = len(source) == len(target) == 1, len(old) + 2, new + b"\0"

    def fire(fields: Fields) -> None:
        if is_flat and new not in fields and (element := fields.get(old)) and element[0] != raw.UNDEFINED:
            del fields[old]
            fields[new] = element[:1] + opening + element[start:]
        elif (value := take(fields, source)) is not None:
            if value[0] == raw.UNDEFINED:
                raise Miss
            put(fields, target, value)

    return fire


def _default(head: Sequence[tuple[Path, Term]]) -> Step:
    if len(head) == len(head[0][0]) == 1:
        (((name,), term),) = head

        def fill(fields: Fields) -> None:
            if name not in fields:
                value = term(())
                fields[name] = b"%c%b\0%b" % (value[0], name, value[1:])

        return fill

    def fire(fields: Fields) -> None:
        missing = [(path, term) for path, term in head if value_at(fields, path) is None]
        if missing and head[1:]:  # Whether it fires then depends on the other keys' values.
            raise Miss
        for path, term in missing:
            put(fields, path, term(()))

    return fire


def _matches(value: Value, taken: Taken, in_place: bool) -> bool:
    kind = 1 << value[0]
    if kind & _LEFT_TO_MONGODB:
        raise Miss
    if not kind & taken.kinds:
        # The filter takes a value at an old place for the key's, which holds only if it moves.
        if taken.tests or taken.items is not None or in_place or kind == kinds.NULL:
            return False
        raise Miss
    if taken.items is not None:
        items = _items_of(value)
        if len(items) != len(taken.items) or not all(map(partial(_matches, in_place=True), items, taken.items)):
            return False
    if taken.tests and (kind & ~(kinds.STRING | kinds.INT | kinds.LONG | kinds.BOOL) or _has_pattern(taken)):
        raise Miss
    return all(value_tests.passes(decoded(value), *test) for test in taken.tests)


def _items_of(array: Value) -> list[Value]:
    return [each[:1] + each[len(name) + 2 :] for name, each in fields_of(array[1:]).items()]


def _has_pattern(taken: Taken) -> bool:
    """Python's regular expressions are not quite MongoDB's."""
    operands = (each for name, operand in taken.tests for each in (operand if name == "$in" else [operand]))
    return any(map(value_tests.is_regex, operands))


def _term(term: HeadTerm, move: Move) -> Term:
    if isinstance(term, Variable):
        condition, positions, _ = move.bindings[term]
        taken = itemgetter(move.body.index(condition.taken))
        if not positions:
            return taken
        return lambda values: reduce(lambda array, at: _items_of(array)[int(at)], positions, taken(values))
    if isinstance(term, Literal):
        value = encoded(term.value)
        return lambda values: value
    if isinstance(term, Call):
        return _call(term, move)
    named = enumerate(term.items) if isinstance(term, ArrayTerm) else term.fields
    parts = [(str(name).encode(), _term(each, move)) for name, each in named]
    kind = bytes([raw.ARRAY if isinstance(term, ArrayTerm) else raw.DOCUMENT])

    def container(values: Sequence[Value]) -> Value:
        fields: Fields = {}
        for name, part in parts:
            value = part(values)
            fields[name] = b"%c%b\0%b" % (value[0], name, value[1:])
        return kind + document_of(fields)

    return container


def _call(call: Call, move: Move) -> Term:
    first, *others = (_term(each, move) for each in call.arguments)
    keeps, convert = functions.FUNCTIONS[call.function].keeps, CONVERSIONS.get(call.function)

    def result(values: Sequence[Value]) -> Value:
        value = first(values)
        if keeps >> value[0] & 1:
            return value
        if convert is None:
            raise Miss
        return convert(value, *[other(values) for other in others]) if others else convert(value)

    return result
