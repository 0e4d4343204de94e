"""Turns the commands on current forms into commands on stored documents.

Before: `count` of `{email: "a"}` under `mail => email`. After: `count` of an `$or` over both places. A command that
must see the moved keys themselves becomes an aggregation, with each move as late as it can be.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Final

from proxy.cursors.sorted_merge import keyed
from proxy.engine.operators.short_finds import SortFew
from proxy.engine.passes.choose_route import can_fan_out
from proxy.engine.plan import Plan
from proxy.engine.statements.find import Find
from proxy.engine.statements.statement import Statement
from proxy.mongo.operation import Command, document_at
from rewriting.base.errors import Unsupported
from rewriting.filters import quirks
from rewriting.moves.move_set import Stage
from rewriting.moves.reads.pipelines import Noting, Translator, uses_operator
from rewriting.moves.reads.pushdown import push_down
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.pipelines import makes_own_documents, other_namespaces
from rewriting.query.reach import EVERY_KEY, read_by_filter, read_by_stages
from rewriting.results.find import find_as_stages

_FEW_CANDIDATES: Final = 128
_MERGE_BY_DEFAULT: Final = [{"$replaceWith": {"$mergeObjects": ["$$ROOT", "$$new"]}}]


def push_through_moves(plan: Plan) -> None:
    statement = plan.statement
    if plan.has_moves:
        if (native := _as_stored(plan)) is not None:
            plan.command = native
        else:
            _as_aggregation(plan)
        plan.branches = [on_stored(each, plan.names, _translator(plan)) for each in plan.branches] or _streams(plan)
    if statement.writes:
        plan.command = _merging_into_current_forms(statement, plan.command)


def on_stored(aggregation: Command, names: Mapping[str, StoredCollection], translator: Translator) -> Command:
    """An aggregation of current forms, as one of stored documents."""
    stages, stored = aggregation["pipeline"], names.get(aggregation["aggregate"])
    if stored is None or makes_own_documents(stages):
        return aggregation | {"pipeline": translator.pipeline(None, stages)}
    pipeline = translator.pipeline(stored, stages)
    first = document_at(pipeline[0], "$match") if pipeline else {}
    if first and any(quirks.COMPILED_STAGES.intersection(stage) for stage in pipeline):
        pipeline[0] = {"$match": {**quirks.CLASSIC_ENGINE, **first}}
    view = {"collation": stored.collation} if stored.collation else {}
    return aggregation | {"aggregate": stored.name, "pipeline": pipeline} | view


def _translator(plan: Plan) -> Translator:
    statement = plan.statement
    in_transaction = statement.operation.in_transaction
    in_order = not (
        in_transaction or statement.writes or plan.statistics.candidates is not None or "hint" in plan.command
    )

    def resolve(name: str) -> StoredCollection | None:
        found = plan.names.get(name)
        return found if found and (found.moves or found.view) else None

    return Translator(resolve, in_order, statement.is_across_shards, in_transaction, statement.ties)


def _as_stored(plan: Plan) -> Command | None:
    """The command in its own form, if only its filter concerns moves and that has an exact form on stored keys."""
    statement, command = plan.statement, plan.command
    name, collection = next(iter(command.items()))
    stored = plan.names.get(collection)
    if name == "aggregate" or stored is None or stored.view:
        return None
    moves, filter = stored.moves, document_at(command, statement.filter_field)
    if name == "distinct" and moves.affect(command["key"]):
        return None
    if name == "find":
        projection = document_at(command, "projection")
        if any(map(moves.affect, statement.sort)) or uses_operator(filter, "$where"):
            return None
        if any(key.endswith(".$") for key in projection) or moves.groups_of(read_by_stages([{"$project": projection}])):
            return None
    found = push_down(filter, moves, stored.indexes, stored.inverter)
    return None if found.recheck else command | ({statement.filter_field: found.stored} if filter else {})


def _as_aggregation(plan: Plan) -> None:
    statement, translator = plan.statement, _translator(plan)
    if statement.command.get("returnKey"):
        raise Unsupported("returnKey gives an index's stored keys, so it cannot go with keys that moves affect")
    current = plan.command if "aggregate" in plan.command else statement.aggregation(plan.scans, plan.context)
    if any(isinstance(stage, Noting) for stage in current["pipeline"]) and EVERY_KEY in read_by_filter(
        statement.filter
    ):
        raise Unsupported("with moves, $meta and showRecordId cannot go with a filter that reads whole documents")
    if statement.reads_metadata and _reads_sort_key(current["pipeline"]):
        translator = replace(translator, may_scan_in_order=False)
        if not all(_is_on_stored_keys(stage, plan.own) for stage in current["pipeline"] if "$sort" in stage):
            raise Unsupported('{$meta: "sortKey"} cannot follow a $sort on keys that moves affect')
    plan.command = on_stored(current, plan.names, translator)
    if translator.may_scan_in_order and any("$unionWith" in stage for stage in plan.command["pipeline"]):
        in_memory = on_stored(current, plan.names, replace(translator, may_scan_in_order=False))
        plan.in_memory = None if in_memory == plan.command else in_memory
        if plan.in_memory and not plan.shortcuts and statement.selects_for_write and plan.own.layout is None:
            _sort_few(plan, plan.in_memory)


def _sort_few(plan: Plan, in_memory: Command) -> None:
    """Most queues are short. Sorting their few jobs is much quicker than planning a scan for each stored form."""
    stages = in_memory["pipeline"]
    if "$match" in stages[0] and not plan.statement.reads_metadata:
        command = in_memory | {"pipeline": SortFew.pipeline(stages, _FEW_CANDIDATES)}
        plan.shortcuts.append(SortFew(plan.templates.of(command), _FEW_CANDIDATES))


def _reads_sort_key(value: object) -> bool:
    if isinstance(value, Mapping):
        return value.get("$meta") == "sortKey" or ("$literal" not in value and _reads_sort_key(list(value.values())))
    return isinstance(value, list) and any(map(_reads_sort_key, value))


def _is_on_stored_keys(sort: Stage, stored: StoredCollection) -> bool:
    """MongoDB gives `{$meta: "sortKey"}` only for a sort that comes before the stages of the moves."""
    return not any(map(stored.moves.affect, document_at(sort, "$sort")))


def _streams(plan: Plan) -> list[Command]:
    """A sort without a limit, as ordered scans that the proxy merges while the client reads."""
    statement, own = plan.statement, plan.own
    if not isinstance(statement, Find) or statement.needed or own.layout is None:
        return []
    if not can_fan_out(plan) or not statement.can_merge(plan.context) or statement.stages(plan.context) is not None:
        return []
    scan = _translator(plan).ordered_scan(own, dict(plan.scans[0].filter), statement.sort)
    if scan is None or plan.statistics.snapshot is None or statement.mentions(b"$where\0", b".$\0"):
        return []
    last = [*find_as_stages(statement.filter, document_at(statement.command, "projection")).projecting, *keyed()]
    return [plan.command | {"pipeline": [*stages, *last]} for stages in scan.streams()]


def _merge_target(statement: Statement) -> str | None:
    """The namespace that a `$merge` changes, if that has moves."""
    uses = other_namespaces(statement.command.get("pipeline"), statement.operation.database)
    targets = (f"{database}.{collection}" for stage, database, collection in uses if stage == "$merge")
    return next((each for each in targets if statement.binding.rules.moves_for(each)), None)


def _merging_into_current_forms(statement: Statement, command: Command) -> Command:
    """Has a `$merge` make current each document that it changes, and a `$out` those that a unique index must see."""
    *stages, last = command["pipeline"]
    if "$out" in last:
        return command | {"pipeline": [*stages, *statement.binding.output_moves.stages, last]}
    if (target := _merge_target(statement)) is None or "$merge" not in last:
        return command
    moves = statement.binding.rules.moves_for(target)
    options: dict[str, Any] = dict(document_at(last, "$merge") or {"into": last["$merge"]})
    keys, change = options.get("on", "_id"), options.get("whenMatched", "merge")
    for key in keys if isinstance(keys, list) else [keys]:
        if isinstance(key, str) and moves.affect(key):
            raise Unsupported(f"$merge finds documents by the stored {key!r}, which a move affects")
    change = _MERGE_BY_DEFAULT if change == "merge" else change
    if not isinstance(change, list):
        return command
    return command | {"pipeline": [*stages, {"$merge": options | {"whenMatched": [*moves.stages, *change]}}]}
