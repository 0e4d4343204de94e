"""Remote procedure calls between the processes of one proxy, over Unix sockets in a private folder.

Each call has its own connection, and is cancelled when that closes. While it runs, the callee may call the caller back.
That lets the worker that holds a cursor run commands on the connection of a client of another worker.
"""

import asyncio
import pickle
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Final

_LENGTH_BYTES: Final = 8

Callee = Callable[..., Awaitable[Any]]
"""A function that other processes can call. Its first argument is a function that calls the caller back."""


class Gone(Exception):
    """The other process has ended, or has not yet started."""


class Failed(Exception):
    """The callee raised an error, with this text."""


def socket_of(folder: Path, worker: int | None) -> Path:
    """The socket of a worker, or of the supervisor if `worker` is None."""
    return folder / ("supervisor" if worker is None else str(worker))


async def call(path: Path, name: str, *arguments: object, back: Callee | None = None) -> Any:
    try:
        reader, writer = await asyncio.open_unix_connection(path)
        with closing(writer):
            _send(writer, (name, arguments))
            while True:
                kind, value = await _receive(reader)
                if kind == "result":
                    return value
                if kind == "error":
                    raise Failed(value)
                assert back is not None
                _send(writer, await back(*value))
    except (OSError, asyncio.IncompleteReadError) as error:
        raise Gone from error


async def serve_calls(path: Path, callees: Mapping[str, Callee]) -> asyncio.Server:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers: asyncio.Queue[asyncio.Future[Any]] = asyncio.Queue()

        async def back(*arguments: object) -> Any:
            answers.put_nowait(answered := asyncio.get_running_loop().create_future())
            _send(writer, ("back", arguments))
            return await answered

        async def work(name: str, arguments: tuple[object, ...]) -> None:
            try:
                _send(writer, ("result", await callees[name](back, *arguments)))
            except Exception as error:
                _send(writer, ("error", str(error) or repr(error)))

        with closing(writer), suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            working = asyncio.create_task(work(*await _receive(reader)))
            try:
                while True:
                    value = await _receive(reader)
                    if not (answered := answers.get_nowait()).done():
                        answered.set_result(value)
            finally:
                working.cancel()

    # If a dead worker left its socket file at this path, asyncio replaces it.
    return await asyncio.start_unix_server(answer, path)


def _send(writer: asyncio.StreamWriter, message: object) -> None:
    if not writer.is_closing():
        payload = pickle.dumps(message)
        writer.writelines([len(payload).to_bytes(_LENGTH_BYTES, "little"), payload])


async def _receive(reader: asyncio.StreamReader) -> Any:
    return pickle.loads(await reader.readexactly(int.from_bytes(await reader.readexactly(_LENGTH_BYTES), "little")))
