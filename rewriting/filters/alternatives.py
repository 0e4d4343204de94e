"""The branches of an `$or`, in a form that MongoDB answers rightly from an index with a collation.

MongoDB gives branches on one path a single scan. If one is a `$type` or a `$mod`, it tests them all on the index's
keys, where a string is its collation key and no longer equals itself. A branch of two tests gets a scan of its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

_ON_KEYS: Final = frozenset({"$type", "$mod"})
_BLIND_TO_TEXT: Final = _ON_KEYS | {"$exists", "$size", "$elemMatch"}


def kept_apart(branches: Sequence[Mapping[str, Any]]) -> list[Any]:
    tests = [test for branch in branches for test in _tests(branch)]
    paths = {path for path, condition in tests if _is_on_keys(condition)}
    if paths:
        paths &= {path for path, condition in tests if _may_compare_text(condition)}
    return [_doubled(branch, paths) for branch in branches] if paths else list(branches)


def _tests(filter: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """MongoDB may factor the rest of a branch out, so any of its tests may come to stand alone."""
    for key, value in filter.items():
        if _is_a_conjunction(key, value):
            yield from (test for part in value for test in _tests(part))
        elif not key.startswith("$"):
            yield key, value


def _doubled(filter: Mapping[str, Any], paths: set[str]) -> dict[str, Any]:
    doubled = dict(filter)
    for key, value in filter.items():
        if _is_a_conjunction(key, value):
            doubled[key] = [_doubled(part, paths) for part in value]
        elif key in paths and _is_on_keys(value):
            doubled[key] = {**value, "$exists": True}
    return doubled


def _is_a_conjunction(key: str, value: object) -> bool:
    return key == "$and" and isinstance(value, list) and all(isinstance(part, Mapping) for part in value)


def _is_on_keys(condition: object) -> bool:
    return isinstance(condition, Mapping) and len(condition) == 1 and _ON_KEYS.issuperset(condition)


def _may_compare_text(condition: object) -> bool:
    return not (isinstance(condition, Mapping) and _BLIND_TO_TEXT.issuperset(condition))
