"""Which rules apply at a node, as fixed by its path from the root.

A place is a state of the deterministic automaton that reads that path and matches the rules' contexts. An edge carries
its own key and every key that includes it, so a context can be met through inferred keys. A wildcard takes only the
key under which an edge is stored.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from rewriting.language.syntax import ANY_PATH, Context, Key, Pattern, Rule, Wildcard
from rewriting.logic.key_sets import EVERY_KEY, KeySet

Progress = frozenset[tuple[Context, int]]
"""How many keys of each context the path ends with."""


@dataclass(frozen=True, eq=False, slots=True)
class Production:
    """One edge at the top of a rule's head. Those edges share no invented node, so each stands alone."""

    rule: Rule
    key: str
    pattern: Pattern

    @property
    def renames(self) -> bool:
        return self.rule.renames(self.pattern)


def productions_of(rules: Sequence[Rule]) -> list[Production]:
    return [Production(rule, key, pattern) for rule in rules for key, pattern in rule.head.named_edges]


class Places:
    def __init__(self, productions: Sequence[Production]) -> None:
        self.by_key: dict[str, list[Production]] = {}
        for production in productions:
            self.by_key.setdefault(production.key, []).append(production)
        contexts = {production.rule.context for production in productions if production.rule.context}
        self.applies_anywhere = any(not (each.rule.context and each.rule.context.from_root) for each in productions)
        self.reach_any_depth = self.applies_anywhere or any(ANY_PATH in context.keys for context in contexts)
        self.has_contexts = bool(contexts)
        self.anywhere: Progress = frozenset((context, 0) for context in contexts if not context.from_root)
        self._known: dict[Progress, Place] = {}
        self.root = self.at(frozenset((context, 0) for context in contexts))

    def at(self, progress: Progress) -> Place:
        while (
            skipped := {(each, done + 1) for each, done in progress if each.keys[done : done + 1] == (ANY_PATH,)}
            - progress
        ):
            progress |= skipped
        return self._known.get(progress) or self._known.setdefault(progress, Place(self, progress))


class Place:
    def __init__(self, places: Places, progress: Progress) -> None:
        self._places = places
        self._open = [(context, done) for context, done in progress if done < len(context.keys)]
        self._met = {None} | {context for context, done in progress if done == len(context.keys)}
        self._sources: dict[str, dict[Key, tuple[Rule, ...]]] = {}
        self._productions: dict[str, list[Production]] = {}

    @property
    def has_no_rules(self) -> bool:
        """Whether no rule applies here or anywhere below."""
        return not self._places.applies_anywhere and not self._open and self._met == {None}

    @property
    def everywhere_below(self) -> Place | None:
        """The place of every stored node below this one, if they all have the same."""

        def only_child(place: Place) -> Place | None:
            named, sets = place.branches(EVERY_KEY)
            children = {*map(place.child, named), *(child for _, child in sets)}
            return children.pop() if len(children) == 1 else None

        child = only_child(self)
        return child if child is not None and only_child(child) is child else None

    def _applying(self, key: str) -> Iterator[Production]:
        return (each for each in self._places.by_key.get(key, ()) if each.rule.context in self._met)

    def sources(self, key: Key) -> Mapping[Key, tuple[Rule, ...]]:
        """The keys whose edges are also `key` edges here, each with the key inclusions that make it so."""
        if not isinstance(key, str) or key not in self._places.by_key:
            return {key: ()}
        if key not in self._sources:
            found: dict[Key, tuple[Rule, ...]] = {key: ()}
            pending = [key]
            for wider in pending:
                for production in self._applying(wider):
                    if production.renames and (narrower := production.rule.body.edges[0][0]) not in found:
                        found[narrower] = (production.rule, *found[wider])
                        pending += [narrower] if isinstance(narrower, str) else []
            self._sources[key] = found
        return self._sources[key]

    def productions(self, key: str) -> Sequence[Production]:
        """What makes new `key` edges here."""
        if key in self._places.by_key and key not in self._productions:
            self._productions[key] = [each for each in self._applying(key) if not each.renames]
        return self._productions.get(key, ())

    def child(self, key: str, *, stored: bool = True) -> Place:
        return self._after(lambda source: source == key if isinstance(source, str) else stored and source.matches(key))

    def _after(self, is_met: Callable[[Key], bool]) -> Place:
        if not self._places.has_contexts:
            return self
        advanced = {
            (context, done + (context.keys[done] != ANY_PATH))
            for context, done in self._open
            if any(map(is_met, self.sources(context.keys[done])))
        }
        return self._places.at(self._places.anywhere | advanced)

    def branches(self, keys: KeySet) -> tuple[list[str], list[tuple[KeySet, Place]]]:
        """Stored keys by where they lead: those that a context names, and sets of the others that lead to one place."""
        sources = {source for context, done in self._open for source in self.sources(context.keys[done])}
        named = sorted(source for source in sources if isinstance(source, str) and source in keys)
        sets = [replace(keys, without=keys.without.union(named))]
        for glob in sorted({source.glob for source in sources if isinstance(source, Wildcard)} - {"**"}):
            sets = [part for each in sets for matches in (True, False) if (part := each.where(glob, matches))]
        return named, [(each, self._after_any(each)) for each in sets]

    def _after_any(self, keys: KeySet) -> Place:
        return self._after(lambda source: isinstance(source, Wildcard) and source.glob not in keys.unlike)
