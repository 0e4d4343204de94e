"""Writing a command's result to the file that `--output` names, or to standard output."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from proxy.base.errors import UserError
from proxy.base.logs import printable


@contextmanager
def output_to(path: Path | None) -> Iterator[Callable[[str], object]]:
    """Gives a function that writes text as UTF-8. A file is replaced only if the block succeeds."""
    if path is None:
        with _standard_output() as write:
            yield write
    elif path.exists() and not path.is_file():
        with _open(path) as device:
            yield device.write
    else:
        target = path.resolve()
        if not target.parent.is_dir():
            raise UserError(f"cannot write {path}: there is no folder {path.parent}")
        draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            with _open(draft) as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file.write
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def _standard_output() -> Iterator[Callable[[str], object]]:
    try:
        with _open(os.dup(sys.stdout.fileno())) as stream:
            if stream.isatty():
                yield lambda text: stream.write(printable(text.replace("\r\n", "\n")))
            else:
                yield stream.write
    except BrokenPipeError:
        pass  # The reader has had enough, as `head` does.


def _open(file: Path | int) -> TextIO:
    # MongoDB stores strings that are not valid UTF-8. Their bad bytes are written as escapes.
    return open(file, "w", encoding="utf-8", errors="backslashreplace", newline="")
