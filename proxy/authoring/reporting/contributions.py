"""What each rule gives to each inferred key, counted in documents."""

import tempfile
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path as FilePath
from typing import Any, Final

from bson import Decimal128, Int64

from proxy.authoring.census import MAX_KEYS, Path, Tally
from proxy.authoring.drafting.rules import heading_for
from proxy.authoring.reporting.probes import probes_of, without_probes
from proxy.authoring.selection import DocumentSelection
from proxy.terminal.write_shell import one_line
from rewriting.language.syntax import Rule
from summaries.base.documents import Decoded, subdocuments

_MOST_VALUES: Final = 20_000


@dataclass(eq=False, slots=True)
class ValueCounts:
    """How many documents have a key, and how many have each of its values."""

    documents: int = 0
    values: Counter[Hashable] = field(default_factory=Counter)
    is_exact: bool = True
    """False once rare values were forgotten to save memory. The counts of values are then lower bounds."""
    subdocument: Any = None
    """An example, if some members are subdocuments."""

    def add_document(self, members: list[Any]) -> None:
        self.documents += 1
        values = set()
        for member in members:
            if type(member) is dict:
                self.subdocument = self.subdocument or without_probes(member)
            elif member is not None:
                values.add(_comparable(member))
        self.values.update(values)
        if len(self.values) > _MOST_VALUES:
            self.values, self.is_exact = Counter(dict(self.values.most_common(_MOST_VALUES // 4))), False

    def top(self, most: int) -> list[tuple[str, int]]:
        """Values as text, the commonest first."""
        ranked = sorted(self.values.items(), key=lambda item: (-item[1], str(item[0])))
        return [(str(value), count) for value, count in ranked[:most]]


def _comparable(member: Any) -> Hashable:
    """Numbers stay numbers, so that 1 and 1.0 count as one value."""
    if type(member) is Decimal128 and member.to_decimal().is_finite():
        return member.to_decimal()
    if type(member) in (int, Int64):
        return int(member)
    return member if type(member) is float and member == member else one_line(member)


@dataclass(eq=False, slots=True)
class InferredPath:
    path: Path
    total: ValueCounts = field(default_factory=ValueCounts)
    """Of its stored and inferred members."""
    by_rule: dict[Rule, ValueCounts] = field(default_factory=dict)
    children: dict[str | None, "InferredPath"] = field(default_factory=dict)

    def child(self, key: str | None) -> "InferredPath":
        return self.children.get(key) or self.children.setdefault(key, InferredPath((*self.path, key)))

    def walk(self) -> Iterator["InferredPath"]:
        yield self
        for child in self.children.values():
            yield from child.walk()


def contributions(selection: DocumentSelection, stored: Tally) -> list[InferredPath]:
    """Every path at which a rule fires. The documents are read once, with a probe beside each rule."""
    probes = probes_of(selection.rewriter.program.rules)
    counter = _ContributionCounter(probes.keys, selection.rewriter.inferable)
    settings = selection.data.settings
    with tempfile.TemporaryDirectory(prefix="mongoreason-") as folder:
        file = FilePath(folder, "probes.rules")
        file.write_text(f"{heading_for(selection.governing)}\n{probes.text}\n", encoding="utf-8")
        with selection.proxy(replace(settings, rules=(*settings.rules, file))) as proxy:
            for documents in selection.reasoned(proxy, stored.count, {*selection.rewriter.inferable, *probes.keys}):
                for document in documents:
                    counter.add(document, stored)
    return [each for each in counter.root.walk() if each.by_rule]


class _ContributionCounter:
    def __init__(self, probes: dict[str, tuple[Rule, str]], inferable: frozenset[str]) -> None:
        self.root = InferredPath(())
        self._probes = probes
        self._inferable = inferable

    def add(self, document: Decoded, stored: Tally) -> None:
        found: dict[ValueCounts, list[Any]] = {}
        self._gather(document, self.root, stored, found)
        for counts, members in found.items():
            counts.add_document(members)

    def _gather(
        self, node: Decoded, place: InferredPath, stored: Tally | None, found: dict[ValueCounts, list[Any]]
    ) -> None:
        for key, value in node.items():
            members = value if type(value) is list else [value]
            if key in self._probes:
                rule, inferred = self._probes[key]
                by_rule = place.child(inferred).by_rule
                counts = by_rule.get(rule) or by_rule.setdefault(rule, ValueCounts())
                found.setdefault(counts, []).extend(members)
                continue
            if key in self._inferable:
                found.setdefault(place.child(key).total, []).extend(members)
            if type(value) in (list, dict) and (inner := subdocuments([value])):
                listed = self._listed_as(key, place, stored)
                for subdocument in inner:
                    self._gather(subdocument, place.child(listed), stored and stored.children.get(listed), found)

    def _listed_as(self, key: str, place: InferredPath, stored: Tally | None) -> str | None:
        """Keys that are data are folded as in the census of the stored documents."""
        siblings = stored.children if stored else {}
        if key in self._inferable or key in siblings or key in place.children:
            return key
        return None if None in siblings or len(place.children) >= MAX_KEYS else key
