"""The rule files are read once for each reload, so that all workers, even one started later, get the same text."""

from contextlib import suppress
from pathlib import Path

from proxy.base import text_files
from proxy.base.settings import Settings

Contents = dict[str, bytes]


def read_files(settings: Settings) -> Contents:
    """A file that cannot be read is left out, and loading the rules will say why."""
    contents = {}
    for path in (*map(str, settings.rules), *(each.partition("=")[2] for each in settings.ontology)):
        with suppress(OSError):
            contents[path] = Path(path).read_bytes()
    return contents


def pin(contents: Contents) -> None:
    text_files.pinned.clear()
    text_files.pinned.update(contents)
