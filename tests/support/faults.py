"""Faults to inject: on the network through a local relay, and inside mongod through its fail points."""

import socket
import threading
from contextlib import contextmanager, suppress


class FaultyRelay:
    """A TCP relay to a local port, as a context manager.

    `cut()` drops every connection. While `flowing` is cleared nothing passes. With `chunk` set, bytes pass that
    many at a time. With `cut_on` set, a connection is dropped when a request holds those bytes. With `on_request`
    set, it is called with the bytes of a request before they pass.
    """

    def __init__(self, target_port):
        self._target_port = target_port
        self._server = socket.create_server(("127.0.0.1", 0))
        self._sockets = set()
        self.port = self._server.getsockname()[1]
        self.uri = f"mongodb://127.0.0.1:{self.port}/?directConnection=true"
        self.flowing = threading.Event()
        self.flowing.set()
        self.chunk = None
        self.cut_on = None
        self.on_request = None

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _hang_up(self._server)
        self._server.close()
        self.cut()
        self.flowing.set()

    def cut(self):
        _hang_up(*self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._server.accept()[0],), daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self._target_port)) as server:
            self._sockets |= {client, server}
            replies = threading.Thread(target=self._pump, args=(server, client, False), daemon=True)
            replies.start()
            self._pump(client, server, True)
            replies.join()
            self._sockets -= {client, server}

    def _pump(self, source, sink, are_requests):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(self.chunk or 1 << 16):
                if are_requests and self.cut_on and self.cut_on in data:
                    break
                if are_requests and (on_request := self.on_request):
                    on_request(data)
                self.flowing.wait()
                sink.sendall(data)
        _hang_up(source, sink)


def _hang_up(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


@contextmanager
def failing(client, commands, mode="alwaysOn", **data):
    """mongod's `failCommand` fail point, such as `failing(client, ["find"], {"times": 1}, errorCode=8)`."""
    client.admin.command("configureFailPoint", "failCommand", mode=mode, data={"failCommands": commands, **data})
    try:
        yield
    finally:
        client.admin.command("configureFailPoint", "failCommand", mode="off")
