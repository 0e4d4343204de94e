"""Moves, and the form that they give a document in each version, in plain Python."""

import copy
import fnmatch
import json
import math
import re
from dataclasses import dataclass, field, replace

from bson import Decimal128, Regex

from tests.differential.answers import canonical
from tests.oracle.functions import bare_expression

_MISSING = object()
ELEMENT = ""
"""The path of the element itself, under `each`."""
ABSENT = object()
"""`{$exists: false}` in a `when`."""


@dataclass(frozen=True)
class Variable:
    """`$x`, `?x` or `_`."""

    name: str


@dataclass(frozen=True)
class AtLeast:
    """A value test in a body."""

    bound: int


@dataclass(frozen=True)
class Not:
    """`$ne` in a `when`."""

    value: object


@dataclass(frozen=True)
class Tested:
    """A variable whose value must be below a number, or match a pattern."""

    variable: Variable
    test: int | str


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple


@dataclass
class Move:
    body: dict
    """From a dotted path to a variable, a test, a constant, or a list of these."""
    head: dict
    """From a dotted path to a variable, a constant, a call, or a list or subdocument of these. None removes."""
    within: str = ""
    form: str = ""
    values: list = field(default_factory=list)
    """What its variables usually meet."""
    nested: bool = False
    """Written `{a: {b: 1}}`, not `{a.b: 1}`."""
    when: dict = field(default_factory=dict)
    """On the top of the document."""
    when_inside: dict = field(default_factory=dict)
    """On the subdocument that `within` reaches."""
    each: str = ""
    version: int = 2
    back: tuple | None = None
    """The body and the head of its `back` line."""

    def __str__(self):
        clauses = [("when", self.when), ("within", self.within), ("when", self.when_inside), ("each", self.each)]
        context = "".join(f"{word} {self._side(part) if word == 'when' else part}: " for word, part in clauses if part)
        back = f"\n  back {self._side(self.back[0])} => {self._side(self.back[1])}" if self.back else ""
        if self.back and self.each:
            back = back.replace("back ", f"back each {self.each}: ", 1)
        if [*self.body.values()] == [*(self.head or {}).values()] == [Variable("?short")]:
            return f"{context}{next(iter(self.body))} => {next(iter(self.head))}{back}"
        return f"{context}{self._side(self.body)} => {self._side(self.head)}{back}"

    @property
    def clauses(self):
        used = {"within": self.within, "when": self.when or self.when_inside, "wildcard": "*" in self.within}
        return [name for name, clause in used.items() if clause]

    def way_back(self):
        """None if it has nothing to undo. Without a `back` line, its sides change places."""
        body, head = self.back or (self.head, self.body)
        if not (body and head):
            return None
        inside = {f"{self.each}.{path}".strip(".") for path in (*self.body, *self.head)}
        changed = {f"{self.within}.{path}".strip(".") for path in inside}
        # What the move has changed no longer passes its `when`. `in_version` tests that on the older form.
        when, when_inside = _untouched(self.when, changed), _untouched(self.when_inside, inside)
        return replace(self, body=body, head=head, back=None, when=when, when_inside=when_inside)

    def _side(self, side):
        if side is None or ELEMENT in side:
            return _text([] if side is None else side[ELEMENT])
        if any(isinstance(term, Tested) for term in side.values()):
            pairs = (f"{path}: {_text(term.variable)}, " for path, term in side.items() if isinstance(term, Tested))
            return "{" + "".join(pairs) + _text(side)[1:]
        if self.nested and len(side) == 1:
            ((path, term),) = side.items()
            keys = path.split(".")
            return "".join(f"{{{key}: " for key in keys) + _text(term) + "}" * len(keys)
        return "{" + ", ".join(f"{path}: {_text(term)}" for path, term in side.items()) + "}"


