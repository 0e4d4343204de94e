"""The projections that only `find` takes (`$slice`, `$elemMatch`, the positional `$` and `$meta`) as stages."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from bson import Decimal128

from rewriting.base.errors import Unsupported
from rewriting.filters.write_expression import MISSING, Expression, choose, has_type
from rewriting.query.stages import flatten, is_exclusion
from rewriting.results import positions

_NOTES: Final = "__mongoreason_notes"
"""A subdocument with what the projection needs, removed at the end."""
_NOTED_METADATA: Final = ("textScore", "geoNearDistance", "geoNearPoint", "recordId", "indexKey")
_MAX_INT32: Final = 2**31 - 1


def truncated(number: object) -> int | None:
    """A number of any type, cut to 32 bits as MongoDB cuts it. None for anything else."""
    if isinstance(number, Decimal128):
        number = float(number.to_decimal())
    if isinstance(number, bool) or not isinstance(number, int | float):
        return None
    return 0 if math.isnan(number) else int(max(-_MAX_INT32, min(_MAX_INT32, number)))


def _argument(value: object, operator: str) -> Any:
    return value.get(operator) if isinstance(value, Mapping) and len(value) == 1 else None


def _slice_bounds(value: object) -> list[int] | None:
    """The bounds of a find's `$slice` projection. None for anything else, such as the aggregation operator."""
    argument = _argument(value, "$slice")
    if (count := truncated(argument)) is not None:
        return [count]
    if isinstance(argument, list) and len(argument) == 2:
        skip, count = map(truncated, argument)
        if skip is not None and count is not None and count > 0:
            return [skip, count]
    return None


@dataclass(slots=True)
class Projection:
    """A find's projection, sorted by kind. Paths are dotted."""

    fields: dict[str, Any]
    ordinary: dict[str, Any] = field(default_factory=dict)
    """Inclusions, exclusions and expressions."""
    slices: dict[str, list[int]] = field(default_factory=dict)
    matches: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    positional: str | None = None

    @classmethod
    def of(cls, projection: Mapping[str, Any]) -> Projection:
        parsed = cls(flatten(projection))
        for path, value in parsed.fields.items():
            if path.endswith(".$"):
                parsed.positional = path.removesuffix(".$")
                parsed.ordinary[parsed.positional] = True
            elif (bounds := _slice_bounds(value)) is not None:
                parsed.slices[path] = bounds
            elif _argument(value, "$elemMatch") is not None:
                parsed.matches[path] = value
            elif _argument(value, "$meta") is not None:
                parsed.metadata[path] = value
            else:
                parsed.ordinary[path] = value
        return parsed

    @property
    def is_ordinary(self) -> bool:
        return not (self.slices or self.matches or self.metadata or self.positional)

    @property
    def includes(self) -> bool:
        """Whether it drops the keys that it does not name."""
        others = {path: value for path, value in self.ordinary.items() if path != "_id"}
        if self.ordinary and not is_exclusion(self.ordinary):
            return True
        return not others and bool(self.matches) and not self.slices


def needs_checking(projection: Mapping[str, Any]) -> bool:
    """Whether the stages for a projection might run although `find` would refuse it."""
    return any(isinstance(value, Mapping) or key.endswith(".$") for key, value in projection.items())


class Notes:
    """Copies the `$meta` values that a find needs into a helper field, since later stages would lose them."""

    def __init__(self) -> None:
        self.kinds: dict[str, None] = {}

    @property
    def stages(self) -> list[dict[str, Any]]:
        if not self.kinds:
            return []
        # Only a `$project` reaches the query layer, which alone knows a record's id.
        noted = {"$project": {"_id": 0, "document": "$$ROOT", _NOTES: {kind: {"$meta": kind} for kind in self.kinds}}}
        merged = {"$replaceWith": {"$mergeObjects": ["$document", {_NOTES: f"${_NOTES}"}]}}
        # Every document passes. It keeps a later `$limit` or `$skip` from moving in front of the `$project`.
        return [noted, merged, {"$match": {_NOTES: {"$exists": True}}}]

    def _path(self, value: object) -> str | None:
        kind = _argument(value, "$meta")
        if kind == "sortKey":
            raise Unsupported('{$meta: "sortKey"} is not supported in a find that becomes an aggregation')
        if kind not in _NOTED_METADATA:
            return None
        self.kinds[kind] = None
        return f"{_NOTES}.{kind}"

    def sorting(self, key: str, direction: object) -> tuple[str, Any]:
        path = self._path(direction) if _argument(direction, "$meta") in ("textScore", "geoNearDistance") else None
        return (key, direction) if path is None else (path, -1)

    def reading(self, expression: Expression) -> Expression:
        """The expression, with notes in the place of `$meta`."""
        return _replaced(expression, lambda each: (path := self._path(each)) and f"${path}")


