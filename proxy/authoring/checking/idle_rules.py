"""Rules that no stored document can make fire, and the likely mistake in each.

A rule's body is treated as a query: it is rewritten under all the rules, and compared with what the collection holds at
each path. In doubt the rule is taken to fire, so a rule that is reported really does nothing.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cached_property
from typing import Final, NamedTuple

from proxy.authoring.census import Census, Path, Tally
from proxy.authoring.checking.keys import is_slip_for, position_of
from proxy.authoring.stored import StoredData, name_of
from proxy.terminal.output import did_you_mean
from proxy.terminal.write_shell import quoted, rule_path
from rewriting import LimitExceeded, NeedsSummary, Rules
from rewriting.base import limits
from rewriting.base.errors import Problem
from rewriting.language.move_syntax import Move
from rewriting.language.syntax import (
    Blank,
    Condition,
    Context,
    Implication,
    Pattern,
    Rule,
    Tree,
    Variable,
    keys_of,
    walk,
)
from rewriting.logic import constants, goals, kinds
from rewriting.logic.summary import SummaryNode
from rewriting.unfolding.automaton import Automaton
from rewriting.unfolding.places import Place
from rewriting.unfolding.product import Product
from rewriting.unfolding.program import body_goal

_SECONDS: Final = 10.0
_GROWTH: Final = 8
"""The rules are judged again each time the documents read have grown by this factor."""
_PATHS_IN_HINT: Final = 5


class _Cause(NamedTuple):
    word: str
    """What to point at in the rule."""
    text: str
    hint: str = ""


def idle_rules(rules: Rules, data: StoredData) -> list[Problem]:
    """Reads each collection only for as long as one of its rules has not been seen to fire."""
    namespaces = data.namespaces()
    statements: list[Implication] = [*rules.rules, *rules.mappings]
    every: list[Implication | Move] = [*statements, *rules.moves]
    homeless = [each for each in every if not any(map(each.applies_to, namespaces))]
    idle: dict[Implication, list[_Collection]] = {each: [] for each in statements if each not in homeless}
    slips: dict[Rule, Problem] = {}
    for namespace in namespaces:
        if candidates := [each for each in idle if each.applies_to(namespace)]:
            collection = _Collection(namespace, rules, candidates)
            collection.read(data)
            slips |= collection.head_slips()
            for statement in candidates:
                if statement in collection.idle:
                    idle[statement].append(collection)
                else:
                    del idle[statement]
    problems = [
        *_without_collection(homeless, namespaces),
        *(_diagnose(*each) for each in idle.items()),
        *slips.values(),
    ]
    return sorted(problems, key=lambda problem: (problem.position.source, problem.position.line))


class _Collection:
    def __init__(self, namespace: str, rules: Rules, candidates: list[Implication]) -> None:
        self.namespace = namespace
        self.program = program = rules.for_collection(namespace).program
        self._current_form = rules.moves_for(namespace).stages
        self.idle = candidates
        self._named = named = {key for each in (*program.rules, *candidates) for key in _keys_read(each)}
        self._census = Census(named.__contains__)
        self._sites: list[tuple[Place, Tally]] = []

    def read(self, data: StoredData) -> None:
        root, judged_at = self._census.root, 0
        with closing(data.batches(name_of(self.namespace, data.settings), self._current_form)) as batches:
            for documents in batches:
                self._census.add(documents)
                if root.count >= _GROWTH * judged_at:
                    judged_at = root.count
                    self._judge()
                    if not self.idle and not self.head_slips():
                        return
        if root.count > judged_at:
            self._judge()

    def head_slips(self) -> dict[Rule, Problem]:
        """Keys in heads that are one typing mistake away from a stored key. Any other new key may be intended."""
        stored = {path[-1] for path, _ in self._census.root.walk() if path[-1] is not None}
        unread, slips = sorted(stored - self._named), {}
        for rule in self.program.rules:
            for key in sorted(keys_of(rule.head) - stored - self._named):
                if meant := next((each for each in unread if is_slip_for(key, each)), None):
                    message = f"no document in {self.namespace} has the key {quoted(key)}"
                    slips[rule] = Problem(position_of(key, rule), message, f"did you mean {quoted(meant)}?")
        return slips

    @cached_property
    def stored(self) -> list[tuple[Path, Tally]]:
        return list(self._census.root.walk())

    def matches(self, statement: Implication, body: Tree) -> bool:
        """Whether the body may match at a stored node where the statement applies."""
        sites = self._sites[:1]
        if isinstance(statement, Rule):
            sites = [(place, tally) for place, tally in self._sites if _applies(statement, place)]
        product = Product(Automaton(self.program, limits.Budget(_SECONDS), self._census.root.height), _decide)
        goal = body_goal(body, {})
        try:
            return any(product.unfold(place, goal, tally) is not goals.FALSE for place, tally in sites)
        except (LimitExceeded, NeedsSummary, RecursionError):
            return True

    def _judge(self) -> None:
        self._sites = list(_sites(self.program.places.root, self._census.root))
        self.idle = [each for each in self.idle if not self.matches(each, each.body)]
        while woken := [each for each in self.idle if isinstance(each, Rule) and self._fires_on_invented(each)]:
            self.idle = [each for each in self.idle if each not in woken]

    def _fires_on_invented(self, rule: Rule) -> bool:
        """Whether a rule may fire on a node that another rule's head creates, and which has only the keys of heads."""
        if rule.context == Context((), from_root=True):
            return False
        heads = [each.head for each in self.program.rules if each not in self.idle]
        growing = Tree if all(each.body.edges for each in self.program.rules) else (Tree, Blank)
        invents = any(keys and isinstance(node, growing) for head in heads for keys, node in walk(head))
        return invents and {key for key, _ in rule.body.edges} <= {key for head in heads for key in keys_of(head)}


