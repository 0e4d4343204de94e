"""Random moves against the plain-Python oracle, with no proxy: the stages, the guards, the filters and the places.

`MOVES_SEEDS=0:5000 pytest tests/rewriting/moves/test_random_moves.py` makes a long run.
"""

import os
from collections import Counter
from random import Random

import pytest

from rewriting import RuleError, parse_rules
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import PathTest, operators_of
from rewriting.query.filters import NEVER
from tests.differential.answers import canonical
from tests.differential.moves.current_form import Functions, Migration, text_of
from tests.differential.moves.filters import LET, Vocabulary
from tests.differential.moves.schemas import FORMS, Schema
from tests.differential.moves.versions import with_versions

SEEDS = range(*map(int, os.environ.get("MOVES_SEEDS", "0:150").split(":")))


@pytest.fixture
def functions(collection):
    collection.database.one.insert_one({})
    # MongoDB's error for a bad date may quote half a character.
    options = collection.codec_options.with_options(unicode_decode_error_handler="replace")
    return Functions(collection.database.with_options(codec_options=options).one)


def ids(collection, filter, stages=()):
    command = {"aggregate": collection.name, "cursor": {}, "let": LET}
    reply = collection.database.command(command | {"pipeline": [*stages, {"$match": filter}]}, check=False)
    return {each["_id"] for each in reply["cursor"]["firstBatch"]} if reply["ok"] else None


def check_against(collection, moves, stored, expected, random, places):
    """All that a `MoveSet` says of the stored documents must agree with their expected forms."""
    collection.delete_many({})
    collection.insert_many(stored)
    for document, found, wanted in zip(stored, collection.aggregate(moves.stages), expected, strict=True):
        assert canonical(found) == canonical(wanted), str(document)
    old = {one["_id"] for one, other in zip(stored, expected, strict=True) if canonical(one) != canonical(other)}
    assert old <= ids(collection, moves.not_current)
    assert old.isdisjoint(ids(collection, moves.plainly_current) | ids(collection, moves.surely_current))
    twin = collection.database.twin
    twin.delete_many({})
    twin.insert_many(expected)
    words = Vocabulary(random, expected, stored, places)
    for _ in range(12):
        filter = words.filter(depth=0)
        candidates = Candidates().of_filter(filter, moves.moves)
        if matching := ids(twin, filter):
            assert candidates is not NEVER and matching <= ids(collection, candidates), (filter, candidates)
    for path in random.choices(places, k=4) if places else ():
        sources, condition = moves.sources(tuple(path.split("."))), words.condition(path)
        cases = sources.cases(PathTest(tuple(path.split(".")), operators_of(condition)))
        if cases and (matching := ids(twin, {path: condition})) is not None:
            doubted = ids(collection, sources.in_doubt)
            assert ids(collection, {"$or": cases}) - doubted == matching - doubted, (path, condition, cases)
    return old


def test_the_newest_form(collection, functions):
    fired = Counter()
    for seed in SEEDS:
        random = Random(seed)
        schema = Schema(random, functions)
        migration, text = Migration(schema.moves, functions), text_of(schema.moves)
        try:
            moves = parse_rules(text).moves_for("d.c")
        except RuleError:
            continue
        try:
            stored, expected, held_back = [schema.document(number) for number in range(14)], [], set()
            for document in stored:
                expected.append(migration.current(document))
                outcomes = migration.outcomes
                fired.update(name for move, how in outcomes if how == "fired" for name in (move.form, *move.clauses))
                if any(how == "blocked" for _, how in outcomes):
                    held_back.add(document["_id"])
                else:
                    assert canonical(migration.current(expected[-1])) == canonical(expected[-1]), str(document)
            old = check_against(collection, moves, stored, expected, random, schema.old_places + schema.new_places)
            assert ids(collection, moves.not_current) - held_back <= old
        except AssertionError as error:
            error.add_note(f"seed {seed}:\n{text}")
            raise
    assert set(FORMS) <= set(fired)


def test_the_older_forms(collection, functions):
    outcomes = Counter()
    for seed in SEEDS[::2]:
        random = Random(seed)
        schema = Schema(random, functions)
        if any(move.form in ("wild", "numbered apart") for move in schema.moves):
            continue
        with_versions(schema.moves, random)
        migration, text = Migration(schema.moves, functions), text_of(schema.moves)
        try:
            rules = parse_rules(text)
        except RuleError as error:
            assert "makes work" in str(error), text
            continue
        version = random.randrange(1, rules.newest_version)
        try:
            stored, expected = [], []
            for document in map(schema.document, range(14)):
                older = migration.in_version(document, version)
                outcomes.update(how for move, how in migration.outcomes if move.version > version)
                if all(how != "open" for _, how in migration.outcomes):
                    stored.append(document)
                    expected.append(older)
            moves = rules.at_version(version).moves_for("d.c")
            check_against(collection, moves, stored, expected, random, schema.old_places + schema.new_places)
        except (AssertionError, RuleError) as error:
            error.add_note(f"seed {seed}, version {version}:\n{text}")
            raise
    assert outcomes["fired"] > outcomes["failed"] > 0
