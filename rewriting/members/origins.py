"""The members of a key, grouped by what decides which rules apply inside them: their place, and who made them."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from rewriting.base.errors import Unsupported
from rewriting.base.limits import Budget
from rewriting.language.syntax import Blank, Call, Pattern, Tree, Variable
from rewriting.logic import kinds
from rewriting.logic.goals import Answer, Bind, Goal, Invented
from rewriting.logic.summary import Anything, Built, SummaryNode, merged, origins
from rewriting.members.answers import binding_only, binding_sites
from rewriting.unfolding.automaton import answers_inside
from rewriting.unfolding.places import Place

_VALUE = Anything(0, kinds.VALUE)


@dataclass(frozen=True, slots=True)
class Group:
    goal: Goal
    """Yields these members."""
    place: Place
    summary: SummaryNode


def groups_of(goal: Goal, node: SummaryNode, answer: Answer, own: Place, key: str, budget: Budget) -> list[Group]:
    """Groups a key's members. The first group, which may be empty, has the values and the subdocuments at `own`."""
    heads = _Heads(goal, node, key, budget)
    found: dict[Hashable, tuple[Place, list[SummaryNode]]] = {(own, frozenset({None})): (own, [])}
    labels: dict[tuple[Bind | Invented, SummaryNode], Hashable] = {}
    for atom, reached in heads.binding_sites[answer]:
        summary = heads.member(atom, reached)
        place = atom.place if isinstance(atom.place, Place) and origins(summary) else own
        label = labels[atom, reached] = (place, frozenset(origins(summary) or {None}))
        found.setdefault(label, (place, []))[1].append(summary)

    def only(label: Hashable) -> Goal:
        return binding_only(goal, node, answer, lambda *at: labels[at] == label) if len(found) > 1 else goal

    return [Group(only(label), place, merged(nodes or [_VALUE])) for label, (place, nodes) in found.items()]


class _Heads:
    """An invented member is built as a document, and then reasoned about like a stored one with this summary."""

    def __init__(self, goal: Goal, node: SummaryNode, key: str, budget: Budget) -> None:
        self._key = key
        self._budget = budget
        self.binding_sites: defaultdict[Answer, list[tuple[Bind | Invented, SummaryNode]]] = defaultdict(list)
        for atom, reached in binding_sites(goal, node):
            self.binding_sites[atom.answer].append((atom, reached))

    def member(self, atom: Bind | Invented, reached: SummaryNode) -> SummaryNode:
        self._budget.step()  # Heads that share what other heads built multiply with each level.
        if isinstance(atom, Bind):
            return reached
        assert isinstance(atom.place, Place)
        return self._built(atom.pattern, atom.place, answers_inside(atom.pattern, atom.answer))

    def _built(self, pattern: Pattern, place: Place, inside: dict[Variable | Call, Answer]) -> SummaryNode:
        if isinstance(pattern, Variable) and pattern.shares:
            return self._shared(inside[pattern], place)
        if not isinstance(pattern, Tree | Blank):
            return _VALUE
        edges = pattern.named_edges if isinstance(pattern, Tree) else []
        children = tuple((key, self._built(child, place.child(key, stored=False), inside)) for key, child in edges)
        heights = [child.height for _, child in children]
        height = None if None in heights else max((1 + (each or 0) for each in heights), default=0)
        return Built(height, head=pattern, children=children)

    def _shared(self, answer: Answer, place: Place) -> SummaryNode:
        members = [(atom.place, self.member(atom, reached)) for atom, reached in self.binding_sites[answer]]
        if any(origins(summary) and other is not place for other, summary in members):
            raise Unsupported(
                f"inferable keys inside {self._key!r} cannot be returned, since a rule builds it around a shared "
                "subdocument and other rules have contexts"
            )
        return merged([summary for _, summary in members] or [_VALUE])
