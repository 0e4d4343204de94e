"""Moves, and the current form of a document under them, in plain Python."""

import copy
import json
import math
from dataclasses import dataclass, field

from bson import Decimal128, Regex

from tests.differential.answers import canonical
from tests.oracle.functions import bare_expression

_MISSING = object()


@dataclass(frozen=True)
class Variable:
    """`$x`, `?x` or `_`."""

    name: str


@dataclass(frozen=True)
class AtLeast:
    """A value test in a body."""

    bound: int


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple


@dataclass
class Move:
    body: dict
    """From a dotted path to a variable, a test or a constant."""
    head: dict
    """From a dotted path to a variable, a constant, a call, or a list or subdocument of these."""
    within: str = ""
    form: str = ""
    values: list = field(default_factory=list)
    """What its variables usually meet."""
    nested: bool = False
    """Written `{a: {b: 1}}`, not `{a.b: 1}`."""

    def __str__(self):
        context = f"within {self.within}: " if self.within else ""
        if [*self.body.values()] == [*self.head.values()] == [Variable("?short")]:
            return f"{context}{next(iter(self.body))} => {next(iter(self.head))}"
        return f"{context}{self._side(self.body)} => {self._side(self.head)}"

    def _side(self, side):
        if self.nested and len(side) == 1:
            ((path, term),) = side.items()
            keys = path.split(".")
            return "".join(f"{{{key}: " for key in keys) + _text(term) + "}" * len(keys)
        return "{" + ", ".join(f"{path}: {_text(term)}" for path, term in side.items()) + "}"


def _text(term):
    if isinstance(term, Variable):
        return term.name
    if isinstance(term, AtLeast):
        return f"{{$gte: {term.bound}}}"
    if isinstance(term, dict):
        return "{" + ", ".join(f"{key}: {_text(member)}" for key, member in term.items()) + "}"
    if isinstance(term, Regex):
        return f"/{term.pattern}/"
    if isinstance(term, Call):
        return f"{term.function}({', '.join(map(_text, term.arguments))})"
    return f"[{', '.join(map(_text, term))}]" if isinstance(term, list) else json.dumps(term)


class Functions:
    """Each function is the MongoDB expression of its name, so MongoDB is asked for its value."""

    def __init__(self, collection):
        """`collection` holds one document."""
        self._collection, self._known = collection, {}

    def __call__(self, function, arguments):
        """None where it fails or gives null."""
        key = function, canonical(arguments)
        if key not in self._known:
            literals = [{"$literal": argument} for argument in arguments]
            expression = bare_expression(function, literals)
            database = self._collection.database
            command = {"aggregate": self._collection.name, "pipeline": [{"$set": {"value": expression}}], "cursor": {}}
            reply = database.command(command, check=False, codec_options=database.codec_options)
            self._known[key] = reply["cursor"]["firstBatch"][0].get("value") if reply["ok"] else None
        return self._known[key]


class _Failed(Exception):
    pass


class Migration:
    def __init__(self, moves, functions):
        self._moves, self._functions = moves, functions
        self.outcomes = []
        """Of the last document: each move whose body matched, with "fired", "failed" or "blocked"."""

    def current(self, document):
        document, self.outcomes = copy.deepcopy(document), []
        for move in self._moves:
            for node in subdocuments_at(document, move.within):
                if outcome := self._apply(move, node):
                    self.outcomes.append((move, outcome))
        return document

    def _apply(self, move, node):
        bound = {}
        for path, pattern in move.body.items():
            value = _get(node, path)
            if not _matches(pattern, value):
                return None
            bound[pattern] = value
        try:
            new = {path: self._value(term, bound) for path, term in move.head.items()}
        except _Failed:
            return "failed"
        changed = copy.deepcopy(node)
        for path in move.body:
            _remove(changed, path.split("."))
        for path, value in new.items():
            if not _put(changed, path.split("."), copy.deepcopy(value), is_default=not move.body):
                return "blocked" if move.body else None
        node.clear()
        node.update(changed)
        return "fired"

    def _value(self, term, bound):
        if isinstance(term, Variable):
            return bound[term]
        if isinstance(term, list):
            return [self._value(member, bound) for member in term]
        if isinstance(term, dict):
            return {key: self._value(member, bound) for key, member in term.items()}
        if not isinstance(term, Call):
            return term
        value = self._functions(term.function, [self._value(argument, bound) for argument in term.arguments])
        if value is None:
            raise _Failed
        return value


def subdocuments_at(document, path):
    nodes = [document]
    for key in path.split(".") if path else ():
        members = [node[key] if isinstance(node[key], list) else [node[key]] for node in nodes if key in node]
        nodes = [member for each in members for member in each if isinstance(member, dict)]
    return nodes


def _get(node, path):
    for key in path.split("."):
        node = node.get(key, _MISSING) if isinstance(node, dict) else _MISSING
    return node


def _matches(pattern, value):
    if value is _MISSING:
        return False
    if isinstance(pattern, AtLeast):
        number = _number(value)
        return number is not None and not math.isnan(number) and number >= pattern.bound
    if not isinstance(pattern, Variable):
        return _equal(pattern, value)
    return not pattern.name.startswith("$") or not (value is None or isinstance(value, dict | list))


def _remove(node, keys):
    first, *rest = keys
    if rest:
        _remove(node[first], rest)
    if not rest or not node[first]:
        del node[first]


def _put(node, keys, value, is_default):
    *parents, last = keys
    for key in parents:
        node = node.setdefault(key, {})
        if not isinstance(node, dict):
            return False
    there = node.get(last, _MISSING)
    if there is not _MISSING and is_default:
        return False
    if there is _MISSING or there is None:
        node[last] = value
        return True
    return value is None or _equal(there, value)


def _equal(left, right):
    """As MongoDB has it, with no collation."""
    if isinstance(left, dict) and isinstance(right, dict):
        return list(left) == list(right) and _equal(list(left.values()), list(right.values()))
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(_equal, left, right))
    numbers = [_number(left), _number(right)]
    if None not in numbers:
        return numbers[0] == numbers[1] or all(map(math.isnan, numbers))
    return type(left) is type(right) and left == right


def _number(value):
    if isinstance(value, Decimal128):
        return value.to_decimal()
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None
