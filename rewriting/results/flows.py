"""What is known of the documents between two stages, and the stages that compute fields from them."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.filters.write_expression import is_plain_key
from rewriting.members.accumulators import Accumulators
from rewriting.members.operands import MemberArrays, Operands, at, only_member, together, under
from rewriting.query.filters import map_branches
from rewriting.query.paths import Path, inside, split
from rewriting.query.repeats import COUNTED, UNWOUND, Uses, is_read_whole, uses_of
from rewriting.query.stages import (
    SELECTING,
    built_document,
    flatten,
    is_exclusion,
    is_switch,
    options_of,
    removed_paths,
    unwound_path,
)
from rewriting.results.stash import Stage, Stash, variant_path

_READING_VARIANTS: Final = SELECTING | {"$match", "$sort", "$set", "$addFields", "$project", "$facet"}


@dataclass(frozen=True, slots=True)
class Flow:
    member_arrays: MemberArrays = field(default_factory=dict)
    stash: Stash = field(default_factory=Stash)

    def assigning(self, fields: Mapping[Any, MemberArrays]) -> Flow:
        paths = {split(key): member_arrays for key, member_arrays in fields.items() if split(key)}
        kept = {
            each: depth for each, depth in self.member_arrays.items() if not any(each[: len(p)] == p for p in paths)
        }
        added = (under(path, member_arrays) for path, member_arrays in paths.items())
        return Flow(together([kept, *added]), self.stash.after_writing({path[0] for path in paths}))

    def require_one_use(self, needed: Set[Path]) -> None:
        """Refuses members that are held once, where a total and a `$unwind` need different repeats of them."""
        varied = {key for _, key in self.stash.variants}
        for path, depth in self.member_arrays.items():
            below = inside(needed, path)
            if (UNWOUND,) * depth in below and COUNTED in uses_of(below) and varied.isdisjoint(path[:1]):
                raise Unsupported(
                    f"the members that a stage copied to {'.'.join(path)!r} cannot be both totalled and unwound: "
                    "compute the total before that stage, or keep every occurrence with `repeats: true`"
                )


def written_in_place(name: str, argument: Any, needed: Set[Path], stash: Stash) -> dict[str, Uses]:
    """The keys with variants that a stage changes only in their places, each with the uses that remain for it."""
    options, keys = options_of(argument), {key for _, key in stash.variants}
    paths = removed_paths(name, argument)
    if paths is None and (name in _READING_VARIANTS or built_document(name, argument) is not None):
        return {}
    if name in ("$unwind", "$lookup", "$graphLookup", "$setWindowFields"):
        paths = [options.get("as", ""), options.get("includeArrayIndex", ""), *options_of(options.get("output"))]
    if paths is not None:
        keys &= {key for path in paths for key in split(path)[:1]}
    uses = {key: uses_of(inside(needed, (key,))) for key in keys}
    return uses | ({unwound_path(argument)[0]: frozenset({UNWOUND})} if name == "$unwind" else {})


def with_operands(filter: Mapping[str, Any], operands: Operands) -> dict[str, Any]:
    """The filter with each `$expr` taking members."""
    return map_branches(
        filter, lambda each: each | {"$expr": operands.condition(each["$expr"])} if "$expr" in each else each
    )


def assigning(
    name: str, given: Mapping[str, Any], needed: Set[Path], flow: Flow, operands: Operands
) -> tuple[list[Stage], Flow]:
    """A `$set` or an including `$project`. A field that later stages read in several ways gets a variant for each."""
    fields: dict[str, Any] = {}
    variants: set[tuple[str, str]] = set()
    for path, value in given.items():
        key = split(path)[0]
        uses = uses_of(inside(needed, (key,)))
        is_kept = name == "$project" and is_switch(value)
        if path != key or is_kept or list(flatten({path: value})) != [path] or not is_plain_key(key):
            # The key keeps some of its old value, and so does each of its variants.
            others = {use for use, each in flow.stash.variants if each == key}
            in_place = uses - others
        else:
            is_shown = is_read_whole(needed, (key,)) or any(not uses_of([rest]) for rest in inside(needed, (key,)))
            in_place = frozenset(() if is_shown else sorted(uses)[:1])
            others = {
                use for use in uses - in_place if _value(operands, {use}, value) != _value(operands, in_place, value)
            }
        fields[path] = _value(operands, in_place, value)
        if not (is_kept and is_exclusion({path: value})):
            fields |= {variant_path(use, path): _value(operands, {use}, value) for use in sorted(others)}
            variants |= {(use, key) for use in others}
    if name == "$project":
        kept = [
            under(
                split(key), at(flow.member_arrays, split(key)) if is_switch(value) else operands.of(value).member_arrays
            )
            for key, value in ({"_id": 1} | flatten(given)).items()
        ]
        flow = Flow(together(kept))
    else:
        flow = flow.assigning({key: operands.of(value).member_arrays for key, value in flatten(given).items()})
    return [{name: fields}], replace(flow, stash=flow.stash.with_variants(variants))


def _value(operands: Operands, uses: Set[str], value: Any) -> Any:
    return operands.used_for(frozenset(uses)).of(value).expression


def building(name: str, argument: Any, needed: Set[Path], operands: Operands) -> tuple[list[Stage], Flow]:
    """A stage that makes new documents."""
    options = options_of(argument)
    if name == "$sortByCount":
        expression, member_arrays = operands.of(argument)
        return [{name: expression}], Flow(under(("_id",), member_arrays))
    if name == "$replaceWith" or (name == "$replaceRoot" and options):
        expression, member_arrays = operands.used_for(uses_of(needed)).of(argument)
        return [{name: expression}], Flow(member_arrays if name == "$replaceWith" else at(member_arrays, ("newRoot",)))
    if name == "$group" and "_id" in options:
        key = operands.of(options["_id"])
        output = Accumulators({k: v for k, v in options.items() if k != "_id"}, operands, needed)
        changed, held = {"_id": key.expression, **output.fields}, output.member_arrays | {"_id": key.member_arrays}
    elif name in ("$bucket", "$bucketAuto") and "groupBy" in options:
        output = Accumulators(options_of(options.get("output")), operands, needed)
        changed = {**options, "groupBy": only_member(operands.of(options["groupBy"]), name)}
        changed, held = changed | ({"output": output.fields} if output.fields else {}), output.member_arrays
    else:
        return [{name: argument}], Flow()
    return [{name: changed}, *output.finishing], Flow().assigning(held)