def _decide(question: constants.Question, node: SummaryNode | None) -> goals.Goal:
    return constants.settled(question, constants.verdict(question, node, (), False), False)


def _keys_read(statement: Implication) -> list[str]:
    context = statement.context if isinstance(statement, Rule) else None
    read = [*(context.keys if context else ()), *(keys[-1] for keys, _ in walk(statement.body) if keys)]
    return [key for key in read if isinstance(key, str)]


def _sites(place: Place, tally: Tally) -> Iterator[tuple[Place, Tally]]:
    """Every stored path at which rules can apply, the root first. Folded keys go by "", which no rule names."""
    if tally.kinds & ~kinds.VALUE:
        yield place, tally
        for key, child in tally.children.items():
            yield from _sites(place.child(key or ""), child)


def _applies(rule: Rule, place: Place) -> bool:
    key, pattern = rule.head.named_edges[0]
    if rule.renames(pattern):
        return rule.body.edges[0][0] in place.sources(key)
    return any(production.rule is rule for production in place.productions(key))


def _without_collection(statements: Iterable[Implication | Move], namespaces: list[str]) -> Iterator[Problem]:
    firsts: dict[tuple[str, str], Implication | Move] = {}
    for statement in statements:
        firsts.setdefault((statement.position.source, statement.scope), statement)
    for first in firsts.values():
        message = f"no collection matches [{first.scope}], so the rules under that heading never fire"
        if first.scope == "*":
            message = "the server has no collection, so no rule fires"
        yield Problem(first.position, message, did_you_mean(first.scope, namespaces))


def _diagnose(statement: Implication, collections: list[_Collection]) -> Problem:
    where = collections[0].namespace if len(collections) == 1 else f"any of {len(collections)} collections"
    word, cause, hint = _cause(statement, collections)
    return Problem(position_of(word, statement), f"this rule never fires in {where}: {cause}", hint)


def _cause(statement: Implication, collections: list[_Collection]) -> _Cause:
    stored = [place for collection in collections for place in collection.stored]
    stored_keys = {path[-1] for path, _ in stored if path[-1] is not None}
    known = stored_keys.union(*(collection.program.inferable for collection in collections))
    if not stored:
        return _Cause("", "there are no documents")
    for key in _keys_read(statement):
        if key not in known:
            return _Cause(key, f"no document has the key {quoted(key)}", did_you_mean(key, known))
    if not any(collection.matches(statement, Tree(())) for collection in collections):
        return _Cause("", "no path meets its context")
    parts = (Tree((edge,)) for edge in statement.body.edges)
    unmet = next((part for part in parts if not any(each.matches(statement, part) for each in collections)), None)
    if unmet is None:
        return _Cause("", "each part of its body occurs, but never under the same path")
    for steps, pattern in list(walk(unmet))[1:]:
        keys = tuple(key for key in steps if isinstance(key, str))
        if keys != steps:
            return _Cause("", f"no document has what it asks for at {'.'.join(map(str, steps))}")
        if tallies := [tally for path, tally in stored if path[-len(keys) :] == keys]:
            if slip := _slip(keys[-1], pattern, tallies):
                return slip
        elif keys[-1] not in stored_keys:
            return _Cause(keys[-1], f"{quoted(keys[-1])} is not stored, and no rule infers it as this one needs it")
        else:
            elsewhere = dict.fromkeys(rule_path(path) for path, _ in stored if path[-1] == keys[-1])
            hint = f"{quoted(keys[-1])} is stored at " + ", ".join(list(elsewhere)[:_PATHS_IN_HINT])
            return _Cause(keys[-1], f"no document has the path {rule_path(keys)}", hint)
    first = str(unmet.edges[0][0])
    return _Cause(first, f"{quoted(first)} never has this shape where the rule applies")


def _slip(key: str, pattern: Pattern, tallies: list[Tally]) -> _Cause | None:
    """The reason why no stored value of a key fits the pattern, if the types or the listed strings show one."""
    holds = f"{quoted(key)} holds only " + ", ".join(dict.fromkeys(name for tally in tallies for name in tally.types))
    if isinstance(pattern, Variable) and not pattern.shares and not any(t.kinds & kinds.VALUE for t in tallies):
        hint = f"write ?{pattern.name[1:]} to match a subdocument" if any(t.children for t in tallies) else ""
        return _Cause(pattern.name, f"{pattern.name} matches a value, and {holds}", hint)
    if not isinstance(pattern, Condition) or not isinstance(test := pattern.goal, goals.Test):
        return None
    if not any(tally.kinds & test.kinds for tally in tallies):
        return _Cause(key, f"{holds}, which cannot pass its test")
    value = test.operand.value if isinstance(test.operand, goals.Literal) else None
    if isinstance(value, str) and all(constants.estimate(test, tally, (), False) == 0 for tally in tallies):
        hint = did_you_mean(value, (text for tally in tallies for text in tally.strings or ()))
        return _Cause(value, f"{quoted(key)} is never {quoted(value)}", hint)
    return None
