"""The pipeline to send in the place of one that is meant for current forms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.filters import quirks
from rewriting.filters.ties import Ties
from rewriting.moves.conditions import Filter, every
from rewriting.moves.move_set import MoveGroup, Stage
from rewriting.moves.reads import graph_lookups, lookups
from rewriting.moves.reads.distances import near_stages
from rewriting.moves.reads.ordered_scans import OrderedScan
from rewriting.moves.reads.pushdown import push_down
from rewriting.moves.reads.stored import Resolver, StoredCollection
from rewriting.query.filters import conditions_in, has_operators
from rewriting.query.pipelines import JOINING, joined_names, makes_own_documents
from rewriting.query.reach import only_selects, read_by_filter, read_by_stage, read_by_stages

_ON_AN_INDEX: Final = frozenset({"$search", "$searchMeta", "$vectorSearch", "$rankFusion", "$scoreFusion"})
_NAMING_OTHERS: Final = frozenset({"from", "coll", "pipeline", "input"})
"""Options by which a stage that is not known here might read a collection."""
_NAMING_FIELDS: Final = frozenset({"$match", "$project", "$set", "$addFields", "$group", "$sort", "$replaceWith"})

_MAX_COUNT: Final = 2**62


class Noting(dict[str, Any]):
    """A stage that copies metadata into the document, and must stay straight after the first one."""


@dataclass(frozen=True)
class Translator:
    resolve: Resolver
    may_scan_in_order: bool = True
    """False where ordered scans cannot be joined by `$unionWith`, which a transaction bars and a hint cannot reach."""
    across_shards: bool = False
    """Whether it runs in a transaction through mongos."""
    in_transaction: bool = False
    ties: Ties | None = None
    """For the sort that the pipeline begins with."""

    def pipeline(self, stored: StoredCollection | None, stages: Sequence[Stage]) -> list[Stage]:
        """`stored` is None where the documents are current as they come.

        Under `mail => email`, `[{$match: {email: "a"}}, {$limit: 1}]` becomes a `$match` on both places, the `$limit`,
        and then the move.
        """
        rest = [each for stage in [*(stored.view if stored else ()), *stages] for each in self._joining(stage)]
        if stored is None or not stored.moves:
            return rest
        return self._over(stored, rest)

    def ordered_scan(self, stored: StoredCollection, filter: Filter, sort: object) -> OrderedScan | None:
        """An ordered index scan, if the sort is on moved keys and an index gives its order."""
        if not self.may_scan_in_order or not isinstance(sort, Mapping) or not any(map(stored.moves.affect, sort)):
            return None
        if not all(type(way) is int and way in (1, -1) for way in sort.values()) or uses_operator(filter, "$text"):
            return None
        scan = OrderedScan(stored, filter, sort)
        return None if stored.is_time_series or scan.index(stored.indexes) is None else scan

    def _over(self, stored: StoredCollection, stages: list[Stage]) -> list[Stage]:
        moves, (filter, rest) = stored.moves, leading_filter(stages)
        pending, done = list(moves.groups), list[Stage]()
        # MongoDB knows a document's record id and score only straight after the first stage.
        noting, rest = (
            [each for each in rest if isinstance(each, Noting)],
            [each for each in rest if not isinstance(each, Noting)],
        )
        forgetting: list[Stage] = []
        sort, count = rest[0].get("$sort") if rest else None, needed(rest[1:])

        def apply(groups: Sequence[MoveGroup]) -> None:
            for group in [group for group in groups if group in pending]:
                pending.remove(group)
                done.extend(group.encoded)

        if name := next(iter(_ON_AN_INDEX.intersection(stages[0] if stages else ())), None):
            raise Unsupported(f"{name} must see the stored keys, so it cannot be used on a collection with moves")
        if stages and isinstance(near := stages[0].get("$geoNear"), Mapping):
            return [*near_stages(stored, near, noting, count, may_unite=not self.in_transaction), *rest[1:]]
        if count and not noting and (scan := self.ordered_scan(stored, filter, sort)):
            done, applied = scan.first(count, self.ties)
            rest, pending = rest[1:], [group for group in pending if group not in applied]
        else:
            found = push_down(filter, moves, stored.indexes, stored.inverter)
            done += [{"$match": found.stored}, *noting] if found.stored else noting
            if count and isinstance(sort, Mapping) and any(map(moves.affect, sort)):
                rest[0] = {"$sort": self.ties.total(sort) if self.ties else quirks.total_order(sort)}
                if self.ties:
                    done, forgetting = [*done, *self.ties.noting], self.ties.forgetting
            if found.recheck:
                if isinstance(sort, Mapping) and not any(map(moves.affect, sort)):
                    done.append(rest.pop(0))  # An index can give the order only before the moves.
                apply(moves.groups_of(set(read_by_filter(found.recheck))))
                done.append({"$match": found.recheck})
        while rest and only_selects(rest[0]):
            sort = rest[0].get("$sort")
            if not isinstance(sort, Mapping) or any(map(moves.affect, sort)):
                apply(moves.groups_of(set(read_by_stage(rest[0]))))
            done.append(stage := rest.pop(0))
            if "$limit" in stage:  # A later stage may read whole documents.
                done, forgetting = [*done, *forgetting], []
        done += forgetting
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
        if name not in JOINING:
            if not _NAMING_OTHERS.isdisjoint(options) and name not in _NAMING_FIELDS:
                raise Unsupported(f"{name} may read stored documents by itself, so it cannot be used with moves")
            return [stage]
        field = JOINING[name]
        reads_stored = isinstance(options.get(field), str) and not makes_own_documents(options.get("pipeline"))
        stored = self.resolve(options[field]) if reads_stored else None
        if stored is None or not (stored.moves or any(map(self.resolve, joined_names(stored.view)))):
            nested = {"pipeline": self._nested(None, options["pipeline"])} if "pipeline" in options else {}
            return [{name: {**options, **nested}} if nested else stage]
        read = partial(self._nested, stored)
        if name == "$graphLookup":
            return graph_lookups.over(stored, options, read)
        if "foreignField" in options and (joined := lookups.by_layout(stored, options)):
            return joined
        if "foreignField" in options:
            after = self._nested(None, options.get("pipeline", []))
            return [lookups.over(stored, options, read, after, across_shards=self.across_shards)]
        if name == "$lookup" and "pipeline" not in options:
            return [stage]
        return [{name: {**options, field: stored.name, "pipeline": read(options.get("pipeline", []))}}]

    def _nested(self, stored: StoredCollection | None, stages: Any) -> Any:
        if not is_pipeline(stages):
            return stages  # For MongoDB to find fault with.
        return replace(self, may_scan_in_order=False, ties=None).pipeline(stored, stages)


def uses_operator(filter: Mapping[str, Any], *operators: str) -> bool:
    """Whether a filter has one of these at its top, in a branch, or on a key."""
    return any(
        key in operators or (key[:1] != "$" and has_operators(value) and not value.keys().isdisjoint(operators))
        for key, value in conditions_in(filter)
    )


def is_pipeline(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(stage, Mapping) and len(stage) == 1 for stage in value)


def leading_filter(stages: Sequence[Stage]) -> tuple[dict[str, Any], list[Stage]]:
    rest, filters = list(stages), []
    while rest and isinstance(rest[0].get("$match"), Mapping):
        filters.append(rest.pop(0)["$match"])
    return filters[0] if len(filters) == 1 else every(filters), rest


def needed(stages: Sequence[Stage]) -> int | None:
    """How many documents the leading `$skip` and `$limit` stages ask for."""
    skipped = 0
    for stage in stages:
        ((name, number),) = stage.items()
        if name not in ("$skip", "$limit") or not isinstance(number, int | float) or not 0 <= number < _MAX_COUNT:
            return None
        number = int(number)
        if name == "$limit":
            return skipped + number if 0 < number < _MAX_COUNT - skipped else None
        skipped += number
    return None
