"""A MongoDB filter to a goal, its constants, and the conditions that need no reasoning."""

import re
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any, Final

from bson import DBRef, MaxKey, MinKey

from rewriting.base.errors import InvalidQuery, Unsupported
from rewriting.logic import goals, kinds, value_tests
from rewriting.logic.goals import Edge, Goal, Parameter, Verbatim
from rewriting.logic.order import order_key
from rewriting.query.expressions import ExpressionReader, may_read_any_key, text_mentions
from rewriting.query.filters import CONNECTIVES, branches_of, conjuncts, has_operators
from rewriting.query.paths import select
from rewriting.unfolding.program import Program

Filter = Mapping[str, Any]
AtPath = Callable[[Goal], Goal]
"""Wraps a goal in the path that an operator applies to."""

_KNOWN_ELSEWHERE: Final = re.compile(r"\$(size|geo\w+|within|near(Sphere)?|m(ax|in)Distance|bits\w+|_internal\w+)")
_NEGATED: Final = {"$ne": "$eq", "$nin": "$in"}
_FALSY: Final = (order_key(False), order_key(0), order_key(None))


@dataclass(frozen=True, slots=True)
class TreeQuery:
    goal: Goal
    parameters: list[Any]
    plain: list[Filter]
    """The conditions that go to MongoDB as written."""
    reasoned: list[tuple[Filter, Goal]]
    """The others, each with its part of `goal`."""
    expressions: list[int]
    """Which parameters are a `$expr` on inferable keys, which must be rewritten before it is sent."""


def read_filter(filter: Filter, program: Program) -> TreeQuery:
    reader = _FilterReader(program)
    plain: list[Filter] = []
    reasoned: list[tuple[Filter, Goal]] = []
    for key, value in conjuncts(filter):
        if mentions(key, value, program.inferable):
            reasoned.append(({key: value}, reader.condition(key, value, "")))
        else:
            plain.append({key: value})
    return TreeQuery(goals.all_of(goal for _, goal in reasoned), reader.parameters, plain, reasoned, reader.expressions)


def mentions(key: str, value: Any, inferable: Set[str]) -> bool:
    """Whether a condition names an inferable key."""
    if key in ("$comment", "$text"):
        return False
    if key == "$expr":
        return bool(inferable and select(ExpressionReader(inferable).expression(value, set()), inferable))
    if key in ("$where", "$jsonSchema"):
        return text_mentions(value, inferable) or (bool(inferable) and may_read_any_key(value))
    if not inferable.isdisjoint(key.split(".")):
        return True
    if isinstance(value, Mapping):
        return any(mentions(inner, item, inferable) for inner, item in value.items())
    return isinstance(value, list | tuple) and any(mentions("", item, inferable) for item in value if _nests(item))


def _nests(value: object) -> bool:
    return isinstance(value, Mapping | list | tuple)


def is_position(key: str) -> bool:
    return key.isascii() and key.isdigit()


class _Refusal(Unsupported):
    """An `Unsupported` that already names its key."""


