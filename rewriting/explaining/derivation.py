"""Why one document matches a filter, or which condition it fails."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from rewriting.base import limits
from rewriting.base.errors import LimitExceeded, Unsupported
from rewriting.explaining.chase import Chase, ChasedEdge, witness
from rewriting.filters.read_filter import TreeQuery
from rewriting.language.syntax import Call
from rewriting.logic import goals, kinds
from rewriting.query.expressions import ExpressionReader
from rewriting.unfolding.formulas import CallFormula
from rewriting.unfolding.program import Program

_GENERATIONS: Final = 12
_STEPS: Final = 3_000_000
_CALLS_AT_ONCE: Final = 2_000


class NeedsResults(Unsupported):
    """Only MongoDB can evaluate a rule's functions. Have it compute `expression`, and ask again with `given`."""

    def __init__(self, known: Mapping[Call, Any], calls: Sequence[Call]) -> None:
        super().__init__(f"explaining needs MongoDB to evaluate {calls[0].function}")
        self._known = known
        self._calls = calls
        self.expression = [CallFormula(call).expression(()) for call in calls]

    def given(self, values: Sequence[Any]) -> dict[Call, Any]:
        return {**self._known, **dict(zip(self._calls, values, strict=True))}


def why(
    program: Program, document: Mapping[str, Any], query: TreeQuery, results: Mapping[Call, Any] | None = None
) -> dict[str, Any]:
    """For each condition on an inferable key: whether it holds, and the stored paths and rules by which it does."""
    try:
        chase = Chase(program.rules, document, limits.Budget(steps=_STEPS), _GENERATIONS, results)
        if chase.unevaluated:
            raise NeedsResults(results or {}, list(chase.unevaluated)[:_CALLS_AT_ONCE])
        found = [(condition, goal, _witness(condition, goal, chase, query)) for condition, goal in query.reasoned]
    except RecursionError:
        raise limits.too_deep() from None
    conditions = []
    for condition, goal, links in found:
        if not chase.complete and (links is None or goal.negations) and _depth(condition) >= _GENERATIONS:
            raise LimitExceeded("nesting", f"{_GENERATIONS} rules deep, when explaining")
        conditions.append({"condition": dict(condition), "holds": links is not None, **_derivation(links or [])})
    return {"matches": all(condition["holds"] for condition in conditions), "conditions": conditions}


def _witness(condition: Mapping[str, Any], goal: goals.Goal, chase: Chase, query: TreeQuery) -> list[ChasedEdge] | None:
    """Only MongoDB can evaluate a `$expr`, so its witness shows just where the members that it reads come from."""
    if not query.expressions or "$expr" not in condition:
        return witness(goal, chase.root, query.parameters)
    links: list[ChasedEdge] = []
    for path in sorted(set(ExpressionReader(frozenset()).expression(condition["$expr"], set()))):
        nodes = [chase.root]
        for key in path:
            step = [link for node in nodes for link in node.members(key)]
            links += step
            nodes = [link.target for link in step]
    return links


def _depth(condition: Any) -> int:
    if isinstance(condition, Mapping):
        return max((key.count(".") + 1 + _depth(value) for key, value in condition.items()), default=0)
    return max(map(_depth, condition), default=0) if isinstance(condition, list) else 0


def _derivation(links: list[ChasedEdge]) -> dict[str, Any]:
    """Each step comes after those it builds on."""
    ordered: dict[ChasedEdge, None] = {}

    def visit(link: ChasedEdge) -> None:
        if link not in ordered:
            for premise in link.premises:
                visit(premise)
            ordered[link] = None

    for link in links:
        visit(link)
    stored = {link.target.path: link.target for link in ordered if link.rule is None}
    inner = {path for path in stored if any(f"{other}".startswith(f"{path}.") for other in stored)}
    steps = dict.fromkeys((link.rule, link.premises) for link in ordered if link.rule is not None)
    return {
        "stored": [
            {"path": path, **({} if node.kind == kinds.OBJECT else {"value": node.value})}
            for path, node in stored.items()
            if path not in inner
        ],
        "steps": [
            {"rule": rule.text, "at": str(rule.position), "from": _sources(premises)} for rule, premises in steps
        ],
    }


def _sources(premises: tuple[ChasedEdge, ...]) -> list[str]:
    names = [(link.rule is None and link.target.path) or f"{link.key} (inferred)" for link in premises]
    return [name for name in dict.fromkeys(names) if not any(other.startswith(f"{name}.") for other in names)]
