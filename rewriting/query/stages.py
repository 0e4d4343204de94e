"""Which paths of its input a filter, a projection or a stage reads, given those that are read after it."""

from collections.abc import Iterator, Mapping, Set
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.logic.order import order_key
from rewriting.query import repeats
from rewriting.query.expressions import ExpressionReader, may_read_any_key, text_mentions
from rewriting.query.filters import conditions_in, has_operators
from rewriting.query.paths import EVERYTHING, UNNAMED, Path, inside, outside, select, split
from rewriting.query.pipelines import makes_own_documents

SELECTING: Final = frozenset({"$skip", "$limit", "$sample"})
"""These stages pass on some of their documents, whatever those hold."""
_FALSY: Final = (order_key(False), order_key(0))
_BLIND: Final = frozenset(
    {"$redact", "$fill", "$densify", "$geoNear", "$documents", "$search", "$searchMeta", "$vectorSearch"}
)
"""Known stages that work on documents as they are stored."""


def flatten(specification: Mapping[str, Any]) -> dict[str, Any]:
    """`{a: {b: 1}}` as `{"a.b": 1}`."""
    fields: dict[str, Any] = {}
    for key, value in specification.items():
        if isinstance(value, Mapping) and value and not next(iter(value)).startswith("$"):
            fields |= {f"{key}.{inner}": item for inner, item in flatten(value).items()}
        else:
            fields[key] = value
    return fields


def is_switch(value: object) -> bool:
    return order_key(value)[0] in (_FALSY[0][0], _FALSY[1][0])


def is_exclusion(fields: Mapping[str, Any]) -> bool:
    return all(order_key(value) in _FALSY for key, value in fields.items() if key != "_id" or len(fields) == 1)


def options_of(argument: Any) -> Mapping[str, Any]:
    """A malformed stage is read as far as it goes, and left for MongoDB to reject."""
    return argument if isinstance(argument, Mapping) else {}


def stages_of(pipeline: Any) -> list[tuple[str, Any]]:
    return [item for stage in pipeline for item in options_of(stage).items()] if isinstance(pipeline, list) else []


def unwound_path(argument: Any) -> Path:
    return split(str(options_of(argument).get("path", argument))[1:])


def removed_paths(name: str, argument: Any) -> list[str] | None:
    """None unless the stage only removes keys."""
    if name == "$unset":
        return list(map(str, argument if isinstance(argument, list) else [argument]))
    fields = flatten(options_of(argument))
    return (
        [key for key in fields if order_key(fields[key]) in _FALSY]
        if name == "$project" and is_exclusion(fields)
        else None
    )


def built_document(name: str, argument: Any) -> Any:
    """For a stage that makes new documents, an expression that reads what it does."""
    options = options_of(argument)
    match name:
        case "$group":
            return options
        case "$count":
            return {}
        case "$sortByCount":
            return {"_id": argument}
        case "$bucket" | "$bucketAuto":
            return [{"_id": options.get("groupBy")}, options.get("output")]
        case "$replaceRoot":
            return [options.get("newRoot")]
        case "$replaceWith":
            return [argument]
    return None


def returned(needed: Set[Path], path: Path) -> set[Path]:
    """What is read of the documents that an inner pipeline puts at `path`. The empty path says that they are kept."""
    return inside(needed, path) | {()}


