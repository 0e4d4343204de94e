"""What `check` finds out about moves, renames and doubtful keys."""

import pytest

from proxy.authoring.checking.recursion import scan_warning
from proxy.authoring.checking.renames import likely_renames
from proxy.authoring.checking.report import check_files
from proxy.base.settings import Settings
from rewriting import parse_rules


@pytest.fixture
def check(tmp_path):
    def check(text, data=None):
        (tmp_path / "rules").write_text(text)
        report = check_files(Settings(rules=(tmp_path / "rules",)))
        if data is not None:
            report.try_on(data)
        assert report.errors == []
        return report

    return check


def marked(problem):
    return problem.position.text[problem.position.column - 1 :]


def test_each_move_is_counted_over_all_its_collections(check, data, database):
    database.more.insert_many([{"_id": 6, "total": "many"}, {"_id": 7, "customer": {"email": "a"}, "email": "b"}])
    report = check(f"[{database.name}.*]\ncustomer.email => email\n{{total: $n}} => {{total: toInt($n)}}", data)
    counts = [(each.fires, each.conflicts.samples, each.failures.samples) for each in report.effects.values()]
    assert (counts, report.warnings) == ([(1, [7], []), (2, [], [6])], [])


def test_rules_are_judged_on_the_current_form(check, data, database):
    text = f"[{database.name}.orders]\nstatus => state\nstate -> stage\nstatus -> phase"
    assert [marked(each) for each in check(text, data).warnings] == ["status -> phase"]


@pytest.mark.parametrize(
    ("statement", "at", "message", "hint"),
    [
        ("stauts => state", "stauts", 'no document has the key "stauts"', 'did you mean "status"?'),
        ("fax => phone", "fax", "this move never fires", "the move can go"),
        ("buyer.kind => sort", "buyer", "no document has the path buyer.kind", "buyer.contacts.kind"),
        ("note => stauts", "stauts", 'has the key "stauts"', 'did you mean "status"?'),
        ("note -> Total", "Total", 'has the key "Total"', 'did you mean "total"?'),
        ('{buyer."*".kind: $k} -> {k: $k}', '"*"', "itself, and matches no other", "write * without quotes"),
    ],
)
def test_a_key_that_occurs_nowhere_is_marked(check, data, database, statement, at, message, hint):
    (warning,) = check(f"[{database.name}.orders]\n{statement}", data).warnings
    assert (marked(warning).startswith(at), message in warning.message, hint in warning.hint) == (True, True, True)


def test_a_new_name_is_no_slip_and_a_stored_underscore_no_wildcard(check, data, database):
    database.orders.insert_one({"title": {"_": "text"}})
    assert check(f"[{database.name}.orders]\nnote -> totals\ntitle._ -> text\nstatus => state", data).warnings == []


@pytest.mark.parametrize(
    ("statement", "marks"),
    [
        ("{prices._.amount: $a} -> {amount: $a}", ["_.amount"]),
        ("{a: {_: 1},\n b.'*': _} -> {c: _}", ["_: 1},", "'*': _} "]),
        ('{a: "*", b: _, "_": /_: x/} -> {c: _}  # _: here', []),
    ],
)
def test_false_wildcards_are_marked_without_data(check, statement, marks):
    assert [marked(each)[:8] for each in check(statement).warnings] == marks


def test_a_move_to_the_key_of_a_unique_index_is_pointed_out(check, data, database):
    database.orders.create_index("email", unique=True, sparse=True)
    warning, duplicate = check(f"[{database.name}.orders]\nstatus => state\ncustomer.email => email", data).warnings
    assert (warning.position.line, "unique index email_1" in warning.message) == (3, True)
    assert "twice in current forms" in duplicate.message


