"""The proof that a current form is its own current form: no move may feed itself or an earlier one.

A move that a conflict held back is no part of this. Else no chain `a => b`, `b => c` could be accepted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from rewriting.base.errors import Problem
from rewriting.language import functions
from rewriting.language.move_syntax import DocumentTerm, HeadTerm, Move, Path, Requirement, Taken, overlap, starts_with
from rewriting.language.read_move import untouched_conditions
from rewriting.language.syntax import Call
from rewriting.logic import kinds
from rewriting.logic.goals import Literal
from rewriting.moves.effects import (
    changed_kinds,
    could_be,
    could_pass,
    has_subdocuments,
    is_kept,
    variables_in,
    written,
)
from rewriting.moves.forms import each, retest, when


def with_retest(move: Move) -> Move:
    """The move as it applies. One that settles without testing its result, as under `toLower`, does not test it."""
    return replace(move, retests=True) if retest.can_fail_its_test(move) and feeds_itself(move) else move


def problems_in(moves: Sequence[Move], *, may_be_closed: bool = True) -> Iterator[Problem]:
    """The moves must be in file order. Those that share no top-level key need not be checked together."""
    live: list[Move] = []
    for number, later in enumerate(moves):
        is_closed = may_be_closed and _is_closed(later, moves[number + 1 :])
        if not is_closed and feeds_itself(later):
            hint = "move to a key of another name, change the value's type, or test it, as in {t: $t, t: {$lt: 5000}}"
            yield Problem(later.position, "this move could fire again on its own result", hint)
        elif earlier := next((one for one in live if feeds(later, one)), None):
            message = f"this move makes work for the earlier one at {earlier.position}"
            yield Problem(later.position, message, _mend(later, earlier))
        live += [] if is_closed else [later]


def _mend(later: Move, earlier: Move) -> str:
    if not earlier.body and _empties(later, earlier):
        if not later.head:
            return f"this move drops the key that the default fills, so remove the default: {earlier.text}"
        return f"put the default after this move, and let it fill the new key: {earlier.text}"
    if feeds(earlier, later):
        return "the two undo or feed each other in either order: give one of the keys another name"
    return f"put this move before that one, since each fires once, in file order: {earlier.text}"


def feeds_itself(move: Move) -> bool:
    untouched = untouched_conditions(move)
    changing = {name for name, bound in move.bindings.items() if bound.condition not in untouched}
    # One subdocument's change would give the others a new value to work with.
    if any(move.bindings[name].condition.depth < len(move.within) for name in changing):
        return True
    body = move.conditions[len(move.when) :]
    if not body or move.retests or _excludes(move, move):
        return False
    if not all(_could_match(move, move, condition, move.head) for condition in body):
        return False
    head = dict(move.head)
    return not all(
        taken.path in head
        and (changing.isdisjoint(variables_in(head[taken.path])) or _settles(taken, head[taken.path]))
        for taken in move.body
    )


def _settles(taken: Taken, term: HeadTerm) -> bool:
    """Whether the term, computed in place a second time, gives the same."""
    while isinstance(term, Call) and functions.settles(term):
        term = term.arguments[0]
    return isinstance(term, Literal) or term in taken.variables


def feeds(later: Move, earlier: Move) -> bool:
    """Whether `earlier` may have something to do after `later` has fired."""
    needs_filling = not earlier.body and (_empties(later, earlier) or _adds_subdocuments(later, earlier))
    meets = (
        _could_meet(later, earlier, one) and not when.has_copied(later, earlier, one) for one in earlier.conditions
    )
    return (needs_filling or any(meets)) and not _excludes(later, earlier)


def ends_conflict(later: Move, earlier: Move) -> bool:
    """Whether `later` may take away the value that kept `earlier` from firing."""
    own = [taken.path for taken in earlier.body]
    targets = [earlier.within + path for path, _ in earlier.head if not any(starts_with(path, one) for one in own)]
    head = dict(later.head)
    freed = [later.within + one.path for one in later.body if not is_kept(later, one.path, head.get(one.path))]
    is_freed = any(
        starts_with(target, path) and len(path) > len(earlier.within) for target in targets for path in freed
    )
    return is_freed and not _excludes(later, earlier)


def _could_meet(later: Move, earlier: Move, condition: Requirement) -> bool:
    if condition.negated:
        return when.could_lift(later, earlier, condition)
    if later.removes and condition.taken.items is not None and not earlier.is_on_element(condition):
        return _is_one_path(later.within, earlier.path_of(condition))
    return _could_match(later, earlier, condition, written(later))


def _empties(later: Move, default: Move) -> bool:
    """Taking away a whole subdocument leaves a default within it nothing to fill."""
    removed = [later.within + taken.path for taken in later.body if taken.path not in dict(later.head)]
    filled = [default.within + path for path, _ in default.head]
    overlapping = (overlap(path, key) and len(path) > len(default.within) for path in removed for key in filled)
    return not later.removes and any(overlapping)


def _adds_subdocuments(later: Move, default: Move) -> bool:
    """Whether the default may find a new subdocument to fill."""
    # `each crew: $u => {id: $u}` makes subdocuments at its own path, and any other move only below it.
    above = len(later.within) - each.replaces_elements(later)
    for path, term in written(later):
        path = later.within + path
        if starts_with(default.within, path) and has_subdocuments(later, term):
            return True
        if starts_with(path, default.within) and above < len(default.within) < len(path):
            return True
        parents = (default.within + filled[:-1] for filled, _ in default.head)
        if not later.is_basic and term == DocumentTerm(()) and any(starts_with(parent, path) for parent in parents):
            return True
    return False


def _is_one_path(first: Path, second: Path) -> bool:
    return len(first) == len(second) and overlap(first, second)


def _could_match(writer: Move, reader: Move, condition: Requirement, head: Sequence[tuple[Path, HeadTerm]]) -> bool:
    read, taken, reads_element = reader.path_of(condition), condition.taken, reader.is_on_element(condition)
    above = len(writer.within) - (reads_element and each.replaces_elements(writer))
    for own, term in head:
        path = writer.within + own
        if _is_one_path(path, read):
            if reads_element == (not own):
                found = could_be(writer, term, reader, taken)
            else:
                found = each.could_hold(writer, term, reader, taken) if reads_element else bool(taken.items)
        elif starts_with(read, path):
            found = has_subdocuments(writer, term) and term != DocumentTerm(())
        else:
            makes_parent = starts_with(path, read) and len(read) > above
            found = makes_parent and bool(changed_kinds(reader, taken) & kinds.OBJECT)
            found |= (
                starts_with(path, read) and bool(taken.items) and each.replaces_elements(writer) and not reads_element
            )
        if found:
            return True
    return False


def _excludes(fired: Move, other: Move) -> bool:
    """Whether `other` cannot match where `fired` has fired, as `{unit: "kg", ...}` cannot once `unit` is "g"."""
    untouched = untouched_conditions(fired)
    for wanted in other.conditions:
        if fired.within[: wanted.depth] != other.within[: wanted.depth]:
            continue
        if wanted.depth == len(fired.within) and _spoils(fired, other, wanted):
            return True
        same = (one for one in untouched if (one.depth, one.taken.path) == (wanted.depth, wanted.taken.path))
        if any(when.contradict(known, wanted) for known in same):
            return True
    return False


def _spoils(fired: Move, other: Move, wanted: Requirement) -> bool:
    """Whether the condition fails on what the move leaves at its path."""
    path, head = wanted.taken.path, dict(fired.head)
    if wanted.negated:
        return when.is_absence(wanted) and any(starts_with(one, path) for one in head)
    if path not in head:
        is_taken = any(starts_with(path, taken.path) for taken in fired.body)
        return is_taken and bool(path) and not any(overlap(path, one) for one in head)
    if any(taken.path == path for taken in fired.body):
        return not could_be(fired, head[path], other, wanted.taken)
    # What was there already is equal to the constant, but may be of another type. A default may also leave a null.
    is_set = isinstance(term := head[path], Literal) and term.value is not None and (fired.body or len(head) == 1)
    return bool(is_set) and isinstance(term, Literal) and not could_pass(term.value, wanted.taken)


def _is_closed(move: Move, following: Sequence[Move]) -> bool:
    """Whether a later move always ends one of its conditions for good, as `{v: 1} => {v: 2}` ends `when {v: 1}`."""
    return any(
        _always_ends(closer, move, condition) and not any(_could_meet(one, move, condition) for one in following[at:])
        for condition in move.when
        for at, closer in enumerate(following, 1)
    )


def _always_ends(closer: Move, move: Move, condition: Requirement) -> bool:
    path = condition.taken.path
    if not closer.is_basic or closer.calls or closer.within != move.within[: condition.depth]:
        return False
    if [one for one, _ in closer.head] != [path] or not _spoils(closer, move, condition):
        return False
    if condition.negated:
        return not closer.body and len(path) == 1
    wanted = condition.taken
    return [(one.path, one.kinds, repr(one.tests)) for one in closer.body] == [(path, wanted.kinds, repr(wanted.tests))]