def _untouched(conditions, changed):
    def is_changed(path):
        return any(f"{one}.".startswith(f"{other}.") for each in changed for one, other in ((path, each), (each, path)))

    return {path: each for path, each in conditions.items() if isinstance(each, Variable) or not is_changed(path)}


def text_of(moves):
    """The lines of a file, with a `version` line wherever the version changes."""
    versions = [2, *(move.version for move in moves)]
    lines = (
        f"version {move.version}\n" * (move.version != last) + str(move)
        for last, move in zip(versions, moves, strict=False)
    )
    return "\n".join(lines)


def _text(term):
    if term is ABSENT:
        return "{$exists: false}"
    if isinstance(term, Not):
        return f"{{$ne: {_text(term.value)}}}"
    if isinstance(term, Tested):
        return f"/{term.test}/" if isinstance(term.test, str) else f"{{$lt: {term.test}}}"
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
            self.outcomes += ((move, outcome) for outcome in self._apply_everywhere(move, document))
        return document

    def in_version(self, document, version):
        """The form that a client of this version sees, whatever form the document is stored in.

        The outcome "open" says that it holds one fact in two forms at once, so that the value may also stay as it is.
        """
        earlier = Migration([move for move in self._moves if move.version <= version], self._functions)
        document = earlier.current(document)
        self.outcomes = earlier.outcomes
        for number, move in reversed(list(enumerate(self._moves))):
            if move.version > version and (back := move.way_back()):
                older = copy.deepcopy(document)
                outcomes = self._apply_everywhere(back, older, undoes=move)
                # The moves before it must not read the old value as a still older one.
                woken = [one for one in self._moves[:number] if "fired" in outcomes and self._changes(one, older)]
                is_stranded = "fired" in outcomes and _bind(move.when, older) is None
                # Two values in conflict may turn out to be one, once a move within one of them is undone.
                is_reconciled = back.within and all(self._is_blocked(one, document) for one in woken)
                if woken and is_reconciled and not is_stranded:
                    outcomes.append("open")
                elif is_stranded or any(not self._changes(one, document) for one in woken):
                    outcomes, older = ["failed"], document
                elif any({*_keys(one), *one.within.split(".")} & _keys(back) for one in woken):
                    outcomes.append("open")
                self.outcomes += ((back, outcome) for outcome in outcomes)
                document = older
        return document

    def _is_blocked(self, move, document):
        return "blocked" in self._apply_everywhere(move, copy.deepcopy(document))

    def _changes(self, move, document):
        return canonical(Migration([move], self._functions).current(document)) != canonical(document)

    def _apply_everywhere(self, move, document, undoes=None):
        outcomes, top = [], _bind(move.when, document)
        for node in subdocuments_at(document, move.within) if top is not None else ():
            if (inside := _bind(move.when_inside, node)) is None:
                continue
            bound = copy.deepcopy(top | inside)
            if not move.each:
                outcomes.append(self._apply(move, node, bound, undoes))
                continue
            above, _, key = move.each.rpartition(".")
            for parent in subdocuments_at(node, above):
                for name in _keys_like(parent, key, document):
                    if isinstance(parent[name], list):
                        results = [self._apply_to_element(move, each, bound, undoes) for each in parent[name]]
                        parent[name] = [each for each, _ in results if each is not _MISSING]
                        outcomes += (outcome for _, outcome in results)
        return list(filter(None, outcomes))

    def _apply_to_element(self, move, element, bound, undoes):
        """The element, and the outcome."""
        holder = {"it": element}
        if move.head is None:
            matches = _bind(_held(move).body, holder) is not None and (move.body or isinstance(element, dict))
            return (_MISSING, "fired") if matches else (element, None)
        outcome = self._apply(_held(move), holder, bound, undoes and _held(undoes))
        return holder.get("it", {}), outcome

    def _apply(self, move, node, given, undoes=None):
        if (own := _bind(move.body, node)) is None:
            return None
        try:
            new = {path: self._value(term, given | own) for path, term in move.head.items()}
        except _Failed:
            return "failed"
        changed = copy.deepcopy(node)
        for path in move.body:
            _remove(changed, path.split("."))
        for path, value in new.items():
            if not _put(changed, path.split("."), copy.deepcopy(value), is_default=not move.body):
                return "blocked" if move.body else None
        tested = [path for path, pattern in move.body.items() if isinstance(pattern, Tested) and path in move.head]
        if tested and all(_matches(move.body[path], _get(changed, path), {}) for path in tested):
            return "failed"
        if undoes and not self._gives_again(undoes, changed, given, node, move):
            return "failed"
        node.clear()
        node.update(changed)
        return "fired"

    def _gives_again(self, move, older, given, node, back):
        again = copy.deepcopy(older)
        if not move.each and _bind(move.when_inside, older) is None:
            return False
        self._apply(move, again, given)
        self._apply(move, seen := copy.deepcopy(node), given)
        if any(_get(seen, path) is None for path in back.head.keys() - {*back.body, *move.head}):
            return False
        # A new null gives way to what is there. Nothing is lost by that if the move does the same.
        values = [[_get(each, path) for each in (node, again, seen)] for path in {*back.body, *move.head}]
        if len(move.body) > 1 or move.when or move.when_inside:
            # Only a plain rename is sure to take what an older key holds already.
            held = [path for path in back.head.keys() - {*back.body, *move.head} if _get(node, path) is not _MISSING]
            self.outcomes += [(back, "open")] * bool(held)
        return all(_equal(old, new) or (old is None and not move.back and _equal(own, new)) for old, new, own in values)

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


