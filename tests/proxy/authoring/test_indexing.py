"""The indexes that `index` proposes under moves, wildcards and functions."""

import pytest

from proxy.authoring.indexing.proposals import create, propose
from proxy.authoring.stored import name_of
from rewriting import parse_rules

MOVES = "customer.email => email\nmail => email\nunused => email\n{created: $t} => {at: toDate($t)}\n"
RELEASES = [{"email": "a", "at": 1}, {"customer": {"email": "a"}, "at": 1}, {"mail": "a", "created": "2024-01-01"}]


@pytest.fixture
def created(data, database):
    def created(rules=MOVES):
        name = name_of(f"{database.name}.people", data.settings)
        rules = parse_rules(rules)
        create(data, name, proposals := propose(data, name, rules))
        assert not propose(data, name, rules)["people"]
        indexes = {each["name"]: each for each in database.people.list_indexes()}
        return [indexes[each.index["name"]] for each in proposals["people"].advice]

    return created


def keys(indexes):
    return sorted(list(each["key"].items()) for each in indexes)


def test_a_compound_index_is_mirrored_on_each_stored_combination_and_holds_only_older_documents(database, created):
    database.people.insert_many([dict(each) for each in RELEASES])
    for key in ([("email", 1), ("at", -1)], "email", "untouched", [("shop", 1), ("at", 1)]):
        database.people.create_index(key)
    database.people.insert_one({"shop": 1, "created": "2024-01-01"})
    held = {" ".join(each["key"]): len(list(database.people.find().hint(each["name"]))) for each in created()}
    assert {key: count for key, count in held.items() if count} == {
        "customer.email at": 1,
        "mail created": 1,
        "shop created": 2,
    }
    assert [key for key, count in held.items() if not count] == ["unused at"]
    assert "mongoreason_mirror_mail_1_created_-1" in database.people.index_information()


def test_a_mirror_keeps_the_collation_and_refuses_no_document(database, created):
    database.create_collection("people", collation={"locale": "fr"})
    database.people.create_index("email", unique=True, sparse=True, collation={"locale": "en", "strength": 2})
    database.people.create_index("at", collation={"locale": "simple"})
    found = {next(iter(each["key"])): each for each in created("mail => email\ncreated => at")}
    assert {path: each.get("collation", {}).get("locale") for path, each in found.items()} == {
        "mail": "en",
        "created": None,
    }
    assert not any("unique" in each for each in found.values())


def test_what_a_rule_reads_is_indexed_at_its_old_place_too(database, created):
    database.people.insert_one({"mail": "a"})
    assert keys(created("mail => email\nemail -> contact")) == [[("email", 1)], [("mail", 1)]]


def test_a_wildcard_and_a_function_lead_to_the_paths_that_they_read(database, created):
    database.people.insert_one(
        {"p": {"eur": {"n": 1, "x": 1}, "usd": {"n": 2}}, "cents": 5, "a": "b", "c": "d", "x": 1}
    )
    rules = (
        "{p.*.n: $n} -> {amount: $n}\n{cents: $c} -> {price: divide($c, 100)}\n{a: $a, c: $c} -> {both: concat($a, $c)}"
    )
    assert [path for ((path, _),) in keys(created(rules))] == ["a", "c", "cents", "p.eur.n", "p.usd.n"]
