import csv
import datetime
import json
import os
import pty
import subprocess
from contextlib import suppress

import pytest
from bson import Decimal128, Int64, ObjectId

from proxy.authoring.exporting.csv_rows import write_csv
from proxy.authoring.exporting.requests import FindRequest
from proxy.authoring.exporting.storing import store
from proxy.authoring.in_process import blocking_proxy
from proxy.base.errors import UserError
from proxy.base.settings import Settings
from summaries.scanning.survey import Name
from tests.support.cli import MONGOREASON, environment

ANN = '{email: "ann@example.com"}'


@pytest.fixture
def find(cli, database):
    return lambda *arguments, **options: cli(
        "find", f"{database.name}.orders", *arguments, "--rules", "shop.rules", **options
    )


def documents(text):
    return list(map(json.loads, text.splitlines()))


def as_csv(*batches, projected=()):
    lines = []
    write_csv(batches, projected, lines.append)
    return list(csv.reader(lines))


def test_prints_the_answer_under_the_rules(find):
    found = find(ANN, "--projection", "contact", "--sort", "-_id", "--limit", "2")
    assert documents(found.stdout) == [{"_id": n, "contact": ["ann@example.com"]} for n in (3, 2)]
    assert found.stderr == ""


def test_a_pipeline_runs_between_the_filter_and_the_sort(find):
    stages = '[{$unwind: "$contact"}, {$group: {_id: "$contact", n: {$sum: 1}}}]'
    found = find("{_id: {$gt: 1}}", "--pipeline", stages, "--sort", "{n: -1}", "--csv")
    assert found.stdout == "_id,n\nann@example.com,2\n"


def test_a_long_export_under_moves_is_whole_and_shows_a_bar(cli, database):
    database.people.insert_many({"_id": n, "mail" if n % 2 else "email": f"{n}@x"} for n in range(2500))
    command = ["find", f"{database.name}.people", "--rules", cli.write("m.rules", "mail => email"), "--sort", "_id"]
    screen, terminal = pty.openpty()
    variables = environment(**cli.variables, TERM="xterm")
    with open(cli.folder / "out", "w") as out:
        process = subprocess.Popen([*MONGOREASON, *command], cwd=cli.folder, env=variables, stdout=out, stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert (process.wait(60), b"/2500" in shown) == (0, True)
    assert documents((cli.folder / "out").read_text()) == [{"_id": n, "email": f"{n}@x"} for n in range(2500)]


def test_whole_documents_and_repeats_are_options(cli, database):
    database.scores.insert_one({"_id": 1, "a": [2, 2]})
    command = "find", f"{database.name}.scores", "--rules", cli.write("s.rules", "a -> b")
    assert documents(cli(*command, "--show-inferred").stdout) == [{"_id": 1, "a": [2, 2], "b": [2]}]
    assert documents(cli(*command, "--projection", "b", "--repeats").stdout) == [{"_id": 1, "b": [2, 2]}]


def test_a_failed_export_leaves_the_old_file(cli, find):
    cli.write("out.csv", "old")
    assert "$size" in find("{email: {$size: 1}}", "--output", "out.csv", code=1).stderr
    assert [(each.name, each.read_text()) for each in cli.folder.glob("*out.csv*")] == [("out.csv", "old")]
    assert (
        find("{_id: 2}", "--projection", "email,-_id", "--output", "out.csv").stderr == "wrote 1 document to out.csv\n"
    )
    assert (cli.folder / "out.csv").read_bytes() == b"email\r\nann@example.com\r\n"


def test_csv_has_a_column_for_each_path_of_any_document():
    first = {"_id": 1, "tags": ["a"], "owner": ["ann"], "push": [{"id": 7}], "by": "bo", "a.b": 1}
    last = {"_id": 2, "tags": ["a", "é"], "owner": [], "by": {"name": "cy"}, "a": {"b": 2}, "none": None}
    assert as_csv([first], [last], projected=["owner", "absent"]) == [
        ["_id", "owner", "absent", "tags", "push.id", "by", "by.name", '"a.b"', "a.b", "none"],
        ["1", "ann", "", '["a"]', "7", "bo", "", "1", "", ""],
        ["2", "", "", '["a", "é"]', "", "", "cy", "", "2", ""],
    ]


def test_csv_writes_values_as_spreadsheets_read_them():
    values = [-5, Int64(2**60), -0.5, Decimal128("-1.10"), True, ObjectId("a" * 24), datetime.datetime(2024, 3, 2)]
    cells = ["-5", str(2**60), "-0.5", "-1.10", "true", "a" * 24, "2024-03-02T00:00:00Z"]
    assert as_csv([{"v": value} for value in values])[1:] == [[cell] for cell in cells]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "  =1", "＝1"])
def test_in_csv_a_formula_stays_text(text):
    assert as_csv([{text: text, "in": [text]}]) == [[f"'{text}", "in"], [f"'{text}", f"'{text}"]]


def test_a_pipeline_may_not_write(find, database):
    assert "use --into" in find("--pipeline", '{$out: "orders"}', code=1).stderr
    assert "which the query reads" in find(ANN, "--into", "orders", "--replace", code=1).stderr
    assert database.orders.count_documents({}) == 5


def test_into_overwrites_documents_only_when_told_to(find, database):
    stored = find(ANN, "--projection", "contact", "--into", "unified")
    assert stored.stderr == f"stored 3 documents in {database.name}.unified\n"
    assert "add --replace" in find("{_id: 1}", "--into", "unified", code=1).stderr
    assert list(database.unified.find().sort("_id")) == [{"_id": n, "contact": ["ann@example.com"]} for n in (1, 2, 3)]
    find("{_id: 1}", "--into", "unified", "--replace")
    assert database.unified.distinct("_id") == [1]


def test_into_fills_an_empty_collection_but_not_one_that_was_written_meanwhile(mongod, database, tmp_path):
    settings, request = Settings(upstream=mongod.uri, state_dir=tmp_path), FindRequest("orders", {})
    database.empty.create_index("total")
    database.taken.insert_one({"_id": "theirs"})
    with blocking_proxy(settings, Name(database.name, "orders", None)) as proxy:
        assert store(proxy, request, database.empty, replace=False) == 5
        with pytest.raises(UserError, match="already has documents"):
            store(proxy, request, database.taken, replace=False)
    assert (database.empty.count_documents({}), len(database.empty.index_information())) == (5, 2)
    assert database.taken.distinct("_id") == ["theirs"]
    assert sorted(database.list_collection_names()) == ["empty", "orders", "taken"]
