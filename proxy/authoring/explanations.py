"""How a filter is rewritten: by the proxy's own planner if there is data, and otherwise by the rules alone."""

import asyncio
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from proxy.authoring.stored import current_summary, open_data
from proxy.base.settings import Settings
from proxy.embedded import has_data
from proxy.terminal.progress import spinner
from rewriting import NeedsSummary
from rewriting.explaining.tree_queries import tree_queries
from rewriting.filters.indexes import Index, serves
from rewriting.language.syntax import depth as depth_of
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound, Summary
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reads.pushdown import push_down
from rewriting.query.filters import paths_in
from rewriting.query.reach import read_by_filter
from rewriting.rewriter import Query, conjunction
from summaries.scanning.once import scan_paths
from summaries.scanning.survey import Name

_LEAST_DEPTH: Final = 3
_PATIENCE_SECONDS: Final = 24 * 3600.0


@dataclass(frozen=True, slots=True)
class Explained:
    report: dict[str, Any]
    """The same fields as `reasoning` has in the proxy's reply to `explain`."""
    target: PlanningContext


def explain_with_data(
    settings: Settings, name: Name, filter: Mapping[str, Any], query: Query, moves: MoveSet
) -> Explained:
    if settings.upstream is None and not has_data(settings.state_dir):
        reason = "no --upstream is given, and the embedded mongod holds nothing"
        return explain_by_rules(name, query, moves, None, reason)
    with open_data(settings) as data:
        if not (collections := data.collections(name)):
            return explain_by_rules(name, query, moves, None, data.absence(name))
        explained = asyncio.run(_by_proxy(data.settings, name, filter, query, has_moves=bool(moves)))
        if not moves:
            return explained
        report = explained.report
        target = PlanningContext(current_summary(collections, moves) if report["summary"]["used"] else None)
        indexes = None if "viewOn" in collections[0].options() else list(collections[0].list_indexes())
        return Explained(report | _through_moves(query.rewrite(target).or_never, moves, indexes), target)


async def _by_proxy(
    settings: Settings, name: Name, filter: Mapping[str, Any], query: Query, *, has_moves: bool
) -> Explained:
    # Imported here, so that other commands and --help start quickly.
    from proxy.authoring.in_process import local_proxy

    async with local_proxy(settings, name) as proxy:
        # A running proxy has its summaries already, so the scan is no part of the time reported.
        with spinner(f"summarising {name}"):
            summaries = (
                None if query.is_plain or has_moves else await proxy.catalog.current(str(name), _PATIENCE_SECONDS)
            )
        find = {"find": name.collection, "filter": filter, "comment": "reasoning"}
        reply = await proxy.command(name.database, {"explain": find, "verbosity": "queryPlanner"})
    unsummarised = {"summary": {"used": False, "reason": "the filter names no inferable key"}, "millis": {}}
    report = unsummarised | reply.pop("reasoning") | {"indexes": sorted(set(_indexes_used(reply)))}
    known: Summary | None = None
    if report["summary"]["used"] and not has_moves:
        known = summaries.summary if summaries else await scan_paths(settings.client_options(), str(name), name.spec)
    return Explained(report, PlanningContext(known, collated=bool(summaries and summaries.collation)))


def _indexes_used(plan: object) -> Iterator[str]:
    if isinstance(plan, list):
        yield from itertools.chain.from_iterable(map(_indexes_used, plan))
    elif isinstance(plan, dict):
        if "stage" in plan and "indexName" in plan:
            yield plan["indexName"]
        skipped = ("rejectedPlans", "command", "parsedQuery", "filter")
        yield from _indexes_used([inner for key, inner in plan.items() if key not in skipped])


def explain_by_rules(name: Name, query: Query, moves: MoveSet, depth: int | None, reason: str) -> Explained:
    from proxy.engine.explain import describe_rule

    target, started = PlanningContext(HeightBound(depth) if depth else None), time.perf_counter()
    try:
        rewritten, seconds = query.rewrite(target), time.perf_counter() - started
        found = query.explain(target)
    except NeedsSummary:
        bounded = explain_by_rules(name, query, moves, usual_depth(query), reason)
        bounded.report["summary"]["scansWithoutOne"] = True
        return bounded
    report: dict[str, Any] = {
        "plan": "plain" if query.is_plain else "nothing" if rewritten.filter is None else "direct",
        "summary": {"used": False, "reason": reason, **({"depth": depth} if depth else {})},
        "filters": [{"collection": name.collection, "filter": rewritten.or_never}],
        "partitions": {"read": [], "skipped": []},
        "rules": list(map(describe_rule, found.rules)),
        "treeQueries": found.tree_queries,
        "paths": list(found.paths),
        "millis": {"rewriting": round(seconds * 1000, 3)},
    }
    if moves and rewritten.filter is not None:
        report |= _through_moves(rewritten.filter, moves, None)
        report["plan"] = "moves" if query.is_plain else report["plan"]
        report["filters"] = [{"collection": name.collection, "filter": push_down(rewritten.filter, moves).stored}]
    return Explained(report, target)


def _through_moves(filter: Mapping[str, Any], moves: MoveSet, indexes: Sequence[Index] | None) -> dict[str, Any]:
    """The moves that affect a filter on the current form, and the stored paths that its keys may come from."""
    from proxy.engine.explain import describe_rule

    seen = {move for group in moves.groups_of(set(read_by_filter(filter))) for move in group.moves}
    paths = sorted({place for path in paths_in(filter) for place in moves.places_of(path)})
    unindexed = {} if indexes is None else {"unindexed": [path for path in paths if not serves(indexes, path)]}
    shown = [describe_rule(move) for move in moves.moves if move in seen]
    return {"moves": shown, "paths": paths, **unindexed, "recheck": push_down(filter, moves).recheck}


def usual_depth(query: Query) -> int:
    """A document depth at which every rule can apply both at the root and one level below it."""
    return max([_LEAST_DEPTH, *(1 + depth_of(rule.body) for rule in query.rewriter.program.rules)])


def rewritings(query: Query, target: PlanningContext) -> Iterator[dict[str, Any]]:
    for rewriting in tree_queries(query.rewriter.program, query.tree, target):
        yield conjunction([*query.tree.plain, rewriting])