class _FilterReader:
    """`within` is the dotted path of the enclosing `$elemMatch`, and empty at the root."""

    def __init__(self, program: Program) -> None:
        self._inferable = program.inferable
        self._container = program.container
        self.parameters: list[Any] = []
        self.expressions: list[int] = []

    def _parameter(self, value: object) -> Parameter:
        self.parameters.append(value)
        return Parameter(len(self.parameters) - 1)

    def _filter(self, filter: Filter, within: str) -> Goal:
        return goals.all_of([self.condition(key, value, within) for key, value in filter.items()])

    def condition(self, key: str, value: Any, within: str) -> Goal:
        if key in CONNECTIVES:
            if not branches_of(value):
                raise InvalidQuery(f"{key} must be a nonempty array of documents")
            parts = [self._filter(item, within) for item in value]
            if key == "$and":
                return goals.all_of(parts)
            return _either(parts) if key == "$or" else goals.negation(_either(parts))
        if key == "$expr" and not within and mentions(key, value, self._inferable):
            return self._expression(value)
        if key == "$comment":
            return goals.TRUE
        known = len(self.parameters)
        try:
            return self._field(key, value, within)
        except Unsupported as error:
            if not within and not mentions(key, value, self._inferable):
                del self.parameters[known:]
                return Verbatim(self._parameter({key: value}))
            if isinstance(error, _Refusal):
                raise
            if key.startswith("$"):
                named = ", ".join(repr(name) for name in sorted(self._inferable) if text_mentions(value, {name}))
                if not named and not within:
                    raise _Refusal(
                        f"this {key} may read any key, and so an inferable one, which is not supported"
                    ) from None
                raise _Refusal(f"{key} on the inferable key {named or repr(within)} is not supported") from None
            raise _Refusal(f"{error} on the inferable key {within + key!r} is not supported") from None

    def _expression(self, expression: Any) -> Goal:
        match expression:
            # These expressions have an equivalent filter, which an index can serve.
            case {"$and": [_, *_] as parts} if len(expression) == 1:
                return goals.all_of([self.condition("$expr", part, "") for part in parts])
            case {"$eq": [str(path), value]} if len(expression) == 1 and _is_field(path) and _is_constant(value):
                return self._field(path[1:], {"$eq": value}, "")
        self.expressions.append(len(self.parameters))
        return Verbatim(self._parameter({"$expr": expression}))

    def _field(self, key: str, value: Any, within: str) -> Goal:
        if key.startswith("$"):
            raise Unsupported(key)
        keys = key.split(".")
        if any(is_position(part) and part not in self._inferable for part in keys[0 if within else 1 :]):
            raise Unsupported("an array position")
        return self._operators(value, lambda goal: goals.path(keys, goal), f"{within}{key}.", single=False)

    def _operators(self, value: Any, at_path: AtPath, name: str, *, single: bool) -> Goal:
        """With `single`, the operators are those of one `$elemMatch` and apply to one and the same node."""
        if not has_operators(value):
            value = {"$regex" if value_tests.is_regex(value) else "$eq": value}
        if "$options" in value and "$regex" not in value:
            raise InvalidQuery("$options needs a $regex")
        parts = []
        for operator, argument in value.items():
            if operator == "$regex":
                argument = value_tests.joined_regex(argument, value.get("$options"))
            if operator != "$options":
                parts.append(self._operator(operator, argument, at_path, name, single=single))
        return goals.all_of(parts)

    def _operator(self, operator: str, argument: Any, at_path: AtPath, name: str, *, single: bool) -> Goal:
        if operator in _NEGATED:
            if operator == "$ne" and value_tests.is_regex(argument):
                raise InvalidQuery("$ne cannot take a regular expression")
            if operator == "$nin" and not isinstance(argument, list | tuple):
                raise InvalidQuery("$nin needs an array")
            return goals.negation(self._test(operator, _NEGATED[operator], argument, at_path, single=single))
        if operator in value_tests.OPERATORS:
            return self._test(operator, operator, argument, at_path, single=single)
        if operator == "$exists":
            exists = at_path(goals.TRUE)
            return goals.negation(exists) if order_key(argument) in _FALSY else exists
        if operator == "$not":
            if not has_operators(argument) and not value_tests.is_regex(argument):
                raise InvalidQuery("$not needs a regex or a document of operators")
            return goals.negation(self._operators(argument, at_path, name, single=single))
        if operator == "$all":
            return self._all(argument, at_path, name, single=single)
        if operator == "$elemMatch":
            if single:
                raise Unsupported("$elemMatch inside an array in an array")
            return at_path(self._element(argument, name))
        if _KNOWN_ELSEWHERE.fullmatch(operator):
            raise Unsupported(operator)
        raise InvalidQuery(f"unknown operator: {operator}")

    def _test(self, written: str, operator: str, argument: Any, at_path: AtPath, *, single: bool) -> Goal:
        try:
            test = value_tests.read_test(operator, argument, self._parameter)
        except Unsupported as error:
            raise Unsupported(f"{written}, as a {error},") from None
        if operator == "$type" and not single and goals.assuming(test, kinds.ARRAY) is goals.TRUE:
            raise Unsupported('$type "array", which a key\'s members do not show,')
        found = at_path(test)
        if _matches_missing(operator, argument):
            return goals.any_of((found, goals.negation(at_path(goals.TRUE))))
        return found

    def _all(self, items: Any, at_path: AtPath, name: str, *, single: bool) -> Goal:
        if not isinstance(items, list | tuple):
            raise InvalidQuery("$all needs an array")
        if any(has_operators(item) and list(item) != ["$elemMatch"] for item in items):
            raise InvalidQuery("no $ expressions in $all")
        if any(isinstance(item, Mapping | list | tuple | DBRef) and not has_operators(item) for item in items):
            raise Unsupported("$all, as a comparison with a whole document or array,")
        parts = [self._operators(item, at_path, name, single=single) for item in items]
        return goals.all_of(parts) if parts else goals.FALSE

    def _element(self, conditions: Any, name: str) -> Goal:
        if not isinstance(conditions, Mapping):
            raise InvalidQuery("$elemMatch needs a document")
        if has_operators(conditions) and next(iter(conditions)) not in CONNECTIVES | {"$comment", "$expr", "$where"}:
            return self._operators(conditions, lambda goal: goal, name, single=True)
        return self._only_in_containers(self._filter(conditions, name))

    def _only_in_containers(self, goal: Goal) -> Goal:
        """As in MongoDB, a scalar does not satisfy conditions on keys by lacking them."""
        if goals.assuming(goal, kinds.VALUE) is goals.FALSE:
            return goal
        if isinstance(goal, goals.Either):
            return goals.any_of(map(self._only_in_containers, goal.parts))
        return goals.all_of((goal, self._container))


def _either(parts: list[Goal]) -> Goal:
    """Alternatives on one key become one state of the automaton, however many they are."""
    alternatives = [each for part in parts for each in goals.disjuncts(part)]
    by_key: dict[str, list[Goal]] = {}
    for each in alternatives:
        if isinstance(each, Edge):
            by_key.setdefault(each.key, []).append(each.goal)
    merged = [goals.edge(key, _either(inner) if len(inner) > 1 else inner[0]) for key, inner in by_key.items()]
    return (
        goals.TRUE
        if goals.TRUE in parts
        else goals.any_of([*merged, *(each for each in alternatives if not isinstance(each, Edge))])
    )


def _is_field(text: str) -> bool:
    return re.fullmatch(r"\$[^\W\d]\w*(\.[^\W\d]\w*)*", text) is not None


def _is_constant(value: object) -> bool:
    if isinstance(value, str):
        return not value.startswith("$")
    return bool(kinds.kinds_of(value) & (kinds.NUMBER | kinds.BOOL | kinds.DATE | kinds.OBJECT_ID))


def _matches_missing(operator: str, argument: Any) -> bool:
    if operator == "$in":
        return any(item is None for item in argument)
    if argument is None:
        return operator in ("$eq", "$gte", "$lte")
    return operator[:3] == ("$gt" if isinstance(argument, MinKey) else "$lt" if isinstance(argument, MaxKey) else "")
