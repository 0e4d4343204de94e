"""For a short read the proxy applies renames itself, which must give what MongoDB's stages give."""

import random

import pytest
from bson import Int64, ObjectId, Regex

from rewriting import parse_rules
from tests.support.orders import by_id
from tests.support.plan_counts import plans_run

RENAMES = "a.b => x\n{c: $v} => {x: $v}\nd => y\ne => z.w"
PLACES = ["x", "a.b", "c", "y", "d"]
ODD = [None, [], [1, 50], "7", 2.5, Int64(3), ObjectId(b"twelve bytes"), {"b": 1}, [{"b": 2}], Regex("r"), float("nan")]


def document(generator, number, oddness):
    place = generator.choice(
        [lambda v: {"x": v}, lambda v: {"a": {"b": v}}, lambda v: {"a": {"b": v, "k": 1}}, lambda v: {"c": v}]
    )
    made = {
        "_id": number,
        **place(generator.randrange(40)),
        generator.choice("yd"): number % 5,
        "e": number,
        "k": number % 3,
    }
    while generator.random() < oddness:
        key = generator.choice(["x", "a", "c", "y", "d", "z"])
        made[key] = generator.choice([*ODD, made.get("c", 1), made.get("d", 1)])
    return made


def reads(generator):
    value = generator.randrange(40)
    filter = generator.choice(
        [
            {},
            {"x": value},
            {"x": {"$gte": value, "$lt": value + 4}},
            {"x": {"$lt": value}},
            {"y": value % 5},
            {"k": 1, "z.w": {"$gt": 300}},
        ]
    )
    projection = generator.choice([None, {"x": 1}, {"x": 0, "k": 0}, {"_id": 1, "y": 0}, {"y": 1, "k": 1, "a": 1}])
    sort = generator.choice([{"x": 1, "_id": 1}, {"x": -1, "_id": -1}, {"_id": -1}, None])
    return filter, projection, sort, *((generator.choice([0, 3]), generator.choice([1, 7])) if sort else (0, 0))


@pytest.mark.parametrize(
    ("oddness", "least"),
    [
        (0, {"applyMoves": 80, "mergeSorted": 40}),
        (0.01, {"applyMoves": 30, "mergeSorted": 15, "send": 10}),
        (0.2, {"applyMoves": 5, "send": 60}),
    ],
)
def test_short_reads_agree_with_the_stages(mongod, start_proxy, database_name, oddness, least):
    generator, stored = random.Random(oddness), mongod.client[database_name].things
    stored.insert_many(document(generator, number, oddness) for number in range(400))
    for place in PLACES:
        stored.create_index([(place, 1), ("_id", 1)])
    stored.aggregate([*parse_rules(RENAMES).current_form("d.c"), {"$out": "twin"}])
    seen = start_proxy(mongod, RENAMES, "--always", "*").connect()[database_name].things
    seen.database.command("mongoreason", "refresh", collection="things")
    with plans_run(seen.database.client) as run:
        for _ in range(150):
            filter, projection, sort, skip, limit = case = reads(generator)
            found, expected = (
                list(each.find(filter, projection, skip, limit, sort=sort)) for each in (seen, stored.database.twin)
            )
            if not sort:
                found, expected = by_id(found), by_id(expected)
            assert in_key_order(found) == in_key_order(expected), case
    # An operator counts only when its own result is the reply. Odd documents make it hand over to `send`.
    assert all(run[name] >= count for name, count in least.items()), run


def in_key_order(documents):
    return repr([sorted(each.items()) for each in documents])
