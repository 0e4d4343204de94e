"""Decides whether the read must see one moment, so that no change of a stored form can hide or repeat a document.

`{state: "open"}` under `st => state` must: it scans two indexes, and a document may pass from one to the other.
So must `{tenant: 1}`, since its index may go on with a moved key. `{_id: 7}` need not.
"""

from proxy.engine.plan import Plan
from rewriting.query.reach import read_by_filter


def choose_moment(plan: Plan) -> None:
    statement, own = plan.statement, plan.own
    if any(each.moves and not each.is_time_series for each in plan.names.values() if each is not own):
        plan.needs_snapshot = True
    elif statement.reads_others and own.moves:
        plan.needs_snapshot = not own.is_time_series
    elif statement.reads_others and _joins_inferable_keys(plan):
        plan.needs_snapshot = not any(each.is_time_series for each in plan.names.values())
    elif not (own.is_time_series or _has_one_order(plan)):
        plan.needs_snapshot = bool(own.moves) or _may_meet_inferable_key(plan)


def _joins_inferable_keys(plan: Plan) -> bool:
    """A join may scan an index for each stored path of an inferable key, as a filter may."""
    statement = plan.statement
    rules, database = statement.binding.inferring, statement.operation.database
    indexed = (each for each in plan.names.values() if each.indexes[1:])
    return any(rules.for_collection(f"{database}.{each.name}").inferable for each in indexed)


def _may_meet_inferable_key(plan: Plan) -> bool:
    """Whether the read may scan an index on a path that rules read. A writer may move a value to another such path."""
    statement, indexes = plan.statement, [list(index["key"]) for index in plan.own.indexes]
    inferable = statement.binding.inferring.for_collection(statement.namespace).inferable
    if not inferable or len(indexes) < 2:
        return False
    named = {*read_by_filter(statement.filter), *(key.partition(".")[0] for key in statement.sort)}
    later = (key for first, *others in indexes if first.partition(".")[0] in named for key in others)
    return not statement.query.is_plain or any(not inferable.isdisjoint(key.split(".")) for key in later)


def _has_one_order(plan: Plan) -> bool:
    """Whether MongoDB can only scan the collection itself, the index on `_id`, or one that no move affects."""
    statement = plan.statement
    if statement.command.get("hint") or "$natural" in statement.sort or plan.statistics.candidates is not None:
        return not plan.own.view
    # Later stages, a view's included, and the key of a `distinct` can also lead MongoDB to an index.
    is_whole = statement.name in ("find", "count") or statement.only_counts or statement.command.get("pipeline") == []
    return is_whole and not plan.own.view and {*read_by_filter(statement.filter), *statement.sort} <= {"_id"}
