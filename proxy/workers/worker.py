"""A worker process. It reads its settings from standard input, and exits when the supervisor's end of that closes."""

import asyncio
import contextlib
import gc
import pickle
import signal
import socket
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Final, NamedTuple

from prometheus_client.core import Metric

from proxy.base.errors import UserError
from proxy.base.logs import configure_logging
from proxy.base.metrics import summary_metrics, traffic
from proxy.base.settings import Settings
from proxy.commands.dispatcher import Dispatcher
from proxy.server.connection import Connection
from proxy.server.lifecycle import run_loop
from proxy.server.listener import Listener
from proxy.server.upstream import Routing
from proxy.workers import rule_files
from proxy.workers.calls import Callee, serve_calls, socket_of
from proxy.workers.teamwork import Teamwork
from rewriting.base.errors import RewritingError

READY: Final = b"ready"
"""What a worker writes to standard output once it serves. Any other text there is the reason why it cannot start."""
_LONGEST_NOTE: Final = 1024


class Orders(NamedTuple):
    settings: Settings
    folder: Path
    number: int
    routing: Routing
    rule_files: rule_files.Contents
    chute: int
    """The socket on which the supervisor passes connections, each with the replica set member that it is for."""


def new_handler(settings: Settings) -> Dispatcher:
    handler = Dispatcher(settings, settings.client_options()["host"])
    summary_metrics.source = handler.catalog.lags
    return handler


def main() -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # It is meant for the supervisor.
    orders: Orders = pickle.load(sys.stdin.buffer)
    configure_logging(orders.settings.log_level, orders.settings.log_format)
    rule_files.pin(orders.rule_files)
    try:
        run_loop(orders.settings, _work(orders))
    except (UserError, RewritingError) as mistake:
        print(mistake, end="")


async def _work(orders: Orders) -> None:
    settings, loop = orders.settings, asyncio.get_running_loop()
    team = Teamwork(settings, new_handler(settings), orders.folder, orders.number)
    listener = Listener(settings, team, Connection)

    async def reroute(_: Callee, routing: Routing, replaced_workers: int) -> None:
        listener.reroute(routing)
        traffic.replaced_workers = replaced_workers

    async def metrics(_: Callee) -> Iterable[Metric]:
        return await listener.metrics()

    async def abort(_: Callee) -> None:
        listener.abort_all()

    def take_connections() -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                note, descriptors, _, _ = socket.recv_fds(chute, _LONGEST_NOTE, 1)
                for descriptor in descriptors:
                    listener.spawn(listener.place(socket.socket(fileno=descriptor), pickle.loads(note)))

    chute, path = socket.socket(fileno=orders.chute), socket_of(orders.folder, orders.number)
    chute.setblocking(False)
    dismissed = asyncio.StreamReader()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(dismissed), sys.stdin)
    callees = (reroute, metrics, abort, team.handle_for, team.notice, team.load, team.try_files, team.take_scan)
    try:
        await listener.start(orders.routing)
        await serve_calls(path, {callee.__name__: callee for callee in callees})
        loop.add_reader(chute, take_connections)
        gc.freeze()
        print(READY.decode(), flush=True)
        await dismissed.read()
    finally:
        await listener.close()
        with contextlib.suppress(OSError):  # If the supervisor was killed, the last worker removes the folder.
            path.unlink()
            socket_of(orders.folder, None).unlink(missing_ok=True)
            orders.folder.rmdir()
