"""The forward chase: rules applied to one document until nothing is new. It explains answers.

It shares no code with the automaton. The result would be infinite for many rules, so two firings that would grow the
same subtree (one piece of one head, the same bindings, the same contexts met) get the same node. That leaves only
rules that wrap shared subdocuments again and again, which stop after `generations`.

Only MongoDB evaluates functions. A firing that needs a result which is not in `results` is left out, and the call is
noted in `unevaluated`, so that the caller can ask for it and chase again.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bson import DBRef

from rewriting.base.errors import Unsupported
from rewriting.base.limits import Budget
from rewriting.language.syntax import (
    ANY_PATH,
    Blank,
    Call,
    Condition,
    Context,
    Key,
    Pattern,
    Rule,
    Tree,
    Variable,
    Wildcard,
    calls,
    variables,
)
from rewriting.logic import kinds, value_tests
from rewriting.logic.goals import All, Edge, Either, Goal, Kind, Literal, Not, Test
from rewriting.unfolding.formulas import CallFormula


@dataclass(eq=False, slots=True)
class ChasedNode:
    kind: int
    value: Any = None
    """As stored, or as the head builds it."""
    path: str | None = None
    """Where it is stored, with array positions."""
    generation: int = 0
    links: dict[str, dict[ChasedNode, ChasedEdge]] = field(default_factory=dict)
    contexts: set[tuple[Context, int]] = field(default_factory=set)
    """Each context that the path to this node has begun to match, with the number of keys matched."""

    def members(self, key: Key) -> list[ChasedEdge]:
        if isinstance(key, str):
            return list(self.links.get(key, {}).values())
        matching = (links for name, links in self.links.items() if key.matches(name))
        return [link for links in matching for link in links.values() if link.rule is None]


@dataclass(frozen=True, eq=False, slots=True)
class ChasedEdge:
    key: str
    target: ChasedNode
    rule: Rule | None = None
    premises: tuple[ChasedEdge, ...] = ()
    """The edges that the rule's body matched."""


Match = tuple[dict[Variable, ChasedNode], tuple[ChasedEdge, ...]]


