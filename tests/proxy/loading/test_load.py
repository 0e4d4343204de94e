"""`mongoreason load`, through its real entry point."""

import gzip
import json
import os
import pty
import subprocess
from contextlib import suppress

import pytest
from bson import Binary
from pymongo.errors import OperationFailure

from proxy.loading import split
from tests.support.cli import MONGOREASON, environment, run_cli
from tests.support.faults import FaultyRelay


@pytest.fixture
def database(standalone, database_name):
    return standalone.client[database_name]


@pytest.fixture
def load(standalone, database_name, tmp_path):
    def load(*arguments, namespace=f"{database_name}.things", upstream=standalone.uri, **options):
        return run_cli("load", namespace, *arguments, "--upstream", upstream, cwd=tmp_path, **options)

    return load


def lines(documents):
    return "".join(json.dumps(document) + "\n" for document in documents)


def test_files_and_standard_input_are_added_to_a_collection(load, database, tmp_path):
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(lines({"_id": n} for n in range(12_000)).encode()))
    (tmp_path / "b.json").write_text('[{"_id": "b", "ключ": "значение"}]', encoding="utf-16")
    result = load("a.jsonl.gz", "b.json", "-", input='{"n": {"$numberLong": "5"}}')
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == f"loaded 12,002 documents into {database.name}.things\n"
    assert database.things.count_documents({}) == 12_002
    assert database.things.find_one("b") == {"_id": "b", "ключ": "значение"}
    assert database.things.count_documents({"n": {"$type": "long"}}) == 1


def test_bad_records_are_reported_by_line_and_the_others_loaded(load, database, tmp_path):
    deepest = '{"_id": 3, "a":' + "[" * 179 + "]" * 179 + "}"
    text = f'{{"_id": 1}}\n{{"_id": 1}}\n{{oops\n{{"_id": [1]}}\n{{"_id": 2, "a": "caf\xe9"}}\n{deepest}\n'
    (tmp_path / "a.jsonl").write_text(text, encoding="cp1252")
    result = load("a.jsonl")
    assert result.returncode == 1
    assert "loaded 3 documents" in result.stdout and "rejected 3 records" in result.stdout
    duplicate, syntax, array_id, note = result.stderr.splitlines()
    assert duplicate == "a.jsonl:2: the collection already has a document with { _id: 1 }"
    assert syntax.startswith("a.jsonl:3: not JSON at line 3, column 2")
    assert array_id.startswith("a.jsonl:4: MongoDB refused it")
    assert note.startswith("a.jsonl:5: note:") and "Windows-1252" in note
    assert database.things.distinct("_id") == [1, 2, 3]
    assert database.things.find_one(2)["a"] == "café"


def test_a_document_that_fails_its_whole_batch_costs_only_itself(load, database, tmp_path):
    column = {"$binary": {"base64": "YWJj", "subType": "07"}}
    (tmp_path / "a.jsonl").write_text(lines({"_id": n, "b": column if n in (4, 9) else n} for n in range(1, 12)))
    result = load("a.jsonl")
    refused = [4, 9]
    with suppress(OperationFailure):
        database.other.insert_one({"b": Binary(b"abc", 7)})
        # Older servers store any bytes under this subtype.
        assert database.client.server_info()["versionArray"] < [8]
        refused = []
    assert [line.partition(" it")[0] for line in result.stderr.splitlines()] == [
        f"a.jsonl:{n}: MongoDB refused" for n in refused
    ]
    assert database.things.distinct("_id") == [n for n in range(1, 12) if n not in refused]


def test_csv_is_named_before_anything_is_loaded(load, database, tmp_path):
    (tmp_path / "a.jsonl").write_text('{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n')
    (tmp_path / "people").write_text('name,tags\nAnn,"{""a"": 1}"\nBob,\n')
    result = load("a.jsonl", "people")
    assert result.returncode == 1 and not database.list_collection_names()
    assert "people looks like CSV" in result.stderr and "--type csv --headerline --file people" in result.stderr


