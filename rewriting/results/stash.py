"""Keeps the stored form of keys that a pipeline only reads, to put it back wherever a document is passed on.

The same helper field holds the variants of a key that differ in their repeats from the one in its place.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any, Final

from rewriting.filters.write_expression import ROOT, Expression, choose, has_type, is_plain_key
from rewriting.logic.key_sets import KeySet
from rewriting.query.paths import EVERYTHING, Selection
from rewriting.query.repeats import COUNTED, UNWOUND, Uses

Stage = dict[str, Any]

_FIELD: Final = "__mongoreason_stored"
_VARIANTS: Final = {COUNTED: "counted", UNWOUND: "unwound"}


def variant_path(use: str, path: str) -> str:
    return f"{_FIELD}.{_VARIANTS[use]}.{path}"


@dataclass(frozen=True, slots=True)
class Stash:
    """What the helper field holds. A document from a `$unionWith` may lack part or all of it."""

    keys: frozenset[str] = frozenset()
    """The keys that can be put back, or `EVERYTHING`."""
    changed: frozenset[str] = frozenset()
    """The keys that stages have written since. They are not put back."""
    is_present: bool = False
    variants: frozenset[tuple[str, str]] = frozenset()
    """Each is a use and a top-level key."""

    @classmethod
    def of(cls, selection: Selection) -> Stash:
        named = all(map(is_plain_key, selection)) and EVERYTHING not in selection
        return cls(frozenset(selection if named else [EVERYTHING]), frozenset(), True)

    def with_variants(self, variants: Collection[tuple[str, str]]) -> Stash:
        return replace(self, is_present=self.is_present or bool(variants), variants=self.variants.union(variants))

    @property
    def references(self) -> dict[tuple[str, str], str]:
        return {(use, key): f"${variant_path(use, key)}" for use, key in sorted(self.variants)}

    def settling(self, uses: Mapping[str, Uses]) -> tuple[list[Stage], Stash]:
        """Puts in the place of each key the variant for these uses, for stages that cannot read it elsewhere."""
        # Of the two variants of a key the later one wins, which is `UNWOUND`.
        fields = {key: at for (use, key), at in self.references.items() if use in uses.get(key, ())}
        left = frozenset((use, key) for use, key in self.variants if key not in uses)
        return [{"$set": fields}] if fields else [], replace(self, variants=left)

    def keeping(self, variants: Mapping[tuple[str, str], Expression]) -> Stage:
        """Goes before the stage that writes inferable keys, and adds the variants, which read the stored keys."""
        kept = {key: {"value": f"${key}", "kept": True} for key in sorted(self.keys)}
        held: dict[str, Any] = {"whole": ROOT} if EVERYTHING in self.keys else {"keys": kept}
        for (use, key), value in variants.items():
            held.setdefault(_VARIANTS[use], {})[key] = value
        return {"$set": {_FIELD: {"$mergeObjects": [held]}}}

    def after_writing(self, keys: Set[str]) -> Stash:
        left = frozenset((use, key) for use, key in self.variants if key not in keys)
        return replace(self, keys=self.keys - keys, changed=self.changed | keys, variants=left)

    @property
    def forgetting(self) -> list[Stage]:
        """Drops the stashed values of changed keys before a `$unionWith`, whose other side may still restore those
        keys.
        """
        paths = [f"{_FIELD}.keys.{key}" for key in sorted(self.changed) if is_plain_key(key)]
        return [{"$unset": paths}] if paths and self.is_present else []

    def beside(self, other: Stash) -> Stash:
        return Stash(self.keys | other.keys, self.changed | other.changed, self.is_present or other.is_present)

    def _restored(self, needed: Collection[str]) -> dict[str, Expression]:
        keys = () if EVERYTHING in needed else sorted(self.keys - {*needed, EVERYTHING})
        return {key: choose(f"${_FIELD}.keys.{key}.kept", f"${_FIELD}.keys.{key}.value", f"${key}") for key in keys}

    def _whole(self, needed: Collection[str]) -> Expression | None:
        if EVERYTHING not in self.keys or EVERYTHING in needed:
            return None
        current = frozenset({*self.changed, *needed, _FIELD})
        parts = [_only(f"${_FIELD}.whole", KeySet(without=current)), _only(ROOT, KeySet(only=current))]
        return choose(has_type(f"${_FIELD}.whole", "object"), {"$mergeObjects": parts}, ROOT)

    def restoring(self, needed: Collection[str]) -> tuple[list[Stage], Stash]:
        """Stages that put back all but the keys that are still `needed`, and what is left to put back."""
        whole, fields = self._whole(needed), self._restored(needed)
        stages: list[Stage] = [{"$replaceWith": whole}, {"$set": fields}]
        return [stage for stage in stages if all(stage.values())], replace(self, keys=self.keys - fields.keys())

    def removing(self, needed: Collection[str]) -> list[Stage]:
        return [*self.restoring(needed)[0], {"$unset": _FIELD}] if self.is_present else []

    def document(self, needed: Collection[str]) -> Expression | None:
        """The expression that replaces a bare `$$ROOT`, to hide helper fields and restore stored keys."""
        if not self.is_present:
            return None
        document = self._whole(needed) or ROOT
        for key, value in self._restored(needed).items():
            document = {"$setField": {"field": key, "input": document, "value": value}}
        return {"$unsetField": {"field": _FIELD, "input": document}}


def _only(document: str, keys: KeySet) -> Expression:
    wanted = {"$regexMatch": {"input": "$$this.k", "regex": {"$literal": keys.pattern}}}
    return {"$arrayToObject": {"$filter": {"input": {"$objectToArray": document}, "cond": wanted}}}
