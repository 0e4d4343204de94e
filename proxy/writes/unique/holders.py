"""What uniqueness asks of MongoDB: the outdated holders of a key, and the current form of a document to be stored."""

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any, Final

from proxy.base.errors import Code, CommandError
from proxy.mongo import raw
from proxy.mongo.operation import Command
from proxy.mongo.replies import Page
from proxy.writes import guards
from proxy.writes.selection import chunks, note_making_current
from proxy.writes.statements import WriteFailed, WriteStatement
from proxy.writes.steps import WriteSteps
from proxy.writes.unique.claims import Claim, merged
from proxy.writes.unique.keys import UniqueKey, UniqueKeys
from rewriting.moves.conditions import Filter, every
from rewriting.moves.move_set import Stage
from rewriting.moves.reads.pushdown import Pushdown, push_down
from rewriting.query.filters import NEVER

_MOST_AT_ONCE: Final = 1000
_SIMPLE: Final = {"locale": "simple"}


@dataclass(frozen=True)
class Holders:
    steps: WriteSteps
    statement: WriteStatement
    """Any statement on the collection."""
    keys: UniqueKeys

    async def make_current(self, claims: Sequence[Claim]) -> None:
        """Raises `WriteFailed` if MongoDB will not store one's current form."""
        for claim in merged(claims):
            if not (ids := await self.outdated(claim)):
                continue
            for part in chunks(ids, _MOST_AT_ONCE):
                await note_making_current(self.steps, self.statement, part, self.keys.all_moves)
                filter = every([guards.among(part, collated=False), claim.key.moves.not_current])
                update = {"q": filter, "u": self.keys.all_moves.encoded, "multi": True, "hint": guards.BY_ID}
                try:
                    await self.steps.internal_update(self.statement, update)
                except WriteFailed as failure:
                    if failure.error["code"] in (Code.DuplicateKey, Code.WriteConflict):
                        raise
                    cause = f"an older document with the same key in {claim.key.index['name']} cannot be made current"
                    raise WriteFailed({**failure.error, "errmsg": f"{cause}: {failure}"}) from None

    async def outdated(self, claim: Claim, limit: int = 0) -> list[Any]:
        """The `_id`s of the holders that may be outdated. A document in conflict counts among them."""
        if (filter := claim.at_old_places) is not None:
            return await self._ids(claim.key, self._find(filter, limit))
        found = await self._outdated(claim.key, push_down(claim.filter, claim.key.moves, [claim.key.index]), limit)
        if claim.key.has_stale_entries:  # MongoDB would take these for holders.
            found += await self._outdated(claim.key, Pushdown(claim.filter, {}), limit)
        return found

    async def _outdated(self, key: UniqueKey, pushed: Pushdown, limit: int) -> list[Any]:
        name = self.statement.collection
        if (filter := every([pushed.stored, key.may_be_outdated])) is NEVER:
            return []
        command: Command
        if pushed.recheck or "$expr" in key.moves.surely_current:
            stages: list[Stage] = [{"$match": filter}, {"$match": {"$nor": [key.moves.surely_current]}}]
            stages += [*key.moves.encoded, {"$match": pushed.recheck}] if pushed.recheck else []
            # A pipeline that ends early could abort a sharded transaction.
            stages += [{"$limit": limit}] if limit and not (self.steps.sharded and self.steps.in_transaction) else []
            command = {"aggregate": name, "pipeline": [*stages, {"$project": {"_id": 1}}], "cursor": {}}
        else:
            command = self._find(filter, limit)
        return await self._ids(key, command)

    def _find(self, filter: Filter, limit: int) -> Command:
        return {"find": self.statement.collection, "filter": filter, "projection": {"_id": 1}, "limit": limit}

    async def _ids(self, key: UniqueKey, command: Command) -> list[Any]:
        found = await self.read(command | {"collation": key.index.get("collation", _SIMPLE)})
        return [each["_id"] for each in raw.decode_all(found)]

    async def read(self, command: Command) -> list[bytes]:
        try:
            async with aclosing(self.steps.reader(self.statement).scan(command)) as batches:
                return [document async for batch in batches for document in batch]
        except CommandError as error:
            if error.code != Code.Unauthorized:
                raise
            why = f"{self.statement.namespace} has a unique index on a moved key, so a write needs `find` and `update`"
            raise Code.Unauthorized.error(f"{error.message}: {why}") from error

    async def transformed(self, document: bytes, stages: Sequence[Any], **options: Any) -> bytes:
        """What the stages make of a document that need not be stored."""
        return (await self._transformed([document], stages, options))[0]

    async def with_current_keys(self, documents: Sequence[bytes]) -> list[bytes]:
        """Only the moves that concern a unique key are applied."""
        parts = chunks(documents, _MOST_AT_ONCE, len)
        return [each for part in parts for each in await self._transformed(part, self.keys.moves.encoded, {})]

    async def _transformed(self, documents: Sequence[bytes], stages: Sequence[Any], options: Command) -> list[bytes]:
        pipeline = [{"$documents": {"$literal": list(map(raw.wrap, documents))}}, *stages]
        command = {"aggregate": 1, "pipeline": pipeline, "cursor": {"batchSize": len(documents) + 1}, **options}
        page = Page.of(await self.steps.operation.ask(command, self.statement.database))
        if len(found := raw.documents_in(page.batch)) != len(documents):
            raise Code.BSONObjectTooLarge.error("the current forms of the documents to be written are too large")
        return found
