"""Only its own client inserts or deletes the documents of a batch, so every count is the batch's size."""

from collections import Counter
from dataclasses import replace

from tests.histories.checker.documents import compare_count, compare_final
from tests.histories.history import Anomaly


def check(history):
    sizes = Counter(facts["tenant"] for facts in history.initial.values())
    unsure = set()
    for operation in history.named("insert", "count", "update", "delete"):
        tenant = operation.arguments.get("filter", operation.arguments)["tenant"]
        if operation.name == "insert":
            sizes[tenant] = operation.arguments["size"]
        if operation.name in ("insert", "delete") and not operation.done:
            unsure.add(tenant)
        if operation.done and operation.name != "insert" and tenant not in unsure:
            expected = (sizes[tenant],) * 2 if operation.name == "update" else sizes[tenant]
            yield from compare_count(operation.result, expected, operation)
    added = {identity: facts for identity, facts in history.final.items() if identity not in history.initial}
    if left := [identity for identity, facts in added.items() if facts["tenant"] not in unsure]:
        yield Anomaly("lost write", f"{left} were not deleted")
    yield from compare_final(replace(history, final={k: v for k, v in history.final.items() if k not in added}))
