"""`find`, `count`, `distinct`, `aggregate`, and `explain` of these: what is in force for one, and who answers it."""

from dataclasses import replace
from functools import partial

from proxy.base.errors import Code, CommandError
from proxy.commands import read_only
from proxy.commands.flag import Flag, flag_of
from proxy.commands.labelled import find_labelled
from proxy.commands.services import Services
from proxy.engine.binding import NO_RULES, ResultOptions
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation, document_at
from proxy.server.exchange import Reply, Request
from rewriting import Rules
from rewriting.base.errors import Unsupported
from rewriting.moves.move_set import NO_MOVES, MoveSet
from rewriting.moves.reads import update_descriptions
from rewriting.moves.reads.change_streams import current_events, is_of_its_collection
from rewriting.moves.reads.pipelines import is_pipeline
from rewriting.query import pipelines


def refusal(what: str) -> CommandError:
    return Code.CommandNotSupported.error(
        f"reasoning cannot be applied to {what}: only to find, count, distinct, aggregate and explain of these"
    )


def cannot_infer(command: Command) -> str | None:
    """What keeps `->` rules from applying to a read, if anything does. Moves may apply all the same."""
    name, collection = next(iter(command.items()))
    if command.get("tailable"):
        return "a tailable cursor"
    if stages := command.get("pipeline"):
        if any(stage == "$changeStream" for stage, _ in pipelines.stages_in(stages)):
            return "a pipeline with $changeStream"
        if pipelines.makes_own_documents(stages):  # The collections that it joins may have rules.
            return None if any(pipelines.joined_names(stages)) else f"a pipeline with {next(iter(stages[0]))}"
    return None if isinstance(collection, str) else f"{name} without a collection's name"


async def read(services: Services, operation: Operation, request: Request) -> Reply | None:
    command = operation.command["explain"] if request.name == "explain" else operation.command
    snapshot, collection = services.rules.snapshot, next(iter(command.values()))
    flag, unsupported = flag_of(operation, request), cannot_infer(command)
    writes = "pipeline" in command and pipelines.writes(command["pipeline"])
    is_own = False
    if services.catalog.virtual or snapshot.has_ontologies:
        is_own = read_only.is_own_name(services.catalog, snapshot, operation.database, collection)
        read_only.refuse_misuse(
            services.catalog, snapshot, operation.database, command, unsupported or "$out or $merge" * writes
        )
    if writes and flag.asked is not False and (store := services.store):
        for stage, database, name in pipelines.other_namespaces(command["pipeline"], operation.database):
            if stage in ("$merge", "$out") and snapshot.rules.moves_for(f"{database}.{name}"):
                raise Unsupported(
                    f"{stage} cannot give {database}.{name} the form of version {store.version}, which --store asks "
                    "for: read the results, and write them with inserts or a bulk of upserts"
                )
    if is_own and (text := snapshot.labelled(operation.database, collection)):
        if "find" not in command:
            raise Code.CommandNotSupported.error(f"{collection!r} is a labelled query, which only find can read")
        return await find_labelled(services.queries, operation, command, text)
    if unsupported == "a pipeline with $changeStream" and flag.asked is not False:
        reply = await _change_stream(services, operation, request, flag)
        if reply is None and flag.asked:
            raise refusal(unsupported)
    elif flag.asked is False and not is_own:
        reply = None
    else:
        reply = await _by_the_engine(services, operation, request, command, flag, unsupported, writes)
    return reply or await without_flag(operation, request, flag)


async def without_flag(operation: Operation, request: Request, flag: Flag) -> bytes | None:
    """For a command that is MongoDB's to answer. None if its bytes can be relayed."""
    if not flag.removed:
        return None
    raw.require_exact(request.raw)
    return raw.bytes_of(await operation.client.run(operation.command))