class Chase:
    def __init__(
        self,
        rules: Sequence[Rule],
        document: Mapping[str, Any],
        budget: Budget,
        generations: int = 6,
        results: Mapping[Call, Any] | None = None,
    ) -> None:
        self._results = results or {}
        self.unevaluated: dict[Call, None] = {}
        self._keys: dict[str, ChasedNode] = {}
        self._budget = budget
        self._generations = generations
        self._nodes: list[ChasedNode] = []
        self._invented: dict[Hashable, ChasedNode] = {}
        self._contexts = {rule.context for rule in rules if rule.context}
        self._grew = False
        self.complete = True
        """False if the chase was cut short by the limit on `generations`."""
        self.root = self._store(document, "")
        self.root.contexts |= {(context, 0) for context in self._contexts}
        edges = [(rule, key, pattern) for rule in rules for key, pattern in rule.head.named_edges]
        renames = [each for each in edges if each[0].renames(each[2])]
        others = [each for each in edges if each not in renames]
        while True:
            # Contexts are met through key inclusions only, so these come first and leave the contexts final.
            while self._apply(renames) | self._follow_contexts():
                pass
            if not self._apply(others):
                break

    def _add(self, node: ChasedNode) -> ChasedNode:
        self._budget.add_state()
        node.contexts |= {(context, 0) for context in self._contexts if not context.from_root}
        self._nodes.append(node)
        return node

    def _link(self, source: ChasedNode, link: ChasedEdge) -> None:
        targets = source.links.setdefault(link.key, {})
        if link.target not in targets:
            targets[link.target] = link
            self._grew = True

    def _store(self, member: Any, path: str) -> ChasedNode:
        content = member.as_doc() if isinstance(member, DBRef) else member
        kind = kinds.kinds_of(content) & ~(kinds.SYMBOL | kinds.UNDEFINED)
        node = self._add(ChasedNode(kind, member, path))
        for key, value in content.items() if isinstance(content, Mapping) else ():
            below = f"{path}.{key}" if path else key
            if not isinstance(value, list):
                children = [self._store(value, below)]
            else:
                children = [self._store(item, f"{below}.{index}") for index, item in enumerate(value)]
            for child in children or [self._add(ChasedNode(kinds.EMPTY, None, below))]:
                self._link(node, ChasedEdge(key, child))
        return node

    def _follow_contexts(self) -> bool:
        grew = False
        for node in self._nodes if self._contexts else ():
            for context, done in list(node.contexts):
                if done == len(context.keys):
                    continue
                stays = context.keys[done] == ANY_PATH
                reached = [(link.target, done + (not stays)) for link in node.members(context.keys[done])]
                for target, progress in reached + [(node, done + 1)] * stays:
                    grew |= (context, progress) not in target.contexts
                    target.contexts.add((context, progress))
        return grew

    def _apply(self, edges: list[tuple[Rule, str, Pattern]]) -> bool:
        self._grew = False
        for node in [node for node in self._nodes if not node.kind & kinds.VALUE]:
            for rule, key, pattern in edges:
                if rule.context is None or (rule.context, len(rule.context.keys)) in node.contexts:
                    for match in list(self._matches(rule.body, node)):
                        self._fire(node, rule, key, pattern, match)
        return self._grew

    def _matches(self, pattern: Pattern, node: ChasedNode) -> Iterator[Match]:
        self._budget.step()
        if isinstance(pattern, Tree):
            if (node.kind & kinds.VALUE and not pattern.edges) or any(
                k not in node.links for k, _ in pattern.named_edges
            ):
                return
            options = [self._edge_matches(key, child, node) for key, child in pattern.edges]
            for parts in itertools.product(*options):
                self._budget.step()
                bindings = {variable: bound for part, _ in parts for variable, bound in part.items()}
                yield bindings, tuple(link for _, links in parts for link in links)
        elif isinstance(pattern, Variable):
            if pattern.shares or node.kind & kinds.VALUE:
                yield {pattern: node}, ()
        elif not isinstance(pattern, Condition) or witness(pattern.goal, node, ()) is not None:
            yield {}, ()

    def _edge_matches(self, key: Key, pattern: Pattern, node: ChasedNode) -> list[Match]:
        matches = list(self._matches(pattern, node)) if key == ANY_PATH else []
        for link in node.members(key):
            named = {key.variable: self._key(link.key)} if isinstance(key, Wildcard) and key.variable else {}
            below = (
                self._edge_matches(key, pattern, link.target)
                if key == ANY_PATH
                else self._matches(pattern, link.target)
            )
            matches += [(bindings | named, (link, *links)) for bindings, links in below]
        return list({tuple(match[0].items()): match for match in reversed(matches)}.values())[::-1]

    def _key(self, key: str) -> ChasedNode:
        return self._keys.setdefault(key, ChasedNode(kinds.STRING, key))

    def _result(self, call: Call, bindings: Mapping[Variable, ChasedNode]) -> Any:
        applied = CallFormula(call).applied_to([Literal.of(bindings[variable].value) for variable in variables(call)])
        if applied not in self._results:
            self.unevaluated[applied] = None
        return self._results.get(applied)

    def _fire(self, node: ChasedNode, rule: Rule, key: str, pattern: Pattern, match: Match) -> None:
        bindings, premises = match
        if None in [self._result(call, bindings) for call in calls(rule.head)]:
            return
        if isinstance(pattern, Variable):
            self._link(node, ChasedEdge(key, bindings[pattern], rule, premises))
            return
        bound = [bindings[variable] for variable in variables(pattern)]
        generation = 1 + max((each.generation for each in bound if not each.kind & kinds.VALUE), default=0)
        if generation > self._generations:
            self.complete = False
            return
        identity = (rule, key, pattern, *bound, frozenset(node.contexts))
        if identity not in self._invented:
            self._invented[identity] = self._invent(rule, pattern, match, generation)
        self._link(node, ChasedEdge(key, self._invented[identity], rule, premises))

    def _invent(self, rule: Rule, pattern: Pattern, match: Match, generation: int) -> ChasedNode:
        if isinstance(pattern, Variable):
            return match[0][pattern]
        if isinstance(pattern, Literal | Call):
            value = pattern.value if isinstance(pattern, Literal) else self._result(pattern, match[0])
            return self._add(ChasedNode(kinds.kinds_of(value) & ~kinds.SYMBOL, value))
        if isinstance(pattern, Blank):
            return self._add(ChasedNode(kinds.EMPTY, generation=generation))
        assert isinstance(pattern, Tree)
        node = self._add(ChasedNode(kinds.OBJECT, generation=generation))
        built: dict[str, list[Any]] = {}
        for key, inner in pattern.named_edges:
            child = self._invent(rule, inner, match, generation)
            self._link(node, ChasedEdge(key, child, rule, match[1]))
            built.setdefault(key, []).append(child.value)
        node.value = {key: v[0] if len(v) == 1 and not isinstance(v[0], list) else v for key, v in built.items()}
        return node


def witness(goal: Goal, node: ChasedNode, parameters: Sequence[Any]) -> list[ChasedEdge] | None:
    """The edges by which a goal holds at a node, or None if it does not."""
    match goal:
        case All():
            links: list[ChasedEdge] = []
            for part in goal.parts:
                if (found := witness(part, node, parameters)) is None:
                    return None
                links += found
            return links
        case Either():
            return next((found for part in goal.parts if (found := witness(part, node, parameters)) is not None), None)
        case Edge():
            ways = ((link, witness(goal.goal, link.target, parameters)) for link in node.members(goal.key))
            return next(([link, *found] for link, found in ways if found is not None), None)
        case Not():
            holds = witness(goal.goal, node, parameters) is None
        case Kind():
            holds = bool(node.kind & goal.kinds)
        case Test():
            operand = value_tests.operand_value(goal, parameters)
            holds = bool(node.kind & goal.kinds) and value_tests.passes(node.value, goal.operator, operand)
        case _:
            raise Unsupported("a condition that only MongoDB can evaluate stands beside one on an inferable key")
    return [] if holds else None
