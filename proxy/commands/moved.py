"""Reads where moves may be in force. `->` rules are answered as ever, over a client that sees the twin."""

from collections.abc import Awaitable, Callable

from proxy.base.tracing import traced
from proxy.commands import pipelines
from proxy.commands.flag import Flag
from proxy.commands.implied import Implied
from proxy.commands.reading import as_plain
from proxy.metadata.names import Names
from proxy.mongo import access, raw
from proxy.mongo.operation import Command, Operation, document_at
from proxy.moving.explaining import explained
from proxy.moving.reads import TwinReads
from proxy.moving.twin_client import TwinClient
from proxy.server.exchange import Reply
from rewriting import Rules
from rewriting.base.errors import RewritingError, Unsupported
from rewriting.moves.reads.change_streams import current_events
from rewriting.moves.reads.pipelines import is_pipeline

UnderRules = Callable[[Operation], Awaitable[Reply | None]]


class MovedReads:
    def __init__(self, reads: TwinReads, names: Names, implied: Implied, slow_ms: int) -> None:
        self._reads = reads
        self._names = names
        self._implied = implied
        self._slow_ms = slow_ms

    async def concern(self, operation: Operation, rules: Rules, command: Command) -> bool:
        """Whether the command reads a collection with moves, by its name, through a view or in a stage."""
        if not rules.has_moves_in(operation.database):
            return False
        collection = next(iter(command.values()))
        if rules.moves_for(f"{operation.database}.{collection}") and command.get("pipeline") is None:
            return True
        found = await self._reads.resolve(operation, rules, collection, command.get("pipeline"))
        members = await self._names.members(operation, collection) if isinstance(collection, str) else []
        moved = (
            self._reads.directory.moves_of(rules, operation.database, each) for each in members if each != collection
        )
        return any(each and each.moves for each in found.values()) or any(moved)

    async def answer(
        self,
        operation: Operation,
        rules: Rules,
        command: Command,
        encoded: bytes,
        flag: Flag,
        under_rules: UnderRules | None,
    ) -> Reply | None:
        """`under_rules` is given if there may be something to infer."""
        name, collection = next(iter(command.items()))
        sent: list[Command] | None = [] if operation.name == "explain" or command.get("explain") is True else None
        reply = None
        if under_rules is not None:
            await access.admit(operation, collection, self._names.members)
            reply = await under_rules(
                Operation(TwinClient(operation.client, self._reads, rules, sent), operation.command)
            )
        if reply is None:
            with traced(name, f"{operation.database}.{collection}", self._slow_ms) as trace:
                trace.plan = "moves"
                try:
                    reply = await self._reads.answer(operation, rules, encoded, sent)
                except RewritingError:
                    await access.require_read(operation, [collection] if isinstance(collection, str) else [])
                    raise
        if sent is None:
            return reply or await as_plain(operation, flag)
        reply = reply or raw.bytes_of(await operation.read(operation.command))
        assert isinstance(reply, bytes)
        moves = rules.moves_for(f"{operation.database}.{collection}").moves
        return explained(reply, moves, sent[-1] if sent else command, is_aggregate=name == "aggregate")

    async def change_stream(self, operation: Operation, rules: Rules, encoded: bytes, flag: Flag) -> Reply | None:
        """None if no collection in the stream both reasons and has moves."""
        command, among = operation.command, None
        if not is_pipeline(command["pipeline"]) or "$changeStream" not in command["pipeline"][0]:
            return None
        (first, *rest), namespace = command["pipeline"], f"{operation.database}.{command['aggregate']}"
        options = document_at(first, "$changeStream")
        if isinstance(command["aggregate"], str):
            reasons = flag.asked or self._implied.reasons(operation.client, namespace)
            moves = rules.moves_for(namespace).moves if reasons else ()
        else:
            among = "" if flag.asked else self._implied.reasoning_names(operation.client).pattern
            whole = options.get("allChangesForCluster")
            moves = rules.moves if whole else rules.moves_in(operation.database)
        if not moves:
            return None
        if (
            flag.asked
            and rules.rules
            and isinstance(command["aggregate"], str)
            and rules.for_collection(namespace).inferable
        ):
            raise Unsupported("a change stream gives current forms, but cannot infer by -> rules")
        raw.require_exact(encoded)
        return raw.bytes_of(
            await operation.client.run(command | {"pipeline": [first, *current_events(options, moves, among), *rest]})
        )


def merge_into_current_forms(operation: Operation, rules: Rules, command: Command) -> bool:
    """Has a `$merge` make the documents that it changes current. Returns whether the command has changed."""
    for stage, database, collection in pipelines.other_namespaces(command.get("pipeline"), operation.database):
        if stage == "$merge" and (moves := rules.moves_for(f"{database}.{collection}")):
            last = command["pipeline"][-1]
            options = dict(document_at(last, "$merge") or {"into": collection})
            keys, change = options.get("on", "_id"), options.get("whenMatched", "merge")
            for key in keys if isinstance(keys, list) else [keys]:
                if isinstance(key, str) and moves.affect(key):
                    raise Unsupported(f"$merge finds documents by the stored {key!r}, which a move affects")
            change = [{"$replaceWith": {"$mergeObjects": ["$$ROOT", "$$new"]}}] if change == "merge" else change
            if "$merge" in last and isinstance(change, list):
                last["$merge"] = options | {"whenMatched": [*moves.stages, *change]}
                return True
    return False
