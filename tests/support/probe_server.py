"""The proxy's server with a handler that shows what a handler is given, for testing the server by itself.

Any message holding "probe" is handled, as its `comment` says. Run it with `start_proxy(..., command=PROBE_SERVER)`.
"""

import asyncio
import sys

import bson

from proxy.cli.serve import announce
from proxy.errors import CommandError
from proxy.logs import configure_logging
from proxy.server.lifecycle import run_server
from proxy.settings import load_settings

PROBE_SERVER = [sys.executable, __file__]


class Probe:
    def __init__(self):
        self.counts = {"waiting": 0, "cancelled": 0, "reloads": 0}

    def wants(self, client, name, message):
        return b"probe" in message

    async def handle(self, client, request):
        match request.body.get("comment"):
            case "probe: describe":
                return self._describe(client, request)
            case "probe: forward":
                await asyncio.sleep(0.01)
                return await client.forward(request)
            case "probe: run together":
                replies = await asyncio.gather(*(client.run({"echo": n, "$db": "admin"}) for n in range(5)))
                return {"ok": 1, "echoes": [reply["echo"]["echo"] for reply in replies]}
            case "probe: give up":
                slow = client.run({"sleep": 1, "millis": 300, "lock": "none", "$db": "admin"})
                await asyncio.wait([task := asyncio.create_task(slow)], timeout=0.02)
                task.cancel()
            case "probe: wait":
                self.counts["waiting"] += 1
                try:
                    await asyncio.Event().wait()
                finally:
                    self.counts["cancelled"] += 1
            case "probe: refuse":
                raise CommandError("refused", 115, "CommandNotSupported", ["Label"])
            case "probe: crash":
                raise ZeroDivisionError("a private detail")
        return None

    def _describe(self, client, request):
        return {
            "ok": 1,
            "name": request.name,
            "database": request.database,
            "body": request.body,
            "sequences": {name: list(map(bson.decode, raw)) for name, raw in request.sequences.items()},
            "appName": client.app_name,
            "loginEpoch": client.login_epoch,
            "tasks": len(asyncio.all_tasks()),
            **self.counts,
        }

    async def start(self):
        pass

    async def reload(self):
        self.counts["reloads"] += 1
        if self.counts["reloads"] == 2:
            raise CommandError("the second reload fails")

    async def close(self):
        print("closed", file=sys.stderr)


if __name__ == "__main__":
    flags = {name[2:].replace("-", "_"): value for name, value in zip(sys.argv[1::2], sys.argv[2::2], strict=True)}
    configure_logging("info", "json")
    run_server(load_settings(**flags), Probe, announce)
