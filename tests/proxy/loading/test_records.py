"""Forms, encodings and damage: which records come out of a file, and which lines are blamed."""

import codecs
import gzip
import itertools
import json
import random
import re

import pytest

from proxy.base.errors import UserError
from proxy.loading import window
from proxy.loading.records import AS_WINDOWS_1252

PEOPLE = [
    {"_id": number, "name": f'Zoë "{number}" {{[,', "tags": [{"a": {"b": 1}}, {"c": [{"d": 2}, {"e": 3}]}], "z": 1.5}
    for number in range(5)
]


def one_line(document):
    return json.dumps(document, ensure_ascii=False)


def pretty(document, indent=2, margin=""):
    return margin + json.dumps(document, indent=indent, ensure_ascii=False).replace("\n", "\n" + margin)


# How one record is written, and how the records are joined.
FORMS = {
    "lines": (one_line, "", "\n", "\n"),
    "spaced lines": (one_line, "\n", "\n\n", ""),
    "array of lines": (one_line, "[\n", ",\n", "\n]\n"),
    "array hugging its lines": (one_line, "[", ",\n ", "]"),
    "pretty array": (lambda document: pretty(document, margin="  "), "[\n", ",\n", "\n]"),
    "pretty documents": (pretty, "", "\n", "\n"),
    "tabs": (lambda document: pretty(document, "\t"), "", "\n", ""),
    "cuddled array": (pretty, "[", ", ", "]"),
    "unindented": (lambda document: pretty(document, 0), "", "\n", ""),
    "one-line array": (one_line, "[", ",", "]"),
    "run together": (one_line, "", "", ""),
    "one array a line": (one_line, "[", "]\n[", "]"),
    "trailing comma": (one_line, "[", ",\n", ",\n]"),
    "text sequence": (one_line, "\x1e", "\n\x1e", "\n"),
}
LINE_BY_LINE = list(FORMS)[:7]


def written(form, documents, damage=lambda text: text):
    """The text, with the third record damaged, and that record's line."""
    write, before, between, after = FORMS[form]
    texts = list(map(write, documents))
    head = before + between.join(texts[:2]) + between
    return head + between.join([damage(texts[2]), *texts[3:]]) + after, head.count("\n") + 1


def is_json(text):
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


def documents(records):
    return [record.document for record in records]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_documents(read, form):
    text, line = written(form, PEOPLE)
    good, bad = read(text)
    assert (documents(good), bad) == (PEOPLE, [])
    assert good[2].line == line


@pytest.mark.parametrize("form", FORMS)
def test_records_may_straddle_chunks(read, form, monkeypatch):
    monkeypatch.setattr(window, "CHUNK", 97)
    many = [{"_id": number, "text": "é\\" * (number * 37 % 3000), "n": -1.25e10} for number in range(150)]
    text, line = written(form, many, lambda text: text.replace('"n":', '"n"'))
    good, bad = read(text)
    assert documents(good) == many[:2] + many[3:]
    assert [each.line for each in bad] == [line]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("old", "new"), [("1.5", "oops"), ('"_id"', "_id x"), ("1.5", "1.5,,"), ('"b":', '"b"'), ('"z"', '"_id"')]
)
def test_a_bad_record_costs_only_itself(read, form, old, new):
    text, line = written(form, PEOPLE, lambda text: text.replace(old, new))
    good, bad = read(text)
    assert documents(good) == PEOPLE[:2] + PEOPLE[3:]
    assert [each.line for each in bad] == [line]


@pytest.mark.parametrize("form", LINE_BY_LINE)
def test_a_record_cut_anywhere_costs_only_itself(read, form):
    whole = FORMS[form][0](PEOPLE[2])
    for length in range(whole.index("{") + 1, len(whole)):
        text, line = written(form, PEOPLE, lambda text, length=length: text[:length])
        good, bad = read(text)
        assert documents(good) == PEOPLE[:2] + PEOPLE[3:], repr(whole[:length])
        assert bad[0].line == line


@pytest.mark.parametrize("form", LINE_BY_LINE)
def test_a_lost_or_stray_mark_never_makes_a_record_of_a_subdocument(read, form):
    whole = FORMS[form][0](PEOPLE[2])
    inside = range(whole.index("{") + 1, len(whole) - 1)
    damaged = [whole[:at] + whole[at + 1 :] for at in inside if whole[at] in '{}[]",:']
    damaged += [whole[:at] + mark + whole[at:] for at in inside for mark in '{}[]"']
    # In the margin, these cannot be told from the start of a record and the end of the array.
    margin = re.compile(r"\n {0,2}[{\]](?!,?$)", re.MULTILINE)
    damaged = [each for each in damaged if not margin.search(each)]
    damaged = random.Random(1).sample(damaged, 300)
    for record in itertools.filterfalse(is_json, damaged):
        text, _ = written(form, PEOPLE, lambda _, record=record: record)
        good, bad = read(text)
        assert documents(good) == PEOPLE[:2] + PEOPLE[3:], repr(record)
        assert bad


