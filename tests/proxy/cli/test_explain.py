import re

from pymongo import MongoClient

ANN = "{email: 'ann@example.com'}"
PATHS = ["buyer.contacts.kind", "buyer.contacts.value", "customer.email", "email"]


def ids(database, filter):
    return database.orders.distinct("_id", filter)


def test_reports_the_paths_rules_and_filters_that_answer_the_query(cli, database):
    database.orders.create_index("email")
    report = cli.json("explain", f"{database.name}.orders", ANN, "--rules", "shop.rules", "--list")
    assert report["paths"] == PATHS
    assert report["unindexed"] == PATHS[:-1]
    assert [rule["at"] for rule in report["rules"]] == ["shop.rules:1:1", "shop.rules:2:1"]
    assert ids(database, report["filters"][0]["filter"]) == [1, 2, 3]
    assert report["treeQueries"] == 3
    assert sorted(ids(database, each) for each in report["rewritings"]) == [[1], [2], [3]]
    assert {"summary", "rewriting"} <= report["millis"].keys()


def test_shows_partitions_and_the_indexes_that_mongodb_chose(cli, database):
    namespace = f"{database.name}.orders"
    database.orders.create_index("status")
    cli.write("paid.rules", '{status: "paid"} -> {paid: true}')
    arguments = ["--rules", "paid.rules", "--partition", f"{namespace}=field:status"]
    output = cli("explain", namespace, "{paid: true, $reasoning: true}", *arguments).stdout
    assert re.search(r'read +status="paid"\n', output)
    assert re.search(r'skipped +status="cancelled"\n', output)
    assert 'paid.rules:1  {status: "paid"} -> {paid: true}' in output
    assert "$reasoning" not in output
    assert cli.json("explain", namespace, "{status: 'paid'}", *arguments)["indexes"] == ["status_1"]


def test_says_when_nothing_can_match(cli, database):
    output = cli("explain", f"{database.name}.orders", "{email: 'zed'}", "--rules", "shop.rules").stdout
    assert "No document can match" in output


def test_recursive_rules_on_a_standalone_server(cli, standalone, database_name):
    standalone.client[database_name].orders.insert_one({"customer": {"customer": {"email": "ann@example.com"}}})
    arguments = ["--rules", "shop.rules", "--list", "--upstream", standalone.uri]
    report = cli.json("explain", f"{database_name}.orders", ANN, *arguments)
    assert report["paths"] == ["customer.customer.email"]
    assert len(report["rewritings"]) == report["treeQueries"] == 1
    warning = cli("explain", f"{database_name}.orders", ANN, *arguments).stdout.splitlines()[2]
    assert warning.startswith("warning: ") and "scans the collection" in warning and "`within $$ROOT:`" in warning


def test_shows_the_moves_that_a_filter_can_tell_with_and_without_data(cli, database):
    cli.write("moves.rules", "customer.email => email\n{total: $n} => {total: toInt($n)}\nwithin $$ROOT: email -> to")
    database.orders.create_index("email")
    command = ["explain", f"{database.name}.orders", "--rules", "moves.rules"]
    # The summary shows that no document stores `to`.
    for options, unstored in (([], []), (["--no-data"], ["to"])):
        report = cli.json(*command, "{to: 'ann@example.com'}", *options)
        assert [each["rule"] for each in report["moves"]] == ["customer.email => email"]
        assert (report["paths"], ids(database, report["filters"][0]["filter"])) == (
            ["customer.email", "email", *unstored],
            [1, 2],
        )
    output = cli(*command, "{email: 'ann@example.com', total: 24}").stdout
    assert re.search(r"  customer.email +no index\n  email\n", output)
    assert "moves.rules:2  {total: $n} => {total: toInt($n)}" in output
    assert "may admit too much\n  {total: {$eq: 24}}" in output


def test_without_data_no_server_is_started(offline, database):
    report = offline.json("explain", "shop.orders", ANN, "--rules", "shop.rules")
    assert not (offline.folder / "state").exists()
    assert (report["summary"]["depth"], report["summary"]["scansWithoutOne"]) == (4, True)
    assert {*PATHS, "customer.customer.email"} < set(report["paths"])
    assert ids(database, report["filters"][0]["filter"]) == [1, 2, 3]
    shallow = offline.json("explain", "shop.orders", ANN, "--rules", "shop.rules", "--depth", 2)
    assert shallow["paths"] == ["customer.email", "email"]


def test_a_missing_collection_is_explained_by_the_rules_alone(cli, database):
    output = cli("explain", f"{database.name}.ordres", ANN, "--rules", "shop.rules").stdout
    assert f'there is no collection {database.name}.ordres (did you mean "{database.name}.orders"?)' in output
    assert "customer.customer.email" in output


def test_long_output_is_cut_only_with_notice(offline):
    offline.write("many.rules", "\n".join(f"k{number} -> a" for number in range(149)))
    arguments = ["explain", "d.c", "{a: 1}", "--rules", "many.rules", "--list"]
    cut, full = offline(*arguments).stdout, offline(*arguments, "--full").stdout
    assert "150 rewritings" in cut
    assert "... and 50 more rewritings (--full)" in cut
    assert "--full" not in full
    assert all(f"\n  {{k{number}: {{$eq: 1}}}}\n" in full for number in range(149))


def test_draws_recursion_as_a_loop_and_escapes_text(offline):
    filter = r"""{email: 'a"\\N&amp;\u001b'}"""
    drawing = offline("explain", "shop.orders", filter, "--rules", "shop.rules", "--dot").stdout
    assert drawing.startswith("digraph automaton {\n")
    assert r'n0 [label="email $eq \"a\\\"\\\\N&amp;amp;\\u001b\"", shape="box"];' in drawing
    assert r'n0 -> n0 [label="shop.rules:1\n.customer"' in drawing
    declared = set(re.findall(r"^  (n\d+) \[", drawing, re.MULTILINE))
    assert declared == set(re.findall(r"-> (n\d+) ", drawing))


def test_prints_the_datalog_and_sql_of_a_conjunctive_query(offline):
    offline.write("staff.rules", "[firm.staff]\n{name: $n, boss: $b} -> reports($n, $b)\n")
    offline.write("firm.dlgp", "manager(Y) :- reports(X,Y).\n[managers] ?(M) :- manager(M).\n")
    arguments = ["--rules", "staff.rules", "--ontology", "firm=firm.dlgp"]
    output = offline("explain", "firm", "?(M) :- manager(M).", *arguments).stdout
    labelled = offline.json("explain", "firm.managers", *arguments)
    assert "reports(" in labelled["datalog"]
    assert "SELECT" in labelled["sql"]
    assert all(line in output for line in (labelled["datalog"] + "\n" + labelled["sql"]).splitlines())


def test_says_what_the_proxy_says_on_the_wire(cli, database, mongod, start_proxy):
    proxy = start_proxy(mongod, (cli.folder / "shop.rules").read_text())
    with MongoClient(proxy.uri) as client:
        client[database.name].command("mongoreason", "refresh", collection="orders")
        wire = client[database.name].orders.find({"email": "ann@example.com"}, comment="reasoning").explain()
    report = cli.json("explain", f"{database.name}.orders", ANN, "--rules", proxy.rules_file)
    for field in ("plan", "rules", "paths", "unindexed", "treeQueries", "partitions"):
        assert report[field] == wire["reasoning"][field]
