"""The one scan of a read whose rules recurse, where no summary bounds their depth.

A rewriting for documents of some height never matches a higher one wrongly. So the negation of the negated filter's
rewriting passes every match, at any depth: it is exact to that height, and beyond it passes whatever has a path along
which the rules could go on. Only the documents that pass it need a summary, and they are then read by `_id`.
"""

from collections.abc import Sequence
from typing import Final

from proxy.engine.reads import Read
from proxy.mongo.operation import Command, fields_of
from rewriting.base.errors import LimitExceeded, NeedsSummary
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.rewriter import conjunction

_BEYOND_FILTER: Final = (2, 0)
"""How much deeper than the filter itself the scan tests. The second serves if the first makes too large a filter."""
_MOST_TESTS: Final = 200
_UNREPEATABLE: Final = ("$expr", "$where", "$sampleRate")
"""These may come out differently a second time, or need the command's variables."""


def candidates_of(read: Read, seconds: float) -> Command:
    """Options of `find` that select every document which the read could match."""
    plain = [each for each in read.query.tree.plain if not _is_unrepeatable(each)]
    reasoned = [each for each, _ in read.query.tree.reasoned if not _is_unrepeatable(each)]
    rewriter = read.query.rewriter
    # Rules that deepen a query are cut off at a height that documents are promised not to pass.
    if reasoned and not rewriter.program.termination.deepening and not read.has_special_index:
        negated = rewriter.prepare({"$nor": [{"$and": reasoned}]})
        for beyond in _BEYOND_FILTER:
            try:
                failing = negated.rewrite(_target(read, beyond, seconds))
            except (NeedsSummary, LimitExceeded) as error:
                if isinstance(error, LimitExceeded) and error.limit == "time":
                    raise
                continue
            if failing.cost <= _MOST_TESTS:
                plain += [] if failing.filter is None else [{"$nor": [failing.filter]}]
                break
    return {"filter": conjunction(plain)} | fields_of(read.command, "collation")


def scanned_paths(read: Read, found: Sequence[str], seconds: float) -> list[str]:
    """The stored paths that the scan and the read test."""
    try:
        return sorted({*found, *read.query.explain(_target(read, _BEYOND_FILTER[0], seconds)).paths})
    except (NeedsSummary, LimitExceeded):
        return list(found)


def _target(read: Read, beyond: int, seconds: float) -> PlanningContext:
    return PlanningContext(HeightBound(read.query.tree.goal.height + beyond), collated=True, seconds=seconds)


def _is_unrepeatable(condition: object) -> bool:
    return any(operator in repr(condition) for operator in _UNREPEATABLE)
