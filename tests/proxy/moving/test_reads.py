import datetime

import pytest
from pymongo import CursorType, ReplaceOne
from pymongo.errors import OperationFailure

from tests.support.orders import MOVES, OPENING, Pair, by_id, order, stored
from tests.support.waiting import wait_until

DAY = {"$gte": OPENING + datetime.timedelta(hours=30), "$lt": OPENING + datetime.timedelta(hours=36)}


def joined(stage):
    def read(orders):
        found = orders.aggregate([{"$match": {"_id": {"$in": [0, 7, 8, 45]}}}, stage, {"$sort": {"_id": 1}}])
        return [each | {"others": by_id(each["others"])} for each in found]

    return read


def graph(**options):
    links = {"startWith": "$parent", "connectFromField": "parent", "connectToField": "_id"}
    return joined({"$graphLookup": {"from": "orders", "as": "others", **links, **options}})


def lookup(local, foreign, **options):
    return joined(
        {"$lookup": {"from": "orders", "localField": local, "foreignField": foreign, "as": "others", **options}}
    )


READS = {
    "equality": lambda c: by_id(c.find({"email": "user4"})),
    "negation": lambda c: by_id(c.find({"email": {"$ne": "user4"}, "lines": {"$ne": []}})),
    "size": lambda c: c.count_documents({"lines": {"$size": 2}}),
    "mapped value": lambda c: c.count_documents({"status": "paid"}),
    "default": lambda c: c.count_documents({"currency": "EUR"}),
    "converted": lambda c: by_id(c.find({"total": {"$gt": 55}})),
    "expression": lambda c: by_id(c.find({"$expr": {"$eq": ["$email", {"$literal": "user4"}]}})),
    "javascript": lambda c: by_id(c.find({"$where": "this.total == 7"})),
    "schema": lambda c: c.count_documents({"$jsonSchema": {"required": ["email", "currency"]}}),
    "positional": lambda c: by_id(c.find({"lines.sku": "all", "total": {"$lt": 3}}, {"lines.$": 1})),
    "slice": lambda c: c.find_one({"_id": 1}, {"lines": {"$slice": -1}}),
    "page": lambda c: list(c.find({"status": "paid"}).sort("placedAt", -1).skip(3).limit(4)),
    "hint": lambda c: by_id(c.find({"email": "user4"}).hint("email_1")),
    "bounds": lambda c: by_id(c.find().hint("email_1").min([("email", "user4")]).max([("email", "user6")])),
    "record ids": lambda c: c.find_one({"_id": 1}, show_record_id=True),
    "small batches": lambda c: by_id(c.find(batch_size=7)),
    "count": lambda c: c.database.command("count", "orders", query={"total": {"$gte": 5}}, skip=2, limit=90)["n"],
    "distinct": lambda c: c.distinct("lines.sku", {"placedAt": DAY}),
    "distinct at a position": lambda c: c.distinct("lines.0.sku", {"total": {"$lt": 3}}),
    "graph from an empty array": graph(startWith={"$literal": [[]]}, connectToField="total"),
    "group": lambda c: by_id(c.aggregate([{"$group": {"_id": "$status", "sum": {"$sum": "$total"}}}])),
    "union": lambda c: by_id(c.aggregate([{"$match": {"_id": 1}}, {"$unionWith": "orders"}])),
    "lookup by id": lookup("parent", "_id"),
    "lookup by a renamed key": lookup("email", "email", pipeline=[{"$project": {"total": 1}}]),
    "lookup by a converted key": lookup("parent", "total"),
    "lookup through arrays": lookup("lines.sku", "lines.sku"),
    "lookup of null": lookup("absent", "parent"),
    "graph": graph(depthField="depth"),
    "graph to a depth": graph(maxDepth=1, restrictSearchWithMatch={"status": "paid"}),
    "graph downwards": graph(startWith="$_id", connectFromField="_id", connectToField="parent", maxDepth=2),
    "graph from null": graph(connectFromField="_id", connectToField="parent", maxDepth=0),
    "graph from nothing": graph(startWith="$absent", connectToField="parent", maxDepth=0),
    "graph on stored keys": graph(startWith="$parent", connectFromField="_id"),
}


