"""One statement of a write command, and what came of it. All but its selection stays as the client encoded it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Final, NamedTuple

from proxy.mongo import raw
from proxy.mongo.operation import Command
from rewriting.moves.conditions import Filter
from rewriting.query.reach import EVERY_KEY
from rewriting.query.update import is_replacement

MODIFY: Final = "findAndModify"


class WriteFailed(Exception):
    """One statement's error, as against the command's."""

    def __init__(self, error: Mapping[str, Any]) -> None:
        super().__init__(error.get("errmsg"))
        self.error = error


class WriteOutcome(NamedTuple):
    n: int = 0
    modified: int = 0
    upserted: Mapping[str, Any] | None = None
    """Has the `_id`."""
    error: Mapping[str, Any] | None = None
    reply: bytes = b""
    """For `findAndModify`."""

    def plus(self, later: WriteOutcome) -> WriteOutcome:
        return later._replace(n=self.n + later.n, modified=self.modified + later.modified)


@dataclass(frozen=True, slots=True)
class WriteStatement:
    kind: str
    namespace: str
    index: int
    """Its place in the client's command, by which MongoDB also knows it when it is retried."""
    encoded: bytes
    """For `findAndModify`, the fields that are not common to all writes."""
    fields: Command
    filter_field: str

    @property
    def database(self) -> str:
        return self.namespace.partition(".")[0]

    @property
    def collection(self) -> str:
        return self.namespace.partition(".")[2]

    @property
    def filter(self) -> Filter:
        filter: Filter = self.fields.get(self.filter_field, {})
        return filter

    @property
    def change(self) -> Any:
        """The update operators, pipeline or replacement, or the document that a `bulkWrite` inserts."""
        return self.fields.get(self.change_field)

    @property
    def change_field(self) -> str:
        own = "update" if self.kind == MODIFY else "document" if self.kind == "insert" else "u"
        return own if own in self.fields else "updateMods"

    @property
    def encoded_change(self) -> bytes:
        return next(each.payload for each in raw.elements(self.encoded) if each.key == self.change_field)

    def with_change(self, change: Any) -> WriteStatement:
        name = self.change_field
        new = raw.encoded_fields({name: change})
        encoded = raw.enclose(*(new if each.key == name else bytes(each) for each in raw.elements(self.encoded)))
        return replace(self, encoded=encoded, fields=self.fields | raw.decode(raw.enclose(new)))

    @property
    def is_replacement(self) -> bool:
        return is_replacement(self.change)

    @property
    def written_keys(self) -> set[str]:
        """The top-level keys that its operators read or change. `{$rename: {"a.b": "c"}}` gives `a` and `c`."""
        return self._keys_written(None)

    @property
    def updated_keys(self) -> set[str]:
        """The same for a document that exists."""
        return self._keys_written("$setOnInsert")

    def _keys_written(self, but_for: str | None) -> set[str]:
        change = self.change
        if not isinstance(change, Mapping) or self.is_replacement:
            return {EVERY_KEY}
        if not all(isinstance(operands, Mapping) for operands in change.values()):
            return {EVERY_KEY}
        paths = [path for operator, operands in change.items() if operator != but_for for path in operands]
        return {str(path).partition(".")[0] for path in (*paths, *change.get("$rename", {}).values())}

    @property
    def is_many(self) -> bool:
        return self.fields.get("limit") == 0 or bool(self.fields.get("multi"))

    @property
    def is_upsert(self) -> bool:
        return bool(self.fields.get("upsert"))

    @property
    def removes(self) -> bool:
        return self.kind == "delete" or bool(self.fields.get("remove"))

    @property
    def is_positional(self) -> bool:
        return b".$\0" in self.encoded or b".$." in self.encoded

    @property
    def decodes_exactly(self) -> bool:
        """Whether the parts that are decoded and encoded again, to select by, stay the same."""
        parts = (each for each in raw.elements(self.encoded) if each.key in (self.filter_field, "sort", "fields"))
        return all(raw.decodes_exactly(each.payload) for each in parts)

    def selecting(self, filter: Filter, **changes: Any) -> bytes:
        """The statement with another filter and other fields. None removes a field."""
        changes[self.filter_field] = filter
        kept = (bytes(each) for each in raw.elements(self.encoded) if each.key not in changes)
        return raw.enclose(*kept, raw.encoded_fields({key: each for key, each in changes.items() if each is not None}))
