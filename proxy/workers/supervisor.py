"""The process that listens on the ports. It passes connections to the workers in turn, and replaces any that dies."""

import asyncio
import logging
import os
import pickle
import secrets
import shutil
import socket
import tempfile
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

from prometheus_client import REGISTRY
from prometheus_client.core import Metric

from proxy.base.errors import UserError
from proxy.base.metrics import traffic
from proxy.base.settings import Settings
from proxy.server.upstream import Host, Routing
from proxy.workers import rule_files
from proxy.workers.calls import Callee, Failed, Gone, call, serve_calls, socket_of
from proxy.workers.totals import MetricTotals
from proxy.workers.worker import READY, Orders
from summaries.base.threads import start_python

log = logging.getLogger(__name__)

_BUSY_SECONDS: Final = 0.01
_RETRY_SECONDS: Final = 1.0
_METRICS_SECONDS: Final = 3.0


@dataclass(eq=False)
class _Worker:
    number: int
    process: asyncio.subprocess.Process
    chute: socket.socket


class Supervisor:
    """Implements `proxy.server.lifecycle.Crew`."""

    _routing: Routing

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._rule_files = rule_files.read_files(settings)
        self._folder = Path(tempfile.gettempdir()) / f"mongoreason-{secrets.token_hex(8)}"
        self._changing_rules = asyncio.Lock()
        self._started: set[_Worker] = set()
        self._ready: deque[_Worker] = deque()
        self._keepers: list[asyncio.Task[None]] = []
        self._notices: set[asyncio.Task[Any]] = set()
        self._totals = MetricTotals()

    async def start(self, routing: Routing) -> None:
        self._routing = routing
        self._folder.mkdir(mode=0o700)
        await serve_calls(socket_of(self._folder, None), {"spread": self._spread})
        starts = await asyncio.gather(*map(self._start, range(self._settings.workers)), return_exceptions=True)
        for started in starts:
            if isinstance(started, BaseException):
                raise started
            self._keepers.append(asyncio.create_task(self._keep(started)))

    async def _start(self, number: int) -> _Worker:
        chute, far_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        chute.setblocking(False)
        with far_end:
            process = await start_python("from proxy.workers.worker import main; main()", pass_fds=[far_end.fileno()])
            orders = Orders(self._settings, self._folder, number, self._routing, self._rule_files, far_end.fileno())
        worker = _Worker(number, process, chute)
        self._started.add(worker)
        assert process.stdin is not None and process.stdout is not None
        process.stdin.write(pickle.dumps(orders))
        if (word := await process.stdout.readline()).strip() != READY:
            word += await process.stdout.read()
            await self._bury(worker)
            raise UserError(word.decode(errors="replace") or "a worker ended while it was starting")
        self._ready.append(worker)
        self.reroute(self._routing)
        return worker

    async def _keep(self, worker: _Worker) -> None:
        while True:
            code = await self._bury(worker)
            log.error("a worker died", extra={"worker": worker.number, "pid": worker.process.pid, "code": code})
            while worker not in self._ready:
                try:
                    async with self._changing_rules:
                        worker = await self._start(worker.number)
                except (UserError, OSError) as error:
                    log.error("cannot replace a worker", extra={"worker": worker.number, "reason": str(error)})
                    await asyncio.sleep(_RETRY_SECONDS)
            traffic.replaced_workers += 1
            self.reroute(self._routing)
            log.info("replaced a worker", extra={"worker": worker.number, "pid": worker.process.pid})

    async def _bury(self, worker: _Worker) -> int:
        code = await worker.process.wait()
        self._started.discard(worker)
        with suppress(ValueError):
            self._ready.remove(worker)
        self._totals.retire(worker.process.pid)
        worker.chute.close()
        return code

    async def place(self, connection: socket.socket, member: Host | None) -> None:
        with connection:
            while True:
                for _ in range(len(self._ready)):
                    self._ready.rotate(-1)
                    with suppress(OSError):  # The worker has just died, or its queue is full.
                        socket.send_fds(self._ready[-1].chute, [pickle.dumps(member)], [connection.fileno()])
                        return
                await asyncio.sleep(_BUSY_SECONDS)

    def reroute(self, routing: Routing) -> None:
        self._routing = routing
        self._notify("reroute", routing, traffic.replaced_workers)

    def abort_all(self) -> None:
        self._notify("abort")

    def _notify(self, name: str, *arguments: object) -> None:
        task = asyncio.create_task(self._call_all(self._ready, name, *arguments))
        self._notices.add(task)
        task.add_done_callback(self._notices.discard)

    async def _call_all(self, workers: Iterable[_Worker], name: str, *arguments: object) -> dict[_Worker, Any]:
        """Calls each worker, and returns the results of those that are still alive. Raises `Failed`."""
        results = {}

        async def ask(worker: _Worker) -> None:
            with suppress(Gone):
                results[worker] = await call(socket_of(self._folder, worker.number), name, *arguments)

        await asyncio.gather(*map(ask, list(workers)))
        return results

    async def reload(self) -> None:
        """One worker loads the files first, so that a bad file counts as one failed reload and reaches no other."""
        contents = await asyncio.to_thread(rule_files.read_files, self._settings)
        async with self._changing_rules:
            for worker in list(self._ready):
                if await self._call_all([worker], "try_files", contents):
                    self._rule_files = contents
                    await self._call_all(set(self._ready) - {worker}, "load", contents)
                    return
        raise Failed("no worker is running")

    async def _spread(self, _: Callee, contents: rule_files.Contents) -> None:
        # The worker that was asked to reload loads these files again. Otherwise two reloads at once could leave it with
        # other rules than the rest.
        async with self._changing_rules:
            self._rule_files = contents
            await asyncio.shield(self._call_all(self._ready, "load", contents))

    async def metrics(self) -> Iterable[Metric]:
        by_process = {os.getpid(): list(REGISTRY.collect())}

        async def ask(worker: _Worker) -> None:
            with suppress(Gone, TimeoutError):
                async with asyncio.timeout(_METRICS_SECONDS):
                    by_process[worker.process.pid] = await call(socket_of(self._folder, worker.number), "metrics")

        await asyncio.gather(*map(ask, list(self._ready)))
        alive = {os.getpid(), *(worker.process.pid for worker in self._ready)}
        return self._totals.total({process: own for process, own in by_process.items() if process in alive})

    async def close(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)
        for worker in self._started:
            assert worker.process.stdin is not None
            worker.process.stdin.close()
        await asyncio.gather(*map(self._bury, list(self._started)))
        shutil.rmtree(self._folder, ignore_errors=True)
