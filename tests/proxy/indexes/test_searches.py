"""Text and geospatial searches, and hints, over keys that moves affect."""

import pytest
from pymongo.errors import OperationFailure

POSTS = [
    ({"subject": "red bees", "post": {"text": "honey"}}, {"title": "red bees", "body": "honey"}),
    ({"title": "bees", "body": "wax and more bees", "tenant": 1},) * 2,
    ({"subject": "goats", "body": "no bees here", "org": 1}, {"title": "goats", "body": "no bees here", "tenant": 1}),
    ({"subject": "hens"}, {"title": "hens"}),
]
SCORE = {"score": {"$meta": "textScore"}}


def point(x):
    return {"type": "Point", "coordinates": [x, 0]}


PLACES = [
    ({"pos": point(3), "org": 1}, {"place": point(3), "tenant": 1}),
    ({"place": point(2), "tenant": 1},) * 2,
    ({"pos": point(1), "ref": "5"}, {"place": point(1), "number": 5}),
    ({"pos": point(0), "place": point(5)},) * 2,
    ({"pos": point(4), "place": point(4)}, {"place": point(4)}),
    ({},) * 2,
]


def text(words, **filter):
    return {"$text": {"$search": words}, **filter}


def test_a_text_index_finds_and_scores_older_documents(people):
    people.fill(*POSTS)
    people.agree(lambda each: each.create_index([("title", "text"), ("body", "text")], weights={"title": 5}))
    for filter, count in (
        (text("bee"), 3),
        (text("bees -red"), 2),
        (text('"red bees"'), 1),
        (text("bees", tenant=1), 2),
    ):
        found = people.agree(lambda each, filter=filter: list(each.find(filter, SCORE).sort(list(SCORE.items()))))
        assert len(found) == people.agree(lambda each, filter=filter: each.count_documents(filter)) == count
    assert people.agree(lambda each: each.update_many(text("hens honey"), {"$set": {"n": 1}}).modified_count) == 2


def test_text_that_the_twin_s_index_would_not_hold_is_never_matched(people):
    people.fill(({"subject": "zebra", "title": "lion"},) * 2, ({"subject": "yak", "title": "yak"}, {"title": "yak"}))
    people.agree(lambda each: each.create_index([("title", "text")]))
    assert people.agree(lambda each: each.count_documents(text("lion yak"))) == 2
    for words in ("zebra", "lion -zebra"):
        with pytest.raises(OperationFailure, match="a conflict has left"):
            people.seen.find_one(text(words))
    with pytest.raises(OperationFailure, match="twice"):
        people.seen.find_one(text("yak"), SCORE)


@pytest.mark.parametrize(
    ("key", "filter", "pair"),
    [
        (("login", "text"), text("ann"), ({"login": "ANN"}, {"login": "ann"})),
        (("title", "text"), text("ann"), ({"subject": "ann"}, {"title": "ann"})),
        (("place", "2dsphere"), {"place": {"$near": {"$geometry": point(0)}}}, PLACES[0]),
    ],
    ids=["converted", "made past the proxy", "without a mirror"],
)
def test_an_index_that_misses_old_forms_is_searched_only_once_they_are_gone(people, key, filter, pair):
    people.fill(pair)
    for collection in (people.stored, people.twin):
        collection.create_index([key])
    with pytest.raises(OperationFailure, match="could miss an older document"):
        people.seen.find_one(filter)
    people.agree(lambda each: each.update_many({}, {"$set": {"n": 1}}).modified_count)
    assert people.agree(lambda each: each.find_one(filter))["n"] == 1


def test_distances_are_measured_at_each_place(people):
    people.fill(*PLACES)
    people.agree(lambda each: each.create_index([("place", "2dsphere")]))
    near = {"place": {"$near": {"$geometry": point(0)}}}
    assert [each["_id"] for each in people.agree(lambda each: list(each.find(near)))] == [2, 1, 0, 4, 3]
    stage = {"near": point(0), "distanceField": "far", "includeLocs": "at", "maxDistance": 400_000}
    for read in (
        lambda each: list(each.find(near | {"tenant": 1}, {"_id": 1}).skip(1).limit(1)),
        lambda each: list(each.find(near | {"number": 5}, {"far": {"$meta": "geoNearDistance"}}).limit(1)),
        lambda each: list(each.aggregate([{"$geoNear": stage | {"query": {"tenant": 1}}}])),
        lambda each: list(
            each.aggregate([{"$geoNear": stage}, {"$limit": 2}, {"$set": {"d": {"$meta": "geoNearDistance"}}}])
        ),
        lambda each: list(each.find({"place": {"$geoWithin": {"$centerSphere": [[0, 0], 0.04]}}}).sort("_id")),
        lambda each: each.find_one_and_update(near, {"$set": {"n": 1}}),
    ):
        assert people.agree(read)


@pytest.mark.parametrize("hint", ["email_1", [("email", 1)]])
def test_a_hint_means_the_declared_index(people, hint):
    people.fill(({"mail": "a"}, {"email": "a"}), ({"email": "b"},) * 2, ({"ref": "x"},) * 2)
    people.agree(lambda each: each.create_index("email", unique=True))
    assert len(people.agree(lambda each: list(each.find().hint(hint).sort("_id")))) == 3
    assert people.agree(lambda each: list(each.find().hint(hint).min([("email", "b")])))[0]["_id"] == 1
    for email in "ab":
        update = {"email": email}, {"$set": {"n": 1}}
        assert people.agree(lambda each, update=update: each.update_one(*update, hint=hint).modified_count) == 1
    assert people.agree(lambda each: each.delete_one({"email": "a"}, hint=hint).deleted_count) == 1
