"""A move that tests a value and changes it in place: `{t: $t, t: {$lt: 5000}} => {t: multiply($t, 1000)}`.

It fires only where the new value fails the test, so it never fires twice.
"""

from rewriting.language.functions import SCALAR
from rewriting.language.move_syntax import Move
from rewriting.logic import kinds
from rewriting.moves.effects import kinds_set, written


def can_fail_its_test(move: Move) -> bool:
    """Under `$type: "number"` no product can, so such a move would never fire, and is refused instead."""
    changed = {path: term for path, term in written(move) if any(taken.path == path for taken in move.body)}
    for condition in move.conditions:
        taken = condition.taken
        if condition.depth == len(move.within) and taken.path in changed:
            tests_type = taken.kinds not in (kinds.ANY, SCALAR) and kinds_set(move, changed[taken.path]) & ~taken.kinds
            if taken.tests or tests_type:
                return True
    return False
