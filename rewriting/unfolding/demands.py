"""What a goal asks of a rule's head, and the body that answers it."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

from rewriting.base.errors import Unsupported
from rewriting.language.syntax import ANY_PATH, Call, Tree, Variable, variables
from rewriting.logic import goals, kinds
from rewriting.logic.goals import Answer, Bind, Candidate, Computed, Given, Goal, Invented, Joint, Literal, Result, Test
from rewriting.unfolding.formulas import CallFormula, Operand
from rewriting.unfolding.places import Place
from rewriting.unfolding.program import body_goal

Demand = tuple[Variable | Call | None, Goal]
"""A goal asked of a head's variable, of a call's result (null where it fails) or, with None, of no node at all."""


def succeeding(calls: Iterable[Call]) -> list[Demand]:
    return [(call, goals.kind(kinds.VALUE)) for call in calls]


def specialised(body: Tree, demands: Iterable[Demand]) -> Goal:
    """The body as a goal that holds where it has a match that meets the demands."""
    asked: dict[Variable | Call | None, list[Goal]] = {}
    for term, demand in demands:
        asked.setdefault(term, []).append(demand)
    # Give the arguments fresh names, so that a nested `Joint` does not hide the answers of an outer one.
    taken = {answer[0] for parts in asked.values() for part in parts for answer in goals.answers_in(part)}
    scope = next(name for name in map("#{}".format, itertools.count()) if name not in taken)
    checks: list[Goal] = []
    joined: dict[Variable, Answer] = {}
    for call in [term for term in asked if isinstance(term, Call)]:
        goal, formula, used = goals.all_of(asked.pop(call)), CallFormula.of(call), list(variables(call))
        if len(used) == 1:
            asked.setdefault(used[0], []).append(_of_result(partial(_computed, formula), formula, goal))
            continue
        arguments = tuple(joined.setdefault(variable, (scope, variable.name)) for variable in used)
        check = _of_result(partial(goals.result, formula, arguments), formula, goal)
        (checks if used else asked.setdefault(None, [])).append(check)
    for variable, answer in joined.items():
        asked.setdefault(variable, []).extend([Bind(answer, None), goals.kind(kinds.VALUE)])
    found = body_goal(body, {term: goals.all_of(parts) for term, parts in asked.items() if isinstance(term, Variable)})
    if all(key == ANY_PATH for key, _ in body.edges):  # The empty path would let the rule apply to a value.
        found = goals.all_of([found, goals.kind(kinds.ANY & ~kinds.VALUE)])
    if joined:
        found = goals.joint(tuple(joined.values()), found, goals.all_of(checks))
    return goals.all_of([found, *asked.get(None, ())])


def _computed(formula: CallFormula, goal: Goal) -> Goal:
    if goal is goals.FALSE or goal is goals.TRUE:
        return goals.computed(formula, goal)
    return goals.all_of([Computed(formula, goal), Candidate(formula, goal)])


def _of_result(succeeds_with: Callable[[Goal], Goal], formula: CallFormula, goal: Goal) -> Goal:
    fails = goals.all_of([goals.assuming(goal, kinds.NULL), goals.negation(succeeds_with(goals.TRUE))])
    return goals.any_of([succeeds_with(goals.assuming(goal, formula.gives)), fails])


def at_constant(constant: Literal, place: Place, goal: Goal) -> Goal:
    """The goal simplified for a node that is this constant."""

    def lift(atom: Goal) -> Goal:
        if isinstance(atom, Test):
            return Given(constant, atom)
        if isinstance(atom, Computed):
            return Result(CallFormula(_applied(atom, [constant])), (), atom.goal)
        if isinstance(atom, Candidate):
            return goals.TRUE
        return Invented(atom.answer, constant, place) if isinstance(atom, Bind) else atom

    return goals.substitute(goals.assuming(goal, kinds.kinds_of(constant.value) & ~kinds.SYMBOL), lift)


def _applied(atom: Computed | Result, operands: list[Operand]) -> Call:
    return cast(CallFormula, atom.formula).applied_to(operands)


def through_head(joint: Joint, choice: frozenset[Demand]) -> frozenset[Demand]:
    """One way for a joint's source to hold at an invented node, with its checks as demands on that node's head."""
    operands: dict[Answer, Operand] = {}

    def take_arguments(term: Operand | None, atom: Goal) -> Goal:
        if goals.answers_in(atom).isdisjoint(joint.arguments):
            return atom
        if isinstance(atom, goals.All):
            return goals.all_of([take_arguments(term, part) for part in atom.parts])
        if isinstance(atom, Computed | Result):
            call = _applied(atom, [term] if isinstance(atom, Computed) and term else [])
            return atom.map(partial(take_arguments, call))
        if isinstance(atom, Bind | Invented):
            operands[atom.answer] = cast(Operand, atom.pattern if isinstance(atom, Invented) else term)
            return goals.TRUE
        raise Unsupported(
            "a function of several variables cannot read inside a subdocument that another rule builds a member around"
        )

    demands = [(term, take_arguments(term, goal)) for term, goal in choice]
    for check in goals.conjuncts(joint.checks):
        # Every result in one check is of the same call.
        first = next(atom for atom in goals.atoms(check) if isinstance(atom, Result))
        demands.append(
            (_applied(first, [operands[answer] for answer in first.arguments]), goals.substitute(check, _at_result))
        )
    return frozenset((term, goal) for term, goal in demands if goal is not goals.TRUE)


def _at_result(atom: Goal) -> Goal:
    return goals.all_of([atom.goal, goals.kind(kinds.VALUE)]) if isinstance(atom, Result) and atom.arguments else atom
