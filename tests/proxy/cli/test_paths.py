import functools

from rewriting import parse_rules


def test_lists_every_path_with_types_and_counts(cli, database):
    lines = cli("paths", f"{database.name}.orders").stdout.splitlines()
    assert lines[0] == f"{database.name}.orders: 5 documents, 15 paths"
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in lines[3:]}
    assert rows["total"] == "60% 3 int 1, double 1, string 1 35"
    assert rows["buyer.contacts"] == "40% 3 object (some in arrays)"
    assert rows['"E-Mail"'] == '20% 2 array of string 1, null 1 "bob@example.com"'
    assert rows["tags"] == "20% 1 empty array"
    assert rows["at"] == '20% 1 date ISODate("2024-03-02T00:00:00Z")'


def test_finds_a_word_in_keys_and_in_values(cli, database):
    found = cli.json("paths", f"{database.name}.orders", "email")
    assert [(each["keys"], each["types"]) for each in found["paths"]] == [
        (["E-Mail"], {"string": 1, "null": 1}),
        (["customer", "email"], {"string": 1}),
        (["customer", "email_verified"], {"bool": 1}),
        (["email"], {"string": 1}),
    ]
    assert [(each["path"], each["matches"], each["example"]) for each in found["values"]] == [
        ("buyer.contacts.kind", 1, "email"),
        ("note", 1, "By EMAIL"),
    ]


def test_drafts_pass_check_and_unify_the_schemas(cli, database):
    namespace = f"{database.name}.orders"
    drafts = cli("paths", namespace, "email", "--as", "email").stdout
    assert "# within $$ROOT: {customer.email_verified: $x} -> {email: $x}" in drafts
    assert "ok: 3 rules, " in cli("check", "--strict", cli.write("draft", drafts)).stdout
    rewriter = parse_rules(drafts).for_collection(namespace)
    assert database.orders.distinct("_id", rewriter.rewrite({"email": "ann@example.com"})) == [1, 2, 3]
    assert database.orders.distinct("_id", rewriter.rewrite({"email": "bob@example.com"})) == [4]


def test_stored_text_cannot_act_on_the_terminal_or_in_a_draft(cli, database):
    key, value = "[bold]x\x1b[2J\n:smile: -> y", "[/red]\x1b]0;x\x07\u202e"
    database.odd.insert_one({key: value, "within": {"a.b": {"$x": value}}})
    listing = cli("paths", f"{database.name}.odd").stdout
    assert r'"[bold]x\u001b[2J\n:smile: -> y"' in listing
    assert r'"[/red]\u001b]0;x\u0007\u202e"' in listing
    drafts = cli("paths", f"{database.name}.odd", "[/red]", "--as", "[b]").stdout
    assert all(line.isprintable() for line in (listing + drafts).split("\n"))
    assert [rule.body.edges[0][0] for rule in parse_rules(drafts).rules] == [key, "within"]


def test_reads_views_and_names_over_several_collections(cli, database):
    database.command("create", "old_orders", viewOn="orders", pipeline=[{"$match": {"_id": 1}}])
    partition = f"{database.name}.all=collections:*orders"
    assert cli.json("paths", f"{database.name}.all", MONGOREASON_PARTITION=partition)["documents"] == 6


def test_near_misses_are_suggested(cli, database):
    assert f'did you mean "{database.name}.orders"?' in cli("paths", f"{database.name}.order", code=1).stderr
    assert 'did you mean "status"?' in cli("paths", f"{database.name}.orders", "stauts", code=1).stderr


def test_a_drafted_move_never_takes_a_street_address_for_an_email(cli, database):
    street = {"_id": 2, "mailing_address": "12 Main St, Leeds"}
    database.users.insert_many([{"_id": 1, "email": "a@x.org"}, street, {"_id": 3, "mail": "b@x.org"}])
    drafts = cli("paths", f"{database.name}.users", "mail", "--as", "email", "--moves").stdout
    assert '# 1 string, such as "b@x.org"\nmail => email\n' in drafts
    assert "it holds phrases, and email is for e-mail addresses.\n# mailing_address => email\n" in drafts
    cli("migrate", f"{database.name}.users", "--rules", cli.write("draft", drafts), "--apply")
    assert list(database.users.find().sort("_id"))[1:] == [street, {"_id": 3, "email": "b@x.org"}]


def test_rules_add_the_inferred_keys_at_every_depth(cli, database):
    found = cli.json("paths", f"{database.name}.orders", "--rules", "shop.rules")
    inferred = {each["path"]: (each["documents"], each["share"]) for each in found["inferred"]}
    assert inferred == {"contact": (3, 0.6), "customer.contact": (1, 0.2), "email": (3, 0.6)}
    moved = cli("paths", f"{database.name}.orders", "state", "--rules", cli.write("m.rules", "status => state")).stdout
    assert moved.splitlines()[-1].split() == ["state", "40%", "2", "string", '"paid"']


def test_a_filter_is_under_the_rules_and_a_sample_is_among_its_matches(cli, database):
    rules = cli.write("m.rules", "customer.email => email")
    arguments = "paths", f"{database.name}.orders", "--rules", rules, "--filter", '{email: "ann@example.com"}'
    found = cli.json(*arguments)
    shares = {each["path"]: each["share"] for each in found["paths"]}
    assert (found["documents"], shares["customer.email"], shares["total"]) == (2, 0.5, 1)
    found = cli.json(*arguments, "--sample", "1")
    assert (found["documents"], [each["share"] for each in found["paths"] if each["path"] == "total"]) == (1, [1])


def test_a_document_counts_once_however_many_of_its_keys_are_folded(cli, database):
    database.prices.insert_many([{"p": {"eur": 1, "usd": 2}}, {"p": {"gbp": 1}}, {"p": [{"eur": 1}, {"eur": 2}]}, {}])
    found = cli.json("paths", f"{database.name}.prices")["paths"]
    assert [(each["count"], each["documents"]) for each in found if each["path"] == "p.*"] == [(5, 3)]


def test_documents_too_deep_to_show_whole_give_their_top_level_keys(cli, database):
    database.threads.insert_one(functools.reduce(lambda inner, _: {"reply": inner}, range(20), {"user": "ann"}))
    rules = cli.write("t.rules", "{reply.user: $u} -> {user: $u}")
    found = cli("paths", f"{database.name}.threads", "user", "--rules", rules)
    assert found.stdout.splitlines()[-1].split() == ["user", "100%", "1", "string", '"ann"']
    assert "only top-level keys were inferred" in found.stderr


def test_rules_at_every_depth_go_with_moves(cli, database):
    database.jobs.insert_one({"mail": "a", "city": "L", "runs": {"first": {"code": 1}, "last": {"email": "b"}}})
    rules = cli.write("j.rules", "mail => email\ncity => address.city\nemail -> contact")
    found = cli.json("paths", f"{database.name}.jobs", "contact", "--rules", rules)
    assert [each["path"] for each in found["inferred"]] == ["contact", "runs.last.contact"]
