"""Where a rewriting runs: on the event loop while it is quick, and otherwise in a thread."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Final, TypeVar

from proxy.metadata import costs
from proxy.mongo.operation import Operation
from rewriting.base import limits
from rewriting.base.errors import LimitExceeded

_THREADS: Final = 2
"""Each more would take a share of the interpreter from the event loop."""

T = TypeVar("T")


class RewritingThreads:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, "rewriting")

    async def run(self, operation: Operation, work: Callable[[float], T], *, inline: bool = True) -> T:
        """Call `work` with its seconds: a few on the event loop, and if they do not suffice, all in a thread."""
        if inline:
            try:
                return work(costs.INLINE_SECONDS)
            except LimitExceeded as error:
                if error.limit != "time":
                    raise
        loop = asyncio.get_running_loop()
        return await operation.in_time(loop.run_in_executor(self._threads, work, limits.DEFAULT_SECONDS))

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
