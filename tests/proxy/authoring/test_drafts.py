import datetime

import pytest
from bson import DBRef, Decimal128, ObjectId

from proxy.authoring.census import MAX_KEYS, Census
from proxy.authoring.checking.recursion import scan_warning
from proxy.authoring.drafting.moves import draft_moves
from proxy.authoring.drafting.rules import draft_rules
from proxy.authoring.search import WordSearch
from proxy.terminal.write_shell import rule_path
from rewriting import parse_rules


def searched(word, *documents):
    search = WordSearch(*word.split())
    search.add(list(documents))
    search.census.count_documents(list(documents))
    search.census.fold_rare_keys()
    search.census.fold_data_keys()
    return search


def live_rules(word, key, *documents):
    drafts = draft_rules(searched(word, *documents), tuple(key.split(".")))
    parse_rules("\n".join(map(str, drafts)))
    return [draft.rule.removeprefix("within $$ROOT: ") for draft in drafts if not draft.doubt]


def test_numbers_and_ids_are_found_by_value():
    documents = [{"a": 7, "b": [[7.0]], "c": Decimal128("7.0"), "d": 17, "e": True, "f": "007"}]
    assert [path for path, *_ in searched("7", *documents).in_values()] == [("a",), ("b",), ("c",), ("f",)]
    id = ObjectId()
    assert [path for path, *_ in searched(str(id), {"a": DBRef("c", id)}).in_values()] == [("a", "$id")]


def test_any_script_and_either_form_of_an_accent_match():
    search = searched("STRASSE.café", {"straße": {"cafe\u0301": 1}, "café": 1})
    assert [path for path, _ in search.in_keys()] == [("straße", "cafe\u0301")]


def test_nothing_is_missed_among_keys_that_are_data():
    by_id = {f"u{number}": {"login": f"user{number}"} for number in range(3 * MAX_KEYS)} | {"last_login": "x"}
    assert {path: tally.count for path, tally in searched("login", {"users": by_id}).in_keys()} == {
        ("users", "last_login"): 1,
        ("users", None, "login"): 3 * MAX_KEYS,
    }
    [(path, _, matches)] = searched("user", {"by_id": by_id}).in_values()
    assert (path, matches.count) == (("by_id", None, "login"), 3 * MAX_KEYS)


def test_drafts_from_a_value_keep_the_label_beside_it():
    contacts = [{"kind": "email", "value": "ann@x"}, {"kind": "phone", "value": "555"}]
    assert live_rules("ann@x", "contact.email", {"contacts": contacts, "mail": "ann@x"}) == [
        '{contacts: {kind: "email", value: $x}} -> {contact.email: $x}',
        "{mail: $x} -> {contact.email: $x}",
    ]


def test_drafts_share_subdocuments():
    documents = [{"ship": {"address": {"city": "Oslo"}}}, {"address": {"city": "Rome"}, "ip_address": "::1"}]
    assert live_rules("address", "address", *documents) == ["{ship.address: ?x} -> {address: ?x}"]


def test_drafts_that_check_would_refuse_are_commented_out():
    documents = [{"a": {"b": {"a": {"x": 1}}}, "c": {"a": {"x": 1}}}]
    drafts = draft_rules(searched("a", *documents), ("a", "a"))
    parse_rules("\n".join(map(str, drafts)))
    assert any("cannot be shown to terminate" in draft.doubt for draft in drafts)


def folded(*documents):
    census = Census(lambda key: False)
    census.add(list(documents))
    census.fold_data_keys()
    return {rule_path(path): tally.count for path, tally in census.root.walk()}


@pytest.mark.parametrize(
    ("documents", "expected"),
    [
        ([{"p": {"eur": {"amount": 3}, "usd": {"amount": 4.5}}}], {"p": 1, "p.*": 2, "p.*.amount": 2}),
        ([{"p": {"2024-01-01": 1, "2024-01-02": 2, "unit": "kg"}}], {"p": 1, "p.unit": 1, "p.*": 2}),
        ([{"p": {"en": "a", "fr": "b"}}, {"p": {"pt-BR": "c"}}], {"p": 2, "p.*": 3}),
        ([{"p": {"site" + "x" * n: n}} for n in range(12)], {"p": 12, "p.*": 12}),
        (
            [{"p": {site: {"1": 1, str(len(site)): 2} for site in ("oslo", "paris", "berlin")}}],
            {"p": 1, "p.*": 3, "p.*.*": 6},
        ),
    ],
)
def test_keys_that_are_data_are_folded(documents, expected):
    assert folded(*documents) == expected


@pytest.mark.parametrize(
    "document",
    [
        {"address": {"street": "a", "city": "b", "zip": "c", "line1": "d", "line2": "e"}},
        {"at": {"lat": 1.5, "lng": 2.5, "alt": 3}},
        {"address": {"billing": {"city": "a"}, "shipping": {"city": "b"}}},
        {"a": {"name": "x"}, "b": {"name": "x"}, "c": {"name": "x"}},
        {"repo": {f"{'x' * n}_url": "a" for n in range(30)}},
    ],
)
def test_the_keys_of_a_schema_are_not(document):
    assert not any("*" in path for path in folded(document))


def live_moves(word, key, *documents):
    drafts = draft_moves(searched(word, *documents), tuple(key.split(".")))
    assert len(parse_rules("\n".join(map(str, drafts))).moves) == sum(not draft.doubt for draft in drafts)
    return [draft.rule for draft in drafts if not draft.doubt], [draft.doubt for draft in drafts if draft.doubt]


