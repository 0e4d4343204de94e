"""Rules that no stored document can make fire, and the likely slip behind each.

The test is that of a query: the rule's body, rewritten under all the rules, against what the collection holds at each
path. It errs towards silence, so a rule that is reported really does nothing.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from proxy.cli.census import Census, Tally
from proxy.cli.output import did_you_mean
from proxy.cli.stored import StoredData, name_of
from proxy.cli.write_shell import quoted, rule_path
from rewriting import LimitExceeded, NeedsSummary, Rules, constants, goals, kinds, limits
from rewriting.automaton import Automaton
from rewriting.errors import Position, Problem
from rewriting.places import Place
from rewriting.product import Product
from rewriting.program import Program, body_goal
from rewriting.summary import SummaryNode
from rewriting.syntax import Blank, Condition, Pattern, Rule, Statement, Tree, Variable, keys_of, walk

_SECONDS = 10.0


def idle_rules(rules: Rules, data: StoredData) -> list[Problem]:
    """Reads each collection only for as long as one of its rules has not been seen to fire."""
    namespaces = data.namespaces()
    statements: list[Statement] = [*rules.rules, *rules.mappings]
    homeless = [each for each in statements if not any(map(each.applies_to, namespaces))]
    idle = {each: _Vocabulary() for each in statements if each not in homeless}
    for namespace in namespaces:
        if candidates := [each for each in idle if each.applies_to(namespace)]:
            program = rules.for_collection(namespace).program
            root, still_idle = _survey(program, candidates, data, namespace)
            idle = {each: known for each, known in idle.items() if each in still_idle or each not in candidates}
            vocabulary = _Vocabulary.of(namespace, root, program)
            for statement in still_idle:
                idle[statement].update(vocabulary)
    problems = [*_without_collection(homeless, namespaces), *(_diagnose(*each) for each in idle.items())]
    return sorted(problems, key=lambda problem: (problem.position.source, problem.position.line))


def _survey(
    program: Program, candidates: list[Statement], data: StoredData, namespace: str
) -> tuple[Tally, list[Statement]]:
    named = {key for each in (*program.rules, *candidates) for key in _keys_read(each)}
    census = Census(named.__contains__)
    judged_at = 0
    with closing(data.batches(name_of(namespace, data.settings))) as batches:
        for documents in batches:
            census.add(documents)
            if census.root.count >= 4 * judged_at:
                judged_at = census.root.count
                if not (candidates := _still_idle(program, candidates, census.root)):
                    break
    return census.root, _still_idle(program, candidates, census.root)


def _keys_read(statement: Statement) -> list[str]:
    context = statement.context if isinstance(statement, Rule) else None
    return [*(context.keys if context else ()), *(keys[-1] for keys, _ in walk(statement.body) if keys)]


def _still_idle(program: Program, candidates: list[Statement], root: Tally) -> list[Statement]:
    sites = list(_sites(program.places.root, root)) if root.count else []
    idle = [each for each in candidates if not _fires_on_stored(program, each, sites)]
    while woken := [each for each in idle if isinstance(each, Rule) and _fires_on_invented(program, each, idle)]:
        idle = [each for each in idle if each not in woken]
    return idle


def _sites(place: Place, tally: Tally) -> Iterator[tuple[Place, Tally]]:
    """Where rules apply, the root first. No rule has the empty key that stands in for unlisted ones."""
    if tally.kinds & ~kinds.VALUE:
        yield place, tally
        for key, child in tally.children.items():
            yield from _sites(place.child(key or ""), child)


def _fires_on_stored(program: Program, statement: Statement, sites: Sequence[tuple[Place, Tally]]) -> bool:
    def decide(question: goals.Test | goals.Given, node: SummaryNode | None) -> goals.Goal:
        return constants.settled(question, constants.verdict(question, node, (), False), False)

    if not sites:
        return False
    product = Product(Automaton(program, limits.Budget(_SECONDS), sites[0][1].height), decide)
    body = body_goal(statement.body, {})
    sites = [site for site in sites if _applies(statement, site[0])] if isinstance(statement, Rule) else sites[:1]
    try:
        return any(product.unfold(place, body, tally) is not goals.FALSE for place, tally in sites)
    except (LimitExceeded, NeedsSummary, RecursionError):
        return True


def _applies(rule: Rule, place: Place) -> bool:
    key, pattern = rule.head.edges[0]
    if rule.renames(pattern):
        return rule.body.edges[0][0] in place.sources(key)
    return any(production.rule is rule for production in place.productions(key))


def _fires_on_invented(program: Program, rule: Rule, idle: Sequence[Statement]) -> bool:
    """An invented node has only the keys that heads give it."""
    if rule.context is not None and rule.context.from_root and not rule.context.keys:
        return False
    heads = [each.head for each in program.rules if each not in idle]
    invents = any(keys and isinstance(node, Tree | Blank) for head in heads for keys, node in walk(head))
    given = {key for head in heads for key in keys_of(head)}
    below = {keys[-1] for head in heads for keys, _ in walk(head) if len(keys) > 1}
    needed = {key for key, _ in rule.body.edges}
    return invents and needed <= given and (bool(below) or program.has_mandatory_paths)


@dataclass(slots=True)
class _Vocabulary:
    """The keys that a rule could have meant."""

    namespaces: list[str] = field(default_factory=list)
    stored: defaultdict[str, list[tuple[str, Tally]]] = field(default_factory=lambda: defaultdict(list))
    """The paths that end in each key."""
    inferable: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, namespace: str, root: Tally, program: Program) -> "_Vocabulary":
        vocabulary = cls([namespace], inferable=set(program.inferable))
        for path, tally in root.walk():
            if path[-1] is not None:
                vocabulary.stored[path[-1]].append((rule_path(key or "*" for key in path), tally))
        return vocabulary

    def update(self, other: "_Vocabulary") -> None:
        self.namespaces += other.namespaces
        self.inferable |= other.inferable
        for key, paths in other.stored.items():
            self.stored[key] += paths


def _without_collection(statements: Iterable[Statement], namespaces: list[str]) -> Iterator[Problem]:
    firsts: dict[tuple[str, str], Statement] = {}
    for statement in statements:
        firsts.setdefault((statement.position.source, statement.scope), statement)
    for first in firsts.values():
        message = f"no collection matches [{first.scope}], so the rules under that heading never fire"
        if first.scope == "*":
            message = "the server has no collection, so no rule fires"
        yield Problem(first.position, message, did_you_mean(first.scope, namespaces))


def _diagnose(statement: Statement, known: _Vocabulary) -> Problem:
    where = known.namespaces[0] if len(known.namespaces) == 1 else f"any of {len(known.namespaces)} collections"

    def problem(word: str, cause: str, hint: str = "") -> Problem:
        return Problem(_position_of(word, statement), f"this rule never fires in {where}: {cause}", hint)

    keys = _keys_read(statement)
    for key in keys:
        if key not in known.stored and key not in known.inferable:
            hint = did_you_mean(key, {*known.stored, *known.inferable})
            return problem(key, f"no document has the key {quoted(key)}", hint)
    for path, pattern in walk(statement.body):
        if path and path[-1] not in known.inferable and (slip := _slip(path[-1], pattern, known.stored[path[-1]])):
            return problem(*slip)
    if unfed := next((key for key in keys if key not in known.stored), None):
        return problem(unfed, f"{quoted(unfed)} is not stored, and no rule infers it where this one looks")
    if not keys:
        return problem("", "it has no document")
    found = ", ".join(dict.fromkeys(path for path, _ in known.stored[keys[-1]][:5]))
    return problem("", "its keys never occur in this shape", f"{quoted(keys[-1])} is stored at {found}")


def _slip(key: str, pattern: Pattern, paths: list[tuple[str, Tally]]) -> tuple[str, str, str] | None:
    """The word to point at, the cause and a hint, if what a key holds never fits the pattern."""
    tallies = [tally for _, tally in paths]
    holds = f"{quoted(key)} holds only " + ", ".join(dict.fromkeys(name for tally in tallies for name in tally.types))
    if isinstance(pattern, Variable) and not pattern.shares and not any(t.kinds & kinds.VALUE for t in tallies):
        hint = f"write ?{pattern.name[1:]} to match a subdocument" if any(t.children for t in tallies) else ""
        return pattern.name, f"{pattern.name} matches a value, and {holds}", hint
    if not isinstance(pattern, Condition) or not isinstance(test := pattern.goal, goals.Test):
        return None
    if not any(tally.kinds & test.kinds for tally in tallies):
        return key, f"{holds}, which cannot pass its test", ""
    value = test.operand.value if isinstance(test.operand, goals.Literal) else None
    if isinstance(value, str) and all(constants.estimate(test, tally, (), False) == 0 for tally in tallies):
        hint = did_you_mean(value, (text for tally in tallies for text in tally.strings or ()))
        return value, f"{quoted(key)} is never {quoted(value)}", hint
    return None


def _position_of(word: str, statement: Statement) -> Position:
    start = statement.position
    found = re.search(rf"(?<![\w$?]){re.escape(word)}(?!\w)", statement.text) if word else None
    if found is None:
        return start
    *before, last = statement.text[: found.start()].split("\n")
    if not before:
        return replace(start, column=start.column + len(last))
    return Position(start.source, start.line + len(before), len(last) + 1, statement.text.split("\n")[len(before)])
