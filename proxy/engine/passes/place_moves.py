"""Places the moves, and the merge of ordered scans, in the proxy where a `find` is likely to be short.

Before: `{email: "a"}` under `mail => email`. After: `applyMoves` on a `find` of `{$or: [{email: "a"}, {mail: "a"}]}`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple

from proxy.engine.operators.applier import MoveApplier, can_apply
from proxy.engine.operators.fields import Path, encoded_path
from proxy.engine.operators.short_finds import ApplyMoves, MergeSorted, OrderedFind, Output
from proxy.engine.plan import Plan
from proxy.engine.statements.find import Find
from proxy.metadata import costs
from proxy.mongo.operation import Command, document_at, fields_of
from rewriting.filters.quirks import total_order
from rewriting.filters.ties import RECORD_ID, Ties
from rewriting.moves.conditions import Filter, PathTest, every
from rewriting.moves.reads.ordered_scans import OrderedScan
from rewriting.moves.reads.pipelines import uses_operator
from rewriting.moves.reads.pushdown import Unguarded, split, unguarded
from rewriting.query.reach import EVERY_KEY, read_by_filter

_MOST_SORTED: Final = 100
"""For a sort with a limit, the most matches that the proxy fetches and sorts itself."""
_LONGEST_PAGE: Final = 10_000


class _Projection(NamedTuple):
    sent: Command
    unwanted: list[bytes]
    applier: MoveApplier


def place_moves(plan: Plan) -> None:
    statement, moves = plan.statement, plan.own.moves
    if not isinstance(statement, Find) or not _is_simple_find(plan, statement):
        return
    is_merged = plan.ordered and all(scan.limit for scan in plan.scans)
    if not is_merged and (not moves or plan.scans[1:] or plan.scans[0].hint or statement.stages(plan.context)):
        return
    sorts_here = is_merged or any(map(moves.affect, statement.sort))
    indexes = () if sorts_here else plan.own.indexes  # An ordered scan has a branch for each index already.
    filters = [unguarded(scan.filter, moves, plan.own.inverter, indexes) for scan in plan.scans]
    ties = statement.ties if sorts_here else None
    if None in filters or (projection := _projection(plan, statement, sorts_here, ties)) is None:
        return
    builder = _Builder(plan, statement, projection, list(filter(None, filters)), ties)
    if is_merged:
        builder.merge_scans()
    elif sorts_here:
        builder.sort_by_moved_keys()
    elif projection.applier.moves or statement.binding.wants_stored:
        builder.apply_moves()


def _is_simple_find(plan: Plan, find: Find) -> bool:
    own, command = plan.own, find.command
    if own.view or own.is_time_series or find.binding.is_virtual or find.binding.options.show or plan.route != "direct":
        return False
    if not find.original.is_ordinary or "hint" in command or find.has_special_index or find.reads_metadata:
        return False
    if uses_operator(find.filter, "$where") or (find.needed or 0) > _LONGEST_PAGE:
        return False
    if command.get("singleBatch") and not find.needed:
        return False
    is_plain_sort = all(type(way) is int and way in (1, -1) and _is_plain(key) for key, way in find.sort.items())
    projection, inferable = document_at(command, "projection"), find.query.rewriter.inferable
    return is_plain_sort and all(
        type(on) in (int, bool) and _is_plain(key) and inferable.isdisjoint(key.split("."))
        for key, on in projection.items()
    )


def _is_plain(key: str) -> bool:
    return "$" not in key and all(part and not part.isdigit() for part in key.split("."))


def _projection(plan: Plan, find: Find, sorts_here: bool, ties: Ties | None) -> _Projection | None:
    """The client's projection, plus the keys that the moves and the sort need. None if it names a path in those."""
    projection, moves = document_at(find.command, "projection"), plan.own.moves
    tops = {key: key.partition(".")[0] for key in projection}
    switches = {bool(on) for key, on in projection.items() if key != "_id" or len(projection) == 1}
    includes = switches == {True}
    orders = [key for scan in plan.scans for key in scan.order or find.sort] if sorts_here else []
    sorted_by = {key.partition(".")[0] for key in (*orders, *(ties.further if ties else ()))}
    read = {key for scan in plan.scans for key in read_by_filter(scan.filter)} | sorted_by
    groups = moves.groups_of(read | set(tops.values()) if includes else {EVERY_KEY})
    needed = {key for group in groups for key in group.keys} | ({*sorted_by, "_id"} if sorts_here else set())
    if len(switches) > 1 or any(key != top and top in needed for key, top in tops.items()):
        return None
    if not all(can_apply(move) for group in groups for move in group.moves):
        return None
    applier = MoveApplier(move for group in groups for move in group.moves)
    if find.binding.wants_stored:
        return _Projection({}, [], applier)
    sent = {key: on for key, on in projection.items() if key not in needed and (includes or not on)}
    if includes:
        sent |= dict.fromkeys(sorted(needed), 1)
    unwanted = [key.encode() for key in sorted(needed) if not projection.get(key, key == "_id" or not includes)]
    return _Projection(sent, unwanted, applier)


