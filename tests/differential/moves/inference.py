"""The twin under `->` rules, without the proxy: the tests' own chase gives the key `user` of each current form."""

import bson

from tests.differential.sides import Side
from tests.oracle.chase import Chase, materialised
from tests.oracle.rules import read_rules

INFERRED = "user"
"""The only key that the rules infer. No document stores it."""
COPY = "materialised"
_READS = ("find", "distinct", "aggregate")
_FILTERS = ("q", "query", "filter")


def _mentions(value):
    if isinstance(value, dict):
        return INFERRED in value or any(map(_mentions, value.values()))
    return any(map(_mentions, value)) if isinstance(value, list) else value in (INFERRED, f"${INFERRED}")


def measures_whole_documents(operation):
    """The size of `$$ROOT` counts inferred keys at every depth and stage, which the copy cannot show."""
    return any(f"'{operator}': '$$ROOT'" in repr(operation) for operator in ("$bsonSize", "$objectToArray"))


class TwinUnderRules(Side):
    """A read that names `user` goes to a materialised copy of `main`. A write selects what the copy selects."""

    def __init__(self, client, database):
        super().__init__(client, database)
        # A session of its own keeps the copy out of the twin's transactions.
        self._copy, self._copied = Side(client, database), None
        self._rules = []

    def use(self, rules):
        self._rules, self._copied = read_rules("\n".join(rules)), None

    def run(self, command):
        name = next(iter(command))
        if not self._rules or not _mentions(command):
            return super().run(command)
        # Under `--always` a single member is bare. A command that is flagged itself gets an array.
        self._materialise(bare=command.get("comment") != "reasoning")
        if name not in _READS:
            return super().run(self._by_id(command))
        reply = self._copy.run(command | {name: COPY})
        if name == "find" and INFERRED not in command.get("projection", {}):
            for document in reply.get("documents", ()):
                document.pop(INFERRED, None)
        return reply

    def _materialise(self, bare):
        current = super().run({"find": "main", "batchSize": 1000})["documents"]
        if self._copied == (state := bson.encode({"current": current, "bare": bare})):
            return
        for document in current:
            shown = materialised(Chase(self._rules, document).root, [INFERRED], bare=bare)
            document |= {INFERRED: shown[INFERRED]} if INFERRED in shown else {}
        self._copy.must({"delete": COPY, "deletes": [{"q": {}, "limit": 0}], "writeConcern": {"w": 1}})
        if current:
            self._copy.must({"insert": COPY, "documents": current, "writeConcern": {"w": 1}})
        self._copied = state

    def _by_id(self, part):
        """`{q: {user: "a", _id: 3}}` becomes `{q: {_id: 3, $and: [{_id: {$in: [3, 8]}}]}}`, in every statement."""
        if isinstance(part, list):
            return list(map(self._by_id, part))
        options = {key: part[key] for key in ("collation",) if key in part}
        filters = {key: self._selecting(part[key], options) for key in _FILTERS if key in part}
        return part | filters | {key: self._by_id(part[key]) for key in ("updates", "deletes", "ops") if key in part}

    def _selecting(self, filter, options):
        parts = [self._selecting(each, options) for each in filter.get("$and", ())]
        if INFERRED in filter:
            found = self._copy.must({"find": COPY, "filter": {INFERRED: filter[INFERRED]}, **options})["documents"]
            parts.append({"_id": {"$in": [document["_id"] for document in found]}})
        return {key: value for key, value in filter.items() if key != INFERRED} | ({"$and": parts} if parts else {})
