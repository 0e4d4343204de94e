"""A test on the current form, pulled back through the moves to a filter on stored keys that may admit too much."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

from bson import MinKey, ObjectId, Regex

from rewriting.filters.indexes import Index
from rewriting.language import functions
from rewriting.language.move_syntax import ArrayTerm, HeadTerm, Move, Path, Taken, overlap, starts_with
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds, value_tests
from rewriting.logic.goals import Literal
from rewriting.moves.conditions import (
    ALWAYS,
    NEVER,
    Filter,
    PathTest,
    branches_of,
    conjuncts,
    every,
    operators_of,
    some,
    type_test,
)
from rewriting.moves.expressions import STORED
from rewriting.moves.scan_order import old_places_first
from rewriting.moves.settling import changed_kinds, is_kept

_MAX_STEPS: Final = 500
"""Past this many, what is left of a test admits everything."""
_OF_THE_CONTAINER: Final = frozenset({"$size", "$type", "$exists"})
_OF_A_MEMBER: Final = frozenset({*value_tests.COMPARISONS, "$in", "$regex", "$options", "$mod"})
_IN_EXPRESSIONS: Final = frozenset(value_tests.COMPARISONS)


def affects(move: Move, path: Path) -> bool:
    """Whether a filter or a sort on the path can tell that the move has fired."""
    if move.within and path[0] == move.within[0] and any(map(str.isdigit, path[1:])):
        return True
    return any(overlap(path, each) for each in move.paths)


class Candidates:
    """For one query. A `stand_in` is told each stored place of a test with no operators, and says what to admit."""

    def __init__(self, stand_in: Callable[[Path], Filter] | None = None, indexes: Sequence[Index] = ()) -> None:
        self._indexes = indexes
        self._steps = 0
        self._stand_in = stand_in

    def of_filter(self, filter: Mapping[str, Any], moves: Sequence[Move]) -> Filter:
        return every(self._of_condition(key, value, moves) for key, value in conjuncts(filter))

    def _of_condition(self, key: str, value: Any, moves: Sequence[Move]) -> Filter:
        if key == "$or" and (branches := branches_of(value)):
            return some(self.of_filter(branch, moves) for branch in branches)
        if key == "$expr":
            return self._of_expression(value, moves)
        if key.startswith("$"):
            return ALWAYS
        return self.in_order(PathTest(tuple(key.split(".")), operators_of(value)), moves)

    def in_order(self, test: PathTest, moves: Sequence[Move]) -> Filter:
        return old_places_first(self.of_test(test, moves), test.path, self._indexes, alone=False)

    def _of_expression(self, expression: Any, moves: Sequence[Move]) -> Filter:
        if not isinstance(expression, Mapping) or len(expression) != 1:
            return ALWAYS
        ((operator, operands),) = expression.items()
        if operator in ("$and", "$or") and isinstance(operands, list):
            return (every if operator == "$and" else some)(self._of_expression(each, moves) for each in operands)
        if operator in _IN_EXPRESSIONS and isinstance(operands, list) and len(operands) == 2:
            for field, operand in [operands, operands[::-1]] if operator == "$eq" else [operands]:
                if isinstance(field, str) and field[:1] == "$" != field[1:2] and _is_constant(operand):
                    return self.in_order(PathTest(tuple(field[1:].split(".")), {operator: operand}, True), moves)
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
        if test.in_expression or any(map(str.isdigit, test.path[1:])):
            return some([self.of_test(positive, earlier), self.of_body(move, earlier)])
        # Each operator may be met in another element, one that the move changes and one that it does not.
        parts = list(positive.one_by_one()) or [positive]
        return every(self._through(part, move, earlier) for part in parts)

    def of_body(self, move: Move, earlier: Sequence[Move], unlike: int = 0) -> Filter:
        """The documents that the move may change. `unlike` leaves out values of these kinds."""
        if move.body:
            return every(self._of_taken(move, taken, earlier, unlike) for taken in move.body)
        if move.within:
            return self.of_test(type_test(move.within, kinds.OBJECT), earlier)
        # An array on the way hides that a key is missing, but then a default does not fire either.
        return some(self.of_test(PathTest(path, {"$exists": False}), earlier) for path, _ in move.head)

    def _of_taken(self, move: Move, taken: Taken, earlier: Sequence[Move], unlike: int) -> Filter:
        path, mask = move.within + taken.path, changed_kinds(move, taken) & STORED & ~unlike
        if not mask:
            return NEVER
        # Under a collation more strings are equal, which does no harm, but they are in another order.
        equalities = {operator: argument for operator, argument in taken.tests if operator in ("$eq", "$in", "$regex")}
        if equalities and not mask & kinds.NULL:
            return self.of_test(PathTest(path, equalities), earlier)
        return self.of_test(PathTest(path, {"$exists": True}) if mask & kinds.NULL else type_test(path, mask), earlier)

    def _through(self, test: PathTest, move: Move, earlier: Sequence[Move]) -> Filter:
        if starts_with(move.within, test.path):
            return self._around(test, move, earlier)
        ways = [self.of_test(test, earlier)]
        for path, term in move.head:
            if starts_with(test.path, move.within + path) and not is_kept(move, path, term):
                ways.append(self._from_term(test, len(move.within + path), term, move, earlier))
        holds_a_change = any(len(path) > len(test.path) and starts_with(path, test.path) for path in move.paths)
        # A key that is taken away can pass only a test that a missing key passes.
        may_be_gone = (test.in_expression or not test.operators) and any(
            starts_with(test.path, move.within + taken.path) for taken in move.body
        )
        return some([*ways, self.of_body(move, earlier)] if holds_a_change or may_be_gone else ways)

    def _around(self, test: PathTest, move: Move, earlier: Sequence[Move]) -> Filter:
        """A test on the subdocuments that a move applies in, or on something that holds them."""
        if test.operators and _OF_THE_CONTAINER.issuperset(test.operators):
            return self.of_test(test, earlier)
        inner = test.operators.get("$elemMatch")
        if isinstance(inner, Mapping) and all(not key.startswith("$") or key in ("$and", "$or") for key in inner):
            wider = Candidates().of_filter(inner, [replace(move, within=move.within[len(test.path) :])])
            if wider is NEVER:
                return NEVER
            if "$expr" not in repr(wider):
                return self.of_test(PathTest(test.path, {"$elemMatch": wider}), earlier) if wider else ALWAYS
        return some([self.of_test(test, earlier), self.of_body(move, earlier)])

    def _from_term(self, test: PathTest, depth: int, term: HeadTerm, move: Move, earlier: Sequence[Move]) -> Filter:
        below = test.path[depth:]
        if isinstance(term, Variable):
            return self.of_test(test.at(move.within + move.source_of(term).path + below), earlier)
        if isinstance(term, ArrayTerm) and not below and _is_of_a_member(test):
            each = [self._from_term(test, depth, item, move, earlier) for item in term.items]
            if len(each) == 1 or len(test.operators) == 1:
                return some(each)
        if isinstance(term, Literal) and not below and not test.in_expression:
            return every([self.of_body(move, earlier), _might_pass(term.value, test)])
        if isinstance(term, Call) and not below and len(move.body) == 1 and isinstance(term.arguments[0], Variable):
            source = move.within + move.body[0].path
            keeps = functions.FUNCTIONS[term.function].keeps
            converted = self._of_ids(test, source, earlier) if term.function == "toObjectId" else None
            converted = converted or self.of_body(move, earlier, keeps)
            return some([converted, self.of_test(test.at(source), earlier)] if keeps else [converted])
        return self.of_body(move, earlier)

    def _of_ids(self, test: PathTest, source: Path, earlier: Sequence[Move]) -> Filter | None:
        """The strings that spell the ids, in either case. A pattern's first digits narrow an index."""
        ids = _equal_to(test)
        if ids is None or len(ids) > _MAX_STEPS:
            return None
        spellings = (
            "".join(digit if digit.isdigit() else f"[{digit}{digit.upper()}]" for digit in str(each))
            for each in ids
            if isinstance(each, ObjectId)
        )
        return self.of_test(PathTest(source, {"$in": [Regex(f"^{each}") for each in spellings]}), earlier)


