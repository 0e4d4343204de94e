"""What the settings and a client's `appName` ask for, where a command does not say."""

import re
from typing import Final

from proxy.base.settings import Settings
from proxy.commands.versions import asks_for_reasoning
from proxy.server.exchange import Client
from rewriting.base.globs import glob_pattern

_INTERNAL: Final = r"(?:admin|config|local)\.|[^.]*\.system\."


def _names(*globs: str) -> re.Pattern[str]:
    return re.compile(f"(?!{_INTERNAL}){glob_pattern(*globs)}" if globs else "(?!)")


class Implied:
    def __init__(self, settings: Settings) -> None:
        # `--as` alone stands for an `appName` on every client.
        always = settings.always or (("*",) if settings.as_version else ())
        self._always = _names(*always, *settings.show_inferred)
        self.everywhere = _names("*")
        self._writes = _names(*settings.reason_writes)
        self._shown = _names(*settings.show_inferred)

    def reasoning_names(self, client: Client) -> re.Pattern[str]:
        return self.everywhere if asks_for_reasoning(client) else self._always

    def reasons(self, client: Client, namespace: str) -> bool:
        return self.reasoning_names(client).match(namespace) is not None

    def writes_by_rules(self, namespace: str) -> bool:
        return self._writes.match(namespace) is not None

    def shows_inferred(self, namespace: str) -> bool:
        return self._shown.match(namespace) is not None