async def _by_the_engine(
    services: Services,
    operation: Operation,
    request: Request,
    command: Command,
    flag: Flag,
    unsupported: str | None,
    writes: bool,
) -> bytes | None:
    implied, engine = services.implied, services.engine
    namespace = f"{operation.database}.{next(iter(command.values()))}"
    prepare = partial(services.prepared.add, request, services.in_force)

    def in_force(name: str) -> tuple[bool, ResultOptions | None]:
        reasons = implied.reasons(operation.client, name) if flag.asked is None else flag.asked
        # An unchanged application's `$out` is a write, and those infer only where that is asked for.
        infers = (flag.asked or implied.writes_by_rules(name)) if writes else reasons
        show = flag.show_inferred or implied.shows_inferred(name)
        return reasons, ResultOptions(flag.asked is None, show, flag.repeats) if infers and not unsupported else None

    reasons, options = in_force(namespace)
    rules = NO_RULES if flag.asked is False else services.rules_for(operation, reasons or options is not None)
    statement = await engine.statement(operation, command, request.raw, rules, options)
    own = statement.binding.own
    if own.view and not reasons and (under := in_force(f"{operation.database}.{own.name}"))[0]:
        statement = await engine.statement(
            operation, command, request.raw, services.rules_for(operation, True), under[1]
        )
    if unsupported and flag.asked and (not statement.binding.has_moves or rules.for_collection(namespace).inferable):
        raise refusal(unsupported)
    if command.get("tailable") and own.moves:
        raise Unsupported("a tailable cursor cannot give current forms: use a change stream")
    if writes and (moves := await _output_moves(services, operation, command, statement.binding.rules)):
        statement.binding = replace(statement.binding, output_moves=moves)
    if not (options or writes or statement.binding.has_moves or statement.binding.is_virtual):
        return None
    return await engine.answer(statement, prepare)


async def _output_moves(services: Services, operation: Operation, command: Command, rules: Rules) -> MoveSet:
    """What a pipeline stores does not pass through the proxy, so only MongoDB's own index can keep a moved key unique.

    It can after a `$out` of current forms. After a `$merge`, the target's other documents may still be old.
    """
    for stage, database, name in pipelines.other_namespaces(command["pipeline"], operation.database):
        if stage in pipelines.WRITING and (moves := rules.moves_for(f"{database}.{name}")):
            there = Operation(operation.client, {"aggregate": name, "$db": database})
            if keys := await services.writer.unique_keys.get(there, rules, name):
                if stage == "$out" and rules.version == rules.newest_version:
                    return moves
                raise Unsupported(
                    f"{stage} cannot keep {keys.keys[0].index['name']} of {database}.{name} unique, since a move "
                    "affects its key: use a bulk of upserts"
                )
    return NO_MOVES


async def _change_stream(services: Services, operation: Operation, request: Request, flag: Flag) -> bytes | None:
    """Its events get their documents' current forms. None if no collection in the stream both reasons and has moves."""
    command, rules, among = operation.command, services.rules_for(operation, flag.asked), None
    if not is_pipeline(command.get("pipeline")) or "$changeStream" not in command["pipeline"][0]:
        return None
    (first, *rest), namespace = command["pipeline"], f"{operation.database}.{command['aggregate']}"
    options = document_at(first, "$changeStream")
    if isinstance(command["aggregate"], str):
        moves = rules.moves_for(namespace).moves
        if moves and flag.asked and rules.for_collection(namespace).inferable:
            raise Unsupported("a change stream gives current forms, but cannot infer by -> rules")
    else:
        among = "" if flag.asked else services.implied.reasoning_names(operation.client).pattern
        moves = rules.moves if options.get("allChangesForCluster") else rules.moves_in(operation.database)
    if not moves:
        return None
    raw.require_exact(request.raw)
    stages = current_events(options, moves, among)
    has_versions = services.store or services.versions.of(operation.client) is not None
    if has_versions and not update_descriptions.is_left_out(rest):
        stages += update_descriptions.current_descriptions(moves, partial(is_of_its_collection, among))
    pipeline = [first, *stages, *rest]
    return raw.bytes_of(await operation.client.run(command | {"pipeline": pipeline}))
