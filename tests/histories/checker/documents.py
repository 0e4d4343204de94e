"""Filters, sorts and comparisons of facts, for the few operators that the workloads use."""

import operator
from collections import Counter

from tests.histories.history import Anomaly

_TESTS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le, "$ne": operator.ne}
_TESTS |= {"$in": lambda value, choices: value in choices, "$elemMatch": lambda value, inner: matches(value, inner)}


def values(facts, path):
    key, _, inner = path.partition(".")
    found = facts[key] if isinstance(facts[key], list) else [facts[key]]
    return [each[inner] for each in found] if inner else found


def matches(facts, filter):
    return all(_holds(facts, key, condition) for key, condition in filter.items())


def _holds(facts, key, condition):
    if key == "$or":
        return any(matches(facts, branch) for branch in condition)
    if not isinstance(condition, dict):
        return condition in values(facts, key)
    return all(any(_TESTS[name](value, operand) for value in values(facts, key)) for name, operand in condition.items())


def without(facts, *keys):
    """`touched` is left out too, since it is written only to make a document current."""
    return {key: value for key, value in facts.items() if key not in keys and key != "touched"}


def compare_rows(found, expected, operation):
    """Both are lists in any order."""
    found, expected = Counter(map(repr, found)), Counter(map(repr, expected))
    if missed := expected - found:
        yield Anomaly("missed", f"{missed.total()} of {expected.total()}: {list(missed)}", operation)
    for kind, known in (("repeated", True), ("unexpected", False)):
        if extra := [row for row in found - expected if (row in expected) == known]:
            yield Anomaly(kind, f"{extra}", operation)


def compare_facts(found, expected, operation=None, *, but=()):
    if without(found, *but) != without(expected, *but):
        yield Anomaly("wrong document", f"{found} in place of {expected}", operation)


def compare_final(history, *, but=()):
    """The initial documents are all stored at the end, and differ in the facts `but` at most."""
    yield from compare_rows(list(history.final), list(history.initial), None)
    for identity in history.final.keys() & history.initial.keys():
        yield from compare_facts(history.final[identity], history.initial[identity], but=but)


def compare_count(found, expected, operation):
    if found != expected:
        yield Anomaly("wrong count", f"{found} in place of {expected}", operation)


def check_logs(documents, writes, targets):
    """Each write's token is once in the `log` of each of `targets[token]`, unless it failed, and in no other."""
    logged = Counter((identity, token) for identity, facts in documents.items() for token in facts["log"])
    writes = {write.token: write for write in writes}
    for (identity, token), times in logged.items():
        write = writes.get(token)
        if times > 1:
            yield Anomaly("applied twice", f"to {identity}", write)
        if not write or identity not in targets[token] or not (write.done or write.uncertain):
            yield Anomaly("stray write", f"{identity} has {token}", write)
    for token, write in writes.items():
        if write.done and (lost := [identity for identity in targets[token] if (identity, token) not in logged]):
            yield Anomaly("lost write", f"to {lost}", write)
