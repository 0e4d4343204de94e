"""`when`: a condition that takes nothing away, such as `when {kind: "mail"}: subject => title`."""

import datetime
from collections.abc import Iterator, Sequence
from typing import Any, Final

from bson import DatetimeMS, ObjectId

from rewriting.language.move_syntax import Move, Requirement, overlap
from rewriting.logic import kinds, value_tests
from rewriting.moves.conditions import Filter, PathTest, every, none, type_test
from rewriting.moves.effects import could_pass, is_kept, written
from rewriting.moves.expressions import Expression, all_hold, at, is_plain, of_kind, parents_of
from rewriting.moves.forms import arrays

_SIGNED_SECONDS: Final = 2**31
"""MongoDB may read the time in an id from here on as one before 1970."""


def holds(condition: Requirement, nodes: Sequence[str]) -> Iterator[Expression]:
    node, path = nodes[condition.depth], condition.taken.path
    tests = [of_kind(at(node, parent), kinds.OBJECT) for parent in parents_of([path])]
    tests += arrays.matches(at(node, path), condition.taken)
    yield from [{"$not": [all_hold(tests)]}] if condition.negated else tests


def is_absence(condition: Requirement) -> bool:
    """Whether it is `$exists: false`."""
    return condition.negated and condition.taken.kinds == kinds.ANY and not condition.taken.tests


def absence_test(condition: Requirement) -> PathTest | None:
    """Only for a top-level key. Below an array, a filter finds a key that a move does not."""
    is_at_top = is_absence(condition) and not condition.depth and len(condition.taken.path) == 1
    return PathTest(condition.taken.path, {"$exists": False}) if is_at_top else None


def exact_filter(condition: Requirement) -> Filter | None:
    """A filter that says just what a condition on the top of the document says, under any collation, if there is one.

    `{kind: "mail"}` gives `{kind: {$in: [/\\Amail\\z/]}, $nor: [{kind: {$type: "array"}}], ...}`.
    """
    taken, path = condition.taken, condition.taken.path
    if condition.depth or taken.items is not None or not is_plain(path) or any(map(str.isdigit, path[1:])):
        return None
    tests = [PathTest(path, {"$exists": True}) if taken.kinds == kinds.ANY else type_test(path, taken.kinds)]
    for name, argument in taken.tests:
        values = argument if name == "$in" else [argument]
        if name not in ("$eq", "$in") or not all(type(each) in (str, int, bool) for each in values):
            return None
        spelled = [value_tests.collation_proof("$eq", each) if type(each) is str else each for each in values]
        tests.append(PathTest(path, {"$in": spelled}))
    takes_arrays = bool(taken.kinds & kinds.ARRAY)
    if takes_arrays and taken.kinds != kinds.ANY:
        return None
    arrays_on_the_way = (type_test(path[:end], kinds.ARRAY).filter for end in range(1, len(path) + 1 - takes_arrays))
    found = every([*(test.filter for test in tests), none(arrays_on_the_way)])
    return none([found]) if condition.negated else found


def is_in_filter(condition: Requirement) -> bool:
    """Whether the candidates of a move say all of the condition, as long as the document has no array there."""
    if condition.negated:
        return absence_test(condition) is not None
    return not condition.depth and all(name in ("$eq", "$in") for name, _ in condition.taken.tests)


def ids_made_at(test: PathTest) -> list[PathTest] | None:
    """For `when {_id: $i}: {} => {at: toDate($i)}`: ranges of all the ObjectIds whose date may pass."""
    seconds = {name: _second(value) for name, value in test.operators.items() if name in value_tests.COMPARISONS}
    known = {name: second for name, second in seconds.items() if second is not None}
    if test.in_expression or not known:
        return None
    first = max((second for name, second in known.items() if not name.startswith("$lt")), default=0)
    last = min((second for name, second in known.items() if not name.startswith("$gt")), default=_SIGNED_SECONDS)
    ranges: list[dict[str, Any]] = [{"$gte": _id_at(first), "$lt": _id_at(last + 1)}, {"$gte": _id_at(_SIGNED_SECONDS)}]
    return [PathTest(("_id",), each) for each in ranges]


def _second(value: object) -> int | None:
    return int(DatetimeMS(value)) // 1000 if isinstance(value, datetime.datetime | DatetimeMS) else None  # type: ignore[arg-type]


def _id_at(second: int) -> ObjectId:
    return ObjectId(f"{min(max(second, 0), _SIGNED_SECONDS):08x}".ljust(24, "0"))


def could_lift(later: Move, earlier: Move, negated: Requirement) -> bool:
    """Whether one move may take away the key or the value that kept another from firing."""
    read, head = earlier.path_of(negated), dict(later.head)
    if len(read) <= len(later.within):
        return False
    for taken in later.body:
        path, term = later.within + taken.path, head.get(taken.path)
        stays = term is not None and (
            is_kept(later, taken.path, term) or (is_absence(negated) and len(path) >= len(read))
        )
        if overlap(path, read) and not stays:
            return True
    fills_null = not is_absence(negated) and negated.taken.kinds & kinds.NULL
    return bool(fills_null) and any(overlap(later.within + path, read) for path, _ in written(later))


def has_copied(later: Move, earlier: Move, condition: Requirement) -> bool:
    """Whether `earlier` is a plain copy that has filled its key before `later` converts the source in place."""
    wanted = condition.taken
    if earlier.body or earlier.calls or wanted.tests or wanted.items is not None or later.each:
        return False
    path = earlier.path_of(condition)
    return any(later.within + taken.path == path and not taken.kinds & ~wanted.kinds for taken in later.body)


def contradict(known: Requirement, wanted: Requirement) -> bool:
    """Whether no value meets both, if they are on one path."""
    if known.negated or wanted.negated:
        negated, other = (known, wanted) if known.negated else (wanted, known)
        is_same = other.taken.kinds == negated.taken.kinds and repr(other.taken.tests) == repr(negated.taken.tests)
        return not other.negated and (is_absence(negated) or is_same)
    for name, argument in known.taken.tests:
        values = [argument] if name == "$eq" else argument if name == "$in" else None
        if values and not any(value_tests.is_regex(each) or could_pass(each, wanted.taken) for each in values):
            return True
    return not known.taken.kinds & wanted.taken.kinds