@pytest.mark.parametrize("name", READS)
def test_a_read_gives_what_the_twin_does_and_changes_nothing(pair, name):
    pair.index()
    pair.twin.create_index("email")
    assert pair.agree(READS[name])
    assert by_id(pair.stored.find()) == list(map(stored, range(60)))


@pytest.mark.parametrize("name", ["equality", "page", "distinct", "lookup by a renamed key", "graph"])
def test_reads_in_a_transaction(pair, name):
    pair.index()
    with (
        pair.seen.database.client.start_session() as session,
        session.start_transaction(),
        session.bind(end_session=False),
    ):
        found = READS[name](pair.seen)
    assert found == READS[name](pair.twin)


def test_a_standalone_server_and_the_app_name(standalone, start_proxy, database_name):
    proxy = start_proxy(standalone, MOVES)
    pair = Pair(proxy.connect(appname="reasoning"), standalone.client, database_name, 250)
    pair.index()
    assert pair.agree(lambda c: list(c.find().sort("placedAt").limit(3))) == list(map(order, range(3)))
    assert pair.agree(lambda c: c.update_many({"currency": "EUR"}, {"$inc": {"total": 1}}).modified_count) == 250


def test_without_reasoning_documents_are_as_stored(pair, moving_proxy, database_name):
    assert pair.seen.find_one({"_id": 1, "$reasoning": False}) == stored(1)
    assert pair.seen.update_one({"mail": "user0", "$reasoning": False}, {"$set": {"x": 1}}).modified_count == 1
    assert pair.stored.find_one({"_id": 1}) == stored(1) | {"x": 1}


def test_a_view_shows_current_forms(pair):
    def read(orders):
        stages = [{"$match": {"status": "open"}}, {"$project": {"email": 1, "total": 1}}]
        view = orders.database.create_collection("orders_open", viewOn="orders", pipeline=stages)
        stage = {"$lookup": {"from": view.name, "localField": "email", "foreignField": "email", "as": "others"}}
        return by_id(view.find({"total": {"$lt": 20}})), view.count_documents({}), joined(stage)(orders)

    assert pair.agree(read)[1] == 15


def test_a_collection_that_does_not_reason_sees_the_twin_of_one_that_does(pair):
    def read(orders):
        orders.database.people.insert_one({"_id": 1, "email": "user2"})
        view = orders.database.create_collection("all", viewOn="orders", pipeline=[])
        (found,) = orders.database.people.aggregate(
            [{"$lookup": {"from": "orders", "localField": "email", "foreignField": "email", "as": "o"}}]
        )
        return by_id(found["o"]), view.find_one({"_id": 7})

    assert pair.agree(read) == (list(map(order, (6, 7, 8))), order(7))


def test_the_first_batch_of_a_sort_without_a_limit_needs_few_documents(moving_proxy, mongod, database_name):
    pair = Pair(moving_proxy.client, mongod.client, database_name, 6000)
    pair.index()

    def examined():
        with pair.examined() as counts, pair.seen.find().sort("placedAt", -1) as cursor:
            assert next(cursor) == order(5999)
        return sum(counts)

    wait_until(lambda: examined() < 3000, "a read that has its path statistics in time")


def test_a_pipeline_that_writes_reads_current_forms(pair):
    pair.seen.aggregate([{"$match": {"email": "user0"}}, {"$out": "copy"}])
    assert by_id(pair.stored.database.copy.find()) == list(map(order, range(3)))


@pytest.mark.parametrize("change", ["merge", [{"$set": {"total": {"$add": ["$total", "$$new.total"]}}}]])
def test_a_merge_changes_current_forms(pair, change):
    def merge(orders):
        orders.database.orders_news.insert_many([{"_id": 1, "total": 50}, {"_id": 2, "total": 60}])
        orders.database.orders_news.aggregate([{"$merge": {"into": "orders", "whenMatched": change}}])
        return orders.find_one({"_id": 2})["total"]

    assert pair.agree(merge) >= 60
    assert pair.stored.find_one({"_id": 1}) == pair.twin.find_one({"_id": 1})


