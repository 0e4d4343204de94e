"""A filter on the current form, as a filter on stored keys and what must still be checked after the moves."""

import datetime
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final, NamedTuple

from bson import ObjectId

from rewriting.filters.indexes import Index
from rewriting.filters.quirks import UNSIMPLIFIED
from rewriting.language.move_syntax import Path
from rewriting.logic import value_tests
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import Filter, PathTest, every, none, operators_of, some
from rewriting.moves.inverting import Inverter
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reads.filled_keys import exact_cases
from rewriting.query.filters import NEVER, branches_of, conjuncts, paths_in
from rewriting.query.reach import read_by_filter

_MAX_COMBINATIONS: Final = 16
_LONGEST_REPEATED_LIST: Final = 1000
_COMPARED: Final = (str, int, float, datetime.datetime, ObjectId)
_CONNECTIVES: Final = {"$and": every, "$or": some, "$nor": none}


class Pushdown(NamedTuple):
    stored: Filter
    recheck: Filter
    """Empty if `stored` is exact."""


class Conjunction(NamedTuple):
    """A filter's conditions, sorted into those that no move affects, tests of one moved path, and the rest."""

    plain: Filter
    tests: list[PathTest]
    """The tests of paths that moves affect. Both ends of a range are in one, so that they bound one index scan."""
    others: list[Filter]


def split(filter: Mapping[str, Any], moves: MoveSet) -> Conjunction:
    plain: list[Filter] = []
    others: list[Filter] = []
    tests: list[PathTest] = []
    for key, value in conjuncts(filter):
        if not is_affected({key: value}, moves):
            plain.append({key: value})
        elif key.startswith("$"):
            others.append({key: value})
        else:
            _add(tests, PathTest(tuple(key.split(".")), operators_of(value)))
    return Conjunction(every(plain), tests, others)


def _add(tests: list[PathTest], test: PathTest) -> None:
    for number, other in enumerate(tests):
        names = [*other.operators, *test.operators]
        if other.path == test.path and len(set(names)) == len(names) and "$options" not in names:
            tests[number] = PathTest(test.path, {**other.operators, **test.operators})
            return
    tests.append(test)


def is_affected(filter: Mapping[str, Any], moves: MoveSet) -> bool:
    for key, value in filter.items():
        if key in _CONNECTIVES:
            if any(is_affected(branch, moves) for branch in branches_of(value) or ()):
                return True
        elif moves.groups_of(set(read_by_filter({key: value}))) if key.startswith("$") else moves.affect(key):
            return True
    return False


def push_down(
    filter: Mapping[str, Any], moves: MoveSet, indexes: Sequence[Index] = (), inverter: Inverter | None = None
) -> Pushdown:
    """Under `mail => email`, `{email: "a"}` becomes `{$or: [{email: "a"}, {mail: "a", <email has no value>}]}`."""
    return pushed_down(split(filter, moves), moves, indexes, inverter)


def pushed_down(
    conjunction: Conjunction, moves: MoveSet, indexes: Sequence[Index] = (), inverter: Inverter | None = None
) -> Pushdown:
    by_path: dict[Path, list[Filter]] = {}
    stored, recheck = [conjunction.plain], []
    for test in conjunction.tests:
        sources = moves.sources(test.path)
        cases = (
            exact_cases(test, moves.near(test.path), inverter or Inverter()) if sources.doubts else sources.cases(test)
        )
        if not cases:
            cases = _alternatives(Candidates(inverter=inverter).of_test(test, moves.near(test.path)))
            recheck.append({".".join(test.path): test.operators})
        if test.path in by_path:
            stored.append(some(cases))
        else:
            by_path[test.path] = cases
    for condition in conjunction.others:
        ((key, value),) = condition.items()
        inner = branches_of(value) or () if key in _CONNECTIVES else ()
        branches = [push_down(each, moves, indexes, inverter) for each in inner]
        if branches and not any(branch.recheck for branch in branches):
            stored.append(_CONNECTIVES[key](branch.stored for branch in branches))
        else:
            stored.append(Candidates(inverter=inverter).of_filter(condition, moves.moves))
            recheck.append(condition)
    joined = every([*stored, *_combined(by_path, conjunction.plain, indexes, moves)])
    # MongoDB must see every condition, to find fault with one.
    return Pushdown({"$and": [conjunction.plain, NEVER]} if joined is NEVER else joined, every(recheck))


def _alternatives(filter: Filter) -> list[Filter]:
    return list(filter["$or"]) if filter.keys() == {"$or"} else [filter]


def _combined(
    cases: Mapping[Path, list[Filter]], plain: Filter, indexes: Sequence[Index], moves: MoveSet
) -> Iterator[Filter]:
    """An `$or` for each path. But MongoDB narrows a compound index by two keys only if they are in one branch."""
    rest = {".".join(path): each for path, each in cases.items()}
    alternatives = []
    if len(rest) > 1:
        together = max(([key for key in index["key"] if key in rest] for index in indexes), key=len, default=[])
        if len(together) > 1 and math.prod(len(rest[key]) for key in together) <= _MAX_COMBINATIONS:
            choices = itertools.product(*([(key, each) for each in rest.pop(key)] for key in together))
            alternatives.append([_with_null_bounds(dict(choice), indexes, moves) for choice in choices])
    for branches in [*alternatives, *rest.values()]:
        yield some([_with_unmoved_keys(each, plain, indexes) for each in branches] if branches[1:] else branches)


