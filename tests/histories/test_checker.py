"""The checker on made-up histories: it passes each sound one, and names what is wrong with each spoilt one."""

from dataclasses import replace
from random import Random

import pytest

from tests.histories import checker
from tests.histories.history import History, Operation, Outcome
from tests.histories.schemas import Schema, draw_facts
from tests.histories.tables import FORMS

LOST = {"outcome": Outcome.INTERRUPTED, "result": "connection closed"}


def item(number, **facts):
    return {
        "_id": number,
        "seq": number,
        "tenant": 0,
        "email": f"e{number}",
        "state": "open",
        "n": 0,
        "log": [],
    } | facts


def logged(number, *tokens, **facts):
    return item(number, **{"n": len(tokens), "log": list(tokens)} | facts)


def did(token, name, result, during=None, outcome=Outcome.DONE, **arguments):
    """Unless `during` says otherwise, operations follow each other in the order of their tokens."""
    return Operation(token, name, arguments, *(during or (token, token + 0.5)), outcome, result)


def kinds(workload, operations, final=None, *, faults=(0,), unique=False):
    initial = [item(0), item(1), item(2)]
    by_id = [{facts["_id"]: facts for facts in each} for each in (initial, initial if final is None else final)]
    history = History(by_id[0], operations, by_id[1], list(faults), unique)
    return {anomaly.kind for anomaly in checker.check(workload, history)}


def find(result, token=10, **more):
    shape = {"filter": {"state": "open"}, "sort": {}, "skip": 0, "limit": 0, "fields": [], "series": None}
    return did(token, "find", result, **shape | more)


@pytest.mark.parametrize(
    ("operation", "expected"),
    [
        (find([item(2), item(0, touched=3), item(1)]), set()),
        (find([item(0), item(1)]), {"missed"}),
        (find([item(0), item(1), item(1), item(2)]), {"repeated"}),
        (find([item(0), item(1)], filter={"seq": {"$lt": 1}}), {"unexpected"}),
        (find([item(0), item(1), item(2, state_old="open")]), {"wrong document"}),
        (find([item(0), item(2), item(1)], sort={"seq": 1}), {"wrong page or order"}),
        (find([{"_id": 1, "seq": 1}], sort={"seq": -1}, skip=1, limit=1, fields=["seq"]), set()),
        (find([item(2)], sort={"tenant": 1}, limit=1), set()),
        (find([item(1)], sort={"seq": 1}, limit=1), {"wrong page or order"}),
        (find([], sort={"seq": 1}, limit=1), {"wrong page or order"}),
        (did(10, "count", 2, filter={"$or": [{"seq": 0}, {"email": {"$in": ["e2"]}}]}), set()),
        (did(10, "count", 2, filter={}), {"wrong count"}),
        (did(10, "distinct", [0, 2], filter={}, fact="seq"), {"missed"}),
        (did(10, "group", [(0, 3)], filter={}, fact="tenant"), set()),
        (did(10, "group", [(0, 4)], filter={}, fact="tenant"), {"missed", "unexpected"}),
        (did(10, "join", [(0, 0), (0, 1)], filter={"_id": 0}, local="seq", foreign="tenant"), {"missed"}),
        (did(10, "touch", 0, id=1), {"wrong count"}),
    ],
)
def test_browsing(operation, expected):
    assert kinds("browsing", [operation]) == expected


def test_pages_of_one_series_may_not_overlap():
    pages = [find([item(1)], 10 + skip, sort={"tenant": 1}, skip=skip, limit=1, series=9) for skip in (0, 1)]
    assert kinds("browsing", pages, faults=()) == {"pages overlap"}


def test_reading_may_not_change_a_document():
    assert kinds("browsing", [], [item(0), item(1), item(2, n=1)]) == {"wrong document"}


@pytest.mark.parametrize(
    ("outcome", "faults", "expected"),
    [
        (Outcome.INTERRUPTED, [9], set()),
        (Outcome.INTERRUPTED, [11], {"error"}),
        (Outcome.INTERRUPTED, [], {"error"}),
        (Outcome.FAILED, [9], {"error"}),
    ],
)
def test_only_a_fault_excuses_an_error(outcome, faults, expected):
    assert kinds("browsing", [find("an error", outcome=outcome)], faults=faults) == expected


