"""Which code answers which command."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Final

from proxy.commands.aggregate import Aggregate
from proxy.commands.count import Count
from proxy.commands.distinct import Distinct
from proxy.commands.end_sessions import end_sessions
from proxy.commands.find import Find
from proxy.commands.get_more import get_more
from proxy.commands.kill_cursors import kill_cursors
from proxy.commands.query import query
from proxy.commands.refresh import refresh
from proxy.commands.reload import reload
from proxy.commands.status import status
from proxy.commands.why import why
from proxy.execution.caller import Caller
from proxy.execution.reads import Read
from proxy.execution.services import Services
from proxy.server.exchange import Reply, Request

READS: Final[Mapping[str, type[Read]]] = {"find": Find, "count": Count, "distinct": Distinct, "aggregate": Aggregate}
"""The commands that can reason. `explain` takes any of them."""

VERBS: Final[Mapping[str, Callable[[Services, Caller], Awaitable[Reply]]]] = {
    "status": status,
    "reload": reload,
    "refresh": refresh,
    "why": why,
    "query": query,
}
"""The values of `{mongoreason: VERB}`."""

CURSOR_COMMANDS: Final[Mapping[str, Callable[[Services, Caller, Request], Awaitable[Reply | None]]]] = {
    "getMore": get_more,
    "killCursors": kill_cursors,
    "endSessions": end_sessions,
    "killSessions": end_sessions,
}
"""These may concern a cursor that lives in the proxy. None leaves the command to MongoDB."""