def _with_unmoved_keys(branch: Filter, plain: Filter, indexes: Sequence[Index]) -> Filter:
    """Repeats in a branch the conditions on its mirror's other keys: `{mail: "a"}` as `{mail: "a", tenant: 1}`.

    MongoDB narrows a partial index by no condition from outside the `$or`, and would read all of the tenant.
    """
    tested = set(paths_in(branch))
    mirrors = (each for each in indexes if not tested.isdisjoint(paths_in(each.get("partialFilterExpression"))))
    keys = {key for index in mirrors for key in index["key"]} - tested
    repeated = [{key: value} for key, value in conjuncts(plain) if key in keys and _gives_bounds(value)]
    return every([branch, *repeated, UNSIMPLIFIED]) if repeated and branch is not NEVER else branch


def _gives_bounds(condition: object) -> bool:
    return all(
        name in (*value_tests.COMPARISONS, "$regex", "$options")
        or (name == "$in" and isinstance(operand, list) and len(operand) <= _LONGEST_REPEATED_LIST)
        for name, operand in operators_of(condition).items()
    )


def _with_null_bounds(cases: Mapping[str, Filter], indexes: Sequence[Index], moves: MoveSet) -> Filter:
    """Says that a value which comes from an old place has nothing at the current one.

    A mixture of places that no document has may have no mirror. Another index then shows that it is empty.
    """
    places = [set(paths_in({key: case[key] for key in case if key != "$nor"})) for case in cases.values()]
    has_index = any(all(not each.isdisjoint(index["key"]) for each in places) for index in indexes)
    old = [] if has_index else [key for key, case in cases.items() if _is_at_an_old_place(case, key, moves)]
    # An undefined value gives way to a move, and from MongoDB 8.0 no longer equals null.
    return every([*cases.values(), *(some([{key: None}, {key: {"$type": "undefined"}}]) for key in old)])


def _is_at_an_old_place(case: Filter, key: str, moves: MoveSet) -> bool:
    is_only_set = "." not in key and all(
        move.is_basic and not move.within and all(taken.path[0] != key for taken in move.body)
        for move in moves.near((key,))
    )
    tested = {place.partition(".")[0] for place in case}
    return is_only_set and tested.isdisjoint((key, "_id", "$or", "$and")) and any(each[0] != "$" for each in tested)


class Unguarded(NamedTuple):
    stored: Filter
    recheck: dict[str, Mapping[str, Any]]
    """Comparisons with scalars, by the path of the current form that must pass them."""


def unguarded(
    filter: Mapping[str, Any], moves: MoveSet, inverter: Inverter | None, indexes: Sequence[Index] = ()
) -> Unguarded | None:
    """A smaller filter, for a reader that applies the moves itself and gives up at a conflict.

    Under `mail => email`, `{email: "a"}` becomes `{$or: [{email: "a"}, {mail: "a"}]}`. None if the reader would have to
    evaluate more than comparisons.
    """
    conjunction = split(filter, moves)
    by_path: dict[Path, list[Filter]] = {}
    stored, recheck = [conjunction.plain], {}
    for test in conjunction.tests:
        sources, key = moves.sources(test.path), ".".join(test.path)
        if not sources.doubts and test.needs_a_value:
            cases = [test.at(place).filter for place in sources.places]
        elif not sources.doubts and (guarded := sources.cases(test)):
            cases = guarded
        elif _only_compares(test) and key not in recheck:
            cases = _alternatives(Candidates(inverter=inverter).of_test(test, moves.near(test.path)))
            recheck[key] = test.operators
        else:
            return None
        if test.path in by_path:
            stored.append(some(cases))
        else:
            by_path[test.path] = cases
    stored += _combined(by_path, conjunction.plain, indexes, moves)
    for condition in conjunction.others:
        inner = [unguarded(branch, moves, inverter) for branch in branches_of(condition.get("$or")) or ()]
        if inner and all(each is not None and not each.recheck for each in inner):
            stored.append(some(each.stored for each in inner if each is not None))
        elif not (exact := push_down(condition, moves)).recheck:
            stored.append(exact.stored)
        else:
            return None
    joined = every(stored)
    return Unguarded({"$and": [conjunction.plain, NEVER]} if joined is NEVER else joined, recheck)


def _only_compares(test: PathTest) -> bool:
    if any(map(str.isdigit, test.path)) or not test.operators.keys() <= {*value_tests.COMPARISONS, "$in"}:
        return False
    lists = [each if name == "$in" else [each] for name, each in test.operators.items()]
    return all(isinstance(each, list) and all(isinstance(value, _COMPARED) for value in each) for each in lists)
