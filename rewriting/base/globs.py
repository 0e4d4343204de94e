"""Names with wildcards."""

import functools
import re

# No namespace has this character, so only a wildcard matches it.
_WILD = "\0"


def glob_pattern(*globs: str, question_mark: bool = False) -> str:
    """A regular expression, for Python and for MongoDB, that matches the whole of a name that one of the globs does."""
    either = "|".join(map(re.escape, globs)).replace(r"\*", ".*")
    either = either.replace(r"\?", ".") if question_mark else either
    return rf"(?s:{either})(?![\s\S])"


def common_name(first: str, second: str) -> str | None:
    """A name that both patterns match, chosen to match as few other patterns as possible."""
    starts, ends = ([each.split("*")[end] for each in (first, second)] for end in (0, -1))
    if not max(starts, key=len).startswith(min(reversed(starts), key=len)):
        return None
    if not max(ends, key=len).endswith(min(reversed(ends), key=len)):
        return None

    @functools.cache
    def search(left: str, right: str) -> str | None:
        if not left and not right:
            return ""
        moves = [("", left[1:], right[1:])] if left[:1] == right[:1] == "*" else []
        for one, other in ((left, right), (right, left)):
            if one.startswith("*"):
                moves.append(("", one[1:], other))
                if other and not other.startswith("*"):
                    moves.append((other[0], one, other[1:]))
        if left[:1] == right[:1] != "*":
            moves.append((left[0], left[1:], right[1:]))
        found = (read + rest for read, *patterns in moves if (rest := search(*patterns)) is not None)
        return next(found, None)

    return first.replace("*", _WILD) if first == second else search(first, second)
