"""The one scan of a read whose rules recurse, where no summary bounds their depth.

A rewriting for documents of some height never matches a higher one wrongly. So the negation of the negated filter's
rewriting passes every match, at any depth: it is exact to that height, and beyond it passes whatever has a path along
which the rules could go on. Only the documents that pass it need a summary, and they are then read by `_id`.
"""

from collections.abc import Sequence
from typing import Any, Final

from proxy.engine.passes.push_through_moves import on_stored
from proxy.engine.statements.statement import Statement
from proxy.mongo.operation import Command, fields_of
from rewriting.base.errors import LimitExceeded, NeedsSummary
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.moves.reads.pipelines import Translator
from rewriting.results.matching import matching_stage
from rewriting.rewriter import conjunction

_BEYOND_FILTER: Final = (2, 0)
"""How much deeper than the filter itself the scan tests. The second serves if the first makes too large a filter."""
_MOST_TESTS: Final = 200
_UNREPEATABLE: Final = ("$expr", "$where", "$sampleRate")
"""These may come out differently a second time, or need the command's variables."""


def candidate_scans(statement: Statement, members: Sequence[str], seconds: float) -> list[Command]:
    """Commands that return the current form of every document that the read could match."""
    filter, names = _candidates(statement, seconds), statement.binding.names
    options = fields_of(statement.command, "collation")
    if not statement.binding.has_moves:
        return [{"find": member, "filter": filter} | options for member in members]
    # A collection scan meets each document once, whatever becomes of its stored form meanwhile.
    options |= {"pipeline": [matching_stage(filter)], "cursor": {}}
    options |= {} if statement.has_special_index or filter.keys() == {"_id"} else {"hint": {"$natural": 1}}
    return [on_stored({"aggregate": member} | options, names, Translator(names.get, False)) for member in members]


def _candidates(statement: Statement, seconds: float) -> dict[str, Any]:
    plain = [each for each in statement.query.tree.plain if not _is_unrepeatable(each)]
    reasoned = [each for each, _ in statement.query.tree.reasoned if not _is_unrepeatable(each)]
    rewriter = statement.query.rewriter
    # Rules that deepen a query are cut off at a height that documents are promised not to pass.
    if reasoned and not rewriter.program.termination.deepening and not statement.has_special_index:
        negated = rewriter.prepare({"$nor": [{"$and": reasoned}]})
        for beyond in _BEYOND_FILTER:
            try:
                failing = negated.rewrite(_context(statement, beyond, seconds))
            except (NeedsSummary, LimitExceeded) as error:
                if isinstance(error, LimitExceeded) and error.limit == "time":
                    raise
                continue
            if failing.cost <= _MOST_TESTS:
                plain += [] if failing.filter is None else [{"$nor": [failing.filter]}]
                break
    return conjunction(plain)


def scanned_paths(statement: Statement, found: Sequence[str], seconds: float) -> list[str]:
    """The stored paths that the scan and the read test."""
    try:
        return sorted({*found, *statement.query.explain(_context(statement, _BEYOND_FILTER[0], seconds)).paths})
    except (NeedsSummary, LimitExceeded):
        return list(found)


def _context(statement: Statement, beyond: int, seconds: float) -> PlanningContext:
    return PlanningContext(HeightBound(statement.query.tree.goal.height + beyond), collated=True, seconds=seconds)


def _is_unrepeatable(condition: object) -> bool:
    return any(operator in repr(condition) for operator in _UNREPEATABLE)
