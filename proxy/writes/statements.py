"""One statement of a write command, and what came of it. All but its selection stays as the client encoded it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple

from proxy.mongo import raw
from proxy.mongo.operation import Command
from rewriting.moves.conditions import Filter

MODIFY: Final = "findAndModify"
SEQUENCES: Final = {"update": "updates", "delete": "deletes", "insert": "documents"}
FILTERS: Final = {"update": "q", "delete": "q", MODIFY: "query"}

_DECODED: Final = frozenset({"q", "query", "multi", "limit", "upsert", "hint", "sort", "collation", "remove", "fields"})
_REWRITTEN: Final = frozenset({"q", "query", "multi", "limit", "upsert", "hint", "sort", "fields"})
_KNOWN: Final = _DECODED | {"u", "c", "update", "new", "arrayFilters"}


class WriteFailed(Exception):
    """An entry for `writeErrors`, but for its index."""

    def __init__(self, error: Mapping[str, Any]) -> None:
        super().__init__(error.get("errmsg"))
        self.error = {key: value for key, value in error.items() if key != "index"}


class WriteOutcome(NamedTuple):
    n: int = 0
    modified: int = 0
    upserted: Mapping[str, Any] | None = None
    """Has the `_id`."""
    reply: bytes = b""

    def plus(self, other: WriteOutcome) -> WriteOutcome:
        return other._replace(n=self.n + other.n, modified=self.modified + other.modified)


@dataclass(frozen=True)
class WriteStatement:
    kind: str
    database: str
    collection: str
    index: int
    """Its place in the client's command, by which MongoDB also knows it when it is retried."""
    encoded: bytes
    """For `findAndModify`, the fields that are not common to all writes."""
    fields: Command = field(default_factory=dict)
    """Those that decide what it selects."""
    rest: bytes = b""
    """The encoded fields that are sent as they came."""
    names: frozenset[str] = frozenset()

    @classmethod
    def of(cls, kind: str, database: str, collection: str, index: int, encoded: bytes) -> WriteStatement:
        if kind == "insert":
            return cls(kind, database, collection, index, encoded)
        elements = list(raw.elements(encoded))
        fields = {each.key: each.value for each in elements if each.key in _DECODED}
        rest = b"".join(bytes(each) for each in elements if each.key not in _REWRITTEN)
        return cls(kind, database, collection, index, encoded, fields, rest, frozenset(each.key for each in elements))

    @property
    def namespace(self) -> str:
        return f"{self.database}.{self.collection}"

    @property
    def filter(self) -> Filter:
        filter: Filter = self.fields.get(FILTERS[self.kind], {})
        return filter

    @property
    def is_well_formed(self) -> bool:
        """If not, MongoDB is sure to refuse it, whatever it selects."""
        fields = self.fields
        if self.kind == "insert":
            return True
        if (self.kind != MODIFY and "q" not in fields) or (self.kind == "update" and "u" not in self.names):
            return False
        if self.kind == "delete" and fields.get("limit") not in (0, 1):
            return False
        switches = all(isinstance(fields.get(name, False), bool | int | float) for name in ("multi", "upsert"))
        documents = (FILTERS[self.kind], "sort", "collation", "fields")
        return switches and all(isinstance(fields.get(name, {}), Mapping) for name in documents)

    @property
    def unknown_field(self) -> str | None:
        return min(self.names - _KNOWN, default=None)

    @property
    def is_many(self) -> bool:
        return self.fields["limit"] == 0 if self.kind == "delete" else bool(self.fields.get("multi"))

    @property
    def is_upsert(self) -> bool:
        return bool(self.fields.get("upsert"))

    @property
    def removes(self) -> bool:
        return self.kind == "delete" or bool(self.fields.get("remove"))

    @property
    def is_positional(self) -> bool:
        return b".$\0" in self.encoded or b".$." in self.encoded

    def selecting(self, filter: Filter, **changes: Any) -> bytes:
        """The statement with another filter. It does not upsert or heed its hint, unless `changes` say so."""
        own = {key: value for key, value in self.fields.items() if key in _REWRITTEN and key not in ("hint", "upsert")}
        fields = {
            key: value for key, value in (own | {FILTERS[self.kind]: filter} | changes).items() if value is not None
        }
        return raw.enclose(raw.encoded_fields(fields), self.rest)
