"""Each increment reaches each of its counters once, and a read sees all that were acknowledged before it began."""

from collections import defaultdict

from tests.histories.checker.documents import check_logs, compare_count, compare_facts, compare_final, matches
from tests.histories.history import Anomaly


def check(history):
    yield from compare_final(history, but=("n", "log"))
    targets = {
        operation.token: [
            identity
            for identity, facts in history.initial.items()
            if any(matches(facts, filter) for filter in operation.arguments["filters"])
        ]
        for operation in history.operations
    }
    writes, by_counter = history.named("add", "add and get"), defaultdict(list)
    for write in writes:
        if write.may_skip and write.done:
            reached = {identity for identity, facts in history.final.items() if write.token in facts["log"]}
            targets[write.token] = [identity for identity in targets[write.token] if identity in reached]
    yield from check_logs(history.final, writes, targets)
    for facts in history.final.values():
        yield from compare_facts(facts, facts | {"n": len(facts["log"])})
    for write in writes:
        for identity in targets[write.token]:
            by_counter[identity].append(write)
        if write.done and write.name == "add":
            yield from compare_count(write.result, (len(targets[write.token]),) * 2, write)
    for read in history.named("get", "add and get"):
        if read.done and targets[read.token]:
            (identity,) = targets[read.token]
            yield from _check_read(read, history.final.get(identity, history.initial[identity]), by_counter[identity])
        elif read.done and read.result:
            yield Anomaly("lost write", f"it gave {read.result}", read)


def _check_read(read, final, writes):
    if not read.result:
        yield Anomaly("missed", f"{final['_id']}", read)
        return
    log = read.result.get("log", [])
    yield from compare_facts(read.result, final | {"n": len(log), "log": final["log"][: len(log)]}, read)
    seen = set(log)
    if unseen := [write.token for write in writes if write.done and write.end < read.start and write.token not in seen]:
        yield Anomaly("stale read", f"it lacks {unseen}", read)
    if read.name == "add and get" and log[-1:] != [read.token]:
        yield Anomaly("wrong document", f"its own write is not the last of {log}", read)
