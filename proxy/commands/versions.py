"""Which schema version each client sees, and which versions are in use."""

import re
import time
from collections import Counter
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, Final
from weakref import WeakKeyDictionary

from proxy.base.errors import UserError
from proxy.base.settings import Settings
from proxy.commands.flag import WORD
from proxy.metadata.rule_snapshot import RuleSnapshot
from proxy.server.exchange import Client
from rewriting.base.errors import RewritingError

_VERSIONED: Final = re.compile(rf"{WORD}-v([0-9]+)")


@lru_cache(maxsize=256)
def named_version(app_name: str | None) -> int | None:
    """2 for `reasoning-v2`."""
    found = _VERSIONED.fullmatch(app_name or "")
    return int(found[1]) if found else None


def asks_for_reasoning(client: Client) -> bool:
    return client.app_name == WORD or named_version(client.app_name) is not None


class Versions:
    def __init__(self, settings: Settings) -> None:
        self._default = settings.as_version
        self._clients: WeakKeyDictionary[Client, int | None] = WeakKeyDictionary()
        self._last_used: dict[int, float] = {}

    def of(self, client: Client) -> int | None:
        """None for the newest, whichever that is."""
        named = named_version(client.app_name)
        return self._default if named is None else named

    def note_use(self, client: Client, snapshot: RuleSnapshot) -> None:
        version = self.of(client)
        if version is None or snapshot.serves(version):
            self._clients[client] = version
            self._last_used[version or snapshot.rules.newest_version] = time.time()

    def status(self, snapshot: RuleSnapshot) -> list[dict[str, Any]]:
        """For each version that has been used. A connection counts from its first command that may reason."""
        counts = Counter(version or snapshot.rules.newest_version for version in self._connected())
        return [
            {"version": version, "connections": counts[version], "lastUsed": datetime.fromtimestamp(at, UTC)}
            for version, at in sorted(self._last_used.items())
        ]

    def require_those_in_use(self, snapshot: RuleSnapshot) -> None:
        """Raises `UserError` if reloaded rules cannot serve a client that is connected."""
        for version in sorted(set(filter(None, self._connected()))):
            try:
                snapshot.at(version)
            except RewritingError as error:
                raise UserError(f"clients of version {version} are connected: {error}") from error

    def _connected(self) -> list[int | None]:
        return [version for client, version in self._clients.items() if client.is_open]
