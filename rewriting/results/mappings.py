"""The rows that a mapping rule draws from a collection."""

from collections.abc import Mapping
from typing import Any

from rewriting.filters.write_expression import ROOT, Expression
from rewriting.language.syntax import Call, RelationMapping
from rewriting.logic import goals, value_tests
from rewriting.logic.goals import Answer, Bind, Literal
from rewriting.logic.planning_context import PlanningContext
from rewriting.members.answers import AnswerWriter, written
from rewriting.query.filters import NEVER
from rewriting.results.find import Stage
from rewriting.rewriter import Rewriter, conjunction
from rewriting.unfolding.demands import Demand, specialised, succeeding


def mapping_stages(
    rewriter: Rewriter, mapping: RelationMapping, constants: Mapping[int, object], target: PlanningContext
) -> list[Stage]:
    """A pipeline that gives `{c0, c1, ...}`, perhaps repeated, where the columns in `constants` have those values."""
    asked: list[Demand] = succeeding(term for term in mapping.terms if isinstance(term, Call))
    for column, value in constants.items():
        term = mapping.terms[column]
        if not isinstance(term, Literal):
            asked.append((term, value_tests.read_test("$eq", value, Literal.of)))
        elif not value_tests.passes(term.value, "$eq", value):
            return [{"$match": NEVER}]
    conditions = rewriter.planner.plan(specialised(mapping.body, asked), (), target).conditions
    if conditions is None:
        return [{"$match": NEVER}]
    columns: dict[str, Any] = {f"c{column}": term for column, term in enumerate(mapping.terms)}
    bound = {term: (name,) for name, term in columns.items() if not isinstance(term, Literal)}
    answers: dict[str, Answer] = {name: bound[term] for name, term in columns.items() if term in bound}
    binding = specialised(mapping.body, [*asked, *((term, Bind(answer, None)) for term, answer in bound.items())])

    def rows(writer: AnswerWriter) -> Expression:
        goal = writer.unfold(rewriter.program.places.root, binding, writer.target.root)
        return [] if goal is goals.FALSE else writer.tuples(goal, ROOT, answers)

    row = {
        name: {"$literal": term.value} if isinstance(term, Literal) else f"$row.{name}"
        for name, term in columns.items()
    }
    return [
        {"$match": conjunction(conditions)},
        {"$project": {"_id": 0, "row": written(rewriter, target, (mapping, binding), rows)}},
        {"$unwind": "$row"},
        {"$replaceWith": row or {"$literal": {}}},
    ]
