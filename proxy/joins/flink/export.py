"""Write relations to CSV files, in parts that separate processes read from MongoDB and number on their own.

Each part has a range of numbers to itself, so no process knows all the values: Flink finds out which numbers mean
the same. A part holds one batch in memory, and a bounded table of the spellings that it saw last.
"""

import signal
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Final, NamedTuple

from pymongo import MongoClient

from proxy.joins.numbering import Numbering
from proxy.joins.rows import UNKNOWN_KIND, split_batch
from proxy.mongo import raw

SPELLINGS: Final = "spellings"
_PART_BITS: Final = 40
_BATCH_ROWS: Final = 20_000


class ExportPart(NamedTuple):
    number: int
    table: str
    arity: int
    database: str
    command: bytes
    """The collection, the pipeline and its options, as BSON."""


def ignore_interrupts() -> None:
    """Ctrl-C reaches the whole process group, and it is for the parent to end its workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def export_part(client_options: Mapping[str, Any], folder: Path, part: ExportPart) -> int:
    """Writes one part's rows, and returns how many there are."""
    options = raw.decode(part.command)
    client: MongoClient[Any]
    with MongoClient(**client_options) as client:
        collection = client[part.database][options.pop("aggregate")]
        with collection.aggregate_raw_batches(**options, batchSize=_BATCH_ROWS) as batches:
            return write_rows(folder, part.number, part.table, part.arity, map(split_batch, batches))


def write_rows(folder: Path, part: int, table: str, arity: int, batches: Iterable[Sequence[bytes]]) -> int:
    """Writes rows as numbers from the part's own range, which for part 0 begins at 1. Returns how many rows."""
    numbering, count = Numbering(part << _PART_BITS), 0
    for name in (table, SPELLINGS):
        (folder / name).mkdir(exist_ok=True)
    with open(folder / table / f"{part}.csv", "w") as rows, open(folder / SPELLINGS / f"{part}.csv", "wb") as spellings:
        for batch in batches:
            cells = numbering.cells(batch, arity)
            lines = (",".join(cells[start : start + arity]) for start in range(0, len(cells), arity or 1))
            rows.writelines(f"{line}\n" for line in (lines if arity else ["0"] * bool(batch)))
            spellings.writelines(
                b"%d,%b,%d,%b\n" % (number, b64encode(key), kind != UNKNOWN_KIND, b64encode(b"%c%b" % (kind, payload)))
                for number, key, kind, payload in numbering.take_new()
            )
            count += len(batch)
    return count
