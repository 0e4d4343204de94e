"""What a query's constants settle: which tests a summary rules out, and which constants of heads pass."""

from collections.abc import Sequence
from typing import Any, cast

from rewriting.logic import goals, kinds, regexes, value_tests
from rewriting.logic.goals import Candidate, Given, Goal, Kind, Literal, Test
from rewriting.logic.summary import Comparison, SummaryNode

Question = Test | Given | Candidate
"""An atom whose outcome may depend on a query's constants."""
Verdict = bool | Goal | None
"""The outcome, a goal to stand in its place, or None when the server has to say."""


def estimate(test: Test, node: SummaryNode, parameters: Sequence[Any], collated: bool) -> int | None:
    """About how many of the node's members pass; 0 is a proof, and None is "cannot say"."""
    operator, operand = test.operator, value_tests.operand_value(test, parameters)
    if operator == "$regex":
        start = "" if node.kinds & kinds.REGEX else regexes.certain_prefix(operand)
        return node.matching("$prefix", start) if start else None
    if operator == "$mod" or (collated and test.kinds & kinds.TEXT and not isinstance(test.operand, Literal)):
        return None
    if operator != "$in":
        return node.matching(cast(Comparison, operator), operand)
    total = 0
    for value in operand:
        found = node.matching("$eq", value)
        if found is None:
            return None
        total += found
    return total


def verdict(goal: Question, node: SummaryNode | None, parameters: Sequence[Any], collated: bool) -> Verdict:
    if isinstance(goal, Candidate):
        return True if node is None else _candidates(goal, node, parameters, collated)
    if isinstance(goal, Test):
        return False if node is not None and estimate(goal, node, parameters, collated) == 0 else None
    test, value = goal.test, goal.constant.value
    if test.operator == "$regex":
        return None
    passes = value_tests.passes(value, test.operator, value_tests.operand_value(test, parameters))
    if collated and isinstance(value, str) and not isinstance(test.operand, Literal):
        # Identical strings are equal under every collation. Any other comparison must be left to MongoDB.
        return True if passes and test.operator in ("$eq", "$in") else None
    return passes


def _candidates(goal: Candidate, node: SummaryNode, parameters: Sequence[Any], collated: bool) -> Goal:
    def prune(atom: Goal) -> Goal:
        if isinstance(atom, Kind):
            return goals.kind(atom.kinds & node.kinds)
        assert isinstance(atom, Test)
        return atom if atom.kinds & node.kinds and estimate(atom, node, (), collated) != 0 else goals.FALSE

    return goals.substitute(goal.formula.candidates(goal.goal, parameters, collated), prune)


def settled(goal: Question, holds: Verdict, collated: bool) -> Goal:
    if holds is not None:
        return holds if isinstance(holds, Goal) else goals.truth(holds)
    return value_tests.without_collation(goal) if collated and isinstance(goal, Test) else goal
