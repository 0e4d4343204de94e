"""An upsert matches or inserts, and inserts only if no document had its address for as long as it ran.

Without a unique index, two upserts at once may both insert. A document's `_id` is the token of the write that made it.
"""

import itertools
import math
from collections import Counter, defaultdict

from tests.histories.checker.documents import compare_count, compare_facts
from tests.histories.history import Anomaly


def check(history):
    by_address = defaultdict(list)
    for operation in history.operations:
        by_address[operation.arguments["email"]].append(operation)
    for email, operations in by_address.items():
        yield from _check_address(history, email, operations)
    addresses = {*by_address, *(facts["email"] for facts in history.initial.values())}
    if strangers := [facts for facts in history.final.values() if facts.get("email") not in addresses]:
        yield Anomaly("unexpected", f"{strangers} are stored")


def _check_address(history, email, operations):
    writes = {each.token: each for each in operations if each.name in ("upsert", "insert")}
    removals = [each for each in operations if each.name == "remove"]
    unsure_removals = [each.start for each in removals if each.uncertain]
    made = {identity: -math.inf for identity, facts in history.initial.items() if facts["email"] == email}
    made |= {token: write.end for token, write in writes.items() if write.done and write.result["inserted"]}
    last = {identity: facts for identity, facts in history.final.items() if facts.get("email") == email}
    until, removed = dict.fromkeys(last, math.inf), {}
    for removal in removals:
        if removal.done and removal.result:
            identity = removal.result["_id"]
            if identity in last:
                yield Anomaly("lost write", f"{identity} was removed twice, or is still stored", removal)
            last[identity], until[identity], removed[identity] = removal.result, removal.start, removal.end
    if len(vanished := made.keys() - last.keys()) > len(unsure_removals):
        yield Anomaly("stray write", f"{vanished} are gone, and no reply had them")
    present = {each: (since, until.get(each, min(unsure_removals, default=-math.inf))) for each, since in made.items()}
    yield from _check_logs(writes, last, made, email, complete=not unsure_removals)
    for operation in operations:
        if operation.done and operation.name != "insert":
            yield from _check_answer(operation, present, removed, email)
    for (a, (a_from, a_to)), (b, (b_from, b_to)) in itertools.combinations(
        present.items() if history.unique else (), 2
    ):
        if max(a_from, b_from) < min(a_to, b_to):
            yield Anomaly("duplicate key", f"{a} and {b} had {email} at once")


def _check_logs(writes, last, made, email, *, complete):
    """`last` holds each document as it was removed, or is stored. Unless `complete`, some are missing."""
    reached = Counter(token for facts in last.values() for token in set(facts["log"]))
    for identity, facts in last.items():
        yield from compare_facts(facts, facts | {"email": email, "n": len(facts["log"])})
        if len(set(facts["log"])) < len(facts["log"]):
            yield Anomaly("applied twice", f"{identity} has {facts['log']}")
        if identity not in made and not (identity in writes and writes[identity].uncertain):
            yield Anomaly("stray write", f"no reply told of inserting {identity}", writes.get(identity))
    if strays := reached.keys() - writes.keys():
        yield Anomaly("stray write", f"{email} has {strays}")
    for token, write in writes.items():
        if write.uncertain:
            least, most = 0, math.inf if write.arguments["how"] == "many" else 1
        else:
            least = most = write.result["matched"] + write.result["inserted"] if write.done else 0
        if reached[token] > most:
            yield Anomaly("applied twice", f"it reached {reached[token]} documents", write)
        elif complete and reached[token] < least:
            yield Anomaly("lost write", f"it reached {reached[token]} of {least} documents", write)


def _check_answer(operation, present, removed, email):
    there = [each for each, (since, until) in present.items() if since < operation.start and operation.end < until]
    if operation.may_skip and operation.name != "get":
        there = []
    result = operation.result
    if operation.name == "upsert":
        yield from compare_count(bool(result["matched"]) + result["inserted"], 1, operation)
        if result["matched"] < (len(there) if operation.arguments["how"] == "many" else bool(there)):
            yield Anomaly("missed", f"it gave {result} while {there} existed", operation)
    elif not result:
        if there:
            yield Anomaly("missed", f"it gave nothing while {there} existed", operation)
    else:
        yield from compare_facts(result, result | {"email": email, "n": len(result["log"])}, operation)
        if removed.get(result["_id"], math.inf) < operation.start:
            yield Anomaly("stale read", f"{result['_id']} had been removed", operation)
