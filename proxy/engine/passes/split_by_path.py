"""Splits a range or a sort on an inferable key into one scan for each stored path.

Before: the latest 20 by `at`, under `created -> at`. After: the latest 20 by `at`, and the latest 20 by `created`.

Two members of a key may each meet one end of a range, and a document sorts by its least or greatest member, so in
general no index narrows the one or gives the other. For a group of regular documents, the key is one stored path, and
both are plain. The few other documents are fetched by `_id` and tested in full.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

from proxy.engine.passes.locate_keys import moved_keys
from proxy.engine.passes.unfold_rules import not_passed_on
from proxy.engine.plan import Plan
from proxy.engine.statements.statement import Scan, Statement
from proxy.metadata import costs
from proxy.metadata.path_statistics import PathStatistics, StoredPaths
from rewriting.filters import indexes
from rewriting.filters.quirks import HAS_A_VALUE, hidden_nor, kept_apart
from rewriting.filters.read_filter import Filter, mentions
from rewriting.filters.sources import KeySource
from rewriting.logic import kinds
from rewriting.logic.planning_context import PlanningContext
from rewriting.query.filters import NEVER, has_operators
from rewriting.results.find import sort_direction, sources_of
from rewriting.rewriter import Rewritten, conjunction

_LOWER: Final = frozenset({"$gt", "$gte"})
_UPPER: Final = frozenset({"$lt", "$lte"})
_COMPARISONS: Final = _LOWER | _UPPER | {"$eq"}
_COMPARABLE: Final = kinds.VALUE & ~(kinds.ARRAY | kinds.REGEX | kinds.MIN_KEY | kinds.MAX_KEY)
_MOST_SCANS: Final = 16


def _comparisons(value: object) -> Mapping[str, Any] | None:
    """A condition's operators, if all compare with scalars, so that no document passes for lacking the key."""
    condition: Mapping[str, Any] = value if isinstance(value, Mapping) and has_operators(value) else {"$eq": value}
    for operator, operand in condition.items():
        if operator not in _COMPARISONS and not (operator == "$in" and isinstance(operand, list)):
            return None
        if any(kinds.kinds_of(each) & ~_COMPARABLE for each in (operand if operator == "$in" else (operand,))):
            return None
    return condition


def _compared(conditions: Sequence[Filter]) -> dict[str, dict[str, Any]]:
    """The comparisons that some top-level conditions make of each key."""
    found: dict[str, dict[str, Any]] = {}
    for condition in conditions:
        for key, value in condition.items():
            if not key.startswith("$") and (operators := _comparisons(value)):
                found.setdefault(key, {}).update(operators)
    return found


def _keys_in(filter: Filter) -> Iterator[str]:
    for key, value in filter.items():
        yield from (each for branch in value for each in _keys_in(branch)) if key in ("$and", "$or") else (key,)


@dataclass(frozen=True, slots=True)
class InterestingKeys:
    """The inferable keys of a read that indexes could serve, if it were known where documents keep them."""

    sorted: Sequence[str]
    ranged: Sequence[str]
    """The keys that are bounded at both ends."""
    compared: Mapping[str, Mapping[str, Any]]
    moved: Mapping[str, tuple[KeySource, ...]] | None = None
    """Set instead where no rule is involved: the moved keys, with their stored paths."""
    is_essential: bool = True
    """Whether the read would scan the collection without path statistics."""

    @classmethod
    def of(cls, statement: Statement) -> InterestingKeys | None:
        query, sort = statement.query, statement.sort
        moved, is_essential = moved_keys(statement)
        if moved:
            return cls((), (), {}, moved, is_essential)
        inferable = query.rewriter.inferable
        ordered = [key for key in sort if not inferable.isdisjoint(key.split("."))]
        conditions = [condition for condition, _ in query.tree.reasoned]
        if not ordered and not statement.mentions(b"$lt"):
            return None
        if not all(sort_direction(way) and not key.startswith("$") for key, way in sort.items()):
            ordered = []
        compared = _compared(conditions)
        ranged = [key for key, ends in compared.items() if _LOWER & ends.keys() and _UPPER & ends.keys()]
        if (
            statement.binding.is_virtual
            or "hint" in statement.command
            or statement.has_special_index
            or statement.reads_metadata
        ):
            return None
        return cls(ordered, ranged, compared) if ordered or ranged else None

    def sources(self, statement: Statement, context: PlanningContext) -> dict[str, tuple[KeySource, ...]]:
        """The keys that path statistics are needed for, with their stored paths."""
        rewriter = statement.query.rewriter
        if self.moved is not None:
            return dict(self.moved)

        def indexed(key: str, *, conditional: bool) -> tuple[KeySource, ...]:
            sources = sources_of(rewriter, key, context, conditional=conditional)
            served = any(indexes.serves(context.indexes, each.path, "$gt", leading=False) for each in sources)
            return sources if served else ()

        found = {key: indexed(key, conditional=False) for key in self.sorted}
        if not all(found.values()):
            found = {}
        paths = {source.path for sources in found.values() for source in sources}
        compound = [index for index in context.indexes if not paths.isdisjoint(list(index["key"])[1:])]
        for key in self.compared.keys() - found.keys():
            if key in self.ranged:
                sources = indexed(key, conditional=True)
                found |= {key: sources} if len(sources) > 1 else {}
            elif compound:
                sources = sources_of(rewriter, key, context)
                if any(source.path in index["key"] for source in sources for index in compound):
                    found[key] = sources
        return dict(sorted(found.items()))


