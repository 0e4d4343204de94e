"""A filter's `$expr` on inferable keys, as one on stored keys."""

from dataclasses import replace
from typing import Final

from rewriting.filters.write_expression import ROOT, Expression
from rewriting.logic.planning_context import PlanningContext
from rewriting.members.answers import Reasoner
from rewriting.members.operands import Operands, member_arrays_of
from rewriting.members.variants import variants_of
from rewriting.query.expressions import ExpressionReader
from rewriting.query.paths import select

_DOCUMENT: Final = "mongoreasonDocument"


def on_stored_keys(rewriter: Reasoner, expression: Expression, target: PlanningContext) -> Expression:
    target = replace(target, repeats=False)  # The option changes results, never which documents match.
    inferable = rewriter.program.inferable
    read = set(ExpressionReader(inferable, marks=True).expression(expression, set()))
    written = variants_of(rewriter, target, read, select(read, inferable), typed="$type" in repr(expression))
    document = written.stage.get("$replaceWith") or {"$mergeObjects": [ROOT, written.stage["$set"]]}
    names = {variant: f"{_DOCUMENT}{number}" for number, variant in enumerate(written.extra)}
    references = {variant: f"$${name}" for variant, name in names.items()}
    condition = Operands(member_arrays_of(read, inferable), root=f"$${_DOCUMENT}", variants=references).condition(
        expression
    )
    variables = {names[variant]: value for variant, value in written.extra.items()}
    return {"$let": {"vars": {_DOCUMENT: document, **variables}, "in": condition}}
