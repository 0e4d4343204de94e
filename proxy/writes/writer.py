"""The course of one write command: its statements in turn, as many at a time as can go together."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from itertools import takewhile

from proxy.base.errors import Code, CommandError
from proxy.engine.binding import NO_RULES
from proxy.engine.engine import Engine
from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation, document_at
from proxy.writes import variables
from proxy.writes.commands import WriteCommand, with_pauses
from proxy.writes.selection import PLAIN_TYPES, WriteSelection, WriteTarget, chunks
from proxy.writes.statements import MODIFY, WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import OutgoingStatement, OwnSession, WriteSteps, as_statement_error
from proxy.writes.storing.rewriters import Rewriters
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.strategies.batches import write_together
from proxy.writes.storing.updates import write_statement
from proxy.writes.strategies.batches import MOST_STATEMENTS, independent, update_together
from proxy.writes.strategies.deleting import delete_many, delete_one, find_and_remove
from proxy.writes.strategies.many import update_many
from proxy.writes.strategies.queues import Queues
from proxy.writes.strategies.single import write_one
from proxy.writes.unique.documents import for_document
from proxy.writes.unique.holders import Holders
from proxy.writes.unique.keys import UniqueKeyCache
from proxy.writes.unique.statements import prepare
from rewriting import Rules
from rewriting.moves.move_set import NO_MOVES
from rewriting.moves.reads.stored import StoredCollection


class Selects(Enum):
    AS_WRITTEN = 0
    BY_MOVES = 1
    BY_RULES = 2
    """And by moves."""
    BY_STORED_KEYS = 3
    """For a client that does not reason, under `--store`."""


@dataclass(frozen=True)
class Writer:
    catalog: CollectionCatalog
    engine: Engine
    unique_keys: UniqueKeyCache
    rewriters: Rewriters
    queues: Queues = field(default_factory=Queues)
    idle_sessions: list[OwnSession] = field(default_factory=list)

    async def write(
        self, operation: Operation, rules: Rules, command: WriteCommand, modes: Sequence[Selects], store: Rules | None
    ) -> bytes | Command:
        """`modes` has one for each statement. `store` has the moves of the version that `--store` names."""
        if option := await command.unknown_option():
            raise Code.CommandNotSupported.error(f"the option {option!r} of {operation.name} cannot go with reasoning")
        steps = WriteSteps(operation, command, self.idle_sessions, sharded=self.catalog.is_sharded(operation))
        try:
            outcomes = await _Write(self, steps, rules, modes, store).run()
            return await command.reply(outcomes, await steps.finish())
        except CommandError as error:
            await steps.relabel(error)
            raise


class _Write:
    def __init__(
        self, writer: Writer, steps: WriteSteps, rules: Rules, modes: Sequence[Selects], store: Rules | None
    ) -> None:
        self._writer, self._steps, self._rules, self._modes = writer, steps, rules, modes
        self._is_ordered = steps.command.is_ordered or steps.in_transaction
        self._alone_until = 0
        """The statements before this one could not be sent together."""
        self._dependent: dict[int, Holders] = {}
        self._store = store
        self._storing: set[int] = set()
        """The statements that `--store` has written in its own way."""

    async def run(self) -> list[WriteOutcome]:
        steps, statements, outcomes = self._steps, self._steps.command.statements, list[WriteOutcome]()
        reader = steps.reader(statements[0])
        if len(statements) > 1 or statements[0].is_many:
            statements, steps.variables = await variables.with_fixed_time(reader, statements, steps.variables)
        reasoning = [index for index, mode in enumerate(self._modes) if mode is not Selects.AS_WRITTEN]
        if self._store:
            statements = await self._sorted_for_storing(self._store, statements, reasoning)
        others, rules = (index for index in reasoning if index not in self._storing), self._store or self._rules
        statements, self._dependent = await prepare(self._writer.unique_keys, steps, rules, statements, others)
        if all(each.kind == "insert" for each in statements):
            return await steps.send(
                [OutgoingStatement(each, each.encoded) for each in statements], ordered=self._is_ordered
            )
        let = steps.variables
        is_random = variables.is_random(let)
        while len(outcomes) < len(statements) and not (self._is_ordered and outcomes and outcomes[-1].error):
            if is_random:  # MongoDB draws anew for each statement.
                names = {name: f"$${name}" for name in document_at(let, "let")}
                steps.variables = {"let": await variables.evaluated(reader, names, let) or let["let"]}
            alone = is_random or len(outcomes) < self._alone_until
            try:
                outcomes += await self._first_of(statements[len(outcomes) : len(outcomes) + (alone or MOST_STATEMENTS)])
            except WriteFailed as failure:
                outcomes.append(WriteOutcome(error=failure.error))
        return outcomes

    async def _sorted_for_storing(
        self, store: Rules, statements: Sequence[WriteStatement], indexes: Sequence[int]
    ) -> list[WriteStatement]:
        """Notes which statements need a rewriter, and gives the inserts their documents to store."""
        found, inserts = list(statements), dict[str, list[WriteStatement]]()
        async for statement in with_pauses(map(statements.__getitem__, indexes)):
            if self._writer.rewriters.are_needed(statement, self._rules_of(statement), store):
                self._storing.add(statement.index)
            elif statement.kind == "insert" and isinstance(statement.change, dict):
                inserts.setdefault(statement.namespace, []).append(statement)
        for own in inserts.values():
            rewriter = await self._writer.rewriters.of(self._steps, own[0], self._rules_of(own[0]), store)
            try:
                documents = await rewriter.inserted([each.encoded_change for each in own])
            except WriteFailed as failure:
                raise CommandError.from_reply(failure.error) from None
            for statement, document in zip(own, documents, strict=True):
                found[statement.index] = statement.with_change(raw.wrap(document))
        return found

    def _rules_of(self, statement: WriteStatement) -> Rules:
        return NO_RULES if self._modes[statement.index] is Selects.BY_STORED_KEYS else self._rules

    async def _rewriter(self, statement: WriteStatement) -> DocumentRewriter | None:
        if self._store is None or statement.index not in self._storing:
            return None
        with as_statement_error():
            rules = self._rules_of(statement)
            return await self._writer.rewriters.of(self._steps, statement, rules, self._store)

    async def _first_of(self, statements: Sequence[WriteStatement]) -> list[WriteOutcome]:
        """Writes the first statement, and those after it that can go in the same command."""
        first = statements[0]
        if self._is_plain(first):
            plain = [OutgoingStatement(each, each.encoded) for each in takewhile(self._is_plain, statements)]
            plain_part = next(chunks(plain, MOST_STATEMENTS, lambda each: len(each.encoded)))
            return await self._steps.send(plain_part, ordered=self._is_ordered)
        target, rewriter = await self._target(first), await self._rewriter(first)
        if len(statements) > 1 and self._modes[first.index] is Selects.BY_MOVES and "timeseries" not in target.options:
            together = takewhile(
                lambda each: (
                    each.namespace == first.namespace
                    and self._modes[each.index] is Selects.BY_MOVES
                    and each.index not in self._dependent
                    and (each.index in self._storing) == (first.index in self._storing)
                ),
                independent(statements, target.stored.moves),
            )
            if len(selections := [WriteSelection(target, each, each.filter) for each in together]) > 1:
                update = (
                    partial(write_together, rewriter)
                    if rewriter
                    else partial(update_together, queues=self._writer.queues)
                )
                if outcomes := await update(selections, ordered=self._is_ordered):
                    return outcomes
                self._alone_until = first.index + len(selections)
        selection = await self._selection(target, first)
        if rewriter and "timeseries" not in target.options:
            return [await write_statement(rewriter, selection)]
        return [await self._write(selection)]

    def _is_plain(self, statement: WriteStatement) -> bool:
        """Whether MongoDB can have it as it came. No move changes an `_id`, or what a delete does to its document."""
        if self._modes[statement.index] is Selects.AS_WRITTEN or statement.kind == "insert":
            return True
        is_by_id = list(statement.filter) == ["_id"] and type(statement.filter["_id"]) in PLAIN_TYPES
        return statement.kind == "delete" and (is_by_id or not statement.filter) and "hint" not in statement.fields

    async def _target(self, statement: WriteStatement) -> WriteTarget:
        writer, reader, rules = self._writer, self._steps.reader(statement), self._rules_of(statement)
        with as_statement_error():
            stored = await writer.catalog.stored(reader, rules, statement.collection)
            if stored is None or stored.view:
                stored = StoredCollection(statement.collection, NO_MOVES)
            options = await writer.catalog.options(reader, stored.name) if stored.moves or self._storing else {}
        return WriteTarget(
            self._steps, stored, options, lambda reader, *read: writer.engine.documents(reader, rules, *read)
        )

    async def _selection(self, target: WriteTarget, statement: WriteStatement) -> WriteSelection:
        with as_statement_error():
            if not statement.decodes_exactly:
                raw.require_exact(statement.encoded)
            inferred = None
            if self._modes[statement.index] is Selects.BY_RULES:
                reader, engine = self._steps.reader(statement), self._writer.engine
                inferred = await engine.unfolded(reader, self._rules, statement.collection, statement.filter)
        holders, (filter, uninferred) = self._dependent.get(statement.index), inferred or (statement.filter, None)
        check = partial(for_document, holders) if holders else None
        return WriteSelection(target, statement, filter, uninferred, for_document=check)

    async def _write(self, selection: WriteSelection) -> WriteOutcome:
        statement, queues = selection.statement, self._writer.queues
        if "timeseries" in selection.target.options:
            return await _write_time_series(selection)
        if not selection.moves and (
            selection.uninferred is None or not (statement.is_upsert or statement.is_positional)
        ):
            return await selection.send(OutgoingStatement(statement, statement.selecting(selection.filter)))
        if statement.kind == MODIFY and statement.removes:
            return await find_and_remove(selection, queues)
        if statement.removes:
            return await (delete_many if statement.is_many else delete_one)(selection)
        return await (update_many if statement.is_many else write_one)(selection, queues)


async def _write_time_series(selection: WriteSelection) -> WriteOutcome:
    """MongoDB takes no pipeline for an update there, so its documents cannot be made current."""
    statement, filter = selection.statement, selection.stored_recheck
    changes_moved = not statement.removes and selection.moves.groups_of(statement.written_keys)
    is_exact = filter is not None and selection.recheck is selection.filter and not statement.is_upsert
    if filter is None or not is_exact or changes_moved or statement.kind == MODIFY:
        with as_statement_error():
            raise Code.CommandNotSupported.error(
                f"{statement.namespace} is a time series, whose documents cannot be made current: a write there cannot "
                "upsert, return a document, change a key that a move affects, or select by one that a move converts"
            )
    return await selection.send(OutgoingStatement(statement, statement.selecting(filter)))