@pytest.mark.parametrize(
    ("read", "most"),
    [
        (lambda c: list(c.find({"email": "user40"})), 3),
        (
            lambda c: list(
                c.find({"$expr": {"$and": [{"$eq": ["$email", "user40"]}, {"$ne": ["$email", "$$REMOVE"]}]}})
            ),
            3,
        ),
        (lambda c: list(c.find({"placedAt": DAY})), 6),
        (lambda c: c.count_documents({"$and": [{"placedAt": {key: DAY[key]}} for key in DAY]}), 6),
        (lambda c: list(c.find().sort("placedAt", -1).limit(5)), 12),
        (lambda c: list(c.find({"parent": {"$mod": [4, 0]}}).sort("placedAt", -1).limit(5)), 50),
        (lambda c: list(c.find({"placedAt": {"$lt": DAY["$lt"]}}).sort("placedAt", -1).limit(5)), 12),
        (lambda c: list(c.find({"email": "user40"}).sort("placedAt", -1).limit(5)), 3),
        (lambda c: list(c.find().sort("placedAt").limit(5)), 12),
        (lookup("email", "email"), 40),
    ],
)
def test_indexes_on_the_old_places_are_used(moving_proxy, mongod, database_name, read, most):
    pair = Pair(moving_proxy.client, mongod.client, database_name, 600)
    pair.index()
    pair.seen.database.command("mongoreason", "refresh", collection="orders")
    read(pair.seen)
    with pair.examined() as counts:
        found = read(pair.seen)
    assert found == read(pair.twin) or by_id(found) == by_id(read(pair.twin))
    assert 0 < sum(counts) <= 3 * most  # A document counts again after each `$or`.


@pytest.mark.parametrize("direction", [1, -1])
def test_an_ordered_scan_places_documents_with_no_value_or_several(moving_proxy, mongod, database_name, direction):
    pair = Pair(moving_proxy.client, mongod.client, database_name, 400)
    pair.index()
    pair.seen.database.command("mongoreason", "refresh", collection="orders")

    def read(orders):
        sorted_ = orders.find({}, {"placedAt": 1}).sort("placedAt", direction)
        return [list(sorted_.clone().limit(limit)) for limit in (6, 500, 0)]

    pair.agree(read)
    for number, value in enumerate([[], [1, OPENING.replace(year=2030)], "soon", {"a": 1}, ...], 1000):
        pair.stored.insert_one({"_id": number} | ({} if value is ... else {"created": value}))
        pair.twin.insert_one({"_id": number, "currency": "EUR"} | ({} if value is ... else {"placedAt": value}))
        pair.agree(read)


@pytest.mark.parametrize(
    "filter",
    [
        {"email": "same"},
        {"email": {"$in": ["same", "other"]}, "currency": "EUR"},
        {"$expr": {"$eq": ["$email", "same"]}},
        {"$or": [{"email": "same"}, {"placedAt": 1}]},
        {"placedAt": {"$gte": OPENING, "$lt": OPENING.max}},
        {"lines.sku": "all"},
    ],
)
def test_a_cursor_misses_no_document_that_is_made_current_under_it(moving_proxy, mongod, database_name, filter):
    pair = Pair(moving_proxy.client, mongod.client, database_name, 1)
    pair.index()
    for place in ("lines.product", "items.sku"):
        pair.seen.create_index(place)
    # Large, since MongoDB reads some megabytes ahead.
    bulky, numbers = {"filler": "x" * 200_000}, range(60)
    old = [stored(3 * number + 1) | bulky | {"_id": number, "mail": "same"} for number in numbers]
    new = [order(3 * number + 1) | bulky | {"_id": number, "email": "same"} for number in numbers]
    pair.stored.bulk_write([ReplaceOne({"_id": each["_id"]}, each, upsert=True) for each in old])
    cursor = pair.seen.find(filter, batch_size=2)
    first = next(cursor)
    pair.stored.bulk_write([ReplaceOne({"_id": each["_id"]}, each) for each in new])
    assert sorted(each["_id"] for each in [first, *cursor]) == list(numbers)


