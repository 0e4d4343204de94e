"""The stored paths that an inferable key stands for, when each of its members is a stored node."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

from rewriting.filters.write_filter import addressable
from rewriting.logic import goals, kinds
from rewriting.logic.goals import Bind, Either, Goal, Kind, Stored

_MOST: Final = 8


@dataclass(frozen=True, slots=True)
class KeySource:
    path: str
    values_only: bool = False
    """Whether a null or a subdocument there is no member of the key."""
    conditional: bool = False
    """Whether a value there may be none either."""
    function: str | None = None
    """A move's conversion of the value. Only one of its spellings is then regular."""


class _NotStored(Exception):
    pass


def members_goal(key: str) -> Goal:
    return goals.path(key.split("."), Bind(("member",), None))


def sources_in(unfolded: Goal) -> tuple[KeySource, ...]:
    """From the unfolding of `members_goal`. Empty if a member is invented or computed, or if there are many."""
    try:
        found = set(_sources(unfolded, (), conditional=False))
    except _NotStored:
        return ()
    paths = sorted({source.path for source in found})
    if len(paths) > _MOST:
        return ()
    if any(source.conditional for source in found):
        return tuple(KeySource(path, values_only=True, conditional=True) for path in paths)
    return tuple(KeySource(path, values_only=KeySource(path) not in found) for path in paths)


def _sources(goal: Goal, keys: tuple[str, ...], *, conditional: bool) -> Iterator[KeySource]:
    for part in goals.disjuncts(goal):
        binding = [each for each in goals.conjuncts(part) if each.binds]
        tests = [each for each in goals.conjuncts(part) if not each.binds]
        match binding:
            case [Bind()] if keys:
                plain = all(isinstance(each, Kind) and each.kinds == kinds.VALUE for each in tests)
                yield KeySource(".".join(keys), bool(tests), conditional or not plain)
            case [Stored() as step] if addressable(step.key, first=not keys):
                yield from _sources(step.goal, (*keys, step.key), conditional=conditional or bool(tests))
            case [Either() as choice]:
                yield from _sources(choice, keys, conditional=True)
            case _:
                raise _NotStored
