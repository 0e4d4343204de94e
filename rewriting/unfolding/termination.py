"""Shows that every rewriting under a set of rules ends, or refuses the set.

Goals grow only when a rule shares a subdocument: what was asked of the head's `?x` is then asked of the body's, below
the keys that lead to it (its spine). Rules without `?` hand on value tests alone, which are finitely many. So only
cycles of sharing rules through their spines matter, and two kinds are safe:

- No rule on the cycle has its variable deeper in the body than in the head (body-atomic rules, for one). Goals never
  get deeper, so they are finitely many.
- Every rule on the cycle has its variable directly under the head's key (head-atomic rules). Goals get deeper without
  end, but each step of a spine descends in the stored document, so a goal deeper than the document is false.

A wildcard follows stored edges, which no rule makes. A function makes new values, so its rule may lie on no cycle.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import networkx as nx

from rewriting.base.errors import Problem, RuleError
from rewriting.language.syntax import (
    ANY_PATH,
    Blank,
    Context,
    Key,
    Pattern,
    Rule,
    Tree,
    Variable,
    calls,
    depth,
    keys_of,
    walk,
)
from rewriting.unfolding.places import Production

Spine = tuple[Key, ...]
Graph: TypeAlias = "nx.DiGraph[Key | Production]"

# No key has this character.
_AT_ROOT = "\0"
_THROUGH = "\0\0"
_MOST_SHOWN = 50


@dataclass(frozen=True, slots=True)
class Termination:
    recursive: frozenset[Rule] = frozenset()
    deepening: frozenset[Production] = frozenset()
    """Productions whose rewritings end only because documents have a height."""
    descending_keys: frozenset[str] = frozenset()
    """A path of these keys is at most `slack` longer than the stored document is high."""
    slack: int = 0


def analyse(productions: Sequence[Production]) -> Termination:
    return _Analysis(productions).run()


def _spines(production: Production) -> list[tuple[Spine, Spine]]:
    """The paths to each shared variable, in the body from its first named key on, and in the head."""
    in_body = {
        node: tuple(itertools.dropwhile(lambda key: not isinstance(key, str), keys))
        for keys, node in walk(production.rule.body)
        if _shares(node)
    }
    in_head = walk(production.pattern, (production.key,))
    return [(in_body[node], keys) for keys, node in in_head if _shares(node)]


def _shares(node: Pattern) -> bool:
    return isinstance(node, Variable) and node.shares


def _first_keys(body: Tree) -> set[str]:
    paths = (keys for keys, _ in walk(body) if keys and set(keys[:-1]) <= {ANY_PATH})
    return {_AT_ROOT + keys[-1] for keys in paths if isinstance(keys[-1], str)}


def _body_keys(production: Production) -> set[str]:
    return keys_of(production.rule.body) | _first_keys(production.rule.body)


def _head_keys(production: Production) -> set[str]:
    """The keys that a production adds. One added at the root can match only the first key of a body."""
    at_root = production.rule.context == Context((), from_root=True)
    return {_AT_ROOT * at_root + production.key} | keys_of(production.pattern)


def _keys_from_root(production: Production) -> set[str]:
    """All that a rule adds at the root is reached through the edge that it adds there."""
    at_root = production.rule.context == Context((), from_root=True)
    return {_AT_ROOT + production.key} if at_root else _head_keys(production)


def _ends_read(production: Production) -> set[str]:
    """A body uses an invented node only if one of its paths ends in the head, or passes through what that shares."""
    steps = [(keys, node) for keys, node in walk(production.rule.body) if keys and isinstance(keys[-1], str)]
    goes_on = {
        id(node) for _, node in steps if isinstance(node, Tree) and node.edges and ANY_PATH not in dict(node.edges)
    }
    return {_THROUGH * (id(node) in goes_on) + str(keys[-1]) for keys, node in steps}


def _ends_written(production: Production) -> set[str]:
    nodes = list(walk(production.pattern, (production.key,)))
    return {str(keys[-1]) for keys, _ in nodes} | {_THROUGH + str(keys[-1]) for keys, node in nodes if _shares(node)}


def _cycles(graph: Graph) -> list[set[Key | Production]]:
    return [component for component in nx.strongly_connected_components(graph) if len(component) > 1]


class _Analysis:
    def __init__(self, productions: Sequence[Production]) -> None:
        self._productions = productions
        self._order = {production: number for number, production in enumerate(productions)}
        self._sharing = dict.fromkeys(p for p in productions if _spines(p) and not p.renames)
        self._inventing: dict[str, list[Production]] = {}
        self._mandatory = any(not p.rule.body.edges for p in productions)
        # Keys and productions alternate in these graphs, and edges point the way that facts flow.
        self._renames: Graph = nx.DiGraph()
        self._shares: Graph = nx.DiGraph()
        self._feeds: Graph = nx.DiGraph()
        for production in productions:
            for key in (
                {production.key, *keys_of(production.pattern)} if isinstance(production.pattern, Tree | Blank) else ()
            ):
                self._inventing.setdefault(key, []).append(production)
            self._link(self._feeds, _body_keys(production), production, _head_keys(production))
            for body, head in _spines(production):
                self._link(self._shares, (key for key in body if isinstance(key, str)), production, head)
                if production.renames:
                    self._link(self._renames, body, production, head)
        self._recursive = {node for cycle in _cycles(self._feeds) for node in cycle if isinstance(node, Production)}

    @staticmethod
    def _link(graph: Graph, body: Iterable[Key], production: Production, head: Iterable[Key]) -> None:
        graph.add_edges_from((key, production) for key in body)
        graph.add_edges_from((production, key) for key in head)

    def run(self) -> Termination:
        problems = self._contexts_through_sharing() + self._functions_on_cycles()
        deepening: set[Production] = set()
        descending: set[str] = set()
        for cycle in _cycles(self._shares):
            on_cycle = sorted(
                (p for p in cycle if isinstance(p, Production) and p in self._sharing), key=self._order.__getitem__
            )
            growing = [p for p in on_cycle if any(len(b) > len(h) or ANY_PATH in b for b, h in _spines(p))]
            if not growing:
                continue
            if endless := [
                p for p in growing if any(len(b) - b.count(ANY_PATH) <= len(h) for b, h in _spines(p) if ANY_PATH in b)
            ]:
                problems.append(self._refusal(endless[0], "** makes queries longer without making them deeper"))
                continue
            keys = {node for node in cycle | nx.ancestors(self._shares, growing[0]) if isinstance(node, str)}
            if deepening_rule := self._unbounded_by(on_cycle, keys):
                problems.append(
                    self._refusal(
                        growing[0],
                        f"this one makes queries deeper while {deepening_rule.rule.position} makes documents deeper",
                    )
                )
            deepening.update(growing)
            descending |= keys
        if problems:
            raise RuleError(problems)
        slack = 1 + sum(1 + depth(p.pattern) for p in self._productions if self._invents_under(p, descending))
        # A rule with `**` is short for a recursive one.
        any_depth = (p for p in self._productions if any(ANY_PATH in keys for keys, _ in walk(p.rule.body)))
        rules = frozenset(production.rule for production in (*self._recursive, *any_depth))
        return Termination(rules, frozenset(deepening), frozenset(descending), slack)

    def _invents_under(self, production: Production, keys: set[str]) -> bool:
        """Whether one of `keys` leads to an invented node that can have edges of its own."""
        growing = (Tree, Blank) if self._mandatory else Tree
        nodes = walk(production.pattern, (production.key,))
        return any(path[-1] in keys and isinstance(node, growing) for path, node in nodes)

    def _unbounded_by(self, on_cycle: list[Production], keys: set[str]) -> Production | None:
        """A production that can make a path of `keys` longer than the stored document by any amount."""
        others = sorted((each for key in keys for each in self._inventing.get(key, ())), key=self._order.__getitem__)
        for production in [*on_cycle, *others]:
            repeats = self._mandatory or production in self._recursive or _spines(production)
            if repeats and self._invents_under(production, keys):
                return production
        return None

    def _refusal(self, growing: Production, cause: str) -> Problem:
        return Problem(
            growing.rule.position,
            "these rules share subdocuments in a cycle that cannot be shown to terminate:"
            + _cycle(self._shares, growing),
            f"{cause}; if only values are meant, use $ variables",
        )

    def _functions_on_cycles(self) -> list[Problem]:
        """Rules with functions on a cycle.

        Each dependency graph has false cycles too, so a rule must be on one in all.
        """
        suspects = [p for p in self._productions if p in self._recursive and calls(p.rule.head)]
        finer = [(_body_keys, _keys_from_root)] + [(_ends_read, _ends_written)] * (not self._mandatory)
        for reads, writes in finer if suspects else ():
            on_cycles = set().union(*_cycles(self._graph(reads, writes)))
            suspects = [production for production in suspects if production in on_cycles]
        return [
            Problem(
                production.rule.position,
                "a rule with a function may lie on no cycle, and this one can feed itself:"
                + _cycle(self._feeds, production),
                "give the result a key of its own, or convert in place with a move (=>)",
            )
            for production in list({production.rule: production for production in suspects}.values())[:_MOST_SHOWN]
        ]

    def _graph(self, reads: Callable[[Production], set[str]], writes: Callable[[Production], set[str]]) -> Graph:
        graph: Graph = nx.DiGraph()
        for production in self._productions:
            self._link(graph, reads(production), production, writes(production))
        return graph

    def _contexts_through_sharing(self) -> list[Problem]:
        shared = {head[-1]: production for production in self._sharing for _, head in _spines(production)}
        pending: list[Key | Production] = list(shared)
        through: dict[Key | Production, Production] = dict(shared.items())
        for node in pending:
            for wider in self._renames.successors(node) if node in self._renames else ():
                if wider not in through:
                    through[wider] = through[node]
                    pending.append(wider)
        problems = []
        for rule in dict.fromkeys(production.rule for production in self._productions):
            if rule.context and (key := next((key for key in rule.context.keys if key in through), None)) is not None:
                message = (
                    f"the context {rule.context} reaches through the subdocument that "
                    f"{through[key].rule.position} shares, which is not supported"
                )
                problems.append(Problem(rule.position, message, "name the stored path in the context instead"))
        return problems


def _cycle(graph: Graph, start: Production) -> str:
    """The rules of the shortest cycle through a production, a line each."""
    ways = nx.single_target_shortest_path(graph, start)
    back = min((ways[key] for key in graph.successors(start) if key in ways), key=len)
    rules = [node.rule for node in [start, *back] if isinstance(node, Production)]
    return "".join(f"\n      {rule.position}: {rule.text}" for rule in rules[:-1])