def test_an_index_of_stored_keys_is_right_or_refused(pair):
    pair.stored.update_many({}, {"$set": {"note": "tea", "at": [1, 1]}})
    pair.seen.create_index([("note", "text")])
    pair.seen.create_index([("at", "2d")])
    scored = pair.seen.find_one({"$text": {"$search": "tea"}, "total": 7}, {"total": 1, "s": {"$meta": "textScore"}})
    assert scored == {"_id": 7, "total": 7, "s": 1.1}
    assert pair.seen.find_one({"at": {"$near": [0, 0]}, "total": 7}) == order(7) | {"note": "tea", "at": [1, 1]}
    pair.stored.drop_indexes()
    pair.stored.create_index([("email", "text")])
    for attempt, name in [
        (lambda c: c.find_one({"$text": {"$search": "user1"}}), r"\$text.*'email'"),
        (lambda c: c.delete_many({"$text": {"$search": "user1"}}), r"\$text.*'email'"),
        (lambda c: c.find_one({"placedAt": {"$near": [0, 0]}}), r"\$near.*'placedAt'"),
        (lambda c: c.find_one({}, cursor_type=CursorType.TAILABLE), "tailable"),
        (lambda c: c.find_one({}, return_key=True), "returnKey"),
        (lambda c: c.database.command("mapReduce", "orders", map="", reduce="", out="x"), "mapReduce"),
        (lambda c: c.aggregate([{"$merge": {"into": "orders", "on": "email"}}]), r"\$merge.*'email'"),
    ]:
        with pytest.raises(OperationFailure, match=name) as failure:
            attempt(pair.seen)
        assert failure.value.code == 115


def test_explain_and_why_show_the_moves(pair):
    explained = pair.seen.find({"email": "user0"}).explain()
    assert explained["executionStats"]["nReturned"] == 3 and "winningPlan" in explained["queryPlanner"]
    reasoning = explained["reasoning"]
    assert reasoning["plan"] == "moves"
    assert {"rule": "mail => email", "collections": "*.orders"}.items() <= reasoning["moves"][1].items()
    assert pair.stored.count_documents(reasoning["filters"][0]["filter"]) == 3
    why = pair.seen.database.command("mongoreason", "why", collection="orders", filter={"email": "user0"}, id=1)
    assert why["matches"]
    assert [move["rule"] for move in why["moves"]][:2] == ["mail => email", "created => placedAt"]


@pytest.mark.parametrize("scope", ["collection", "database", "cluster"])
def test_change_streams_give_and_match_current_forms(pair, scope):
    watched = {"collection": pair.seen, "database": pair.seen.database, "cluster": pair.seen.database.client}[scope]
    only = [{"$match": {"ns.db": pair.seen.database.name, "fullDocument.email": "user33"}}]
    with watched.watch(only, full_document="updateLookup") as stream:
        pair.stored.database.other.insert_one(stored(100))
        pair.stored.insert_many([stored(98), stored(100)])
        assert next(stream)["fullDocument"] == order(100)
        pair.stored.update_one({"_id": 100}, {"$set": {"amount": "5"}})
        assert next(stream)["fullDocument"] == order(100) | {"total": 5}


@pytest.mark.parametrize(
    "rule", ["email -> contact", "{email: $e} -> {contact: $e}\n{box.contact: $c} -> {contact: $c}"]
)
def test_rules_apply_to_the_current_form(mongod, start_proxy, database_name, rule):
    proxy = start_proxy(mongod, MOVES + rule, "--always", "*", "--plan", "fanout")
    pair = Pair(proxy.connect(), mongod.client, database_name, 30)
    pair.stored.insert_one({"_id": 99, "mail": "user1", "email": "other"})
    pair.seen.database.command("mongoreason", "refresh", collection="orders")
    assert by_id(pair.seen.find({"contact": "user1"})) == list(map(order, (3, 4, 5)))
    assert pair.seen.find_one({"_id": 4}, {"contact": 1, "total": 1}) == {"_id": 4, "contact": "user1", "total": 4}
    assert pair.seen.update_many({"contact": "user1"}, {"$inc": {"total": 1}}, comment="reasoning").modified_count == 3
    assert pair.stored.find_one({"_id": 4}) == order(4) | {"total": 5}
    assert proxy.metric("mongoreason_private_scans_total") == 0


