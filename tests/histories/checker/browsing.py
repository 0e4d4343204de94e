"""No fact changes, so every read has one right answer, but for the order of ties."""

from collections import Counter, defaultdict

from tests.histories.checker.documents import (
    compare_count,
    compare_facts,
    compare_final,
    compare_rows,
    matches,
    values,
)
from tests.histories.history import Anomaly


def check(history):
    yield from compare_final(history)
    yield from _tied_pages(history)
    for operation in history.operations:
        if operation.done and operation.name == "touch":
            yield from compare_count(operation.result, 1, operation)
        elif operation.done:
            selected = [facts for facts in history.initial.values() if matches(facts, operation.arguments["filter"])]
            yield from _READS[operation.name](operation, selected, history.initial)


def _find(operation, selected, everything):
    sort, skip, limit, fields = map(operation.arguments.get, ("sort", "skip", "limit", "fields"))
    found, by_id = [facts.get("_id") for facts in operation.result], {facts["_id"]: facts for facts in selected}
    # Which documents a page holds is checked by their sort keys below, since ties may fall either way.
    expected = by_id.keys() & found if skip or limit else by_id
    if anomalies := list(compare_rows(found, list(expected), operation)):
        yield from anomalies
        return
    for key, direction in reversed(sort.items()):
        selected = sorted(selected, key=lambda facts: facts[key], reverse=direction < 0)
    page = selected[skip : skip + limit if limit else None]
    if [[by_id[each][key] for key in sort] for each in found] != [[facts[key] for key in sort] for facts in page]:
        yield Anomaly("wrong page or order", f"{found} in place of {[facts['_id'] for facts in page]}", operation)
    for facts in operation.result:
        whole = by_id[facts["_id"]]
        yield from compare_facts(facts, {key: whole[key] for key in ("_id", *fields)} if fields else whole, operation)


def _tied_pages(history):
    """Another primary may keep ties in another order, so a series of pages that follows a fault is let off."""
    series = defaultdict(list)
    for page in history.named("find"):
        if page.done and page.arguments["series"]:
            series[page.arguments["series"]].append(page)
    for pages in series.values():
        times = Counter(facts.get("_id") for page in pages for facts in page.result)
        if (twice := [each for each in times if times[each] > 1]) and not any(
            began <= pages[-1].end for began in history.faults
        ):
            shown = [[facts.get("_id") for facts in page.result] for page in pages]
            yield Anomaly("pages overlap", f"{twice} in {shown}", pages[-1])


def _count(operation, selected, everything):
    return compare_count(operation.result, len(selected), operation)


def _distinct(operation, selected, everything):
    expected = {value for facts in selected for value in values(facts, operation.arguments["fact"])}
    return compare_rows(operation.result, list(expected), operation)


def _group(operation, selected, everything):
    sums = defaultdict(int)
    for facts in selected:
        sums[facts[operation.arguments["fact"]]] += facts["seq"]
    return compare_rows(operation.result, list(sums.items()), operation)


def _join(operation, selected, everything):
    local, foreign = operation.arguments["local"], operation.arguments["foreign"]
    pairs = [(a["_id"], b["_id"]) for a in selected for b in everything.values() if a[local] == b[foreign]]
    return compare_rows(operation.result, pairs, operation)


_READS = {"find": _find, "count": _count, "distinct": _distinct, "group": _group, "join": _join}
