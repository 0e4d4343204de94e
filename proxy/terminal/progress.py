"""Progress bars and spinners, for when standard error is a terminal, and lines of progress for when it is not."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from proxy.base.logs import printable

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_bar(doing: str, total: int | None, *, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar by a number of documents. `total` is None if it is not known."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    hidden = not (shown and console.is_terminal)
    with Progress(*columns, console=console, transient=True, disable=hidden) as progress:
        task = progress.add_task(printable(doing), total=total)
        yield lambda documents: progress.advance(task, documents)


@contextmanager
def reported_progress(doing: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar, or without a terminal a line after the first batch, one every few seconds, and one at the end."""
    if Console(stderr=True).is_terminal:
        with progress_bar(doing, total) as advance:
            yield advance
        return
    done, printed, due = 0, 0, 0.0

    def print_line() -> None:
        nonlocal printed, due
        printed, due = done, time.monotonic() + _SECONDS_BETWEEN_LINES
        print(f"{printable(doing)}: {done:,} of {max(done, total):,}", file=sys.stderr, flush=True)

    def count(documents: int) -> None:
        nonlocal done
        done += documents
        if time.monotonic() >= due:
            print_line()

    yield count
    if done != printed:
        print_line()


def spinner(doing: str) -> AbstractContextManager[object]:
    console = Console(stderr=True)
    return console.status(Text(printable(doing))) if console.is_terminal else nullcontext()