def claim(token, result, name="claim", remove=False, **more):
    return did(token, name, result, filter={"state": "open"}, sort={"seq": 1}, remove=remove, **more)


def taken(number, token):
    return item(number, state="taken", log=[token])


@pytest.mark.parametrize(
    ("operations", "final", "expected"),
    [
        ([claim(10, item(0)), claim(11, item(1), remove=True)], [taken(0, 10), item(2)], set()),
        (
            [claim(10, item(1), during=(1, 3)), claim(11, item(0), during=(2, 4))],
            [taken(0, 11), taken(1, 10), item(2)],
            set(),
        ),
        ([claim(10, **LOST), claim(11, item(1))], [taken(0, 10), taken(1, 11), item(2)], set()),
        ([claim(10, **LOST, remove=True), claim(11, item(1), "peek")], [item(1), item(2)], set()),
        ([claim(10, None)], None, {"missed"}),
        ([claim(10, item(1), "peek")], None, {"missed"}),
        ([claim(10, **LOST), claim(11, item(1), "peek")], None, {"missed"}),
        ([claim(10, item(0))], None, {"lost write"}),
        ([claim(10, item(0), remove=True)], None, {"lost write"}),
        (
            [claim(10, item(0), during=(1, 3)), claim(11, item(0), during=(2, 4))],
            [taken(0, 10), item(1), item(2)],
            {"claimed twice"},
        ),
        ([claim(10, item(0)), claim(11, item(0), "peek")], [taken(0, 10), item(1), item(2)], {"stale read"}),
        ([claim(10, **LOST)], [taken(0, 10), taken(1, 10), item(2)], {"applied twice"}),
        ([claim(10, item(0))], [taken(0, 10), taken(1, 10), item(2)], {"stray write"}),
        ([claim(10, **LOST, remove=True)], [item(2)], {"stray write"}),
        ([did(9, "add", True, jobs=[item(-1)]), claim(10, item(0), "peek")], list(map(item, range(-1, 3))), {"missed"}),
    ],
)
def test_jobs(operations, final, expected):
    assert kinds("jobs", operations, final) == expected


def add(token, result=(1, 1), filter=None, **more):
    return did(token, "add", result, filters=[filter or {"email": "e0"}], **more)


def get(token, result, name="get", **more):
    return did(token, name, result, filters=[{"_id": 0}], **more)


@pytest.mark.parametrize(
    ("operations", "first", "expected"),
    [
        ([add(10), get(11, logged(0, 10)), get(12, logged(0, 10, 12), "add and get")], logged(0, 10, 12), set()),
        ([add(10, **LOST), get(11, logged(0))], logged(0, 10), set()),
        ([add(10, **LOST)], logged(0), set()),
        ([add(10)], logged(0), {"lost write"}),
        ([add(10, **LOST)], logged(0, 10, 10), {"applied twice"}),
        ([add(10, outcome=Outcome.REJECTED)], logged(0, 10), {"stray write"}),
        ([add(10, (3, 3), {"tenant": 0})], logged(0, 10), {"lost write"}),
        ([add(10, (0, 0))], logged(0, 10), {"wrong count"}),
        ([add(10)], logged(0, 10, n=2), {"wrong document"}),
        ([add(10), get(11, logged(0))], logged(0, 10), {"stale read"}),
        ([get(11, None)], logged(0), {"missed"}),
        ([add(10, **LOST), get(11, logged(0, 10))], logged(0), {"wrong document"}),
    ],
)
def test_counters(operations, first, expected):
    assert kinds("counters", operations, [first, item(1), item(2)]) == expected


PAYER, PAYEE = logged(0, 10, n=-5), logged(1, 10, n=5)


@pytest.mark.parametrize(
    ("audit", "final", "expected"),
    [
        (did(11, "audit", [PAYER, PAYEE, item(2)]), [PAYER, PAYEE], set()),
        (did(11, "total", [(3, 0)]), [item(0), item(1)], set()),
        (did(11, "total", [(3, 0)]), [PAYER, item(1)], {"torn transaction"}),
        (did(11, "total", [(3, 5)]), [PAYER, PAYEE], {"wrong count"}),
        (did(11, "audit", [item(0), PAYEE, item(2)]), [PAYER, PAYEE], {"torn transaction"}),
        (did(11, "audit", [PAYER, PAYEE]), [PAYER, PAYEE], {"missed"}),
        (did(11, "total", [(3, 0)]), [PAYER, PAYEE | {"n": 10}], {"wrong document"}),
    ],
)
def test_transfers(audit, final, expected):
    assert (
        kinds("transfers", [did(10, "transfer", **LOST, amounts={0: -5, 1: 5}), audit], [*final, item(2)]) == expected
    )


