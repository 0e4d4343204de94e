"""Whether an index serves a path. Indexes are as `listIndexes` gives them."""

from collections.abc import Mapping, Sequence, Set
from typing import Any, Final

Index = Mapping[str, Any]

SORT: Final = "$sort"
"""Pass this as the operator to ask whether an index gives the documents sorted by the path."""

_NOT_NARROWING: Final = frozenset({"$ne", "$nin", "$not", "$mod", "$size"})
_GEO: Final = frozenset({"$near", "$nearSphere", "$geoWithin", "$geoIntersects"})
_SPECIAL: Final = {"hashed": frozenset({"$eq", "$in"}), "2d": _GEO, "2dsphere": _GEO}


def serves(indexes: Sequence[Index], path: str, operator: str = "$eq", *, leading: bool = True) -> bool:
    """Whether an index finds what passes this operator at the path. Unless `leading`, a later key will do."""
    if operator in _NOT_NARROWING:
        return False
    return any(
        _leads(index, path, operator) or (not leading and path in index["key"])
        for index in indexes
        if not index.get("hidden")
    )


def orders(indexes: Sequence[Index], sort: Mapping[str, int], fixed: Set[str]) -> bool:
    """Whether an index gives this order, if the `fixed` paths are held to one value or a few, and all exist."""
    wanted = list(sort.items())
    for index in indexes:
        keys = list(index["key"].items())
        partial = index.get("partialFilterExpression", {})
        if index.get("hidden") or any(
            test != {"$exists": True} or path not in index["key"] for path, test in partial.items()
        ):
            continue
        while keys and keys[0][0] in fixed and keys[0][0] not in sort:
            del keys[0]
        found = [(path, 0 if isinstance(way, str) else 1 if way > 0 else -1) for path, way in keys[: len(wanted)]]
        if wanted in (found, [(path, -way) for path, way in found]):
            return True
    return False


def _leads(index: Index, path: str, operator: str) -> bool:
    key, direction = next(iter(index["key"].items()))
    partial = index.get("partialFilterExpression")
    if partial and dict(partial) != {path: {"$exists": True}}:
        return False
    if key == "$**" or key.endswith(".$**"):
        return operator != SORT and _in_wildcard(index, key, path)
    if key != path:
        return False
    if operator == "$exists":
        return bool(partial or index.get("sparse"))
    return operator in _SPECIAL.get(direction, ()) if isinstance(direction, str) else operator not in _GEO


def _in_wildcard(index: Index, key: str, path: str) -> bool:
    if key != "$**":
        return _within(path, key.removesuffix(".$**"))
    projection = index.get("wildcardProjection") or {}
    named = [bool(include) for prefix, include in projection.items() if _within(path, prefix)]
    by_default = not _within(path, "_id") and not any(on for name, on in projection.items() if name != "_id")
    return named[0] if named else by_default


def _within(path: str, prefix: str) -> bool:
    return path == prefix or path.startswith(prefix + ".")
