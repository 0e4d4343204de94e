"""Which code answers which command."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Final

from proxy.commands.end_sessions import end_sessions
from proxy.commands.get_more import get_more
from proxy.commands.kill_cursors import kill_cursors
from proxy.commands.reads.aggregate import Aggregate
from proxy.commands.reads.count import Count
from proxy.commands.reads.distinct import Distinct
from proxy.commands.reads.find import Find
from proxy.commands.verbs.query import Queries, query
from proxy.commands.verbs.refresh import refresh
from proxy.commands.verbs.reload import reload
from proxy.commands.verbs.status import status
from proxy.commands.verbs.why import why
from proxy.cursors.registry import Cursors
from proxy.engine.reads import Read
from proxy.engine.threads import RewritingThreads
from proxy.metadata.names import Names
from proxy.metadata.rule_snapshot import RulesInForce
from proxy.mongo.operation import Operation
from proxy.moving.reads import TwinReads
from proxy.server.exchange import Reply, Request
from summaries.catalog import Catalog

READS: Final[Mapping[str, type[Read]]] = {"find": Find, "count": Count, "distinct": Distinct, "aggregate": Aggregate}
"""The commands that can reason. `explain` takes any of them."""

CURSOR_COMMANDS: Final[Mapping[str, Callable[[Cursors, Operation, Request], Awaitable[Reply | None]]]] = {
    "getMore": get_more,
    "killCursors": kill_cursors,
    "endSessions": end_sessions,
    "killSessions": end_sessions,
}
"""These may concern a cursor that lives in the proxy. None leaves the command to MongoDB."""


def verbs(
    rules: RulesInForce,
    catalog: Catalog,
    names: Names,
    cursors: Cursors,
    threads: RewritingThreads,
    queries: Queries,
    twin: TwinReads,
) -> Mapping[str, Callable[[Operation], Awaitable[Reply]]]:
    """The values of `{mongoreason: VERB}`, each with the parts that it uses."""
    return {
        "status": partial(status, rules, catalog, names, cursors),
        "reload": partial(reload, rules),
        "refresh": partial(refresh, catalog, names),
        "why": partial(why, rules, names, threads, twin),
        "query": partial(query, queries),
    }