def test_only_a_plain_copy_of_a_stored_path_looks_like_a_rename():
    rules = parse_rules("""
        mail -> email
        within $$ROOT: {customer: {name: $n}} -> {name: $n}
        within lines: product -> sku
        email -> contact
        {kind: "fax", value: $v} -> {fax: $v}
        {paid: _} -> {done: true}
        _id -> id
        director -> person
        login -> user
        login -> handle
        [films.*]
        actors -> person
    """)
    expected = ["mail => email", "customer.name => name", "within lines: product => sku"]
    assert [each.move for each in likely_renames(rules)] == expected


def test_the_cure_that_the_scan_warning_names_works():
    rule = "{customer.email: $e} -> {email: $e}"
    assert "scans the collection" in (warning := scan_warning(parse_rules(rule))) and "`within $$ROOT:`" in warning
    assert scan_warning(parse_rules(f"within $$ROOT: {rule}")) is None


@pytest.mark.parametrize(
    ("move", "words"),
    [
        ("{} => {a: 1, b: 2}", "another value for a gets no b"),
        ("{} => {s.a: 1, s.b: 2}", "when {s: {$exists: false}}"),
        ("when {s: {$exists: false}}: {} => {s.a: 1, s.b: 2}", None),
        ("{on: $x} => {on: toBool($x)}", 'even "false"'),
        ('{on: $x, on: {$type: "number"}} => {on: toBool($x)}', None),
        ('{type: "x", n: $n} => {m: $n}', "deletes type"),
        ('{type: "x", n: $n} => {kind: "y", m: $n}', None),
        ('when {type: "x"}: n => m', None),
        ("version 3\n{n: $n} => {m: toInt($n)}", "has no way back"),
        ("{n: $n} => {m: toInt($n)}", None),
    ],
)
def test_a_move_that_probably_means_something_else_is_pointed_out(check, move, words):
    assert [words in str(each) for each in check(move).warnings] == [True] * bool(words)


def test_a_filled_key_is_no_conflict_for_a_move_that_takes_nothing(check, data, database):
    database.posts.insert_many([{"by": "x", "last": 2, "k": 1, "on": False, "n": 3}, {"by": "1", "k": 1}])
    moves = ["{by: ?u} => {by: ?u, last: ?u}", "{k: 1} => {k: 1, on: true}", "when {by: $u}: {} => {n: toInt($u)}"]
    report = check("\n".join([f"[{database.name}.posts]", *moves]), data)
    assert [(each.fires, each.conflicts.count, each.failures.count) for each in report.effects.values()] == [
        (1, 0, 0)
    ] * 3


def test_each_is_suggested_for_arrays_that_a_conversion_misses(check, data, database):
    database.ships.insert_many([{"team": ["1", "2"], "runs": {"a": {"code": 1}}}, {"team": "3"}])
    text = f"[{database.name}.ships]\nwithin runs.*: code => key\nteam => crew\n{{crew: $u}} => {{crew: toInt($u)}}"
    (warning,) = check(text, data).warnings
    assert (warning.position.line, "`each crew: ...`" in warning.hint) == (4, True)
    assert check(text + "\neach crew: $u => toInt($u)", data).warnings == []


def test_values_that_do_not_survive_the_round_trip_are_listed(check, data, database):
    people = [{"first": "A", "last": "B"}, {"first": "A B", "last": "C"}, {"name": "D"}, {"tags": [1, 2]}, {"tag": 1}]
    database.people.insert_many(people)
    text = f"""[{database.name}.people]
        {{tag: $t}} => {{tags: [$t]}}
        {{first: $f, last: $l}} => {{name: concat($f, " ", $l)}}
          back {{name: $n}} => {{first: split($n, " ", 0), last: split($n, " ", -1)}}"""
    lost = {
        (move.position.line, what): each.values
        for move, fates in check(text, data).lost.items()
        for what, each in fates.items()
    }
    assert lost == {(2, "stays"): [[[1, 2]]], (3, "changed"): [["A B", "C"]], (3, "stays"): [["A B C"], ["D"]]}
