"""A filter on the current form, as a filter on stored keys and what must still be checked after the moves."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final, NamedTuple

from rewriting.filters.indexes import Index
from rewriting.language.move_syntax import Path
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import (
    NEVER,
    Filter,
    PathTest,
    branches_of,
    conjuncts,
    every,
    none,
    operators_of,
    some,
)
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reach import read_by_filter
from rewriting.moves.scan_order import old_places_first

_MAX_COMBINATIONS: Final = 16
_CONNECTIVES: Final = {"$and": every, "$or": some, "$nor": none}


class Pushdown(NamedTuple):
    stored: Filter
    recheck: Filter
    """Empty if `stored` is exact."""


class Conjunction(NamedTuple):
    """A filter's conditions, by what the moves mean to them."""

    plain: Filter
    tests: list[PathTest]
    """On paths that moves affect. Both ends of a range are in one, so that they narrow one index together."""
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


def push_down(filter: Mapping[str, Any], moves: MoveSet, indexes: Sequence[Index] = ()) -> Pushdown:
    return pushed_down(split(filter, moves), moves, indexes)


def pushed_down(
    conjunction: Conjunction, moves: MoveSet, indexes: Sequence[Index] = (), *, alone: bool = True
) -> Pushdown:
    """Unless `alone`, the filter is a branch of another."""
    exact: dict[Path, list[Filter]] = {}
    stored, recheck = [conjunction.plain], []
    for test in conjunction.tests:
        sources = moves.sources(test.path)
        if not sources.doubts and (cases := sources.cases(test)):
            if test.path in exact:
                stored.append(old_places_first(some(cases), test.path, indexes, alone=alone))
            else:
                exact[test.path] = cases
        else:
            stored.append(Candidates(indexes=indexes).in_order(test, moves.near(test.path)))
            recheck.append({".".join(test.path): test.operators})
    for condition in conjunction.others:
        ((key, value),) = condition.items()
        inner = branches_of(value) or () if key in _CONNECTIVES else ()
        branches = [
            pushed_down(split(each, moves), moves, () if key == "$nor" else indexes, alone=False) for each in inner
        ]
        if branches and not any(branch.recheck for branch in branches):
            stored.append(_CONNECTIVES[key](branch.stored for branch in branches))
        else:
            stored.append(Candidates(indexes=indexes).of_filter(condition, moves.moves))
            recheck.append(condition)
    joined = every([*stored, *_combined(exact, indexes, alone)])
    # MongoDB must see every condition, to find fault with one.
    return Pushdown({"$and": [conjunction.plain, NEVER]} if joined is NEVER else joined, every(recheck))


def _combined(cases: Mapping[Path, list[Filter]], indexes: Sequence[Index], alone: bool) -> Iterator[Filter]:
    """An `$or` for each path. But MongoDB narrows a compound index by two keys only if they are in one branch."""
    rest = {".".join(path): each for path, each in cases.items()}
    if len(rest) > 1:
        together = max(([key for key in index["key"] if key in rest] for index in indexes), key=len, default=[])
        if len(together) > 1 and math.prod(len(rest[key]) for key in together) <= _MAX_COMBINATIONS:
            combinations = some(map(every, itertools.product(*map(rest.pop, together))))
            yield old_places_first(combinations, tuple(together[0].split(".")), indexes, alone=alone)
    for key, each in rest.items():
        yield old_places_first(some(each), tuple(key.split(".")), indexes, alone=alone)