class StageReader(ExpressionReader):
    def filter(self, filter: Any, prefix: Path = ()) -> Iterator[Path]:
        for key, value in conditions_in(filter):
            if key == "$all":
                for item in value if isinstance(value, list) else ():
                    yield from self.filter(item, prefix)
            elif key == "$expr":
                yield from self.expression(value, set())
            elif key in ("$where", "$jsonSchema"):
                self.require_no_mention(key, value)
                yield from [(EVERYTHING,)] * may_read_any_key(value)
            elif key in ("$elemMatch", "$not"):
                yield from self.filter(value, prefix)
            elif not key.startswith("$"):
                yield prefix + split(key)
                if has_operators(value):
                    yield from self.filter(value, prefix + split(key))

    def inclusion(self, fields: Mapping[str, Any], needed: Set[Path]) -> set[Path]:
        before = set() if "_id" in fields else {path for path in needed if path[:1] == ("_id",)}
        for key, value in fields.items():
            path = split(key)
            if not is_switch(value):
                before.update(self._assigning(value, path, needed))
            elif order_key(value) not in _FALSY:
                before.update(self._assigning(f"$$ROOT.{key}", path, needed))
        return before

    def _assigning(self, value: Any, path: Path, needed: Set[Path]) -> Iterator[Path]:
        below = inside(needed, path)
        yield from self.expression(value, below)
        if repeats.uses_of(below) and repeats.is_read_whole(needed, path):
            yield from self.expression(value, set())

    def pipeline(self, pipeline: Any, needed: Set[Path]) -> set[Path]:
        for name, argument in reversed(stages_of(pipeline)):
            needed = self.stage(name, argument, needed)
        return set(needed)

    def stage(self, name: str, argument: Any, needed: Set[Path]) -> set[Path]:
        options = options_of(argument)
        if (removed := removed_paths(name, argument)) is not None:
            return self._assigned(dict.fromkeys(removed), needed)
        if (built := built_document(name, argument)) is not None:
            return set(self.expression(built, needed - {()}))
        match name:
            case "$match":
                return {*needed, *self.filter(options)}
            case "$sort":
                return {*needed, *map(split, options)}
            case "$unwind":
                kept, path = self._assigned({options.get("includeArrayIndex"): None}, needed), unwound_path(argument)
                return repeats.before_unwinding(kept, path) if self._marks else kept | {path}
            case "$set" | "$addFields":
                return self._assigned(flatten(options), needed)
            case "$project":
                return self.inclusion(flatten(options), needed)
            case "$setWindowFields":
                read = {
                    *self.expression(options.get("partitionBy"), set()),
                    *map(split, options_of(options.get("sortBy"))),
                }
                return self._assigned(options_of(options.get("output")), needed) | read
            case "$lookup" | "$graphLookup":
                return self._lookup(options, needed)
            case "$facet":
                return set().union(*(self.pipeline(sub, returned(needed, (key,))) for key, sub in options.items()))
            case _ if name in SELECTING or name == "$unionWith":
                return set(needed)
        return self._opaque(name, argument, needed)

    def _opaque(self, name: str, argument: Any, needed: Set[Path]) -> set[Path]:
        if name not in _BLIND:
            return {(EVERYTHING,)}
        if makes_own_documents([{name: argument}]):
            return set(needed)
        expressions = (
            [argument] if name == "$redact" else [options_of(argument).get(key) for key in ("partitionBy", "output")]
        )
        looks_around = any(not UNNAMED.isdisjoint(path) for path in self.expression(expressions, set()))
        if (
            text_mentions(argument, self._inferable)
            or select(needed, self._inferable)
            or (looks_around and self._inferable)
        ):
            raise Unsupported(f"the stage {name} cannot see or pass on inferred keys")
        return set(needed)

    def _assigned(self, fields: Mapping[Any, Any], needed: Set[Path]) -> set[Path]:
        kept, read = set(needed), set[Path]()
        for key, value in fields.items():
            if path := split(key):
                kept = outside(kept, path)
                read.update(self._assigning(value, path, needed))
        return kept | read

    def in_lookup(self, options: Mapping[str, Any], needed: Set[Path]) -> dict[str, set[Path]]:
        """What the pipeline of a `$lookup` reads inside each variable."""
        inner = StageReader(frozenset(), marks=self._marks)
        inner.pipeline(options.get("pipeline"), returned(needed, split(options.get("as"))))
        return inner.in_variables

    def _lookup(self, options: Mapping[str, Any], needed: Set[Path]) -> set[Path]:
        inner = self.in_lookup(options, needed)
        read = set(self.expression(options.get("startWith"), set()))
        variables = options_of(options.get("let"))
        for variable, value in variables.items():
            read.update(self.expression(value, inner.get(variable, set())))
        for variable in inner.keys() - variables.keys():
            self.in_variables.setdefault(variable, set()).update(inner[variable])
        return self._assigned({options.get("as"): None}, needed) | read | ({split(options.get("localField"))} - {()})
