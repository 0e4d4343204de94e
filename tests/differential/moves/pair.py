"""A mixed collection behind the proxy and its twin, with the checks of one operation on both."""

from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import bson

from tests.differential.answers import (
    Difference,
    Read,
    canonical,
    check_failure,
    check_read,
    check_refusal,
)
from tests.differential.moves.faults import FaultyWrite
from tests.differential.moves.reads import CASELESS, NO_SUCH_INDEX
from tests.differential.moves.restating import restated
from tests.differential.sides import errors_in

_COUNTS = ("n", "nModified", "nErrors", "nInserted", "nMatched", "nUpserted", "nDeleted")
_ABORTED = 251
_AMBIGUOUS = 16746
_QUICKLY = {"writeConcern": {"w": 1}}


@dataclass
class Transaction:
    steps: list
    commit: bool = True
    level: str = "local"


class Undefined(Exception):
    """The promise leaves the outcome open."""


def _without_hints(command):
    """The twin needs no index to be right, and so has none."""
    if isinstance(command, list):
        return list(map(_without_hints, command))
    kept = {key: value for key, value in command.items() if key != "hint" or value == NO_SUCH_INDEX}
    return kept | {key: _without_hints(kept[key]) for key in ("updates", "deletes", "ops") if key in kept}


def _is_numbered(id):
    """An upsert may make another `_id`, which the generators cannot work with."""
    return type(id) is int


def documents_of(side):
    documents = side.must({"find": "main", "batchSize": 1000, "sort": {"_id": 1}})["documents"]
    return {document["_id"]: document for document in documents}


def _narrowed(statement, number):
    filter = statement["q"]
    return statement | {"q": {"$and": [filter, {"_id": number}]} if "_id" in filter else filter | {"_id": number}}


def _outcome(reply, first_index=0):
    """What a driver reads from the reply to a write."""

    def entries(name, *keys):
        return [{key: each[key] + first_index if key in ("index", "idx") else each[key] for key in keys if key in each}
                for each in reply.get(name, [])]  # fmt: skip

    results = entries("documents", "idx", "ok", "code", "n", "nModified", "upserted")
    return {name: int(reply.get(name, 0)) for name in _COUNTS} | {
        "upserted": entries("upserted", "index", "_id"),
        "writeErrors": entries("writeErrors", "index", "code"),
        "results": [
            {"nModified": 0} | each if each["ok"] else {"idx": each["idx"], "code": each["code"]} for each in results
        ],
    }


def _shown(outcome):
    return canonical({name: value for name, value in outcome.items() if value}, loose=True)


