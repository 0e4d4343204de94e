"""Worlds with unique indexes, which are declared through the proxy.

The twin has none, since its documents are made current in a second step. A third collection, which has them, says
instead whether a set of current forms holds a duplicate.
"""

import re

import bson
from pymongo import IndexModel

from tests.differential.answers import Difference, Read
from tests.differential.moves.pair import Pair, Transaction, Undefined, documents_of
from tests.differential.moves.reads import CASELESS
from tests.differential.sides import errors_in

JUDGE = "judge"
_DUPLICATE = 11000
_PARALLEL_ARRAYS = 171


def unique_indexes(random, paths):
    """One or two, as `(keys, options)`."""
    found = []
    for number, path in enumerate(random.sample(paths, min(len(paths), random.choice([1, 1, 2])))):
        others = [each for each in ("n", "k", *paths) if each.partition(".")[0] != path.partition(".")[0]]
        keys = [path, *random.sample(others, random.choice([0, 0, 1]))]
        options = random.choice(
            [
                {},
                {"sparse": True},
                {"sparse": True},
                {"partialFilterExpression": {random.choice(paths): {"$exists": True}}},
            ]
        )
        options = options | ({"collation": CASELESS} if random.random() < 0.2 else {})
        found.append(([(key, -1) for key in keys], {"unique": True, "name": f"unique{number}", **options}))
    return found


def _is_only_in_modified(difference):
    """An update that writes a key's present value in an old form changes nothing here: the manual says so."""
    replies = re.findall(r"(?:ours|expected): +(\{.*?\})(?: \[.*)?$", str(difference), re.MULTILINE)
    others = {re.sub(r"(, )?nModified: \d+", "", reply) for reply in replies}
    return difference.kind == "another reply" and len(replies) == 2 and len(others) == 1


def _is_indexed(value, path):
    """Whether the path is stored, or passes through an array, where a partial filter cannot tell elements apart."""
    key, _, rest = path.partition(".")
    if not isinstance(value, dict):
        return isinstance(value, list)
    return key in value and (not rest or _is_indexed(value[key], rest))


