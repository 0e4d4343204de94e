"""Each entry of the cookbook: through the proxy, its move gives what its `updateMany` gives in mongosh."""

import re
from pathlib import Path

from tests.differential.answers import canonical
from tests.support.node import run_mongosh

PAGE = (Path(__file__).parents[2] / "docs/cookbook.md").read_text()
ENTRIES = re.findall(
    r"^## ([^\n]+)\n[^#`]*?(?:`[^`\n]+`[^#`]*?)*^```js\n(.*?)^```\n```rules\n(.*?)^```", PAGE, re.M | re.S
)


def found(collection, filter=None):
    return list(map(canonical, collection.find(filter, sort=[("_id", 1)])))


def equalities(value, path=""):
    """A filter for each scalar in a document."""
    if isinstance(value, list):
        yield from (filter for member in value for filter in equalities(member, path))
    elif isinstance(value, dict):
        named = ((key, member) for key, member in value.items() if "." not in key)
        yield from (filter for key, member in named for filter in equalities(member, f"{path}.{key}".lstrip(".")))
    else:
        yield {path: value}


def test_each_move_gives_what_its_update_does(mongod, start_proxy, database_name):
    assert len(ENTRIES) == PAGE.count("```rules") > 20
    script, rules = [f'db = db.getSiblingDB("{database_name}");'], []
    for number, (_, commands, moves) in enumerate(ENTRIES):
        insert, *_ = commands.splitlines()
        script += [insert.replace("db.c.", f"db.old{number}."), commands.replace("db.c.", f"db.twin{number}.")]
        rules.append(f"[{database_name}.old{number}]\n{moves}")
    run_mongosh(mongod.uri, "\n".join([*script, "undefined"]))
    direct = mongod.client[database_name]
    with start_proxy(mongod, "\n".join(rules), "--always", f"{database_name}.*").connect() as client:
        for number, (title, *_) in enumerate(ENTRIES):
            served, stored, twin = (
                client[database_name][f"old{number}"],
                direct[f"old{number}"],
                direct[f"twin{number}"],
            )
            assert found(stored) != found(twin) == found(served), title
            for filter in equalities(list(twin.find())):
                assert found(served, filter) == found(twin, filter), (title, filter)
            for collection in (served, twin):
                collection.update_many({}, {"$set": {"seen": True}})
            assert found(stored) == found(twin), title
