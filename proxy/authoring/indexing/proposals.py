"""The indexes that each collection behind a name lacks, and creating them."""

import asyncio
from typing import Any, Final

from pymongo.collection import Collection

from proxy.authoring.indexing.advice import advise
from proxy.authoring.stored import StoredData, current_summary
from proxy.base.errors import UserError
from proxy.indexes.mirrors import Advice
from proxy.indexes.upkeep import IndexedCollection, UpkeepPlan
from proxy.migrating.migration import refuse_proxy
from rewriting import Rules
from rewriting.moves.move_set import NO_MOVES, MoveSet
from summaries.scanning.once import partition_indexes, scan_paths
from summaries.scanning.survey import Name
from summaries.structures.nodes import PathNode

_MOST_INDEXES: Final = 64


def propose(data: StoredData, name: Name, rules: Rules) -> dict[str, UpkeepPlan]:
    """By collection. Every document is read."""
    rewriter, moves = rules.for_collection(str(name)), rules.moves_for(str(name))
    if not rewriter.inferable and not moves:
        raise UserError(f"no rule applies to {name}: give --rules, and check the headings in the file")
    data.require(name)
    options = data.settings.client_options()
    proposals = {}
    for collection in data.collections(name):
        created_with = collection.options()
        if view_on := created_with.get("viewOn"):
            raise UserError(f"{collection.name} is a view, which cannot have indexes: index {view_on} instead")
        existing = list(collection.list_indexes())
        usable = [each for each in existing if each.get("collation") == created_with.get("collation")]
        advice = (
            advise(rewriter.program, _current_paths(collection, moves, options), usable) if rewriter.inferable else []
        )
        plan = UpkeepPlan()
        if moves:
            default = {"collation": created_with["collation"]} if "collation" in created_with else {}
            coming = [{**each.index, **default} for each in advice]
            plan = asyncio.run(IndexedCollection.of(collection, moves).whole_plan(coming))
            if plan.rebuilds or plan.replaced:
                refuse_proxy(collection)
        plan.additions[:0] = advice
        partitions = partition_indexes(options, str(name), name.spec) if rewriter.inferable or name.spec else None
        for specification in asyncio.run(partitions) if partitions else ():
            plan.additions.append(Advice(specification, "lets a query read only the partitions that can match"))
        if len(existing) + (added := len(plan.additions)) > _MOST_INDEXES:
            raise UserError(f"{collection.name} has {len(existing)} indexes, and no room for {added} more")
        proposals[collection.name] = plan
    return proposals


def _current_paths(collection: Collection[Any], moves: MoveSet, options: dict[str, Any]) -> PathNode:
    """Rules apply to the current form."""
    if not moves:
        return asyncio.run(scan_paths(options, collection.full_name)).root
    return current_summary([collection], moves).root


def create(data: StoredData, name: Name, proposals: dict[str, UpkeepPlan]) -> None:
    for collection in data.collections(name):
        if plan := proposals.get(collection.name):
            asyncio.run(IndexedCollection.of(collection, NO_MOVES).apply(plan))