class UniquePair(Pair):
    def __init__(self, *arguments, unique):
        super().__init__(*arguments)
        self._unique = [IndexModel(keys, **options) for keys, options in unique]
        self._errors, self._had_choice = [], False
        self._judge = self._twin.database[JUDGE]
        self._judge.drop()
        self._judge.database.create_collection(JUDGE, **{"collation": self._collation} if self._collation else {})
        self._judge.create_indexes(self._unique)

    def declare(self):
        command = {"createIndexes": "main", "indexes": [each.document for each in self._unique]}
        reply = self._ours.run(command)
        if not reply["ok"] and self._is_for_stored_values(reply):
            documents = list(self.stored.values())
            self.load([])
            reply = self._ours.run(command)
            self.load(documents)
        if not reply["ok"]:
            raise Difference("a unique index was not built", reply["errmsg"], "no duplicate")
        names = [each.document["name"] for each in self._unique]
        listed = [list(map(each.index_information().get, names)) for each in (self._ours.database.main, self._judge)]
        if listed[0] != listed[1]:
            raise Difference("other indexes are listed", *listed)

    def _refusals(self, current_forms):
        """The errors that the indexes give, by the position of the document."""
        self._judge.delete_many({})
        command = {"insert": JUDGE, "documents": list(current_forms), "ordered": False, "writeConcern": {"w": 1}}
        reply = self._twin.run(command) if command["documents"] else {}
        return {each["index"]: each for each in reply.get("writeErrors", ())}

    def _admitted(self, documents, beside=()):
        refused = self._refusals([*beside, *(self._form(each)[0] for each in documents)])
        return [each for at, each in enumerate(documents, len(beside)) if at not in refused]

    def _is_for_stored_values(self, error, documents=()):
        """The manual says that values which a move will take from an indexed key count until it has."""
        old = list(filter(self._is_old, [*documents, *documents_of(self._stored).values()]))
        is_stored_twice = error["code"] == _DUPLICATE and any(
            value is not None or any(_is_indexed(each, path) for each in old)
            for path, value in error["keyValue"].items()
        )
        is_stored_twice |= error["code"] == _DUPLICATE and self._is_for_an_element(error["keyValue"])
        is_mongodb_s = "Index build failed: Collection" not in error["errmsg"]
        return error["code"] == _PARALLEL_ARRAYS or (is_stored_twice and is_mongodb_s)

    def _is_for_an_element(self, key):
        """The manual says that a compound sparse index files an array element that lacks its keys under null."""
        is_sparse = any(
            each.document.get("sparse") and list(each.document["key"]) == list(key) for each in self._unique
        )
        return is_sparse and len(key) > 1 and any("." in path for path in key) and [*key.values()] == [None] * len(key)

    def _store(self, documents):
        """Those that MongoDB takes past the proxy."""
        updates = [{"q": {"_id": each["_id"]}, "u": each, "upsert": True} for each in documents]
        command = {"update": "main", "updates": updates, "ordered": False, "writeConcern": {"w": 1}}
        errors = errors_in(self._stored.run(command)) if updates else []
        assert all(self._is_for_stored_values(error, documents) for error in errors), (errors, documents)
        return [each for at, each in enumerate(documents) if at not in {error["index"] for error in errors}]

    def load(self, documents, name="main", migration=None):
        if name == "main":
            super().load([])
            documents = self._store(self._admitted(documents))
        super().load(documents, name, migration)

    def write_behind(self, documents):
        for document in documents:
            others = [each for number, each in self.current.items() if number != document["_id"]]
            if self._store(self._admitted([document], others)):
                super().write_behind([document])

    def _send(self, write):
        command, reply = super()._send(write)
        self._errors += errors_in(reply) if reply["ok"] else [reply]
        return command, reply

    def _chosen(self, write, reply, matches):
        self._had_choice = True
        return super()._chosen(write, reply, matches)

    def _check_returned(self, statement, reply, expected):
        """Of the old forms that an update writes, those of a unique key alone are stored as current."""
        try:
            super()._check_returned(statement, reply, expected)
        except Difference as difference:
            is_new = difference.kind == "another document returned" and statement.get("new") and reply["value"]
            if not (is_new and expected["value"] and self._form(reply["value"])[1] == self._form(expected["value"])[1]):
                raise

    def perform(self, operation):
        if isinstance(operation, Read):
            return super().perform(operation)
        self._errors, self._had_choice = [], False
        try:
            outcomes = super().perform(operation)
        except (Difference, Undefined) as raised:
            self._check_unique()
            if isinstance(raised, Difference) and _is_only_in_modified(raised):
                raise Undefined from None
            if isinstance(raised, Undefined) or not (refusal := self._refusal_by_an_index()):
                raise
            self._check_refusal(operation, refusal)
            self.resume()
            return ["failed"]
        self._check_unique()
        return outcomes

    def _refusal_by_an_index(self):
        by_index = (each for each in self._errors if each["code"] == _PARALLEL_ARRAYS or "unique" in each["errmsg"])
        return next(by_index, None)

    def _check_refusal(self, operation, error):
        """Only one statement on one document has a single outcome, whatever the order."""
        if isinstance(operation, Transaction) or operation.statements[1:] or operation.statements[0].get("multi"):
            raise Undefined
        if self._had_choice or self._unsettled or self._is_for_an_element(error.get("keyValue", {})):
            raise Undefined
        if not self._refusals(self.current.values()):
            raise Difference("a write was refused that leaves no duplicate", error["errmsg"], self.current)
        found = {number: self._form(each)[1] for number, each in documents_of(self._stored).items()}
        if found != (before := {number: self._form(each)[1] for number, each in self.stored.items()}):
            raise Difference("a refused write has changed a document", found, before)

    def _check_unique(self):
        """A document that lacks a key because a move left it alone is not compared: the manual says so."""
        stored = [each for each in documents_of(self._stored).values() if self._form(each)[3]]
        for error in self._refusals(self._form(each)[0] for each in stored).values():
            if error["code"] == _DUPLICATE and None not in error["keyValue"].values():
                raise Difference("a duplicate is stored", stored, error["errmsg"])

    def _check_untouched(self, stored):
        """The holder of a key may be made current."""
        for number, before in self.stored.items():
            now = stored.get(number, {})
            is_same = bson.encode(now) == bson.encode(before) or self._form(now)[2] == self._form(before)[1]
            if number not in self._selected and not is_same:
                raise Difference("a document that was not selected has changed", now, before)

    def check_stored(self):
        self._written = {}  # A unique key is stored in its current form, however it was written.
        super().check_stored()