class Pair:
    def __init__(self, ours, twin, stored, migration, collation, indexes, injector=None):
        """The three `Side`s: the proxy, the twin, and the mixed collection without the proxy."""
        self._ours, self._twin, self._stored, self._migration = ours, twin, stored, migration
        self._collation, self._indexes, self._injector = collation, indexes, injector
        self._indexed = {path for index in indexes for path in index.document["key"]}
        self._is_sharded = stored.database.client.is_mongos
        self._forms = {}
        self._misspelt = False
        self._effective = 0
        """How many statements of the last write changed the twin."""
        self.stored, self.current = {}, {}
        """The documents of `main` by `_id`, as they were after the last operation."""
        self._selected, self._written, self._unsettled = set(), {}, False

    def load(self, documents, name="main", migration=None):
        current = list(map((migration or self._migration).current, documents))
        for side, forms in ((self._stored, documents), (self._twin, current)):
            side.must({"delete": name, "deletes": [{"q": {}, "limit": 0}], **_QUICKLY})
            if forms:
                side.must({"insert": name, "documents": forms, **_QUICKLY})
        self.stored, self.current = documents_of(self._stored), documents_of(self._twin)

    def write_behind(self, documents):
        """As an older application would, straight to MongoDB."""
        current = [self._form(document)[0] for document in documents]
        for side, known, forms in ((self._stored, self.stored, documents), (self._twin, self.current, current)):
            updates = [{"q": {"_id": form["_id"]}, "u": form, "upsert": True} for form in forms]
            side.must({"update": "main", "updates": updates, **_QUICKLY})
            known.update((form["_id"], form) for form in forms)

    def count_old(self):
        return sum(map(self._is_old, self.stored.values()))

    def _is_old(self, document):
        _, current, own, _ = self._form(document)
        return current != own

    def _is_left_alone(self, current):
        """Whether a move matches this current form, and is kept from firing by a conflict or a failed function."""
        self._migration.current(current)
        return any(outcome in ("blocked", "failed") for _, outcome in self._migration.outcomes)

    def _would_be_rewritten(self, document):
        """Whether even a write that changes nothing would store it in another form."""
        return self._is_old(document)

    def _form(self, document):
        """Its current form, that as text, itself as text, and whether the current form is its own current form."""
        key = bson.encode(document)
        if key not in self._forms:
            current = self._migration.current(document)
            text = canonical(current)
            self._forms[key] = current, text, canonical(document), canonical(self._migration.current(current)) == text
        return self._forms[key]

    def perform(self, operation):
        """The outcome of each command. Raises `Difference`, `Refusal` or `Undefined`, which call for `resume`."""
        if isinstance(operation, Read):
            return [self._read(operation)]
        if isinstance(operation, FaultyWrite):
            return [self._write_under_fault(operation)]
        self._selected, self._written, self._unsettled = set(), {}, False
        try:
            outcomes = self._transact(operation) if isinstance(operation, Transaction) else [self._write(operation)]
            self.check_stored()
        except Difference:
            if self._unsettled:
                raise Undefined from None
            raise
        if self._unsettled or not all(map(_is_numbered, self.stored)):
            self.resume()
        return outcomes

    def resume(self):
        """Makes the twin anew from what is stored."""
        kept = [
            each for each in documents_of(self._stored).values() if self._form(each)[3] and _is_numbered(each["_id"])
        ]
        self.load(kept)

    def _read(self, read):
        fold = read.command.get("collation", self._collation) == CASELESS

        def ask(side, command):
            reply = side.run(command)
            if side is self._twin and self._is_sharded and reply.get("code") == _ABORTED:
                raise Undefined  # mongos has killed a shard's cursor in mid-search, so the twin has no answer.
            if reply["ok"] and {"$out": "copied"} in command.get("pipeline", []):
                reply = side.run({"find": "copied"})
            if "values" in reply and command["key"] in self._indexed:
                # From an index, MongoDB gives null for a missing key.
                reply["values"] = [value for value in reply["values"] if value is not None]
            return reply

        ours = ask(self._ours, read.command)
        # MongoDB may project before it sorts, and so not meet the array that it would refuse to sort by.
        if ours.get("code") == _AMBIGUOUS and "projection" in read.command:
            read = replace(read, command=read.command | {"projection": {}})
        try:
            return check_read(read, ours, lambda each: ask(self._twin, _without_hints(each)), fold)
        except Difference as difference:
            if difference.kind not in ("another order", "another answer", "another count"):
                raise
        with suppress(Difference):
            check_read(read, ours, lambda each: ask(self._twin, restated(_without_hints(each))), fold)
            return "restated"
        with self._indexed_twin():
            check_read(read, ours, lambda each: ask(self._twin, _without_hints(each)), fold)
        return "restated"

    @contextmanager
    def _indexed_twin(self):
        """Some filters lose matches on some indexes, with or without the proxy."""
        wanted = self._indexes and not self._twin.in_transaction
        if wanted:
            self._twin.database.main.create_indexes(self._indexes)
        try:
            yield
        finally:
            if wanted:
                self._twin.database.main.drop_indexes()

    def _transact(self, transaction):
        outcomes, commit = [], False
        for side in (self._ours, self._twin):
            side.begin(transaction.level)
        try:
            for step in transaction.steps:
                outcomes.append(self._read(step) if isinstance(step, Read) else self._write(step))
                if outcomes[-1] == "failed":
                    break
            else:
                commit = transaction.commit
        finally:
            ends = [side.end(commit) for side in (self._ours, self._twin)]
        if commit:
            check_failure(*ends)
        else:
            self._selected, self._written, self.current = set(), {}, documents_of(self._twin)
        return outcomes

    def _write_under_fault(self, write):
        matches = [set(self._matches(write, statement)) for statement in write.statements]
        outcome = write.send(self._ours, self._injector)
        after = {number: self._form(document)[0] for number, document in documents_of(self._stored).items()}
        write.check(outcome, matches, self.current, after)
        self.load(list(self.stored.values()))  # As before, so that the next write meets old forms too.
        return "answered" if any(matches) else "empty"

    def _matches(self, write, statement):
        command = {"find": "main", "filter": statement["q"], "projection": {"_id": 1}, "batchSize": 1000}
        command |= {key: statement[key] for key in ("collation", "sort") if key in statement}
        command |= {key: value for key, value in write.command([statement]).items() if key == "let"}
        reply = self._twin.run(command)
        if not reply["ok"] and self._twin.in_transaction:
            raise Undefined
        self._misspelt = not reply["ok"] or statement.get("hint") == NO_SUCH_INDEX
        return [document["_id"] for document in reply.get("documents", [])]

    def _send(self, write):
        command = write.command() | (self._ours.next_number() if write.retryable else {})
        reply = self._ours.run(command)
        for error in errors_in(reply) if reply["ok"] else [reply]:
            check_refusal(error)
        return command, reply

    def _write(self, write):
        sent, first = None, write.statements[0]
        if write.any_match and "q" in first and not first.get("multi") and "sort" not in first:
            matches = self._matches(write, first)
            if len(matches) > 1:
                sent = self._send(write)
                # A retry may make the next match current. So may a second attempt, after one that still looks old.
                # Through mongos, each attempt may also get its first match from another shard.
                may_take_more = self._is_sharded or any(map(self._is_left_alone, map(self.current.get, matches)))
                self._selected.update(matches if write.retryable or may_take_more else ())
                write = replace(write, statements=[_narrowed(first, self._chosen(write, sent[1], matches))])
        statements, replies, open_ended = self._write_twin(write)
        command, reply = sent or self._send(replace(write, statements=statements))
        if not replies[-1]["ok"] and len(statements) > 1 and not self._twin.in_transaction:
            raise Undefined
        if check_failure(reply, replies[-1], any_code=open_ended):
            return "failed"
        if open_ended:
            failed = [errors_in(each) != [] for each in replies]
            if len(errors_in(reply)) != sum(failed):
                raise Difference("other errors", errors_in(reply), [errors_in(each) for each in replies])
            if not self._twin.in_transaction:
                self._check_untouched(documents_of(self._stored))
                self.resume()
                self._written = {}
            return "failed"
        if write.name == "findAndModify":
            self._check_returned(first, reply, replies[0])
        else:
            outcomes = [_outcome(each, index) for index, each in enumerate(replies)]
            expected = {name: sum((each[name] for each in outcomes[1:]), outcomes[0][name]) for name in outcomes[0]}
            if _shown(_outcome(reply)) != _shown(expected):
                raise Difference("another reply", f"{_shown(_outcome(reply))} {errors_in(reply)}", _shown(expected))
        if errors_in(reply):
            return "failed"
        self._check_retry(write, command, reply)
        return "answered" if self._selected or self._written else "empty"

    def _chosen(self, write, reply, matches):
        """The match that the proxy took. Where it changed nothing, one that the twin leaves unchanged too."""
        if reply.get("value") and reply["value"].get("_id") in matches:
            return reply["value"]["_id"]
        stored = documents_of(self._stored)
        # Another match may only have been made current.
        for number in matches:
            if number not in stored or self._form(stored[number])[1] != self._form(self.stored[number])[1]:
                return number
        for number in matches:
            if bson.encode(stored[number]) != bson.encode(self.stored[number]):
                return number
        wanted = reply.get("code"), _shown(_outcome(reply))
        for number in sorted(matches, key=lambda each: self._would_be_rewritten(stored[each])):
            before = self.current[number]
            tried = self._twin.run(_without_hints(write.command([_narrowed(write.statements[0], number)])))
            self._twin.must(
                {"update": "main", "updates": [{"q": {"_id": number}, "u": before, "upsert": True}], **_QUICKLY}
            )
            if (tried.get("code"), _shown(_outcome(tried))) == wanted:
                return number
        return matches[0]

    def _write_twin(self, write):
        """One statement at a time, since each may leave a document to be made current again.

        Gives the statements as narrowed, their replies, and whether the last failed part-way through its documents.
        """
        statements, replies, self._effective = [], [], 0
        for at, statement in enumerate(write.statements):
            matches = self._matches(write, statement) if "q" in statement else []
            if "sort" in statement:  # To find the first in order, a write may make other matches current.
                self._selected.update(matches)
            if len(matches) > 1 and not statement.get("multi"):
                matches = matches[:1] if "sort" in statement else [matches[len(repr(statement)) % len(matches)]]
                statement = statement if "sort" in statement else _narrowed(statement, matches[0])
            statements.append(statement)
            if self._is_sharded and "u" in statement and not matches and not statement.get("upsert"):
                self._skip_if_invalid(write, statement)
            reply = self._twin.run(_without_hints(write.command([statement])))
            replies.append(reply)
            self._selected.update(matches)
            failed = not reply["ok"] or bool(errors_in(reply))
            for number in matches if failed else ():
                self._written.pop(number, None)
            if not (failed and self._twin.in_transaction):
                known = set(self.current)
                self._settle([] if failed else matches)
                if statement.get("upsert"):
                    self._selected.update(self.current.keys() - known)
            if failed and not self._twin.in_transaction:
                # The documents of a bulk are made current together, before it is known which statements will run.
                misspelt, later = self._misspelt, [each for each in write.statements[at + 1 :] if "u" in each]
                self._selected.update(*(self._matches(write, each) for each in later))
                self._misspelt = misspelt
            # In a transaction, mongos reports whichever error it meets first, and it looks ahead.
            looks_ahead = failed and self._twin.in_transaction and self._is_sharded
            # Of a bad filter or hint and another mistake, either may be reported.
            if looks_ahead or (failed and "q" in statement and self._misspelt) or (failed and len(matches) > 1):
                return statements, replies, True
            if failed and (self._twin.in_transaction or write.options.get("ordered", True) or not reply["ok"]):
                return statements + write.statements[at + 1 :], replies, False
        return statements, replies, False

    def _skip_if_invalid(self, write, statement):
        """Without the shard key, mongos never reads an update that has no document to change."""
        reply = self._twin.run(_without_hints(write.command([statement | {"q": {"_id": -1}}])))
        if not reply["ok"] or errors_in(reply):
            raise Undefined

    def _settle(self, matches):
        """Makes the twin's documents current again, and notes how the write had left them."""
        found, updates = documents_of(self._twin), []
        self._as_written = dict(found)
        self._effective += bson.encode({"all": list(found.values())}) != bson.encode(
            {"all": [self.current.get(each) for each in found | self.current]}
        )
        for number, document in found.items():
            current, text, own, settled = self._form(document)
            self._unsettled |= not settled
            if number in matches or number not in self.current:
                self._written[number] = own
            if text != own:
                found[number] = current
                updates.append({"q": {"_id": number}, "u": current})
        if updates:
            self._twin.must({"update": "main", "updates": updates} | ({} if self._twin.in_transaction else _QUICKLY))
        self.current = found

    def _check_returned(self, statement, reply, expected):
        found, wanted = (
            canonical({"updatedExisting": False} | each["lastErrorObject"], loose=True) for each in (reply, expected)
        )
        if found != wanted:
            raise Difference("another reply", found, wanted)
        allowed = [expected["value"]]
        if statement.get("new") and expected["value"]:
            again = {
                "find": "main",
                "filter": {"_id": expected["value"]["_id"]},
                "projection": statement.get("fields", {}),
            }
            allowed += self._twin.must(again)["documents"]
        if canonical(reply["value"]) not in map(canonical, allowed):
            raise Difference("another document returned", reply["value"], allowed[-1])

    def _check_retry(self, write, command, reply):
        """A driver that lost the reply sends the same command again. What is stored is checked afterwards."""
        # MongoDB runs again a statement that changed nothing, and returns the whole document of a findAndModify.
        if not write.retryable or self._effective < len(write.statements) or "fields" in command:
            return
        again = self._ours.run(command)
        found, wanted = (
            f"{each['ok']} {_shown(_outcome(each))} {canonical([each.get('lastErrorObject'), each.get('value')], True)}"
            for each in (again, reply)
        )
        if found != wanted:
            raise Difference("another reply to a retry", f"{found} {again.get('errmsg', '')}", wanted)

    def _check_untouched(self, stored):
        for number, before in self.stored.items():
            if number not in self._selected and bson.encode(stored.get(number, {})) != bson.encode(before):
                raise Difference("a document that was not selected has changed", stored.get(number), before)

    def check_stored(self):
        stored = documents_of(self._stored)
        found = {self._form(document)[1] for document in stored.values()}
        wanted = {self._form(document)[2] for document in self.current.values()}
        if found != wanted:
            raise Difference("other documents are stored", sorted(found - wanted), sorted(wanted - found))
        self._check_untouched(stored)
        for number, text in self._written.items():
            if number in stored and number in self.current:
                _, current, own, _ = self._form(stored[number])
                if own != text and not (number in self._selected and own == current):
                    raise Difference("a document is not stored as it was written", own, text)
        self.stored = stored