def _stored(test: PathTest) -> Filter:
    """Beside another test of its path in an `$or`, MongoDB would answer an `$expr` from a sparse index."""
    if test.in_expression and any(_missing_may_pass(*each) for each in test.operators.items()):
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


def _is_scalar(value: object) -> bool:
    return not isinstance(value, Mapping | list)


def _is_of_a_member(test: PathTest) -> bool:
    if test.in_expression or not test.operators or not _OF_A_MEMBER.issuperset(test.operators):
        return False
    operands = (
        argument if operator in ("$in", "$mod") else [argument] for operator, argument in test.operators.items()
    )
    return all(isinstance(each, list) and all(map(_is_scalar, each)) for each in operands)


def _equal_to(test: PathTest) -> list[Any] | None:
    """The values of which one must be equal, if the test says so."""
    if test.in_expression:
        return None
    values = [test.operators["$eq"]] if "$eq" in test.operators else test.operators.get("$in")
    usable = isinstance(values, list) and all(_is_scalar(each) and not value_tests.is_regex(each) for each in values)
    return values if usable else None


def _might_pass(value: object, test: PathTest) -> Filter:
    """MongoDB settles this before it plans, under whatever collation the query has."""
    values = _equal_to(test)
    return ALWAYS if values is None else {"$expr": {"$in": [{"$literal": value}, {"$literal": values}]}}
