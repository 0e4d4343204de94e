"""`distinct`. Its aggregation gives `{_id: value}` for each value."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Final

from proxy.base.errors import Code
from proxy.engine.statements.statement import Check, Scan, Statement, is_document
from proxy.mongo import raw
from proxy.mongo.operation import Command
from proxy.mongo.replies import MAX_BATCH_BYTES, success
from rewriting.filters.read_filter import is_position
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.expressions import flattened, values_along
from rewriting.results import distinct_stages
from rewriting.results.find import Stage

_VALUE_START: Final = 4 + len(b"?_id\0")


def _is_path(key: object) -> bool:
    return isinstance(key, str) and "\0" not in key and all(part[:1] not in ("", "$") for part in key.split("."))


def _values_at(key: str) -> list[Stage]:
    """As `distinct` follows a path: through one array at each key, or to a position in it."""
    if not _is_path(key):
        raise Code.CommandNotSupported.error(f"distinct on {key!r}, which has an empty key or a '$', is not supported")
    first, *below = path = key.split(".")
    stages: list[Stage] = []
    if any(map(is_position, below)):
        values = flattened(values_along({first: f"${first}"}, path))
        return [{"$project": {"_id": 0, "value": values}}, {"$unwind": "$value"}, {"$group": {"_id": "$value"}}]
    for depth, part in enumerate(path):
        if depth:
            stages.append({"$match": {"value": {"$not": {"$type": "array"}}}})
        stages.append({"$project": {"_id": 0, "value": f"$value.{part}" if depth else f"${part}"}})
        stages.append({"$unwind": {"path": "$value", "preserveNullAndEmptyArrays": True}})
    return [*stages, {"$match": {"value": {"$exists": True}}}, {"$group": {"_id": "$value"}}]


class Distinct(Statement):
    filter_field = "query"
    options: ClassVar[Mapping[str, Check]] = {"query": is_document, "key": _is_path}
    has_cursor = False

    @property
    def is_readable(self) -> bool:
        return super().is_readable and isinstance(self.command.get("key"), str)

    @property
    def needs_dry_run(self) -> bool:
        """mongos refuses a `distinct` of a sharded collection in a transaction and in a snapshot session."""
        in_snapshot = self.operation.in_transaction or self.operation.reads_snapshot
        return super().needs_dry_run or (self.binding.is_sharded and in_snapshot)

    def stages(self, context: PlanningContext) -> list[Stage] | None:
        return distinct_stages(self.query.rewriter, self.command["key"], context)

    def aggregation(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        return self.pipeline(scans, [*(self.stages(context) or _values_at(self.command["key"])), {"$sort": {"_id": 1}}])

    def reply_of(self, documents: Sequence[bytes], times: Mapping[str, Any]) -> bytes:
        # Each document is `{_id: value}`, so its value has a fixed place.
        values = [b"%c%d\0%b" % (each[4], number, each[_VALUE_START:-1]) for number, each in enumerate(documents)]
        array = raw.Element(raw.ARRAY, b"values", raw.enclose(b"".join(values)))
        if len(array.payload) > MAX_BATCH_BYTES:
            raise Code.Location17217.error("distinct too big, 16mb cap")
        return raw.enclose(bytes(array), raw.encoded_fields(success(times)))
