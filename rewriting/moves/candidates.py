"""A test on the current form, pushed down through the moves to a filter on stored keys that may admit too much."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Final

from bson import MinKey

from rewriting.language import functions
from rewriting.language.move_syntax import (
    ArrayTerm,
    HeadTerm,
    Move,
    Path,
    Requirement,
    Taken,
    is_wildcard,
    named_part,
    overlap,
    starts_with,
)
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds, value_tests
from rewriting.logic.goals import Literal
from rewriting.logic.order import NAN_KEY, order_key
from rewriting.moves.conditions import ALWAYS, IS_COLLATED, Filter, PathTest, every, operators_of, some, type_test
from rewriting.moves.effects import changed_kinds, written
from rewriting.moves.expressions import STORED
from rewriting.moves.forms import affixes, arrays, each, when, wildcards, within
from rewriting.moves.inverting import CASE_CHANGES, Inverter
from rewriting.query.filters import NEVER, branches_of, conjuncts

_MAX_STEPS: Final = 500
"""Past this many, what is left of a test admits everything."""
_OF_THE_CONTAINER: Final = frozenset({"$size", "$type", "$exists"})
_IN_EXPRESSIONS: Final = frozenset(value_tests.COMPARISONS)


def affects(move: Move, path: Path) -> bool:
    """Whether a filter or a sort on the path can tell that the move has fired."""
    if move.within and path[0] == "_id" and is_wildcard(move.within[0]):
        return False
    if move.within and overlap(path, move.within[:1]) and any(map(str.isdigit, path[1:])):
        return True
    return any(overlap(path, pattern) for pattern in move.patterns)


class Candidates:
    """For one query. A `stand_in` is told each stored place of a test with no operators, and says what to admit."""

    def __init__(self, stand_in: Callable[[Path], Filter] | None = None, inverter: Inverter | None = None) -> None:
        self._inverter = inverter or Inverter()
        self._steps = 0
        self._stand_in = stand_in
        self.unnarrowed: list[Move] = []
        """The moves through which a test has admitted every document that they may change."""

    def of_filter(self, filter: Mapping[str, Any], moves: Sequence[Move]) -> Filter:
        return every(self._of_condition(key, value, moves) for key, value in conjuncts(filter))

    def _of_condition(self, key: str, value: Any, moves: Sequence[Move]) -> Filter:
        if key == "$or" and (branches := branches_of(value)):
            return some(self.of_filter(branch, moves) for branch in branches)
        if key == "$expr":
            return self._of_expression(value, moves)
        if key.startswith("$"):
            return ALWAYS
        return self.of_test(PathTest(tuple(key.split(".")), operators_of(value)), moves)

    def _of_expression(self, expression: Any, moves: Sequence[Move]) -> Filter:
        if not isinstance(expression, Mapping) or len(expression) != 1:
            return ALWAYS
        ((operator, operands),) = expression.items()
        if operator in ("$and", "$or") and isinstance(operands, list):
            return (every if operator == "$and" else some)(self._of_expression(one, moves) for one in operands)
        if operator in _IN_EXPRESSIONS and isinstance(operands, list) and len(operands) == 2:
            for field, operand in [operands, operands[::-1]] if operator == "$eq" else [operands]:
                if isinstance(field, str) and field[:1] == "$" != field[1:2] and _is_constant(operand):
                    return self.of_test(PathTest(tuple(field[1:].split(".")), {operator: operand}, True), moves)
        return ALWAYS

    def of_test(self, test: PathTest, moves: Sequence[Move]) -> Filter:
        last = next((number for number in reversed(range(len(moves))) if affects(moves[number], test.path)), None)
        if last is None:
            return self._stand_in(test.path) if self._stand_in and not test.operators else _stored(test)
        self._steps += 1
        move, earlier, positive = moves[last], moves[:last], test.positive()
        if self._steps > _MAX_STEPS or (test.operators and not positive.operators):
            return ALWAYS
        if not move.within:
            return self._through(positive, move, earlier)
        if test.in_expression or _has_position(positive, move):
            return some([self.of_test(positive, earlier), self.of_body(move, earlier)])
        # Each operator may be met in another element, one that the move changes and one that it does not.
        parts = list(positive.one_by_one()) or [positive]
        return every(self._through(part, wildcards.narrowed(move, test.path), earlier) for part in parts)

    def of_body(self, move: Move, earlier: Sequence[Move], unlike: int = 0, at: Taken | None = None) -> Filter:
        """The documents that the move may change. `unlike` leaves out values of these kinds, in the body or `at`."""
        # The key that a `when` only tests is no place of the value, and needs no index.
        conditions = [
            one for one in move.conditions if one not in move.when or one.taken.variables or not self._stand_in
        ]
        narrowed = move.body if at is None else (at,)
        found = [self._of_taken(move, one, earlier, unlike * (one.taken in narrowed)) for one in conditions]
        if not move.body and move.within:
            found.append(self._of_subdocuments(move.within, earlier))
        elif not move.body:
            # An array on the way hides that a key is missing, but then a default does not fire either.
            found.append(some(self.of_test(PathTest(path, {"$exists": False}), earlier) for path, _ in move.head))
        return every(found)

    def _of_subdocuments(self, pattern: Path, earlier: Sequence[Move]) -> Filter:
        """A filter cannot name the keys of a map, so under a wildcard it asks only for the map."""
        path = named_part(pattern)
        return self.of_test(type_test(path, kinds.OBJECT), earlier) if path else ALWAYS

    def _of_taken(self, move: Move, condition: Requirement, earlier: Sequence[Move], unlike: int) -> Filter:
        if condition.negated:
            absent = when.absence_test(condition)
            return self.of_test(absent, earlier) if absent else ALWAYS
        taken, path = condition.taken, move.path_of(condition)
        if not (mask := changed_kinds(move, taken) & STORED & ~unlike):
            return NEVER
        if named_part(path) != path:
            return self._of_subdocuments(path, earlier)
        if taken.items is not None:
            return self.of_test(
                arrays.of_length(path, len(taken.items), is_element=move.is_on_element(condition)), earlier
            )
        tests = {operator: argument for operator, argument in taken.tests if _suits_a_filter(operator, argument)}
        if tests and not mask & kinds.NULL:
            return self.of_test(PathTest(path, tests), earlier)
        return self.of_test(PathTest(path, {"$exists": True}) if mask & kinds.NULL else type_test(path, mask), earlier)

    def _through(self, test: PathTest, move: Move, earlier: Sequence[Move]) -> Filter:
        if starts_with(move.within, test.path):
            return self._around(test, move, earlier)
        ways = [self.of_test(test, earlier)]
        for path, term in written(move):
            if starts_with(test.path, move.within + path):
                ways.append(self._from_term(test, len(move.within + path), term, move, earlier))
        holds_a_change = any(len(path) > len(test.path) and starts_with(path, test.path) for path in move.patterns)
        # A key that is taken away can pass only a test that a missing key passes.
        may_be_gone = (test.in_expression or not test.operators) and (
            move.removes or any(starts_with(test.path, move.within + taken.path) for taken in move.body)
        )
        return some([*ways, self.of_body(move, earlier)] if holds_a_change or may_be_gone else ways)

    def _around(self, test: PathTest, move: Move, earlier: Sequence[Move]) -> Filter:
        """A test on the subdocuments or the elements that a move applies to, or on something that holds them."""
        on_elements = each.replaces_elements(move) and len(test.path) == len(move.within)
        if test.operators and ({"$exists"} if on_elements else _OF_THE_CONTAINER).issuperset(test.operators):
            return self.of_test(test, earlier)
        if on_elements and (parts := each.tests_of_one_element(test)):
            term = dict(move.head).get(())
            made = (
                []
                if term is None
                else [every(self._from_term(one, len(one.path), term, move, earlier) for one in parts)]
            )
            return some([self.of_test(test, earlier), *made])
        inner = test.operators.get("$elemMatch")
        if isinstance(inner, Mapping) and all(not key.startswith("$") or key in ("$and", "$or") for key in inner):
            seen = within.seen_from(move, len(test.path))
            wider = None if seen is None else Candidates().of_filter(inner, [seen])
            if wider is NEVER:
                return NEVER
            if wider is not None and "$expr" not in repr(wider):
                return self.of_test(PathTest(test.path, {"$elemMatch": wider}), earlier) if wider else ALWAYS
            if wider is None and (keys := list(_tests_of_keys(test.path, inner))):
                return every(self.of_test(one, [*earlier, move]) for one in keys)
        return some([self.of_test(test, earlier), self._all_of(move, earlier)])

    def _all_of(self, move: Move, earlier: Sequence[Move], unlike: int = 0, at: Taken | None = None) -> Filter:
        if (found := self.of_body(move, earlier, unlike, at)) is not NEVER:
            self.unnarrowed.append(move)
        return found

    def _from_term(self, test: PathTest, depth: int, term: HeadTerm, move: Move, earlier: Sequence[Move]) -> Filter:
        below = test.path[depth:]
        if isinstance(term, Variable) and (source := _source(test, below, term, move)):
            found = self.of_test(test.at(source + below), earlier)
            is_hidden = _arrays_above(term, move) and move.source_of(term).kinds & kinds.ARRAY
            return some([found, self.of_test(arrays.with_inner_array(source), earlier)]) if is_hidden else found
        if isinstance(term, ArrayTerm) and not below and test.is_of_a_member:
            items = [self._from_term(test, depth, item, move, earlier) for item in term.items]
            if len(items) == 1 or len(test.operators) == 1:
                return some(items)
        if isinstance(term, Literal) and not below and not test.in_expression:
            return every([self.of_body(move, earlier), self._might_pass(term.value, test)])
        if isinstance(term, Call) and not below and (len(move.body) <= 1 or term.function == "concat"):
            return self._from_call(test, term, move, earlier)
        return self._all_of(move, earlier)

    def _from_call(self, test: PathTest, call: Call, move: Move, earlier: Sequence[Move]) -> Filter:
        argument = affixes.variable_of(call) or call.arguments[0]
        if not isinstance(argument, Variable) or not (source := _source(test, (), argument, move)):
            return self._all_of(move, earlier)
        keeps, taken = functions.FUNCTIONS[call.function].keeps, move.source_of(argument)
        inverter = self._inverter

        def any_of(tests: Sequence[Mapping[str, Any]]) -> list[Filter]:
            return [self.of_test(PathTest(source, operators), earlier) for operators in tests]

        if (spelled := inverter.spelled(test, move)) is not None:
            return some([*any_of(spelled), {"_id": {"$in": inverter.irregular}} if inverter.irregular else NEVER])
        if call.function == "toObjectId" and (cased := inverter.in_any_case(test, call.function)) is not None:
            converted = some([*any_of(cased), self.of_body(move, earlier, keeps | kinds.STRING, taken)])
        elif (texts := inverter.texts(test, call, move, taken)) is not None:
            # Under a collation, other texts are equal too.
            others = self.of_body(move, earlier, keeps, taken)
            converted = some([*any_of(texts), NEVER if inverter.is_simple else every([others, IS_COLLATED])])
            if call.function in CASE_CHANGES:  # These take numbers too.
                converted = some([converted, self.of_body(move, earlier, keeps | kinds.STRING, taken)])
        elif call.function == "toDate" and source == ("_id",) and (ranges := when.ids_made_at(test)):
            inverter.depend_on([test.operators])
            others = self.of_body(move, earlier, keeps | kinds.OBJECT_ID, taken)
            converted = some([*(one.filter for one in ranges), others])
        else:
            converted = self._all_of(move, earlier, keeps, taken)
        return some([converted, self.of_test(test.at(source), earlier)] if keeps else [converted])

    def _might_pass(self, value: object, test: PathTest) -> Filter:
        """Under a collation MongoDB settles this, before it plans."""
        if (values := test.equal_to) is None:
            return ALWAYS
        if (is_among := self._inverter.is_among(value, values)) is not None:
            return ALWAYS if is_among else NEVER
        return {"$expr": {"$in": [{"$literal": value}, {"$literal": values}]}}


def _has_position(test: PathTest, move: Move) -> bool:
    if not any(map(str.isdigit, test.path[1:])):
        return False
    return not ((test.is_of_a_member or not test.operators) and wildcards.is_key_of_map(move, test.path))


def _arrays_above(variable: Variable, move: Move) -> int:
    """How many arrays lie between the path that the variable comes from and its value."""
    condition, positions, _ = move.bindings[variable]
    return sum(isinstance(one, int) for one in positions) + move.is_on_element(condition)


def _source(test: PathTest, below: Path, variable: Variable, move: Move) -> Path | None:
    """The path at which the test can be made of the variable's value. A filter looks into one array, not two."""
    most = 0 if test.in_expression or any(map(str.isdigit, below)) else 1
    condition, positions, _ = move.bindings[variable]
    keys = tuple(one for one in positions if isinstance(one, str))
    path, most = move.path_of(condition) + keys, most * (not any(map(str.isdigit, keys)))
    return path if _arrays_above(variable, move) <= most and named_part(path) == path else None