def test_json_lists_every_rejection_and_text_the_first_hundred(load, database, tmp_path):
    (tmp_path / "a").write_text('{"_id": 1, "n": 18446744073709551616}\n' + "oops\n" * 150)
    report = json.loads(load("a", "--json").stdout)
    assert (report["finished"], report["loaded"], report["collections"]) == (True, 1, {"things": 1})
    assert [(each["file"], each["line"]) for each in report["rejected"]] == [("a", line) for line in range(2, 152)]
    assert [(each["line"], each["records"]) for each in report["notes"]] == [(1, 1)]
    assert load("a").stderr.splitlines()[100] == "and 51 more; --json lists them all"


@pytest.mark.parametrize(("how", "sizes"), [("shape", [1, 2, 2]), ("shape:1", [1, 4])])
def test_split_fills_one_collection_for_each_shape(load, database, tmp_path, how, sizes):
    documents = [{"r": {"book": {"x": 1}}}, {"r": [{"book": 2}]}, {"r": {"www": 1}}, {"r": {"www": []}}, {"s": 1}]
    (tmp_path / "a").write_text(lines(documents))
    report = json.loads(load("a", "--split", how, "--json").stdout)
    assert report["partition"] == f"{database.name}.things=collections:things_shape_*"
    assert sorted(report["collections"].values()) == sizes
    assert f"--partition '{report['partition']}'" in load("a", "--split", how).stdout
    stored = {name: database[name].count_documents({}) for name in database.list_collection_names()}
    assert stored == {name: 2 * count for name, count in report["collections"].items()}


def test_too_many_shapes_share_a_last_collection(monkeypatch):
    monkeypatch.setattr(split, "MAX_COLLECTIONS", 3)
    first = split.ShapeSplit("t", 2)
    names = [first.collection_for({f"key{number}": 1}) for number in range(5)]
    assert (len(set(names)), names[3:]) == (4, ["t_shape_other"] * 2)
    later = split.ShapeSplit("t", 2, names)
    assert [later.collection_for({f"key{number}": 1}) for number in (9, 1)] == ["t_shape_other", names[1]]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["good", "missing"], {}, "missing: No such file"),
        (["good", "."], {}, "Is a directory"),
        (["good", "packed"], {}, "zip archive"),
        (["good"], {"namespace": "things"}, "DATABASE.COLLECTION"),
        (["good"], {"namespace": "a.b..c"}, "not a namespace"),
        (["good", "--split", "range"], {}, "--split must be shape"),
    ],
)
def test_a_mistake_stops_it_before_anything_is_written(load, database, tmp_path, arguments, options, message):
    (tmp_path / "good").write_text("{}")
    (tmp_path / "packed").write_bytes(b"PK\x03\x04 and so on")
    result = load(*arguments, **options)
    assert (result.returncode, result.stdout) == (1, "")
    assert message in result.stderr
    assert database.list_collection_names() == []


def test_a_lost_connection_says_how_far_it_got(load, standalone, database, tmp_path):
    (tmp_path / "a").write_text(lines([*({"_id": n} for n in range(5_000)), {"_id": "the last straw"}]))
    with FaultyRelay(standalone.port) as relay:
        relay.cut_on = b"the last straw"
        result = load("a", upstream=relay.uri)
    assert result.returncode == 1
    assert "stopped after loading at least 5,000 documents" in result.stdout
    assert "cannot reach MongoDB" in result.stderr
    assert database.things.count_documents({}) == 5_000


def test_a_terminal_gets_a_progress_bar(standalone, database, tmp_path):
    (tmp_path / "a").write_text(lines({"_id": n} for n in range(10)))
    screen, terminal = pty.openpty()
    command = [*MONGOREASON, "load", f"{database.name}.things", tmp_path / "a", "--upstream", standalone.uri]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment(TERM="xterm"), check=True)
    os.set_blocking(screen, False)
    shown = os.read(screen, 2**16).decode()
    os.close(screen), os.close(terminal)
    assert "100%" in shown and "10 documents" in shown
