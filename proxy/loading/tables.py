"""Recognising CSV, so that `load` can name it instead of rejecting each of its lines."""

import csv
import io
import shlex
from collections import Counter
from contextlib import suppress
from typing import Final

from proxy.base.errors import UserError
from proxy.base.text_files import TextStream

SAMPLE_BYTES: Final = 64 * 1024
# Commas come last, so that they lose a tie: with semicolons between the cells, they are decimal commas.
_SEPARATORS: Final = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_COMMENTS: Final = ("#", "//", "/*", "*")


def refuse_table(name: str, sample: bytes) -> None:
    """Raises `UserError` if the first bytes of a file are rows of separated values."""
    text = TextStream(io.BytesIO(sample)).read()
    # One row or one column is a table only if the file's name says so too.
    least = 1 if name.lower().removesuffix(".gz").endswith((".csv", ".tsv")) else 2
    widths = {separator: _columns(text, separator, least) for separator in _SEPARATORS}
    separator = max(widths, key=widths.__getitem__)
    if widths[separator] < least:
        return
    separator = separator if widths[separator] > 1 else ","
    kind = "tsv" if separator == "\t" else "csv"
    source = "" if name == "-" else f" --file {shlex.quote(name.removesuffix('.gz'))}"
    first = "" if separator in ",\t" else f"change its {_SEPARATORS[separator]} to commas and "
    raise UserError(
        f"{name} looks like {kind.upper()}, which load does not read: {first}import it with "
        f"mongoimport --uri URI --collection NAME --type {kind} --headerline{source}"
    )


def _columns(text: str, separator: str, least_rows: int) -> int:
    """How many cells most rows have. 0 if the rows disagree, or if one of them begins a document or an array."""
    widths: Counter[int] = Counter()
    with suppress(csv.Error):
        for row in csv.reader(io.StringIO(text), delimiter=separator):
            first = row[0].strip() if row else ""
            if "{" in first or first.startswith("["):
                return 0
            if any(row) and not first.startswith(_COMMENTS):
                widths[len(row)] += 1
    width, rows = max(widths.items(), key=lambda item: (item[1], item[0]), default=(0, 0))
    return width if rows >= least_rows and 2 * rows >= widths.total() else 0
