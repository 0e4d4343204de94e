"""Folders for data that does not fit in memory. A live process locks its own, so an unlocked one can be removed."""

import fcntl
import os
import shutil
import socket
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final
from urllib.parse import quote

_PREFIX: Final = "joins-"


class SpillFolder:
    """A new folder, removed by `remove` or with this object. Raises `OSError`.

    Other machines may not see the locks in a `shared` parent, so there each one removes only its own folders.
    """

    def __init__(self, parent: Path | None, *, shared: bool = False) -> None:
        prefix = f"{_PREFIX}{quote(socket.gethostname(), safe='')}@" if shared else _PREFIX
        if parent:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            remove_abandoned(parent, prefix)
        # Hold the parent's lock until the new folder has its own, or another process could remove it as abandoned.
        with _locked(parent or Path(tempfile.gettempdir()), fcntl.LOCK_SH):
            self.path = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).resolve()
            descriptor = os.open(self.path, os.O_RDONLY)
            self.remove = weakref.finalize(self, _remove, self.path, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_SH)


def remove_abandoned(parent: Path, prefix: str = _PREFIX) -> None:
    abandoned = []
    with suppress(OSError), _locked(parent, fcntl.LOCK_EX):
        for folder in parent.glob(f"{prefix}*"):
            with suppress(OSError), _locked(folder, fcntl.LOCK_EX | fcntl.LOCK_NB):
                abandoned.append(folder)
    for folder in abandoned:
        shutil.rmtree(folder, ignore_errors=True)


def _remove(folder: Path, descriptor: int) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    os.close(descriptor)


@contextmanager
def _locked(folder: Path, mode: int) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, mode)
        yield
    finally:
        os.close(descriptor)
