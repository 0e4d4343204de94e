"""Progress bars and spinners. They print nothing unless standard error is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from proxy.base.logs import printable


@contextmanager
def progress_bar(doing: str, total: int | None, *, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar by a number of documents. `total` is None if it is not known."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    hidden = not (shown and console.is_terminal)
    with Progress(*columns, console=console, transient=True, disable=hidden) as progress:
        task = progress.add_task(printable(doing), total=total)
        yield lambda documents: progress.advance(task, documents)


def spinner(doing: str) -> AbstractContextManager[object]:
    console = Console(stderr=True)
    return console.status(Text(printable(doing))) if console.is_terminal else nullcontext()