@pytest.mark.parametrize(
    ("junk", "reason"),
    [
        ("42", "must be a document"),
        ("null", "must be a document"),
        ('{"$oid": "0123456789abcdef01234567"}', "must be a document"),
        ("name,age", "expecting value"),
        ('[INFO] wrote {"a": 1}', "expecting value"),
        ('2024-01-01 {"a": 1}', "not one whole document"),
        ('"b": {"c": 1}}', "not one whole document"),
        ('{"a": 1}, "b": {"c": 1}}', "not one whole document"),
        ("{\u201ca\u201d: 1}", "straight double quotes"),
        ('{"a": "cut', "ends inside a string"),
        ('{"a":' * 5000 + "1" + "}" * 5000, "nests"),
        ('{"a": ' + "9" * 5000 + "}", "digits"),
    ],
    ids=lambda value: value[:20],
)
def test_a_line_of_junk_is_named_with_its_cause(read, junk, reason):
    good, bad = read(f'{{"_id": 1}}\n{junk}\n{{"_id": 2}}\n')
    assert documents(good) == [{"_id": 1}, {"_id": 2}]
    assert [each.line for each in bad] == [2]
    assert reason in bad[0].reason


def test_values_that_are_not_documents_leave_the_rest_of_an_array(read):
    good, bad = read('[1, {"_id": 1}, oops, {"_id": 2}, [{"_id": 0}], {"_id": 3}, null]')
    assert documents(good) == [{"_id": 1}, {"_id": 2}, {"_id": 3}]
    assert len(bad) == 4


def test_a_report_says_how_much_was_skipped(read):
    text, line = written("pretty documents", PEOPLE, lambda text: text.replace("1.5", "oops"))
    last = line + pretty(PEOPLE[2]).count("\n")
    assert read(text)[1][0].reason.endswith(f"line {last - 1}, column 8: expecting value; skipped through line {last}")
    assert "skipped the rest of the line" in read('[{"_id": 1}, {"a": "b}, {"_id": 2}]')[1][0].reason


def test_an_unclosed_array_is_reported(read):
    good, bad = read('[\n{"_id": 1},\n{"_id": 2},\n')
    assert len(good) == 2
    assert [(each.line, "cut short" in each.reason) for each in bad] == [(1, True)]


@pytest.mark.parametrize("text", ["", "\n \n", "[]", "\ufeff"])
def test_an_empty_file_has_no_records(read, text):
    assert read(text) == ([], [])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_gives_the_same_documents(read, encoding, newline, pack):
    people = [*PEOPLE, {"_id": 9, "prénom": "€ œ"} if encoding == "cp1252" else {"_id": 9, "名前": "😀\u2028", "שם": 1}]
    good, bad = read(pack(written("lines", people)[0].replace("\n", newline).encode(encoding)))
    assert (documents(good), bad) == (people, [])
    assert [record.line for record in good] == [1, 2, 3, 4, 5, 6]
    assert good[0].notes == ({AS_WINDOWS_1252} if encoding == "cp1252" else set())


def test_concatenated_files_keep_their_marks(read):
    part = codecs.BOM_UTF8 + b'{"_id": 1}\n'
    assert len(read(part * 3)[0]) == len(read(gzip.compress(part) * 3)[0]) == 3


@pytest.mark.parametrize(
    ("mark", "encoding", "value", "reason"),
    [
        (b"", "utf-8", "Москва".encode("cp1251"), "neither UTF-8 nor Windows-1252"),
        (b"", "utf-8", b"\x81", "neither UTF-8 nor Windows-1252"),
        (b"", "utf-8", "é".encode() + b"\xe9", "mixes UTF-8"),
        (codecs.BOM_UTF8, "utf-8", b"\xe9", "not valid in the file's encoding"),
        (codecs.BOM_UTF16_LE, "utf-16-le", b"\x00\xd8", "not valid in the file's encoding"),
    ],
)
def test_undecodable_bytes_cost_only_their_record(read, mark, encoding, value, reason):
    good, bad = read(mark + '{"_id": 1}\n{"a": "'.encode(encoding) + value + '"}\n{"_id": 2}'.encode(encoding))
    assert documents(good) == [{"_id": 1}, {"_id": 2}]
    assert [(each.line, reason in each.reason) for each in bad] == [(2, True)]


def test_gzip_that_is_cut_short_gives_what_it_holds(read):
    packed = gzip.compress("".join(f'{{"_id": {number}}}\n' for number in range(1000)).encode())
    good, bad = read(packed[:-8])
    assert len(good) == 1000
    assert [each.reason for each in bad] == ["the gzip data is cut short"]
    assert "damaged" in read(packed[:-8] + bytes(8))[1][0].reason


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (b"name\tage\r\nAnn\t3\r\n", "--type tsv"),
        ("People\n\nname;height\nAnn;1,70\nBob;1,82\n".encode("utf-16"), "semicolons to commas"),
        (gzip.compress(b'"name","note"\n"Ann","two\n{lines}"\n', mtime=0), "--type csv"),
    ],
)
def test_separated_values_are_named(read, data, advice):
    with pytest.raises(UserError, match=advice):
        read(data)


def test_prose_with_commas_above_documents_is_no_table(read):
    good, _ = read('Hi, Ann\nHere, take these\nBye, Bob\n{"a": 1}\n')
    assert len(good) == 1
