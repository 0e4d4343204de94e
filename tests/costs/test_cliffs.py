"""A short search for cliffs. `python -m tests.costs` is the long one."""

import pytest

from tests.costs.cliffs import MAY_SCAN, Cliff, Cost, excess, kind_of, simplest
from tests.costs.commands import Shape
from tests.costs.measuring import cliffs_of, find_cliffs, own_testbed, serving
from tests.costs.worlds import World
from tests.histories.schemas import Schema

_COMMANDS = 40


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    with own_testbed(tmp_path_factory.mktemp("costs")) as running:
        yield running


@pytest.mark.server
@pytest.mark.parametrize("seed", [1, 2])
def test_every_cliff_is_of_a_listed_kind(testbed, seed):
    unlisted = [cliff for cliff in find_cliffs(testbed, seed, _COMMANDS) if not kind_of(cliff)]
    assert not unlisted, "\n".join(map(str, simplest(unlisted)))


@pytest.mark.server
@pytest.mark.parametrize("old_share", [0, 0.5])
def test_moved_keys_in_compound_indexes_joins_and_bulks(testbed, old_share):
    forms = {"state": "map and rename", "rank": "when and convert", "email": "join", "tags": "wrap", "owner": "hoist"}
    forms |= {"lines": "each removes", "at": "nest"}
    shapes = [
        ("find", {"state": "equality", "seq": "equality"}),
        ("count", {"state": "equality", "seq": "range"}),
        ("page", {"state": "equality", "seq": "sort down"}),
        ("find", {"state": "equality", "owner": "short $in"}),
        ("page", {"at": "sort down"}),
        ("count", {"rank": "equality"}),
        ("find", {"email": "long $in"}),
        ("$lookup", {"email": "foreign key"}),
        ("$lookup", {"tags": "foreign key"}),
        ("bulk of upserts", {"seq": "equality"}),
    ]
    world = World(1000 + int(100 * old_share))
    world.schema, world.old_share = Schema(forms, (frozenset(forms), frozenset(["owner"]))), old_share
    world.indexes = [dict.fromkeys(keys, 1) for keys in dict.fromkeys(tuple(uses) for _, uses in shapes)]
    with serving(testbed, world) as sides:
        drawn = [Shape(verb, dict.fromkeys(uses, 1), uses) for verb, uses in shapes]
        cliffs = [cliff for shape in drawn for cliff in cliffs_of(testbed, world, shape, *sides)]
    assert not cliffs, "\n".join(map(str, cliffs))


@pytest.mark.server
def test_a_missing_mirror_is_found(testbed):
    world, look_up = World(0), Shape("find", {"email": 1}, {"email": "equality"})
    world.schema = Schema({"email": "rename"}, (frozenset(["email"]),))
    world.indexes, world.old_share = [look_up.index], 0.5
    with serving(testbed, world) as (twin, served):
        assert cliffs_of(testbed, world, look_up, twin, served) == []
        stored = testbed.client[served.name].items
        for name in stored.index_information().keys() - {"_id_", "email_1"}:
            stored.drop_index(name)
        (cliff,) = cliffs_of(testbed, world, look_up, twin, served)
    assert cliff.signature == ("entries", "find", (("equality", "rename"),))
    assert kind_of(cliff) is None


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        (Cost(120, 60, 4), set()),
        (Cost(1500, 20, 1), {"entries"}),
        (Cost(0, 3000, 1), {"entries"}),
        (Cost(20, 20, 100), {"commands"}),
    ],
)
def test_what_is_out_of_proportion(ours, expected):
    assert excess(ours, Cost(20, 20, 1)) == expected


def test_a_kind_needs_the_use_and_the_form_on_one_key():
    def covered(*moved, measure="entries"):
        return any(kind.covers(Cliff(measure, "find", moved)) for kind in MAY_SCAN)

    assert covered(("equality", "rename"), ("range", "convert"))
    assert not covered(("range", "rename"), ("equality", "convert"))
    assert not covered(("range", "convert"), measure="commands")
    assert not covered()
