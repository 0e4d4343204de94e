"""The answers of a goal as an aggregation expression.

The automaton treats an answer variable like one more test, so the product of a goal is a formula with `Bind` and
`Invented` at its leaves. A row holds the node of each bound variable, and for an invented one the number of the head
that builds it.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import bson

from rewriting.base import limits
from rewriting.base.caches import Cache
from rewriting.base.errors import NeedsSummary
from rewriting.filters import templates
from rewriting.filters.factor_goal import factor
from rewriting.filters.write_expression import (
    Expression,
    ExpressionWriter,
    choose,
    concatenation,
    has_type,
    is_plain_key,
)
from rewriting.language.syntax import Call, Pattern, Tree, Variable
from rewriting.logic import constants, goals, kinds
from rewriting.logic.goals import Answer, Below, Bind, Goal, Invented, Joint, Literal, Nesting, Stored, Wild
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import Anything, SummaryNode, any_child
from rewriting.members.occurrences import PositionWriter, is_stored_under, sources_in
from rewriting.unfolding.automaton import Automaton, answers_inside
from rewriting.unfolding.places import Place
from rewriting.unfolding.product import Product
from rewriting.unfolding.program import Program

Write = Callable[["AnswerWriter"], Expression]

# An expression up to this size is written without the summary, so that it holds for later documents too.
_UNPRUNED_KEYS = 2_000
# No index serves an expression, so going through a node's keys is quicker than asking for many.
_LISTED_KEYS = 4


class Reasoner(Protocol):
    """The part of `Rewriter` that this package uses, declared here to avoid an import cycle."""

    program: Program
    expressions: Cache[Hashable, Any]


class AnswerWriter(ExpressionWriter):
    def __init__(self, program: Program, target: PlanningContext, budget: limits.Budget, most_keys: int | None) -> None:
        super().__init__(budget)
        self.program = program
        self.target = target
        self._keys = 0
        self._most_keys = most_keys
        height = target.root.height
        self._product = Product(Automaton(program, budget, height), self._decide, _LISTED_KEYS)

    def _decide(self, question: constants.Question, node: SummaryNode | None) -> Goal:
        # Expressions are cached by the summary's version, which new values do not change. So do not prune by value.
        return constants.settled(question, constants.verdict(question, None, (), False), self.target.collated)

    def unfold(self, place: Place, goal: Goal, node: SummaryNode) -> Goal:
        unfolded = self._product.unfold(place, goal, node)
        self._keys += unfolded.size
        limits.check_keys(8 * self._keys)
        if self._most_keys is not None and self._keys > self._most_keys:
            raise NeedsSummary("the expression is large")
        return factor(unfolded, self.budget)

    def nodes(self, goal: Goal, node: str, answer: Answer) -> Expression:
        """The nodes that an unfolded goal binds to `answer`, perhaps repeated. An unknown one is null."""
        parts: list[Expression] = []
        # Where nothing is invented a node needs no row around it, which is the common case and much cheaper.
        for part in goals.disjuncts(goal):
            if any(isinstance(atom, Invented | Joint) for atom in goals.atoms(part, below=True)):
                rows = _Rows(self, part)
                parts.append(rows.each(node, lambda row, rows=rows: rows.value(answer, row)))  # type: ignore[misc]
            else:
                parts.append(self.yielded(part, node, lambda _, found: found))
        return concatenation(parts)

    def occurrences(self, goal: Goal, node: str, answer: Answer, key: str) -> Expression:
        """Each member as `{from, own, member}`, with its stored positions and whether `key` itself stores it."""
        if goal is goals.FALSE:
            return []
        rows = _Rows(PositionWriter(self), goal)

        def occurrence(row: str) -> Expression:
            fields = {each: f"{row}.{name}" for each, name in rows.fields.items()}
            own = is_stored_under(fields[answer], key)
            return {"from": sources_in(list(fields.values())), "own": own, "member": rows.value(answer, row)}

        return rows.each(node, occurrence)

    def tuples(self, goal: Goal, node: str, answers: dict[str, Answer]) -> Expression:
        """One document for each way to bind the answers."""
        rows = _Rows(self, goal)
        return rows.each(node, lambda row: {name: rows.value(answer, row) for name, answer in answers.items()})


class _Rows:
    def __init__(self, writer: ExpressionWriter, goal: Goal) -> None:
        self._writer = writer
        self._goal = goal
        self.fields: dict[Answer, str] = {}
        self._choices: dict[Answer, list[Bind | Invented]] = {}
        for atom in goals.atoms(goal, below=True):
            if isinstance(atom, Bind | Invented):
                self.fields.setdefault(atom.answer, f"a{len(self.fields)}")
                self._choices.setdefault(atom.answer, []).append(atom)

    def each(self, node: str, build: Callable[[str], Expression]) -> Expression:
        name, row = self._writer.variable()
        return {"$map": {"input": self._writer.yielded(self._goal, node, self._row), "as": name, "in": build(row)}}

    def _row(self, atom: Bind | Invented, node: str) -> Expression:
        name = self.fields[atom.answer]
        if isinstance(atom, Bind):
            return self._writer.row(name, node)
        return {"$literal": {f"{name}_head": self._choices[atom.answer].index(atom)}}

    def value(self, answer: Answer, row: str) -> Expression:
        self._writer.budget.step()
        choices = self._choices[answer]
        found = f"{row}.{self.fields[answer]}"
        built = [
            {
                "case": {"$eq": [f"{found}_head", number]},
                "then": self._build(choice.pattern, answers_inside(choice.pattern, answer), row),
            }
            for number, choice in enumerate(choices)
            if isinstance(choice, Invented)
        ]
        if not built:
            return found
        return built[0]["then"] if len(choices) == 1 else {"$switch": {"branches": built, "default": found}}

    def _build(self, pattern: Pattern, inside: dict[Variable | Call, Answer], row: str) -> Expression:
        if isinstance(pattern, Variable | Call):
            return self.value(inside[pattern], row)
        if not isinstance(pattern, Tree):
            return {"$literal": pattern.value if isinstance(pattern, Literal) else None}
        fields = {}
        for key in dict(pattern.named_edges):
            listed = [child for label, child in pattern.edges if label == key]
            # A variable that a head repeats under one key is one stored value, and must count once in a total.
            children = [one for at, one in enumerate(listed) if not (isinstance(one, Variable) and one in listed[:at])]
            members = [self._held(child, self._build(child, inside, row), len(children) == 1) for child in children]
            fields[key] = concatenation(members)
        return document(fields)

    def _held(self, pattern: Pattern, member: Expression, is_alone: bool) -> Expression:
        """What a built key holds for one member, in an array unless it is alone. A shared `[]` stays `[]`."""
        if not isinstance(pattern, Variable):
            return member if is_alone else [member]
        name, value = self._writer.variable()
        held = as_only_member(value) if is_alone else [value]
        return {
            "$let": {
                "vars": {name: member},
                "in": choose(has_type(value, "missing"), [], held) if pattern.shares else held,
            }
        }


def as_only_member(value: str) -> Expression:
    """An array that is a member has to stay inside another, or it would read as several members."""
    return choose({"$isArray": [value]}, [value], value)


def document(fields: dict[str, Expression]) -> Expression:
    if fields and all(map(is_plain_key, fields)):
        return fields
    return {"$arrayToObject": [[{"k": {"$literal": key}, "v": value} for key, value in fields.items()]]}


def written(rewriter: Reasoner, target: PlanningContext, purpose: Hashable, write: Write) -> Expression:
    """Calls `write`, and caches its result under `purpose`. The result is shared, so it must not be changed."""
    key = (purpose, target.version, target.collated, target.bare, target.repeats)
    expression = rewriter.expressions.get(key)
    if expression is None:
        expression = _write(rewriter.program, target, write)
        rewriter.expressions.put(key, expression, len(bson.encode({"": expression})))
    return expression


def _write(program: Program, target: PlanningContext, write: Write) -> Expression:
    """Writes without the summary where that stays small, so that it is also right for documents written later."""

    def attempt(target: PlanningContext, most_keys: int | None) -> Expression:
        with target.budget() as budget:
            result = write(AnswerWriter(program, target, budget, most_keys))
            templates.check_limits({"": result})
            return result

    if target.summary is not None:
        try:
            return attempt(replace(target, summary=None), _UNPRUNED_KEYS)
        except NeedsSummary:
            pass
    return attempt(target, None)


def binding_sites(goal: Goal, node: SummaryNode) -> Iterator[tuple[Bind | Invented, SummaryNode]]:
    """Where an unfolded goal binds its answers."""
    for atom in goals.atoms(goal):
        if isinstance(atom, Bind | Invented):
            yield atom, node
        elif isinstance(atom, Nesting) and atom.binds and (reached := _reached(atom, node)) is not None:
            for inner in atom.inner:
                yield from binding_sites(inner, reached)


def binding_only(
    goal: Goal, node: SummaryNode, answer: Answer, wanted: Callable[[Bind | Invented, SummaryNode], bool]
) -> Goal:
    """The goal, binding `answer` only at the `wanted` sites."""

    def keep(atom: Goal) -> Goal:
        if isinstance(atom, Nesting) and atom.binds and (reached := _reached(atom, node)) is not None:
            return atom.map(lambda inner: binding_only(inner, reached, answer, wanted))
        elsewhere = isinstance(atom, Bind | Invented) and atom.answer == answer and not wanted(atom, node)
        return goals.FALSE if elsewhere else atom

    return goals.substitute(goal, keep)


def _reached(atom: Nesting, node: SummaryNode) -> SummaryNode | None:
    if isinstance(atom, Stored):
        return node.child(atom.key)
    if isinstance(atom, Wild):
        return any_child(node, atom.keys)
    if isinstance(atom, Below):
        return Anything(node.height and node.height - 1)
    return node if isinstance(atom, Joint) else Anything(0, kinds.VALUE)
