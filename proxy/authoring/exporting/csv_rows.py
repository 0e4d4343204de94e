"""Documents as CSV: one row for each document, and one column for each path.

    {_id: 1, buyer: {name: "Ann"}, owner: ["bo"], tags: ["a", "b"]}

    _id,buyer.name,owner,tags
    1,Ann,bo,"[""a"", ""b""]"

The last document may bring a new column, so the documents wait in a temporary file until the header is known.
"""

import csv
import datetime
import math
import pickle
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, Final

from bson import Binary, Decimal128, ObjectId, json_util
from bson.binary import UUID_SUBTYPE

from proxy.base.errors import UserError
from proxy.terminal.write_shell import iso_date, quoted
from summaries.base.documents import Decoded, as_subdocument

_MOST_COLUMNS: Final = 16_384
"""The most that spreadsheets open."""
# Spreadsheets skip leading white space, and in some languages also take the full-width signs.
_FORMULA: Final = re.compile(r"[\t\r\n]|[\s\0]*[-=+@\uff1d\uff0b\uff0d\uff20]")


@dataclass(slots=True)
class _CsvColumn:
    """What the documents hold at one path."""

    children: dict[str, "_CsvColumn"] = field(default_factory=dict)
    has_values: bool = False
    has_lists: bool = False
    """Whether an array here has several elements, or a nested array. The whole column is then written as JSON."""

    def add(self, value: Any) -> None:
        if type(value) is list:
            if len(value) > 1 or (value and type(value[0]) is list):
                self.has_lists = True
            elif value:
                self.add(value[0])
        elif not self.has_lists and (subdocument := as_subdocument(value)):
            for key, inner in subdocument.items():
                (self.children.get(key) or self.children.setdefault(key, _CsvColumn())).add(inner)
        elif value is not None:
            self.has_values = True

    def paths(self, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
        if path and (self.has_lists or self.has_values or not self.children):
            yield path
        for key, child in () if self.has_lists else self.children.items():
            yield from child.paths((*path, key))

    def cells(self, value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
        if not self.has_lists and type(value) is list:
            value = value[0] if value else None
        if not self.has_lists and (subdocument := as_subdocument(value)):
            for key, inner in subdocument.items():
                yield from self.children[key].cells(inner, (*path, key))
        elif value is not None:
            yield path, _cell(value)


def write_csv(batches: Iterable[list[Decoded]], projected: Sequence[str], write: Callable[[str], object]) -> None:
    """The `projected` paths come first after `_id`, and get a column even if no document has them."""
    root, spooled = _CsvColumn(), 0
    with tempfile.TemporaryFile() as spool:
        for documents in batches:
            for document in documents:
                root.add(document)
            pickle.dump(documents, spool)
            spooled += 1
        paths = _ordered(list(root.paths()), [tuple(path.split(".")) for path in projected])
        if len(paths) > _MOST_COLUMNS:
            raise UserError(f"the CSV would have {len(paths):,} columns: choose some with --projection")
        if not paths:
            return
        rows = csv.writer(SimpleNamespace(write=write))
        rows.writerow(_as_text(".".join(quoted(key) if "." in key else key for key in path)) for path in paths)
        spool.seek(0)
        for _ in range(spooled):
            for document in pickle.load(spool):
                cells = dict(root.cells(document))
                rows.writerow(cells.get(path, "") for path in paths)


def _ordered(found: list[tuple[str, ...]], projected: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    ordered = [path for path in found if path[0] == "_id"]
    for wanted in projected:
        ordered += [path for path in found if path[: len(wanted)] == wanted[: len(path)]] or [wanted]
    return list(dict.fromkeys([*ordered, *found]))


def _cell(value: Any) -> str:
    match value:
        case bool():
            return "true" if value else "false"
        case int():
            return str(int(value))
        case float():
            return repr(value) if math.isfinite(value) else _as_text(str(Decimal128(repr(value))))
        case Decimal128():
            return str(value) if value.to_decimal().is_finite() else _as_text(str(value))
        case ObjectId():
            return str(value)
        case str() if type(value) is str:
            return _as_text(value)
        case datetime.datetime():
            return iso_date(value)
        case Binary(subtype=subtype) if subtype == UUID_SUBTYPE and len(value) == 16:
            return str(value.as_uuid())
    return json_util.dumps(value, ensure_ascii=False)


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text
