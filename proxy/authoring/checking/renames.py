"""Rules that say "also" where their writer may have meant "instead"."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from proxy.terminal.write_shell import rule_path
from rewriting import Rules
from rewriting.language.move_syntax import overlap
from rewriting.language.syntax import Rule, Tree, Variable, in_scope, walk


class Rename(NamedTuple):
    rule: Rule
    move: str


def likely_renames(rules: Rules) -> Iterator[Rename]:
    """The rules that copy one stored path to one other, each with the move that would say "instead".

    Several rules with one head gather values, as `director -> person` and `actor -> person` do, and so do several with
    one body. Moves in their place would conflict or take each other's key, so they get no suggestion.
    """
    heads = Counter((rule.scope, key) for rule in rules.rules for key in {key for key, _ in rule.head.edges})
    bodies = Counter((rule.scope, _only_path(rule.body)) for rule in rules.rules)
    headings = {rule.scope for rule in rules.rules}
    for rule in rules.rules:
        body, head = _only_path(rule.body), _only_path(rule.head)
        within = _plain(rule.context.keys) if rule.context else ()
        if not body or not head or within is None:
            continue
        scopes = [scope for scope in headings if in_scope(scope, rule.scope) or in_scope(rule.scope, scope)]
        givers, readers = sum(heads[each, head[0]] for each in scopes), sum(bodies[each, body] for each in scopes)
        if givers > 1 or readers > 1 or any(heads[each, body[0]] for each in scopes):
            continue
        if not overlap(body, head) and "_id" not in ((within + body)[0], (within + head)[0]):
            context = f"within {rule_path(within)}: " if within else ""
            yield Rename(rule, f"{context}{rule_path(body)} => {rule_path(head)}")


def _only_path(side: Tree) -> tuple[str, ...] | None:
    leaves = [(keys, node) for keys, node in walk(side) if not (isinstance(node, Tree) and node.edges)]
    return _plain(leaves[0][0]) if len(leaves) == 1 and isinstance(leaves[0][1], Variable) else None


def _plain(keys: tuple[object, ...]) -> tuple[str, ...] | None:
    """The keys as strings, or None if one of them is a wildcard."""
    named = tuple(key for key in keys if isinstance(key, str))
    return named if len(named) == len(keys) else None