def test_recursive_rules_see_subdocuments_that_moves_bring(mongod, start_proxy, database_name):
    rules = "old => up.up\n{wrap: ?w} => {up: [{up: ?w}]}\n{up.root: $r} -> {root: $r}"
    things = start_proxy(mongod, rules, "--always", "*").connect()[database_name].things
    things.insert_many([{"_id": 1, "old": {"up": {"root": "r"}}}, {"_id": 2, "wrap": {"up": {"up": {"root": "r"}}}}])
    things.insert_one({"_id": 3, "other": {"root": "r"}})
    assert things.distinct("_id", {"root": "r"}) == [1, 2]


def test_a_sort_on_a_multikey_index_that_mongodb_cannot_scan_in_order(mongod, start_proxy, database_name):
    moves = 'within b: {c: $x} => {d: parseDate($x, "%Y-%m-%d")}\nwithin b: {d: ?x, f: 1} => {p: {r: {e: ?x}}}'
    direct = mongod.client[database_name].things
    direct.insert_many(
        [{"_id": 1, "b": [{"c": "2020-01-02"}, {"d": 7, "f": 2}]}, {"_id": 2, "b": {"d": 3}}, {"_id": 3}]
    )
    for path in ("b.d", "b.f"):
        direct.create_index(path)
    things = start_proxy(mongod, moves, "--always", "*").connect()[database_name].things
    for limit in (0, 3):
        assert [each["_id"] for each in things.find(limit=limit).sort("b.d")] == [3, 2, 1]
    assert things.find_one_and_update({}, {"$set": {"seen": True}}, sort={"b.d": 1})["_id"] == 3


def test_null_leads_a_graph_lookup_to_an_array_that_partly_lacks_the_key(mongod, start_proxy, database_name):
    held = {"b": {"c": 1}}
    values = [None, [], [{}], held, {"b": {"c": None}}, {"b": [{"c": 1}, {}]}, {"b": [{"c": 1}, 2]}]
    values += [[held, other] for other in (held, {}, {"b": 1}, {"b": {}}, {"b": None}, {"b": [{}]})]
    direct = mongod.client[database_name]
    for name, key in (("things", "old"), ("twin", "a")):
        direct[name].insert_many({"_id": number, key: value} for number, value in enumerate(values))
    seen = start_proxy(mongod, f"[{database_name}.things]\nold => a", "--always", "*").connect()[database_name]

    def reached(collection):
        links = {"startWith": [None], "connectFromField": "none", "connectToField": "a.b.c"}
        found = collection.aggregate([{"$limit": 1}, {"$graphLookup": {"from": collection.name, "as": "bag", **links}}])
        return sorted(each["_id"] for each in next(found)["bag"])

    assert reached(seen.things) == reached(direct.twin) == [4, 5, 8, 9, 10, 11, 12]


@pytest.mark.parametrize("stages", [["match", "sort", "limit"], ["sort", "limit", "match"]])
def test_a_page_shows_no_key_of_its_own_to_a_filter_on_whole_documents(mongod, start_proxy, database_name, stages):
    items = start_proxy(mongod, "old => rank", "--always", "*").connect()[database_name].items
    mongod.client[database_name].items.insert_many([{"_id": 1, "old": 1}, {"_id": 2, "rank": 2, "more": 1}])
    mongod.client[database_name].items.create_index(["other", "rank"])
    known = {"match": {"$jsonSchema": {"minProperties": 3}}, "sort": {"rank": 1}, "limit": 5}
    for index in (None, "rank"):
        if index:
            items.create_index(index)
        pipeline = [{f"${name}": known[name]} for name in stages]
        assert list(items.aggregate(pipeline)) == [{"_id": 2, "rank": 2, "more": 1}]


def test_a_hinted_page_leaves_no_plan_behind_for_one_without_a_hint(mongod, start_proxy, database_name):
    direct = mongod.client[database_name]
    direct.items.insert_many({"_id": id, "rank": [] if id % 2 else 0} for id in reversed(range(20)))
    direct.items.create_index("rank")
    items = start_proxy(mongod, "{rank: []} => {rank: 0}", "--always", "*").connect()[database_name].items
    assert len(list(items.find(sort={"rank": 1}, limit=4, hint="rank_1"))) == 4
    assert [each["_id"] for each in items.find(sort={"rank": 1}, limit=4)] == [19, 18, 17, 16]
