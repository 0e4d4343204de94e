"""What `check` says of an ontology: what it holds, what is not linear, and whether and by how much it is bounded."""

from dataclasses import dataclass, field, replace
from typing import Final

from rewriting.base.errors import LimitExceeded
from rewriting.base.limits import Budget
from rewriting.joins.chase.bound import ever_deeper
from rewriting.joins.chase.breadth_first import Inference
from rewriting.joins.chase.termination import find_witness, heights_of
from rewriting.joins.dlgp.reader import parse_ontology
from rewriting.joins.formulas.ontology import Ontology
from rewriting.joins.formulas.terms import Term, Var, variables_of
from rewriting.joins.reducing.live import top_rules

_SECONDS: Final = 3.0
_STEPS_SHOWN: Final = 200


@dataclass(frozen=True, slots=True)
class OntologyReport:
    rules: int
    existential_rules: int
    facts: int
    constraints: int
    queries: list[str]
    """The labels."""
    non_linear: list[str]
    """Each rule that is not linear, with its place."""
    bounded: bool | None
    """Whether the linear rules are bounded, or None if time ran out. The fields below concern only those rules."""
    bound: int | None
    """The least k for which they are k-bounded. None if there is none, or time ran out."""
    derivation: list[str]
    """The lines of the deepest derivation found, if the rules are bounded."""
    depth: int
    """The depth of that derivation."""
    witness: list[str]
    """The lines of an endless derivation, if they are not."""
    violations: list[str] = field(default_factory=list)
    """The violated constraints. A caller that can run queries fills this in."""

    def __str__(self) -> str:
        lines = [f"linear rules: {self.rules} ({self.existential_rules} existential)"]
        lines += [f"facts: {self.facts}"] if self.facts else []
        lines += [f"constraints: {self.constraints}"] if self.constraints else []
        lines += [f"labelled queries: {', '.join(map(repr, self.queries))}"] if self.queries else []
        if self.non_linear:
            lines.append(f"rules that are not linear: {len(self.non_linear)} (a query is answered exactly, or refused)")
            lines += [*(f"    {rule}" for rule in self.non_linear), "of the linear rules alone:"]
        if self.bounded is None:
            lines.append(f"boundedness is unknown: not decided in {_SECONDS:g} s (queries still terminate)")
        elif not self.bounded:
            lines.append("not bounded: the semi-oblivious chase can run for ever (queries still terminate)")
        else:
            lines.append("bounded: the semi-oblivious chase terminates on all data")
            if self.bound is None:
                lines.append(f"the least bound was not found in {_SECONDS:g} s, and is at least {self.depth}")
            else:
                lines.append(f"{self.bound}-bounded: k = {self.bound} is the greatest depth of its breadth-first chase")
        lines += (f"    {line}" for line in self.witness or self.derivation)
        lines += ["violations:", *(f"    {line}" for line in self.violations)] if self.violations else []
        return "\n".join(lines)


def check_ontology(text: str, source: str = "<ontology>") -> OntologyReport:
    """Raises `RuleError`."""
    return report_on(parse_ontology(text, source))


def report_on(ontology: Ontology) -> OntologyReport:
    chased = ontology
    if ontology.triggered_by(ontology.top):
        chased = replace(ontology, rules=(*ontology.rules, *top_rules(ontology, ontology.vocabulary.arities)))
    heights, budget = heights_of(chased), Budget(_SECONDS)
    bounded = bound = witness = deepest = None
    try:
        witness = find_witness(chased, heights, budget)
        if bounded := witness is None:
            for deepest in ever_deeper(chased, heights, budget):  # noqa: B007  # The last one counts, also if time runs out.
                pass
            bound = deepest.rank if deepest else 0
    except LimitExceeded:
        pass
    return OntologyReport(
        rules=len(ontology.rules),
        existential_rules=sum(not set(variables_of(rule.head)) <= set(rule.body.terms) for rule in ontology.rules),
        facts=sum(map(len, ontology.facts.values())),
        constraints=len(ontology.constraints),
        queries=list(ontology.queries),
        non_linear=[
            f"{rule.position}: {', '.join(map(str, rule.head))} :- {', '.join(map(str, rule.body))}."
            for rule in ontology.non_linear
            if not rule.unsupported_reason
        ],
        bounded=bounded,
        bound=bound,
        derivation=_lines(deepest) if deepest else [],
        depth=deepest.rank if deepest else 0,
        witness=[*_lines(witness), "and so on, with new individuals each time"] if witness else [],
    )


def _lines(last: Inference) -> list[str]:
    steps = [last]
    while steps[-1].premise:
        steps.append(steps[-1].premise)
    start, *derived = reversed(steps)
    names: dict[Term, Term] = {name: Var(f"c{number}") for number, name in enumerate(variables_of([start.atom]), 1)}
    lines = [f"{start.atom.substitute(names)}  if this is stored"]
    left_out = max(0, len(derived) - _STEPS_SHOWN)
    for number, (atom, _, rule, _) in enumerate(derived):
        if rule and not _STEPS_SHOWN // 2 <= number < _STEPS_SHOWN // 2 + left_out:
            lines.append(f"{atom.substitute(names)}  by {rule.position}: {rule}")
        elif number == _STEPS_SHOWN // 2:
            lines.append(f"... {left_out:,} more steps ...")
    return lines
