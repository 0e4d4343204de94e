"""Only its own client inserts or deletes the documents of a batch, so every count is the batch's size."""

from collections import Counter
from dataclasses import replace

from tests.histories.checker.documents import compare_count, compare_final
from tests.histories.history import Anomaly


def check(history):
    sizes, unsure = Counter(facts["tenant"] for facts in history.initial.values()), set()
    left = Counter(facts["tenant"] for identity, facts in history.final.items() if identity not in history.initial)
    for operation in history.named("insert", "count", "update", "delete"):
        tenant = operation.arguments.get("filter", operation.arguments)["tenant"]
        if operation.name == "insert":
            sizes[tenant] = operation.arguments["size"]
        if operation.name in ("insert", "delete") and not operation.done:
            unsure.add(tenant)
        if not operation.done or tenant in unsure:
            continue
        if operation.name == "count":
            yield from compare_count(operation.result, sizes[tenant], operation)
        elif operation.name == "update":
            expected = min(operation.result[0], sizes[tenant]) if operation.may_skip else sizes[tenant]
            yield from compare_count(operation.result, (expected, expected), operation)
        elif operation.name == "delete":
            skipped = left.pop(tenant, 0) if operation.may_skip else 0
            yield from compare_count(operation.result, sizes[tenant] - skipped, operation)
    if kept := {tenant: count for tenant, count in left.items() if tenant not in unsure}:
        yield Anomaly("lost write", f"so many of each batch were not deleted: {kept}")
    initial = {identity: facts for identity, facts in history.final.items() if identity in history.initial}
    yield from compare_final(replace(history, final=initial))
