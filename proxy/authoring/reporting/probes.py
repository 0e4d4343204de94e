"""Copies of the rules that show what each one contributes.

A probe has its rule's context and body, and a head whose top keys are its own. No rule reads those keys, so a probe
changes no other answer, and its members are exactly what its rule gives:

    {actor.login: $u} -> {user: $u}                       the rule, if it is number 3
    {actor.login: $u} -> {mongoreason_rule_3_user: $u}    its probe
"""

from collections.abc import Iterator, Sequence
from typing import Any, Final, NamedTuple

from proxy.authoring.checking.keys import tokens_of
from rewriting.language.syntax import Rule

_PREFIX: Final = "mongoreason_rule_"


class RuleProbes(NamedTuple):
    text: str
    """Rules to add to those in force."""
    keys: dict[str, tuple[Rule, str]]
    """For each key of a probe, the rule and the key that it stands for."""


def probes_of(rules: Sequence[Rule]) -> RuleProbes:
    lines = []
    keys: dict[str, tuple[Rule, str]] = {}
    for number, rule in enumerate(rules):
        prefix, text = f"{_PREFIX}{number}_", rule.text
        for start in reversed(list(_starts_of_head_keys(text))):
            text = text[:start] + prefix + text[start:]
        lines.append(text)
        keys |= {prefix + key: (rule, key) for key, _ in rule.head.named_edges}
    return RuleProbes("\n".join(lines), keys)


def without_probes(value: Any) -> Any:
    if type(value) is dict:
        return {key: without_probes(inner) for key, inner in value.items() if not key.startswith(_PREFIX)}
    return list(map(without_probes, value)) if type(value) is list else value


def _starts_of_head_keys(rule: str) -> Iterator[int]:
    """The index of the first letter of each key at the top of the head, inside its quotes if it has any."""
    tokens = tokens_of(rule)
    depth, previous = 0, "->"
    for token in tokens[[token[0] for token in tokens].index("->") + 1 :]:
        mark = token[0]
        if mark not in ("{", "}") and (previous == "->" or (depth == 1 and previous in ("{", ","))):
            yield token.start() + (mark[0] in "\"'")
        depth += (mark in ("{", "[", "(")) - (mark in ("}", "]", ")"))
        previous = mark
