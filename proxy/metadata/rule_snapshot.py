"""Everything that is read from the rule and ontology files. A reload replaces it in one step."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from proxy.base.errors import UserError
from proxy.base.settings import Settings
from proxy.base.text_files import read_text
from rewriting import Rules, parse_rules
from rewriting.base.errors import Problem, RewritingError, RuleError, Unsupported

if TYPE_CHECKING:
    from proxy.joins.service import Joins


def read_rules(settings: Settings) -> Rules:
    """Raises `RuleError` with the problems of all files, or `UserError`."""
    parts: list[Rules] = []
    problems: list[Problem] = []
    for path in settings.rules:
        try:
            parts.append(parse_rules(read_text(path), str(path)))
        except RuleError as error:
            problems += error.problems
    if problems:
        raise RuleError(problems)
    return parts[0] if len(parts) == 1 else Rules.combine(parts)


class RuleSnapshot:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.files = settings.rules
        self.rules = read_rules(settings)
        self.loaded = datetime.now(UTC)
        self._narrowed: dict[tuple[re.Pattern[str], int | None], Rules] = {}
        self._versions: dict[int | None, Rules | RewritingError] = {None: self.rules, self.rules.version: self.rules}
        for flag, version in (("--as", settings.as_version), ("--store", settings.store)):
            try:
                self.at(version)
            except Unsupported as error:
                raise UserError(f"{flag} {version}: {error}") from error
        self._joins = self._read_joins() if self.rules.mappings or settings.ontology else None

    @property
    def joins(self) -> "Joins":
        self._joins = self._joins or self._read_joins()
        return self._joins

    @property
    def has_ontologies(self) -> bool:
        return bool(self._settings.ontology)

    def at(self, version: int | None) -> Rules:
        """One version's rules: always the same object, as the plan cache needs. Raises as `Rules.at_version` does."""
        if version is not None and version not in self._versions:
            try:
                self._versions[version] = self.rules.at_version(version)
            except RuleError as error:
                self._versions[version] = error
        if isinstance(found := self._versions[version], RewritingError):
            raise found.with_traceback(None)
        return found

    def serves(self, version: int | None) -> bool:
        try:
            self.at(version)
        except RewritingError:
            return False
        return True

    def moves_only(self, names: re.Pattern[str], version: int | None = None) -> Rules:
        """For a command that does not reason itself, but may reach the collections with these names, which do."""
        if (names, version) not in self._narrowed:
            self._narrowed[names, version] = self.at(version).moving_only(names)
        return self._narrowed[names, version]

    def labelled(self, database: str, collection: str) -> str | None:
        """The text of the ontology's query that is also a collection of this name."""
        return self._joins.labelled(database, collection) if self._joins else None

    def _read_joins(self) -> "Joins":
        from proxy.joins.service import Joins  # Only those who use joins pay for importing them.

        settings = self._settings
        return Joins(self.rules, settings.ontology, settings.join_memory, settings.state_dir / "spill")


class RulesInForce:
    """Holds the current rules. A command takes `snapshot` once, so that a reload cannot change its rules halfway."""

    def __init__(self, settings: Settings, check: Callable[[RuleSnapshot], Awaitable[None]]) -> None:
        """`check` raises for reloaded rules that the data or the connected clients forbid."""
        self._settings = settings
        self._check = check
        self._reloading = asyncio.Lock()
        self.snapshot = RuleSnapshot(settings)

    async def reload(self) -> RuleSnapshot:
        async with self._reloading:
            snapshot = await asyncio.to_thread(RuleSnapshot, self._settings)
            await self._check(snapshot)
            self.snapshot = snapshot
            return self.snapshot
