"""The pipeline to send in the place of one that is meant for current forms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.moves.conditions import Filter, every
from rewriting.moves.move_set import MoveGroup, Stage
from rewriting.moves.reach import only_selects, read_by_filter, read_by_stage, read_by_stages
from rewriting.moves.reads import graph_lookups, lookups
from rewriting.moves.reads.ordered_scans import OrderedScan
from rewriting.moves.reads.pushdown import push_down
from rewriting.moves.reads.stored import Resolver, StoredCollection

_ON_AN_INDEX: Final = frozenset({"$search", "$searchMeta", "$vectorSearch"})
_JOINING: Final = {"$lookup": "from", "$graphLookup": "from", "$unionWith": "coll"}
_MAX_COUNT: Final = 2**62


@dataclass(frozen=True)
class Translator:
    resolve: Resolver
    may_walk: bool = True
    """`$unionWith` is not allowed in a transaction, and would not heed a hint."""
    keyless: Filter | None = None
    """Admits all documents that lack the sort key of the pipeline's walker, if that is known."""
    across_shards: bool = False
    """Whether it runs in a transaction through mongos."""

    def pipeline(self, stored: StoredCollection | None, stages: Sequence[Stage]) -> list[Stage]:
        """`stored` is None where the documents are current as they come."""
        rest = [each for stage in [*(stored.view if stored else ()), *stages] for each in self._joining(stage)]
        if stored is None or not stored.moves:
            return rest
        return self._over(stored, rest)

    def walker(self, stored: StoredCollection, stages: Sequence[Stage]) -> tuple[OrderedScan, int] | None:
        """If the pipeline begins with a sort on moved keys and a limit, with how many documents it needs."""
        filter, rest = leading_filter(stages)
        sort = rest[0].get("$sort") if self.may_walk and rest else None
        if not isinstance(sort, Mapping) or not any(map(stored.moves.affect, sort)) or "$text" in repr(filter):
            return None
        if not all(type(way) is int and way in (1, -1) for way in sort.values()) or not (count := _needed(rest[1:])):
            return None
        return OrderedScan(stored.moves, filter, sort), count

    def _over(self, stored: StoredCollection, stages: list[Stage]) -> list[Stage]:
        moves, (filter, rest) = stored.moves, leading_filter(stages)
        pending, done = list(moves.groups), list[Stage]()

        def apply(groups: Sequence[MoveGroup]) -> None:
            for group in [group for group in groups if group in pending]:
                pending.remove(group)
                done.extend(group.encoded)

        if name := next(iter(_ON_AN_INDEX.intersection(stages[0] if stages else ())), None):
            raise Unsupported(f"{name} reads an index of stored keys, so it cannot be used on a collection with moves")
        if stages and isinstance(near := stages[0].get("$geoNear"), Mapping):
            return _near(stored, near, stages[1:])
        if (walker := self.walker(stored, stages)) and walker[0].index(stored.indexes) is not None:
            walk = walker[0].walk(stored.name, walker[1], self.keyless)
            done, rest, pending = walk.stages, rest[1:], [group for group in pending if group not in walk.applied]
        else:
            found = push_down(filter, moves, stored.indexes)
            done += [{"$match": found.stored}] if found.stored else []
            if found.recheck:
                if rest and isinstance(sort := rest[0].get("$sort"), Mapping) and not any(map(moves.affect, sort)):
                    done.append(rest.pop(0))  # An index can give the order only before the moves.
                apply(moves.groups_of(set(read_by_filter(found.recheck))))
                done.append({"$match": found.recheck})
        while rest and only_selects(rest[0]):
            sort = rest[0].get("$sort")
            if not isinstance(sort, Mapping) or any(map(moves.affect, sort)):
                apply(moves.groups_of(set(read_by_stage(rest[0]))))
            done.append(rest.pop(0))
        apply(moves.groups_of(read_by_stages(rest)))
        return done + rest

    def _joining(self, stage: Stage) -> list[Stage]:
        """The stage, reading the current forms of whichever collection it names."""
        name, options = next(iter(stage.items())) if len(stage) == 1 else ("", None)
        if name == "$unionWith" and isinstance(options, str):
            options = {"coll": options}
        if not isinstance(options, Mapping):
            return [stage]
        if name == "$facet":
            return [{name: {key: self._nested(None, each) for key, each in options.items()}}]
        if name not in _JOINING:
            return [stage]
        field = _JOINING[name]
        stored = self.resolve(options[field]) if isinstance(options.get(field), str) else None
        if stored is None or not (stored.moves or any(map(self.resolve, joined_names(stored.view)))):
            nested = {"pipeline": self._nested(None, options["pipeline"])} if "pipeline" in options else {}
            return [{name: {**options, **nested}} if nested else stage]
        read = partial(self._nested, stored)
        if name == "$graphLookup":
            return graph_lookups.over(stored, options, read)
        if "foreignField" in options:
            after = self._nested(None, options.get("pipeline", []))
            return [lookups.over(stored, options, read, after, across_shards=self.across_shards)]
        if name == "$lookup" and "pipeline" not in options:
            return [stage]
        return [{name: {**options, field: stored.name, "pipeline": read(options.get("pipeline", []))}}]

    def _nested(self, stored: StoredCollection | None, stages: Any) -> Any:
        if not is_pipeline(stages):
            return stages  # For MongoDB to find fault with.
        return replace(self, may_walk=False, keyless=None).pipeline(stored, stages)


def is_pipeline(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(stage, Mapping) and len(stage) == 1 for stage in value)


def joined_names(stages: object) -> Iterator[str]:
    """The collections that the stages read, at any depth."""
    for stage in stages if isinstance(stages, Sequence) else ():
        for name, options in stage.items() if isinstance(stage, Mapping) else ():
            if name == "$unionWith" and isinstance(options, str):
                yield options
            elif name in (*_JOINING, "$facet") and isinstance(options, Mapping):
                if isinstance(source := options.get(_JOINING.get(name, "")), str):
                    yield source
                for nested in options.values() if name == "$facet" else [options.get("pipeline")]:
                    yield from joined_names(nested)


def leading_filter(stages: Sequence[Stage]) -> tuple[dict[str, Any], list[Stage]]:
    rest, filters = list(stages), []
    while rest and isinstance(rest[0].get("$match"), Mapping):
        filters.append(rest.pop(0)["$match"])
    return filters[0] if len(filters) == 1 else every(filters), rest


def _needed(stages: Sequence[Stage]) -> int | None:
    """How many documents the leading `$skip` and `$limit` stages ask for."""
    skipped = 0
    for stage in stages:
        ((name, number),) = stage.items()
        if name not in ("$skip", "$limit") or not isinstance(number, int) or number < 0:
            return None
        if name == "$limit":
            return skipped + number if 0 < number < _MAX_COUNT - skipped else None
        skipped += number
    return None


def _near(stored: StoredCollection, options: Mapping[str, Any], rest: Sequence[Stage]) -> list[Stage]:
    """Whether its index is on a moved key is for the caller to check."""
    for field in ("distanceField", "includeLocs"):
        if isinstance(path := options.get(field), str) and stored.moves.near(tuple(path.split("."))):
            raise Unsupported(f"the {field} of $geoNear cannot be {path!r}, a key that moves use")
    if not isinstance(query := options.get("query", {}), Mapping):
        return [{"$geoNear": options}]
    found = push_down(query, stored.moves)
    recheck = [{"$match": found.recheck}] if found.recheck else []
    return [{"$geoNear": {**options, "query": found.stored}}, *stored.moves.stages, *recheck, *rest]
