"""The summaries of every name in use, each kept current by its own tracker."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from summaries.coverage import Coverage, Document


class Catalog(Protocol):
    """Built as `Catalog(client, client_options, options)`."""

    tracks_writes: bool

    async def start(self) -> None: ...
    async def close(self) -> None: ...
    async def current(self, namespace: str, wait: float) -> Coverage | None: ...
    def peek(self, namespace: str) -> Coverage | None: ...
    def is_virtual(self, namespace: str) -> bool: ...
    async def members(self, namespace: str) -> list[str] | None: ...
    async def refresh(self, namespace: str) -> Coverage | None: ...
    def status(self) -> list[dict[str, Any]]:
        """One BSON-ready entry per name, each with its "namespace"."""

    def may_write(self, command_name: str) -> bool:
        """Whether a relayed command of this name must be run inside `writing`."""

    def writing(
        self, database: str, command_name: str, body: Document, sequences: Mapping[str, Sequence[Document]]
    ) -> AbstractAsyncContextManager[None]: ...