class _Builder:
    def __init__(
        self, plan: Plan, find: Find, projection: _Projection, filters: Sequence[Unguarded], ties: Ties | None
    ) -> None:
        self._plan = plan
        self._find = find
        self._projection = projection
        self._filters = filters
        self._ties = ties
        sort = self._extended(find.sort)
        self._keys = _paths(sort)
        recheck = {key: operators for each in filters for key, operators in each.recheck.items()}
        self._output = Output(
            projection.applier,
            plan.templates.of({"": recheck}) if recheck else None,
            projection.unwanted,
            find.count_option("skip"),
            find.count_option("limit"),
            list(sort.values()),
            find.has_simple_collation,
            ties.way if ties else next(iter(sort.values()), 1),
            self._selecting() if find.count_option("skip") > 2 * find.count_option("limit") > 0 else None,
            find.binding.wants_stored,
        )

    def _selecting(self) -> MoveApplier:
        keys = {key.partition(".")[0] for scan in self._plan.scans for key in scan.order or self._find.sort}
        keys.update(key for scan in self._plan.scans for key in read_by_filter(scan.filter))
        return MoveApplier(move for group in self._plan.own.moves.groups_of(keys) for move in group.moves)

    def _extended(self, order: Mapping[str, int]) -> Mapping[str, int]:
        return self._ties.extended(order) if self._ties else order

    def _command(self, filter: Filter, sort: Mapping[str, int], limit: int, *, record_ids: bool = False) -> Any:
        projection = self._projection.sent | ({RECORD_ID: {"$meta": "recordId"}} if record_ids else {})
        command = {"find": self._plan.own.name, "filter": filter, "limit": limit}
        optional = {"sort": sort, "projection": projection, "batchSize": limit > 1 and limit + 1}
        command |= {name: value for name, value in optional.items() if value}
        kept = fields_of(self._find.command, "comment", "collation", "let", "allowDiskUse")
        return self._plan.templates.of(command | kept)

    def apply_moves(self) -> None:
        limit = self._find.needed
        command = self._command(self._filters[0].stored, self._find.sort, limit or costs.SHORT_READ + 1)
        self._plan.shortcuts.append(ApplyMoves(command, self._output, needs_all=limit is None))

    def sort_by_moved_keys(self) -> None:
        plan, find = self._plan, self._find
        scan = OrderedScan(plan.own, plan.scans[0].filter, find.sort)
        exact = scan.exact_filter if self._output.selecting else None
        filter = self._filters[0].stored if exact is None else exact
        if find.needed is not None and (grouped := scan.by_layout(filter)) and grouped[0]:
            branches = [(filter, order, None, self._keys) for filter, order in grouped[0]]
            self._merge(branches, finds_all=True, listed=grouped[1], is_exact=exact is not None)
            return
        can_merge = find.needed is not None and not scan.begins_with_keyless and self._has_an_index_for_each_place(scan)
        if not can_merge or scan.has_other_index(plan.own.indexes):
            record_ids = self._ties is not None and self._ties.has_record_ids
            most = _MOST_SORTED if find.needed else costs.SHORT_READ
            command = self._command(self._filters[0].stored, {}, most + 1, record_ids=record_ids)
            plan.shortcuts.append(ApplyMoves(command, self._output, needs_all=True, sort=self._keys))
        if can_merge:
            self._merge_places()

    def _listed(self, ids: Sequence[Any], count: int) -> OrderedFind:
        """A branch for the documents that path statistics list by `_id`. MongoDB applies the moves to these."""
        find, own, ties = self._find, self._plan.own, self._ties
        stages: list[Any] = [
            {"$match": {"_id": {"$in": ids}}},
            *(ties.noting if ties else ()),
            *own.moves.encoded,
            {"$match": self._plan.scans[0].filter},
        ]
        stages += [{"$sort": ties.total(find.sort) if ties else total_order(find.sort)}]
        return OrderedFind(self._aggregation(stages, count), self._keys, is_current=True)

    def _aggregation(self, stages: Sequence[Any], count: int) -> Any:
        sent = self._projection.sent
        projecting = [{"$project": sent | ({RECORD_ID: 1} if any(sent.values()) else {})}] if sent else []
        pipeline = [*stages, {"$limit": count}, *projecting]
        command = {"aggregate": self._plan.own.name, "pipeline": pipeline, "cursor": {"batchSize": count + 1}}
        kept = fields_of(self._find.command, "comment", "collation", "let", "allowDiskUse")
        return self._plan.templates.of(command | kept)

    def _has_an_index_for_each_place(self, scan: OrderedScan) -> bool:
        (first, *others), stored = self._find.sort, self._plan.own
        prefix, key = scan.index(stored.indexes), stored.moves.sources(tuple(first.split(".")))
        if prefix is None or key.doubts or any(map(stored.moves.affect, others)):
            return False
        ordered = {key for index in stored.indexes for key in list(index["key"])[: len(prefix) + 1]}
        return ordered.issuperset(map(".".join, key.places))

    def _merge_places(self) -> None:
        """One branch for each place of the first sort key, the current one last."""
        (key, way), *others = self._find.sort.items()
        moves, path = self._plan.own.moves, tuple(key.split("."))
        conjunction = split(self._plan.scans[0].filter, moves)
        own = next((test for test in conjunction.tests if test.path == path and test.needs_a_value), None)
        tests = (test.filter for test in conjunction.tests if test is not own)
        if (
            rest := unguarded(every([conjunction.plain, *tests, *conjunction.others]), moves, self._plan.own.inverter)
        ) is None:
            return
        branches = []
        for place in reversed(moves.sources(path).places):
            # A mirror is sparse or partial, so MongoDB takes it only for documents that have the old place.
            exists: Filter = {} if place == path else {"$exists": True}
            test = own.at(place) if own else PathTest(place, exists)
            order = {".".join(place): way, **dict(others)}
            branches.append((every([test.filter, rest.stored]), order, encoded_path(place)))
        self._merge([(*each, self._keys) for each in branches], finds_all=own is not None)

    def merge_scans(self) -> None:
        scans = zip(self._filters, self._plan.scans, strict=True)
        self._merge(
            [
                (filter.stored, scan.order or {}, None, _paths(self._extended(scan.order or {})))
                for filter, scan in scans
            ],
            True,
        )

    def _merge(
        self,
        branches: Sequence[tuple[Filter, Mapping[str, int], Path | None, list[Path]]],
        finds_all: bool,
        listed: Sequence[Any] = (),
        is_exact: bool = False,
    ) -> None:
        """First with the cheapest commands, which serve unless the page has ties that they do not settle."""
        count, ties = self._find.needed, self._ties
        assert count is not None
        if any(len(keys) != len(self._keys) for *_, keys in branches):
            return
        is_indexed = ties is None or all(ties.is_indexed(order) for _, order, *_ in branches)
        limit = count if is_indexed else count + 1  # One more shows a tie at the end of the page.
        finds = [
            OrderedFind(self._command(filter, self._extended(order), limit), keys, place)
            for filter, order, place, keys in branches
        ]
        finds += [self._listed(listed, limit)] if listed else []
        shortcuts, output = self._plan.shortcuts, self._output
        if self._find.selects_for_write:
            shortcuts.append(MergeSorted(finds, output, finds_all, "any order"))
            return
        settles: Final = "ties in a branch" if is_indexed else "no ties"
        shortcuts.append(MergeSorted(finds, output, finds_all, settles, is_exact))
        if ties is not None:
            finds = [
                OrderedFind(self._settling(ties, filter, order, count), keys, place)
                for filter, order, place, keys in branches
            ]
            finds += [self._listed(listed, count)] if listed else []
            shortcuts.append(MergeSorted(finds, output, finds_all, "all ties", is_exact))

    def _settling(self, ties: Ties, filter: Filter, order: Mapping[str, int], count: int) -> Any:
        if not ties.has_record_ids:
            return self._command(filter, ties.total(order), count)
        if ties.is_indexed(order):
            return self._command(filter, ties.extended(order), count, record_ids=True)
        return self._aggregation([{"$match": filter}, *ties.sorting(order)], count)


def _paths(sort: Mapping[str, Any]) -> list[Path]:
    return [encoded_path(tuple(key.split("."))) for key in sort]
