import itertools
import uuid

import bson
import pymongo.errors
import pytest
from bson import Binary, Code, DatetimeMS, Decimal128, Int64, MaxKey, ObjectId, Regex, Timestamp

from rewriting import RuleError, parse_rules
from rewriting.language.functions import expression_of, settles
from tests.oracle.functions import bare_expression

VALUES = [0, 7, -(2**31), Int64(2**62), 2.5, 1e300, float("nan"), float("inf"), Decimal128("1.50"), Decimal128("0")]
VALUES += ["", " Ab ", "12", "2.5", "$a", "2024-03-02", "02/03/2024", "65f0a1b2c3d4e5f601234567", True, False]
VALUES += [DatetimeMS(10**12), DatetimeMS(10**15), DatetimeMS(-(10**15)), ObjectId("65f0a1b2c3d4e5f601234567")]
VALUES += [Timestamp(5, 1), Binary.from_uuid(uuid.UUID(int=1)), b"\xff", Regex("a"), Code("f"), MaxKey()]
VALUES += ["Ann <a@x.org> (x.org)", "é é", DatetimeMS(-62_167_219_200_000), DatetimeMS(2**63 - 1), DatetimeMS(-(2**63))]
OPERANDS = [0, 7, 2.5, 1e300, float("nan"), Decimal128("0"), "x", True, DatetimeMS(10**12)]
UNARY = ["toString", "toInt", "toLong", "toDouble", "toDecimal", "toBool", "toDate", "toObjectId", "toLower", "toUpper"]
# An error may quote half a character.
OPTIONS = bson.CodecOptions(
    datetime_conversion=bson.DatetimeConversion.DATETIME_MS, unicode_decode_error_handler="replace"
)


@pytest.mark.parametrize(
    ("call", "plain"),
    [
        *((f"{name}($a)", {f"${name}": "$a"}) for name in UNARY),
        *(
            (f"{name}($a, $b)", {f"${name}": ["$a", "$b"]})
            for name in ("concat", "add", "subtract", "multiply", "divide")
        ),
        ("trim($a)", {"$trim": {"input": "$a"}}),
        ('parseDate($a, "%d/%m/%Y")', {"$dateFromString": {"dateString": "$a", "format": "%d/%m/%Y"}}),
        *((f"{name}($a)", bare_expression(name, ["$a"])) for name in ("year", "month", "day")),
        *(
            (f'formatDate($a, "{format}")', bare_expression("formatDate", ["$a", {"$literal": format}]))
            for format in ("%Y-%m-%dT%H:%M:%SZ", "%G-%V", "$%%Y %j %U %w")
        ),
        ('replace($a, " ", "$b")', bare_expression("replace", ["$a", " ", {"$literal": "$b"}])),
        *((f'split($a, " ", {n})', bare_expression("split", ["$a", " ", n])) for n in (0, 2, -1, -3)),
        ("capture($a, /<(.+)>|2/)", bare_expression("capture", ["$a", Regex("<(.+)>|2")])),
        ("capture($a, /(a)(n)?/i)", bare_expression("capture", ["$a", Regex("(a)(n)?", "i")])),
        (
            'concat("$b", toUpper(trim($a)))',
            {"$concat": [{"$literal": "$b"}, {"$toUpper": {"$trim": {"input": "$a"}}}]},
        ),
    ],
)
def test_a_function_gives_what_mongodb_does_and_null_where_that_fails(standalone, database_name, call, plain):
    (move,) = parse_rules(f"{{a: $a, b: $b}} => {{c: {call}}}").moves
    guarded = expression_of(move.calls[0], lambda variable: variable.name)
    pairs = itertools.product(VALUES[:-2], OPERANDS) if "$b)" in call else itertools.product(VALUES, [0])
    with pymongo.MongoClient(standalone.uri) as client:
        collection = client[database_name].get_collection("values", OPTIONS)
        collection.insert_many({"_id": number, "a": a, "b": b} for number, (a, b) in enumerate(pairs))
        results = list(collection.aggregate([{"$set": {"c": guarded}}]))
        assert any(result["c"] is not None for result in results)
        for result in results:
            try:
                expected = collection.find_one({"_id": result["_id"]}, {"c": plain}).get("c")
            except pymongo.errors.OperationFailure:
                expected = None
            if "$b)" in call and isinstance(expected, DatetimeMS) and abs(int(expected)) > 9.2e18:
                expected = None  # An overflow, which some releases do not report.
            assert bson.encode({"c": result["c"]}) == bson.encode({"c": expected}), result


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ('formatDate($a, "%Q")', "the format of formatDate"),
        ("formatDate($a, $b)", "the format of formatDate"),
        ('replace($a, "", "x")', "the old text of replace"),
        ('replace($a, "x", 1)', "the new text of replace"),
        ('split($a, "", 0)', "the separator of split"),
        ('split($a, " ", 0.5)', "the position of split"),
        ('split($a, " ", true)', "the position of split"),
        ('split($a, " ")', "split takes 3 arguments, not 2"),
        ("capture($a, /(?:a)/)", "a regular expression with a group"),
        ('capture($a, "(a)")', "the pattern of capture"),
        ("year(trim($a))", "year cannot take string"),
    ],
)
def test_a_call_that_could_never_succeed_is_refused(call, message):
    with pytest.raises(RuleError, match=message):
        parse_rules(f"{{a: $a, b: $b}} -> {{c: {call}}}")


def test_a_call_that_is_said_to_settle_changes_nothing_the_second_time():
    steps = {"trim({})": str.strip, "toLower({})": str.lower, "toUpper({})": str.upper}
    for old, new in [("a", ""), ("a", "A"), ("-", " "), ("a-", ""), ("--", "-"), ("A-", "a"), (" ", "")]:
        steps[f'replace({{}}, "{old}", "{new}")'] = lambda text, old=old, new=new: text.replace(old, new)
    for separator, n in [("a", 0), ("--", -1)]:
        steps[f'split({{}}, "{separator}", {n})'] = lambda text, separator=separator, n=n: text.split(separator)[n]
    texts = ["".join(letters) for letters in itertools.product("aA- ", repeat=5)]
    accepted = set()
    for outer, inner in itertools.product(steps, repeat=2):
        call = outer.format(inner.format("$a"))
        if settles(parse_rules(f"{{a: $a}} => {{b: {call}}}").moves[0].calls[0]):
            accepted.add(call)
            results = {steps[outer](steps[inner](text)) for text in texts}
            assert all(steps[outer](steps[inner](result)) == result for result in results), call
    assert {'replace(replace($a, "a", ""), " ", "")', 'trim(split($a, "a", 0))', "toLower(trim($a))"} <= accepted