def test_moves_are_drafted_for_what_no_array_hides():
    documents = [
        {"email": "a", "mail_ok": True},
        {"customer": {"email": "b"}, "mail": "c", "contact": {"kind": "mail", "value": "d"}},
        {"copies": [{"mail": "e"}]},
    ]
    assert live_moves("mail", "email", *documents) == (
        ["customer.email => email", "mail => email", '{contact: {kind: "mail", value: ?x}} => {email: ?x}'],
        ["a move cannot cross an array; a rule with -> can", "the others hold another type"],
    )
    assert live_moves("product", "lines.sku", {"lines": [{"product": "a"}]}) == (["within lines: product => sku"], [])


def test_strings_are_converted_to_what_the_key_already_holds():
    documents = [{"placedAt": datetime.datetime(2024, 1, 1)}, {"created": "2023-01-01"}, {"placedAt": "2022-01-01"}]
    conversions = ["{placedAt: $x} => {placedAt: toDate($x)}", "{created: $x} => {placedAt: toDate($x)}"]
    assert live_moves("created", "placedAt", *documents) == (conversions, [])


def test_keys_that_are_data_get_a_wildcard_unless_it_would_take_too_much():
    prices = {"eur": {"amount": 3}, "usd": {"amount": 4}}
    assert live_rules("amount", "amount", {"prices": prices}) == ["{prices.*.amount: $x} -> {amount: $x}"]
    days = {"2024-01-01": {"amount": 1}, "2024-01-02": {"amount": 2}, "limit": {"amount": "none", "a": 1, "b": 1}}
    assert live_rules("amount", "amount", {"days": days}) == []


def test_a_family_of_keys_gets_a_pattern_unless_one_of_them_does_not_belong():
    phones = {"phone_home": "1", "phone_work": "2"}
    assert live_rules("phone", "phone", phones) == ["{phone_*: $x} -> {phone: $x}"]
    assert len(live_rules("phone", "phone", phones | {"phone_verified": True})) == 2


def test_drafts_recurse_only_where_the_data_does():
    flat = {"customer": {"email": "a"}, "buyer": {"contact": {"email": "b"}}}
    drafts = draft_rules(searched("email", flat), ("email",))
    assert (len(drafts), scan_warning(parse_rules("\n".join(map(str, drafts))))) == (2, None)
    thread = {"post": {"replies": [{"author": "a", "replies": [{"author": "b"}]}]}, "editor": {"author": "c"}}
    assert live_rules("author", "by", thread) == ["{editor.author: $x} -> {by: $x}", "{post.**.author: $x} -> {by: $x}"]


@pytest.mark.parametrize(
    ("word", "key", "like", "unlike"),
    [
        ("mail", "email", {"mail": "a@x.org"}, {"mailing_address": "12 Main St"}),
        ("mail", "to", {"mail": "a@x.org"}, {"mail_server": "10.0.0.1"}),
        ("site", "website", {"site_url": "https://x.org"}, {"site": "Leeds"}),
        ("created", "at", {"created": "2024-03-02"}, {"created_by": "ann"}),
        ("mail", "email", {"mail": "a@x.org"}, {"kind": "mailing", "value": "12 Main St"}),
    ],
)
def test_values_that_look_unlike_the_targets_are_left_out(word, key, like, unlike):
    documents = [like, unlike, unlike]
    assert live_rules(word, key, *documents) == [f"{{{next(iter(like))}: $x}} -> {{{key}: $x}}"]
    assert live_moves(word, key, *documents)[0] == [f"{next(iter(like))} => {key}"]


def test_words_and_phrases_are_told_apart_only_on_enough_values():
    def documents(count):
        return [{"name": "Ann Lee"}, {"hostname": "db1"}, {"user": {"name": "ann"}}] * count

    assert live_moves("name", "name", *documents(2))[0] == ["hostname => name", "user.name => name"]
    assert live_moves("name", "name", *documents(30))[0] == ["user.name => name"]


def test_a_key_that_stands_beside_the_target_is_no_older_name_for_it():
    documents = [{"email": "a@x", "backup_email": "b@x"}] * 9 + [{"mail": "c@x"}]
    assert live_moves("mail", "email", *documents)[0] == ["mail => email"]


def test_several_words_give_one_key():
    documents = [{"director": "Ann Lee", "actors": ["Bo", "Cy"], "title": "Up"}]
    assert live_rules("director actors", "person", *documents) == [
        "{actors: $x} -> {person: $x}",
        "{director: $x} -> {person: $x}",
    ]


def test_a_key_that_is_a_string_here_and_a_subdocument_there_gets_both_rules():
    wrapped = {"author": {"email": "b@x", "name": "Bo"}, "repo": {"type": "git", "url": "git://x/b"}}
    documents = [{"author": "Ann", "repo": "https://x/a"}, wrapped, wrapped, {"maintainers": [{"name": "Cy"}]}]
    assert live_rules("author maintainers", "by", *documents) == [
        "{author: $x} -> {by: $x}",
        "{author.name: $x} -> {by: $x}",
        "{maintainers.name: $x} -> {by: $x}",
    ]
    assert live_rules("repo", "repo", *documents) == ["{repo.url: $x} -> {repo: $x}"]
