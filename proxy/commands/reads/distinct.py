"""`distinct`. It becomes an aggregation for an inferable key, and over several collections."""

from collections.abc import Mapping, Sequence
from contextlib import aclosing
from typing import ClassVar

from proxy.base.errors import Code
from proxy.cursors.registry import Cursors
from proxy.cursors.streams import ResultStream
from proxy.engine.reads import Check, Read, Scan, is_document
from proxy.mongo import raw
from proxy.mongo.operation import Command
from proxy.mongo.replies import MAX_BATCH_BYTES, success
from rewriting.filters.read_filter import is_position
from rewriting.logic.planning_context import PlanningContext
from rewriting.results import distinct_stages
from rewriting.results.find import Stage


def _is_path(key: object) -> bool:
    return isinstance(key, str) and "\0" not in key and all(part[:1] not in ("", "$") for part in key.split("."))


def _stored_values(key: str) -> list[Stage]:
    """As `distinct` walks a path: through one array at each key."""
    if not _is_path(key) or any(map(is_position, key.split(".")[1:])):
        raise Code.CommandNotSupported.error(f"distinct on the key {key!r} is not supported over several collections")
    stages: list[Stage] = []
    for depth, part in enumerate(key.split(".")):
        if depth:
            stages.append({"$match": {"value": {"$not": {"$type": "array"}}}})
        stages.append({"$project": {"_id": 0, "value": f"$value.{part}" if depth else f"${part}"}})
        stages.append({"$unwind": {"path": "$value", "preserveNullAndEmptyArrays": True}})
    return [*stages, {"$match": {"value": {"$exists": True}}}, {"$group": {"_id": "$value"}}]


class Distinct(Read):
    filter_field = "query"
    options: ClassVar[Mapping[str, Check]] = {"query": is_document, "key": _is_path}
    has_cursor = False

    def stages(self, target: PlanningContext) -> list[Stage] | None:
        key = self.command.get("key")
        return distinct_stages(self.query.rewriter, key, target) if isinstance(key, str) else None

    def direct(self, parts: Sequence[Scan], target: PlanningContext) -> Command:
        stages = self.stages(target)
        if stages is None and (len(parts) == 1 or not isinstance(self.command.get("key"), str)):
            return self.native(parts[0])
        return self.pipeline(parts, [*(stages or _stored_values(self.command["key"])), {"$sort": {"_id": 1}}])

    async def reply(self, feed: ResultStream, collections: Sequence[str], cursors: Cursors) -> bytes:
        values = bytearray()
        count = 0
        async with aclosing(feed.drain()) as batches:
            async for batch in batches:
                for document in batch:
                    values += bytes(next(raw.elements(document))._replace(name=b"%d" % count))
                    count += 1
                if len(values) > MAX_BATCH_BYTES:
                    raise Code.Location17217.error("distinct too big, 16mb cap")
        array = raw.Element(raw.ARRAY, b"values", raw.enclose(bytes(values)))
        return raw.enclose(bytes(array), raw.encoded_fields(success(feed.times)))