def upsert(token, matched, inserted, **more):
    return did(token, "upsert", {"matched": matched, "inserted": inserted}, email="e0", how="one", **more)


def made(token):
    return logged(token, token, email="e0")


REMOVAL = did(9, "remove", item(0), email="e0")
RACE = [REMOVAL, upsert(10, 0, True, during=(10, 12)), upsert(11, 0, True, during=(11, 13))]


@pytest.mark.parametrize(
    ("operations", "final", "expected"),
    [
        ([upsert(10, 1, False)], [logged(0, 10)], set()),
        (RACE, [made(10), made(11)], set()),
        ([upsert(8, 1, False), did(9, "remove", **LOST, email="e0"), upsert(10, 0, True)], [made(10)], set()),
        ([REMOVAL, upsert(10, 0, False)], [], {"wrong count"}),
        ([upsert(10, 0, True)], [item(0), made(10)], {"missed"}),
        ([upsert(10, 1, False)], [item(0)], {"lost write"}),
        ([upsert(10, 1, False)], [logged(0, 10, 10)], {"applied twice"}),
        ([upsert(10, 1, False)], [logged(0, 10), made(10)], {"applied twice", "stray write"}),
        ([did(10, "remove", None, email="e0")], [item(0)], {"missed"}),
        ([REMOVAL], [item(0)], {"lost write"}),
        ([REMOVAL, did(10, "get", item(0), email="e0")], [], {"stale read"}),
        ([did(10, "get", None, email="e0")], [], {"stray write"}),
    ],
)
def test_upserts(operations, final, expected):
    assert kinds("upserts", operations, [*final, item(1), item(2)]) == expected


def test_a_unique_index_lets_one_of_two_upserts_insert():
    assert kinds("upserts", RACE, [made(10), made(11), item(1), item(2)], unique=True) == {"duplicate key"}


@pytest.mark.parametrize(
    ("operation", "left", "expected"),
    [
        (did(11, "delete", 2, filter={"tenant": 7}), [], set()),
        (did(11, "delete", **LOST, filter={"tenant": 7}), [item(5, tenant=7)], set()),
        (did(11, "delete", 1, filter={"tenant": 7}), [item(5, tenant=7)], {"wrong count", "lost write"}),
        (did(11, "update", (3, 3), filter={"tenant": 7}), [], {"wrong count"}),
        (did(11, "count", 1, filter={"tenant": 7}), [], {"wrong count"}),
    ],
)
def test_batches(operation, left, expected):
    operations = [did(10, "insert", True, tenant=7, size=2), operation]
    assert kinds("batches", operations, [*map(item, range(3)), *left]) == expected


@pytest.mark.parametrize(
    ("workload", "write", "final", "expected"),
    [
        ("jobs", claim(10, None), None, set()),
        ("jobs", claim(10, item(1)), None, {"lost write"}),
        ("counters", add(10, (0, 0)), None, set()),
        ("counters", add(10), None, {"wrong count"}),
        ("counters", get(10, logged(0, 10), "add and get"), None, {"lost write"}),
        ("upserts", upsert(10, 0, True), [item(0), item(1), item(2), made(10)], set()),
        ("upserts", upsert(10, 0, False), None, {"wrong count"}),
        ("batches", did(10, "update", (2, 2), filter={"tenant": 0}), None, set()),
        ("batches", did(10, "update", (4, 4), filter={"tenant": 0}), None, {"wrong count"}),
    ],
)
def test_a_write_that_may_skip_must_still_say_what_it_did(workload, write, final, expected):
    assert kinds(workload, [replace(write, may_skip=True)], final) == expected


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_back_the_facts_that_it_stored(name):
    random = Random(0)
    for fact in FORMS[name].facts:
        schema = Schema({fact: name}, (frozenset([fact]),) * 2)
        documents = [draw_facts(random, number, number) for number in range(30)]
        for release in (None, 0, 1):
            assert [schema.load(schema.stored(facts, release)) for facts in documents] == documents
        assert any(schema.stored(facts, 0) != schema.stored(facts) for facts in documents)
