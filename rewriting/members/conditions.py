"""A filter's `$expr` on inferable keys, as one on stored keys."""

from typing import Final

from rewriting.filters.write_expression import ROOT, Expression
from rewriting.logic.paths import select
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.reads import ExpressionReader
from rewriting.members.answers import Reasoner
from rewriting.members.materialise import materialise
from rewriting.members.operands import Operands, plurals_of

_DOCUMENT: Final = "mongoreasonDocument"


def on_stored_keys(rewriter: Reasoner, expression: Expression, target: PlanningContext) -> Expression:
    inferable = rewriter.program.inferable
    read = set(ExpressionReader(inferable).expression(expression, set()))
    stage = materialise(rewriter, target, select(read, inferable), typed="$type" in repr(expression))
    document = stage.get("$replaceWith") or {"$mergeObjects": [ROOT, stage["$set"]]}
    condition = Operands(plurals_of(read, inferable), root=f"$${_DOCUMENT}").condition(expression)
    return {"$let": {"vars": {_DOCUMENT: document}, "in": condition}}