def _keys(move):
    return {key for path in (*move.body, *(move.head or ()), move.each) for key in path.split(".") if key}


def _held(move):
    """A move with `each`, as a move on `{it: element}`."""
    body, head = (
        {f"it.{path}".rstrip("."): term for path, term in (side or {}).items()} for side in (move.body, move.head)
    )
    return replace(move, body=body, head=head)


def _keys_like(node, pattern, document):
    return [key for key in node if fnmatch.fnmatchcase(key, pattern) and (key != "_id" or node is not document)]


def subdocuments_at(document, path):
    nodes = [document]
    for pattern in path.split(".") if path else ():
        values = [node[key] for node in nodes for key in _keys_like(node, pattern, document)]
        members = [member for value in values for member in (value if isinstance(value, list) else [value])]
        nodes = [member for member in members if isinstance(member, dict)]
    return nodes


def _bind(patterns, node):
    """The values of the variables, or None if a pattern does not match."""
    bound = {}
    return bound if all(_matches(pattern, _get(node, path), bound) for path, pattern in patterns.items()) else None


def _get(node, path):
    for key in path.split("."):
        node = node.get(key, _MISSING) if isinstance(node, dict) else _MISSING
    return node


def _matches(pattern, value, bound):
    if isinstance(pattern, Not):
        return not _equal(pattern.value, value)
    if value is _MISSING or pattern is ABSENT:
        return value is _MISSING and pattern is ABSENT
    if isinstance(pattern, list):
        fits = isinstance(value, list) and len(value) == len(pattern)
        return fits and all(_matches(*pair, bound) for pair in zip(pattern, value, strict=True))
    if isinstance(pattern, dict):
        fits = isinstance(value, dict) and value.keys() == pattern.keys()
        return fits and all(_matches(pattern[key], value[key], bound) for key in pattern)
    if isinstance(pattern, Tested):
        bound[pattern.variable], number = value, _number(value)
        if isinstance(pattern.test, str):
            return isinstance(value, str) and re.search(pattern.test, value) is not None
        return number is not None and not math.isnan(number) and number < pattern.test
    if isinstance(pattern, AtLeast):
        number = _number(value)
        return number is not None and not math.isnan(number) and number >= pattern.bound
    if not isinstance(pattern, Variable):
        return _equal(pattern, value)
    bound[pattern] = value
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