def _tests_of_keys(path: Path, filter: Mapping[str, Any]) -> Iterator[PathTest]:
    """What `{path: {$elemMatch: filter}}` implies: `{a: {$elemMatch: {b: 1}}}` implies `{a.b: 1}`."""
    for key, value in conjuncts(filter):
        test = PathTest((*path, *key.split(".")), operators_of(value)).positive()
        if test.operators and not key.startswith("$") and not any(map(str.isdigit, key.split("."))):
            yield test


def _suits_a_filter(operator: str, argument: Any) -> bool:
    """Under a collation more strings are equal, which does no harm, but they are in another order."""
    if operator in ("$eq", "$in", "$regex"):
        return True
    is_ordered = operator != "$mod" and kinds.kinds_of(argument) & (kinds.NUMBER | kinds.DATE | kinds.OBJECT_ID)
    return bool(is_ordered) and order_key(argument) != NAN_KEY


def _stored(test: PathTest) -> Filter:
    """Beside another test of its path in an `$or`, MongoDB would answer an `$expr` from a sparse index."""
    if test.in_expression and any(_missing_may_pass(*one) for one in test.operators.items()):
        return some([test.filter, PathTest(test.path, {"$exists": False}).filter])
    return test.filter


def _missing_may_pass(operator: str, operand: Any) -> bool:
    """Of an inequality in `$expr`, where only MinKey is less than a missing value. A variable may hold that."""
    constant = operand["$literal"] if isinstance(operand, Mapping) else operand
    is_variable = isinstance(operand, str) and operand.startswith("$$")
    return operator in ("$lt", "$lte") or (operator != "$eq" and (is_variable or isinstance(constant, MinKey)))


def _is_constant(operand: object) -> bool:
    if isinstance(operand, str):
        return not operand.startswith("$") or (operand.startswith("$$") and not operand[2:3].isupper())
    return list(operand) == ["$literal"] if isinstance(operand, Mapping) else not isinstance(operand, list)
