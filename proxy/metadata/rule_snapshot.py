"""Everything that is read from the rule and ontology files. A reload replaces it in one step."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from proxy.base.settings import Settings
from proxy.base.text_files import read_text
from rewriting import Rules, parse_rules
from rewriting.base.errors import Problem, RuleError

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
        self._narrowed: dict[re.Pattern[str], Rules] = {}
        self._joins = self._read_joins() if self.rules.mappings or settings.ontology else None

    @property
    def joins(self) -> "Joins":
        self._joins = self._joins or self._read_joins()
        return self._joins

    @property
    def has_ontologies(self) -> bool:
        return bool(self._settings.ontology)

    def moves_only(self, names: re.Pattern[str]) -> Rules:
        """For a command that does not reason itself, but may reach the collections with these names, which do."""
        if names not in self._narrowed:
            self._narrowed[names] = self.rules.moving_only(names)
        return self._narrowed[names]

    def labelled(self, database: str, collection: str) -> str | None:
        """The text of the ontology's query that is also a collection of this name."""
        return self._joins.labelled(database, collection) if self._joins else None

    def _read_joins(self) -> "Joins":
        from proxy.joins.service import Joins  # Only those who use joins pay for importing them.

        settings = self._settings
        return Joins(self.rules, settings.ontology, settings.join_memory, settings.state_dir / "spill")


class RulesInForce:
    """Holds the current rulebook. A command takes `book` once, so that a reload cannot change its rules halfway."""

    def __init__(self, settings: Settings, check: Callable[[Rules], Awaitable[None]]) -> None:
        """`check` raises for reloaded rules that the data forbids."""
        self._settings = settings
        self._check = check
        self._reloading = asyncio.Lock()
        self.book = RuleSnapshot(settings)

    async def reload(self) -> RuleSnapshot:
        async with self._reloading:
            book = await asyncio.to_thread(RuleSnapshot, self._settings)
            await self._check(book.rules)
            self.book = book
            return self.book
