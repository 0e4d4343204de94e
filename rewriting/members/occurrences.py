"""Tells a value that is stored twice from one that reaches a key by two rules.

An occurrence is a member together with the stored positions that it is made from. A constant has no position, a stored
node has its own, and a computed or invented member has those of its variables.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence, Set

from rewriting.base.errors import Unsupported
from rewriting.filters.write_expression import Expression, ExpressionWriter, Listing, concatenation
from rewriting.language.syntax import Call, Tree, Variable
from rewriting.logic import goals
from rewriting.logic.goals import Bind, Computed, Either, Goal, Stored, Wild
from rewriting.query.paths import ANY_KEY, Path


class PositionWriter(ExpressionWriter):
    """Lists nodes as `{value, at}`. The position `at` has a key, its hash and an index for each step to the node."""

    def __init__(self, outer: ExpressionWriter) -> None:
        super().__init__(outer.budget)
        self._numbers = outer._numbers
        self._positions: dict[str, str] = {}
        self._sources: dict[str, Expression] = {}

    def _node_variable(self) -> tuple[str, str]:
        name, box = self.variable()
        self._positions[f"{box}.value"] = f"{box}.at"
        return name, f"{box}.value"

    def _as_listed(self, node: str) -> Expression:
        return {"value": node, "at": self._positions.get(node, [])}

    def _listed(self, node: str, key: Expression, value: str, listing: Listing) -> Expression:
        (all_name, members), (name, index) = self.variable(), self.variable()
        box = {
            "value": {"$arrayElemAt": [members, index]},
            "at": {"$concatArrays": [self._positions.get(node, []), _step(key, index)]},
        }
        boxes = {"$map": {"input": {"$range": [0, {"$size": members}]}, "as": name, "in": box}}
        return {"$let": {"vars": {all_name: listing(value)}, "in": boxes}}

    def _sources_of(self, node: str) -> Expression:
        if node in self._keys_followed:
            return []  # A wildcard's key is a constant, as it is where a summary lists the keys.
        return self._sources.get(node) or [self._positions.get(node, [])]

    def _note_result(self, result: str, arguments: Sequence[str]) -> None:
        self._sources[result] = {"$concatArrays": [self._sources_of(argument) for argument in arguments]}

    def _note_field(self, field: str) -> None:
        self._sources[field] = {"$ifNull": [f"{field}_from", []]}

    def row(self, name: str, node: str) -> Expression:
        return super().row(name, node) | {f"{name}_from": self._sources_of(node)}


def _step(key: Expression, index: Expression) -> Expression:
    # The hash keeps apart the keys that a collation equates.
    return [key, {"$toHashedIndexKey": key}, index]


def sources_in(fields: Sequence[str]) -> Expression:
    """The positions behind these fields of a row."""
    return {"$setUnion": concatenation([{"$ifNull": [f"{field}_from", []]} for field in fields])}


def is_stored_under(field: str, key: str) -> Expression:
    """Whether a field of a row holds a member that the key itself stores."""
    return {"$eq": [f"{field}_from", [_step({"$literal": key}, {"$last": {"$first": f"{field}_from"}})]]}


def yields_each_node_once(goal: Goal) -> bool:
    """Whether the goal takes all its members from different stored paths, so that no positions are needed."""
    listed = list(_paths(goal, ()))
    paths = {path for path in listed if path is not None}
    wild = (path for path in paths if ANY_KEY in path)
    return len(paths) == len(listed) and not any(_overlap(one, other) for one in wild for other in paths - {one})


def without_copies(goal: Goal, heads: Set[Hashable], key: str) -> Goal:
    """For a node that one of these heads has built. `{p: $x, q: $x}` holds one stored value, at two positions."""
    parts, taken = goals.disjuncts(goal), dict[Hashable, tuple[Path, Goal]]()
    copies: list[Goal] = []
    for head, part in itertools.product(heads, parts):
        for path, (place, variable) in itertools.product(filter(None, _paths(part, ())), _variables(head, ())):
            if not _overlap(path[: len(place)], place):
                continue
            first, other = taken.setdefault((head, variable, path[len(place) :]), (place, part))
            if first == place:
                continue
            if len(heads) > 1 or not (_is_path(part) and _is_path(other)):
                raise Unsupported(
                    f"the occurrences of {key!r} cannot be counted inside a member whose rule uses one variable twice"
                )
            copies.append(part)
    return goals.any_of(part for part in parts if part not in copies) if copies else goal


def _variables(head: object, keys: Path) -> Iterator[tuple[Path, Variable | Call]]:
    if isinstance(head, Variable | Call):
        yield keys, head
    elif isinstance(head, Tree):
        for key, child in head.named_edges:
            yield from _variables(child, (*keys, key))


def _is_path(goal: Goal) -> bool:
    """Whether it takes all that one path leads to, under no condition."""
    return _is_path(goal.goal) if isinstance(goal, Stored) else isinstance(goal, Bind)


def _overlap(one: Path, other: Path) -> bool:
    return len(one) == len(other) and all(
        ANY_KEY in keys or keys[0] == keys[1] for keys in zip(one, other, strict=True)
    )


def _paths(goal: Goal, keys: Path) -> Iterator[Path | None]:
    for part in goals.disjuncts(goal):
        match [each for each in goals.conjuncts(part) if each.binds]:
            case [Bind()]:
                yield keys
            case [Stored() as step]:
                yield from _paths(step.goal, (*keys, step.key))
            case [Wild() as wildcard]:
                yield from _paths(wildcard.goal, (*keys, ANY_KEY))
            case [Computed() as result]:
                yield from _paths(result.goal, keys)
            case [Either() as choice]:
                yield from _paths(choice, keys)
            case _:
                yield None
