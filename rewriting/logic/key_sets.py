"""Sets of keys that are too many to list."""

import functools
import re
from dataclasses import dataclass, replace
from typing import Final

from rewriting.base.globs import glob_pattern


@dataclass(frozen=True)
class KeySet:
    """The keys that match every glob in `like` and none in `unlike`, but for those in `without`."""

    like: frozenset[str] = frozenset()
    unlike: frozenset[str] = frozenset()
    without: frozenset[str] = frozenset()
    only: frozenset[str] | None = None
    """If given, no key but these."""

    @functools.cached_property
    def pattern(self) -> str:
        """A regular expression for Python and for MongoDB. No collation affects it."""
        tests = [f"(?={glob_pattern(glob)})" for glob in sorted(self.like)]
        tests += [f"(?!{glob_pattern(glob)})" for glob in sorted(self.unlike)]
        tests += [f"(?!{_one_of(self.without)})"] if self.without else []
        tests += [] if self.only is None else [f"(?={_one_of(self.only)})"]
        return r"\A" + "".join(tests)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and re.match(self.pattern, key) is not None

    def __str__(self) -> str:
        return "&".join(sorted(self.like)) or "*"

    def where(self, glob: str, matches: bool = True) -> "KeySet | None":
        """The subset that matches the glob or, unless `matches`, does not. None if it is plainly empty."""
        if glob == "*" or glob in self.like or glob in self.unlike:
            return self if matches == (glob not in self.unlike) else None
        return replace(self, like=self.like | {glob}) if matches else replace(self, unlike=self.unlike | {glob})


def _one_of(keys: frozenset[str]) -> str:
    return rf"(?:{'|'.join(map(re.escape, sorted(keys))) if keys else '(?!)'})(?![\s\S])"


EVERY_KEY: Final = KeySet()


def at_the_top(keys: KeySet) -> KeySet:
    """The same keys without our own helper fields, which a wildcard at the top of a document must not match."""
    return replace(keys, unlike=keys.unlike | {"__mongoreason*"})


def keys_like(glob: str) -> KeySet:
    return EVERY_KEY if glob == "*" else KeySet(frozenset({glob}))