def _replaced(expression: Expression, replacement: Callable[[Expression], Expression]) -> Expression:
    if found := replacement(expression):
        return found
    if isinstance(expression, list):
        return [_replaced(item, replacement) for item in expression]
    if isinstance(expression, Mapping) and "$literal" not in expression:
        return {key: _replaced(item, replacement) for key, item in expression.items()}
    return expression


def _without_notes(expression: Expression) -> Expression:
    return expression in ("$$ROOT", "$$CURRENT") and {"$unsetField": {"field": _NOTES, "input": expression}}


def projection_stages(projection: Mapping[str, Any], filter: Mapping[str, Any], notes: Notes) -> list[dict[str, Any]]:
    parsed = Projection.of(projection)
    computed = {path: notes.reading(value) for path, value in (parsed.ordinary | parsed.metadata).items()}
    if parsed.is_ordinary and not notes.kinds:
        return [{"$project": projection}] if projection else []
    computed = {path: _replaced(value, _without_notes) for path, value in computed.items()}
    stages = []
    for number, (path, condition) in enumerate(parsed.matches.items()):
        stages.append(positions.first_match(path, condition, f"{_NOTES}.match{number}"))
        computed[path] = positions.element_found(f"{_NOTES}.match{number}")
    if parsed.positional:
        stages.append(positions.matched_position(filter, f"{_NOTES}.position"))
    if parsed.includes:
        paths = [path.removesuffix(".$") for path in parsed.fields if path not in parsed.matches]
        kept = {path: computed.get(path, True) for path in [*paths, *parsed.matches]}
        stages.append({"$project": kept | {_NOTES: True}})
    else:
        stages.append({"$set": {path: computed[path] for path in [*parsed.matches, *parsed.metadata]}})
        stages.append({"$project": {path: 0 for path, value in parsed.ordinary.items() if is_exclusion({path: value})}})
    # As in a find, these two work on what the rest of the projection has left.
    for path, bounds in parsed.slices.items():
        first, *keys = path.split(".")
        stages.append({"$set": {first: _sliced(f"${first}", keys, bounds)}})
    if parsed.positional:
        stages.append({"$set": positions.only_element(parsed.positional, f"{_NOTES}.position")})
    return [stage for stage in [*stages, {"$unset": _NOTES}] if all(stage.values())]


def _sliced(value: Expression, keys: Sequence[str], bounds: Sequence[int]) -> Expression:
    """A path goes through one array at each key."""
    if not keys:
        return choose({"$isArray": [value]}, {"$slice": [value, *bounds]}, value)
    name = f"level{len(keys)}"
    member = f"$${name}"
    changed = {"$mergeObjects": [member, {keys[0]: _sliced(f"{member}.{keys[0]}", keys[1:], bounds)}]}
    # MongoDB 6.0 leaves a hole where a projection dropped a scalar, and `$map` would make it null.
    left = {"$filter": {"input": value, "cond": {"$ne": [{"$type": "$$this"}, "missing"]}}}
    members = choose({"$isArray": [value]}, left, [value])
    mapped = {"$map": {"input": members, "as": name, "in": choose(has_type(member, "object"), changed, member)}}
    result = choose({"$isArray": [value]}, "$$mapped", {"$first": "$$mapped"})
    return choose(has_type(value, "missing"), MISSING, {"$let": {"vars": {"mapped": mapped}, "in": result}})