def split_by_path(plan: Plan) -> None:
    interesting = InterestingKeys.of(plan.statement)
    if plan.statistics.paths is None or interesting is None or interesting.moved:
        return
    sources = (source.path for each in plan.statistics.paths.keys for source in each)
    if not any(map(plan.own.moves.affect, [*sources, *plan.statement.sort])):  # The statistics are of stored forms.
        _ScanPlanner(plan.statement, interesting, plan.statistics.keys, plan.statistics.paths, plan.context).fill(plan)


class _ScanPlanner:
    def __init__(
        self,
        statement: Statement,
        interesting: InterestingKeys,
        names: Sequence[str],
        known: PathStatistics,
        context: PlanningContext,
    ) -> None:
        self._statement = statement
        self._interesting = interesting
        self._names = names
        self._known = known
        self._context = context
        self._inferable = statement.query.rewriter.inferable
        self._conditional = {name for name, sources in zip(names, known.keys, strict=True) if sources[0].conditional}
        self._has_listed = False
        self._local: list[Filter] = []
        """The conditions that can be said of a group's stored paths."""
        self._others: list[Filter] = []
        for condition, _ in statement.query.tree.reasoned:
            local = self._is_local(condition)
            self._local += [condition] if local else []
            # Where a rule has a condition, what a stored path passes is needed for a match, but is not enough.
            if not local or not self._conditional.isdisjoint(_keys_in(condition)):
                self._others.append(condition)

    def _is_local(self, filter: Filter) -> bool:
        for key, value in filter.items():
            if key in ("$and", "$or"):
                if not all(map(self._is_local, value)):
                    return False
            elif key in self._names:
                if _comparisons(value) is None:
                    return False
            elif key.startswith("$") or mentions(key, value, self._inferable):
                return False
        return True

    def _at(self, filter: Filter, stored_at: Mapping[str, str | None]) -> Filter | None:
        """A local condition on one group's paths. None if no document of the group passes."""
        conditions: list[Filter] = []
        for key, value in filter.items():
            if key in ("$and", "$or"):
                parts = [part for each in value if (part := self._at(each, stored_at)) is not None]
                if not parts or (key == "$and" and len(parts) < len(value)):
                    return None
                conditions += parts if key == "$and" or len(parts) == 1 else [{key: kept_apart(parts)}]
            elif (path := stored_at.get(key, key)) is None:
                return None
            else:
                conditions.append({path: value})
        return conjunction(conditions)

    def _rewritten(self, conditions: Sequence[Filter], context: PlanningContext) -> Rewritten:
        return self._statement.query.rewriter.prepare({"$and": list(conditions)} if conditions else {}).rewrite(context)

    def _listed(self, ids: Sequence[Any]) -> Filter:
        """A filter for these documents, with the local conditions fully unfolded, since they may be irregular."""
        self._has_listed = True
        in_full = self._rewritten(self._local, replace(self._context, indexes=()))
        return conjunction([{"_id": {"$in": ids}}, in_full.or_never])

    def fill(self, plan: Plan) -> None:
        at_snapshot = plan.statistics.snapshot is not None  # Then no document changes during the read.
        known, context = self._known, self._context
        groups = {}
        for stored_at in known.groups:
            if (filter := self._at({"$and": self._local or [{}]}, self._by_name(stored_at))) is not None:
                groups[stored_at] = filter
        others = self._rewritten(self._others, context)
        rest = [*self._statement.query.tree.plain, others.or_never]
        # These tests only ask for something to exist, so an irregular document that passes one matches as well.
        either = list({repr(each): each for each in groups.values()}.values())
        either += [self._listed(known.irregular)] if known.irregular else []
        either = kept_apart(either)
        local = {} if {} in either else either[0] if len(either) == 1 else {"$or": either} if either else NEVER
        if not known.irregular:
            keys = zip(self._names, known.keys, strict=True)
            single = {name: [each.path for each in sources] for name, sources in keys if name not in self._conditional}
            context = replace(context, single=single)
        sorts = self._interesting.sorted and all(
            key in self._names and key not in self._conditional for key in self._interesting.sorted
        )
        parts = self._parts(groups, rest, at_snapshot) if sorts and others.fetched > costs.FEW_DOCUMENTS else ()
        plan.context, plan.scans = context, [Scan(self._statement.collection, conjunction([*rest, local]))]
        if any(scan.limit for scan in parts):
            plan.scans, plan.ordered = parts, True
        elif parts:
            matches = self._matches()
            plan.parallel, plan.ordered = parts if matches is None or matches > costs.WORTH_MERGING else (), True
            plan.shaped_by(None)
        plan.shaped_by(self._local if self._has_listed or self._conditional else [])
        is_general = others.general and not self._conditional
        plan.shaped_by(not_passed_on(self._statement, self._others, context) if is_general else self._others)

    def _by_name(self, stored_at: StoredPaths) -> dict[str, str | None]:
        return dict(zip(self._names, stored_at, strict=True))

    def _matches(self) -> float | None:
        estimates, totals = self._context.estimates, []
        for name, sources in zip(self._names, self._known.keys, strict=True):
            if estimates and name in self._interesting.compared:
                found = [estimates.passing(source.path, self._interesting.compared[name]) for source in sources]
                totals += [] if None in found else [sum(filter(None, found))]
        return min(totals, default=None)

    def _parts(self, groups: Mapping[StoredPaths, Filter], rest: Sequence[Filter], at_snapshot: bool) -> list[Scan]:
        statement, known = self._statement, self._known
        listed, orders = list(known.irregular), {}
        for stored_at in groups:
            order, ids = self._order(stored_at), known.groups[stored_at]
            indexed = None not in stored_at and indexes.orders(self._context.indexes, order, self._fixed(stored_at))
            if not indexed and ids is not None:
                listed += ids
            elif indexed or None in stored_at:  # Many documents lack a key, so a scan soon has enough of them.
                orders[stored_at] = order
            else:
                return []
        if len(orders) > _MOST_SCANS:
            return []
        limit = statement.needed if statement.needed is not None and statement.needed <= costs.LONGEST_PAGE else None
        # With a limit, scans may overlap and the union drops the repeats, since skipping another scan's documents could
        # make a scan long. Dropping repeats loses the order of ties, so at a snapshot it needs `_id` in the sort.
        overlap = (not at_snapshot or (known.repeats and "_id" in statement.sort)) and limit is not None
        overlap &= not self._context.collated
        unlisted = [hidden_nor({"_id": {"$in": listed}})] if listed else []
        parts = []
        for stored_at, order in orders.items():
            members = self._members(stored_at, exclusive=known.repeats and not overlap)
            filter = conjunction([*rest, groups[stored_at], *members, *unlisted])
            parts.append(Scan(statement.collection, filter, order=order, limit=limit, overlaps=overlap))
        return [*parts, Scan(statement.collection, conjunction([*rest, self._listed(listed)]))] if listed else parts

    def _order(self, stored_at: StoredPaths) -> dict[str, int]:
        """The sort on one group's stored paths. Where the group lacks a key, that key's first path sorts as null."""
        paths = {name: held_at or sources[0].path for name, held_at, sources in self._each(stored_at)}
        order: dict[str, int] = {}
        for key, way in self._statement.sort.items():
            order.setdefault(paths.get(key, key), sort_direction(way) or 0)
        return order

    def _each(self, stored_at: StoredPaths) -> Iterator[tuple[str, str | None, tuple[KeySource, ...]]]:
        return zip(self._names, stored_at, self._known.keys, strict=True)

    def _fixed(self, stored_at: StoredPaths) -> set[str]:
        """The paths that the filter holds to one value or a few."""
        paths, compared = (
            self._by_name(stored_at),
            {**_compared(self._statement.query.tree.plain), **self._interesting.compared},
        )
        return {paths.get(key) or key for key, tests in compared.items() if "$eq" in tests or "$in" in tests}

    def _members(self, stored_at: StoredPaths, *, exclusive: bool) -> Iterator[Filter]:
        """Tests that a regular document is of this group."""
        tested = _compared(self._local)
        for name, held_at, sources in self._each(stored_at):
            paths = [source.path for source in sources]
            if held_at is not None and name not in tested:
                yield from self._holding(name, held_at)
            if others := paths if held_at is None else paths[: paths.index(held_at)] if exclusive else []:
                yield hidden_nor(*({path: HAS_A_VALUE} for path in others))

    def _holding(self, name: str, held_at: str) -> list[Filter]:
        """Tests that the path has a value. They set no bound on a multikey index, which would then give no order."""
        sparse = indexes.serves(self._context.indexes, held_at, "$exists")
        if held_at in self._known.arrays and (sparse or sort_direction(self._statement.sort.get(name)) == -1):
            return [{held_at: {"$exists": True}}, hidden_nor(hidden_nor({held_at: HAS_A_VALUE}))]
        return [{held_at: HAS_A_VALUE}]
