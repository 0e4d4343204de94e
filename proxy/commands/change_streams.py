"""Change streams, whose events get their documents' current forms."""

from functools import partial

from proxy.commands.flag import Flag
from proxy.commands.services import Services
from proxy.mongo import raw
from proxy.mongo.operation import Operation, document_at
from proxy.server.exchange import Request
from rewriting.base.errors import Unsupported
from rewriting.moves.reads import update_descriptions
from rewriting.moves.reads.change_streams import current_events, is_of_its_collection
from rewriting.moves.reads.pipelines import is_pipeline


async def change_stream(services: Services, operation: Operation, request: Request, flag: Flag) -> bytes | None:
    """None if no collection in the stream both reasons and has moves."""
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
