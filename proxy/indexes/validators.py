"""What a validator, which judges stored documents, will do under the moves."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from proxy.indexes import duplicates, places
from proxy.indexes.stored_forms import requires_a_value
from proxy.indexes.upkeep import IndexedCollection
from rewriting.base.errors import Problem
from rewriting.moves.move_set import Stage
from rewriting.query.filters import branches_of


class _Mention(NamedTuple):
    path: str
    is_required: bool
    """Whether no document passes without the path, but for one that lacks its parent."""


async def examine(collection: IndexedCollection, options: Mapping[str, Any], sample: int | None) -> list[Problem]:
    validator, moves = options.get("validator"), collection.moves
    if not validator or options.get("validationLevel") == "off" or options.get("validationAction") == "warn":
        return []
    mentions = [each for each in _in_filter(validator, is_certain=True) if moves.affect(each.path)]
    named, required = {each.path for each in mentions}, {each.path for each in mentions if each.is_required}
    mend = f"run db.runCommand({{collMod: {collection.name!r}, validator: ...}}) with one that accepts both forms"
    effects: dict[str, str] = {}
    for path in sorted(named):
        if places.is_old_key(path, moves):
            if path in required:
                effects[path] = f"requires the old key {path}, so it refuses every update and every current document"
            elif (new := places.new_key(path, moves)) and new not in named:
                effects[path] = f"tests the old key {path} and not {new}, so it does not guard current documents"
        elif path in required and places.old_places(path, moves):
            effects[path] = f"requires the new key {path}, so it refuses the older forms that are still written"
    about = f"the validator of {collection.namespace}"
    problems = [
        Problem(places.move_at(path, moves).position, f"{about} {what}", mend) for path, what in effects.items()
    ]
    if not any(places.is_old_key(path, moves) for path in required):
        stages: list[Stage] = [{"$limit": sample}] if sample else []
        stages += [{"$match": moves.not_current}, {"$match": validator}, *moves.stages]
        stages += [{"$match": {"$nor": [validator]}}, {"$limit": 1}, {"$project": {"_id": 1}}]
        for document in await collection.aggregate(stages):
            move = places.move_at(min(named), moves) if named else moves.moves[0]
            what = f"refuses the current form of {duplicates.shown(document)}, so an update of that will fail"
            problems.append(Problem(move.position, f"{about} {what}", mend))
    return problems


def _in_filter(filter: Mapping[str, Any], *, is_certain: bool) -> Iterator[_Mention]:
    for key, value in filter.items():
        if key in ("$and", "$or", "$nor"):
            for branch in branches_of(value) or ():
                yield from _in_filter(branch, is_certain=is_certain and key == "$and")
        elif key == "$jsonSchema":
            yield from _in_schema(value, "", is_certain=is_certain)
        elif key == "$expr":
            yield from (_Mention(path, False) for path in _in_expression(value))
        elif not key.startswith("$"):
            yield _Mention(key, is_certain and requires_a_value(value))


def _in_schema(schema: Any, prefix: str, *, is_certain: bool) -> Iterator[_Mention]:
    for each in schema if isinstance(schema, list) else [schema]:
        if not isinstance(each, Mapping):
            continue
        yield from (_Mention(prefix + key, is_certain) for key in each.get("required", ()))
        for key, inner in each.get("properties", {}).items():
            if not isinstance(inner, Mapping) or not inner.keys() & {"properties", "items"}:
                yield _Mention(prefix + key, False)
            yield from _in_schema(inner, f"{prefix}{key}.", is_certain=is_certain)
        for keyword in ("items", "allOf", "anyOf", "oneOf", "not"):
            yield from _in_schema(each.get(keyword), prefix, is_certain=is_certain and keyword in ("items", "allOf"))


def _in_expression(expression: Any) -> Iterator[str]:
    if isinstance(expression, str) and expression[:1] == "$" != expression[1:2]:
        yield expression[1:]
    elif isinstance(expression, list):
        yield from (path for item in expression for path in _in_expression(item))
    elif isinstance(expression, Mapping):
        yield from _in_expression([value for key, value in expression.items() if key != "$literal"])
