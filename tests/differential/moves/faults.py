"""Writes that meet one fault in one of their steps, and are then repeated as a driver would repeat them.

Each update adds 1 to a counter of its own, which no filter reads. So what is stored afterwards tells how often each
statement was applied to each document, whatever the reply says.
"""

import threading
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from pymongo.errors import ConnectionFailure

from tests.differential.answers import Difference, canonical, check_refusal
from tests.differential.moves.reads import random_sort
from tests.differential.moves.writes import Write
from tests.differential.sides import errors_in
from tests.support.command_relay import LOSE_REPLY, CommandRelay

_SHED = ["RetryableError", "SystemOverloadedError"]
FAULTS = {
    "shed": {"errorCode": 462, "errorLabels": _SHED},
    "shed, with no writes": {"errorCode": 462, "errorLabels": [*_SHED, "NoWritesPerformed"]},
    "stepped down": {"errorCode": 189},
    "interrupted by an election": {"errorCode": 11602},
    "shutting down": {"errorCode": 91},
    "shutting down, without a label": {"errorCode": 91, "errorLabels": []},
    "write conflict": {"errorCode": 112},
    "write concern stepped down": {"writeConcernError": {"code": 189, "errmsg": "injected"}},
    "write concern interrupted": {"writeConcernError": {"code": 11602, "errmsg": "injected"}},
    "write concern timed out": {"writeConcernError": {"code": 64, "errmsg": "injected"}},
    "closed before the step": {"closeConnection": True},
    "closed after the step": None,
}
"""The data of `failCommand`. Where it gives no labels, MongoDB adds those that suit the step."""
_DRAWN = [*FAULTS, *["shed", "shed, with no writes", "closed after the step"] * 2]
"""More of those after which a driver repeats the write."""
_OF_THE_CONNECTION = ("hello", "isMaster", "ismaster", "endSessions")
_CLOSED = {"ok": 0, "errmsg": "the connection was closed", "errorLabels": ["RetryableWriteError"]}
_NO_SUCH_TRANSACTION = 251


class Injector:
    """Counts the commands on the client's connections to MongoDB, and makes one of them fail."""

    def __init__(self, client, application, share):
        self.relay = CommandRelay(client.address[1], application, self._on_command)
        self.share = share
        """Of the operations, how many are writes under a fault."""
        self.struck = None
        """The command that the last fault met, if the write had so many steps."""
        self._admin, self._application = client.admin, application
        self._write, self._steps, self._session, self._lock = None, 0, None, threading.Lock()
        self._lengths = defaultdict(lambda: [3])

    def any_step(self, random, write):
        """Up to the number of steps that an earlier write of this kind took, so that late steps are met too."""
        return random.randrange(random.choice(self._lengths[write.kind]) + (random.random() < 0.3))

    @contextmanager
    def armed(self, write, side):
        self.struck, self._steps, self._write = None, 0, write
        try:
            yield
        finally:
            # The proxy does not wait for the end of its own read-only transaction, so a fault may outlast the reply.
            with self._lock:
                self._write = None
            with suppress(ConnectionFailure):
                side.database.command("ping")
            self._lengths[write.kind].append(max(1, self._steps))
            self._admin.command("configureFailPoint", "failCommand", mode="off")
            if self.struck and "abortTransaction" in self.struck:
                self._admin.command("killSessions", [self._session])

    def _on_command(self, command, by_client):
        with self._lock:
            return self._meet(command, by_client)

    def _meet(self, command, by_client):
        name = next(iter(command))
        if (write := self._write) is None or not by_client or name in _OF_THE_CONNECTION:
            return None
        self._steps += 1
        if self._steps != write.step + 1:
            return None
        self.struck = {key: value for key, value in command.items() if key not in ("lsid", "$clusterTime", "$db")}
        self._session = command.get("lsid")
        if FAULTS[write.fault] is None:
            return LOSE_REPLY
        data = {"failCommands": [name], "appName": self._application, **FAULTS[write.fault]}
        self._admin.command("configureFailPoint", "failCommand", mode={"times": 1}, data=data)
        return None


@dataclass
class Outcome:
    replies: list
    """To the write, and to its repetition if there was one."""
    struck: dict | None
    commit: dict | None = None

    def __str__(self):
        replies = [*self.replies, *filter(None, [self.commit])]
        shown = [{key: each[key] for key in each if key not in ("$clusterTime", "operationTime")} for each in replies]
        return f"the fault met {str(self.struck)[:400]}, and the replies were {shown}"


@dataclass
class FaultyWrite(Write):
    fault: str = "shed"
    step: int = 0
    in_transaction: bool = False

    @property
    def kind(self):
        return self.name, self.in_transaction, any("multi" in each for each in self.statements)

    @property
    def story(self):
        return f"{'in a transaction, ' * self.in_transaction}step {self.step} meets the fault: {self.fault}"

    def send(self, side, injector):
        session = side.next_number() if self.retryable or self.in_transaction else {}
        with injector.armed(self, side):
            if not self.in_transaction:
                return Outcome(_as_a_driver(side.run, self.command() | session, self.retryable), injector.struck)
            session["autocommit"] = False
            replies = _as_a_driver(side.run, self.command() | session | {"startTransaction": True}, False)
            commit = None
            if replies[-1]["ok"] and not errors_in(replies[-1]):
                commit = _as_a_driver(side.run, {"commitTransaction": 1, **session}, True)[-1]
        if not (commit and commit["ok"]):
            side.run({"abortTransaction": 1, **session})
        return Outcome(replies, injector.struck, commit)

    def check(self, outcome, matches, before, after):
        """`matches` are the `_id`s that each statement selects. `before` and `after` are current forms by `_id`."""
        reply = outcome.replies[-1]
        for error in [] if outcome.struck else errors_in(reply) if reply["ok"] else [reply]:
            check_refusal(error)
            raise Difference("an error without a fault", outcome)
        written = self._written(before, after, outcome)
        for at, (statement, selected, found) in enumerate(zip(self.statements, matches, written, strict=True)):
            if statement.get("upsert"):
                selected = {statement["q"]["_id"]}
            wanted = len(selected) if statement.get("multi") else min(len(selected), 1)
            detail = f"statement {at} wrote {sorted(found)}; {outcome}", f"{wanted} of {sorted(selected)}"
            if not found <= selected:
                raise Difference("a document that was not selected is written", *detail)
            if len(found) > wanted:
                raise Difference("a statement was applied twice", *detail)
            promise = self._promise(outcome, at)
            if promise == "all" and len(found) < wanted:
                raise Difference("success, though not all was applied", *detail)
            if promise == "nothing" and found:
                raise Difference("a statement was applied, though the reply says that it was not", *detail)
        if all(self._promise(outcome, at) == "all" for at in range(len(written))):
            count = sum(reply.get(key, 0) for key in ("n", "nMatched", "nUpserted"))
            if reply.get("lastErrorObject", {"n": count})["n"] != sum(map(len, written)):
                raise Difference("another count after a fault", outcome, sum(map(len, written)))

    def _written(self, before, after, outcome):
        """For each statement, the `_id`s of the documents that it has changed or deleted."""
        counters = [_counter(statement) for statement in self.statements]
        upserted = {statement["q"]["_id"] for statement in self.statements if statement.get("upsert")}
        for number, document in after.items():
            if any(document.get(counter, 1) != 1 for counter in counters):
                raise Difference("a statement was applied twice", f"{document}; {outcome}", "counters of 1")
            rest = {key: value for key, value in document.items() if key not in counters}
            if number not in upserted and canonical(rest) != canonical(before.get(number)):
                raise Difference("a fault has changed a document", f"{document}; {outcome}", before.get(number))
        gone = before.keys() - after.keys()
        if gone and None not in counters:
            raise Difference("a fault has lost documents", f"{sorted(gone)}; {outcome}")
        return [{number for number in after if counter in after[number]} if counter else gone for counter in counters]

    def _promise(self, outcome, at):
        """What the client may conclude of a statement: "all" was applied, "nothing" was, or None if it cannot know."""
        reply, commit = outcome.replies[-1], outcome.commit
        if self.in_transaction:
            if commit is None or commit.get("code") == _NO_SUCH_TRANSACTION:
                return "nothing"
            return "all" if commit["ok"] else None
        if not reply["ok"]:
            untouched = all("NoWritesPerformed" in each.get("errorLabels", ()) for each in outcome.replies)
            return "nothing" if untouched else None
        failed = [error.get("index", error.get("idx")) for error in errors_in(reply)]
        if failed and self.options.get("ordered", True) and at > min(failed):
            return "nothing" if len(outcome.replies) == 1 else None
        return None if at in failed else "all"


def _as_a_driver(run, command, retryable):
    """The replies. A driver repeats any command that was shed, and a retryable one after a fault with that label."""

    def attempt():
        try:
            return run(command)
        except ConnectionFailure:
            return _CLOSED

    labels = (first := attempt()).get("errorLabels", ())
    repeats = {*_SHED} <= {*labels} or (retryable and "RetryableWriteError" in labels)
    return [first, attempt()] if repeats else [first]


def _counter(statement):
    change = statement.get("u")
    return change and next(iter(change["$inc"] if isinstance(change, dict) else change[0]["$set"]))


def faulty_write(words, numbers, deployment, injector):
    random = words.random
    names = ["update"] * 6 + ["findAndModify"] * 3 + ["delete"] + ["bulkWrite"] * (2 * (deployment.version >= (8,)))
    name = random.choice(names)
    has_sessions, multi = deployment.kind != "standalone", name != "findAndModify" and random.random() < 0.5

    def statement(removes=False):
        # Filters on whole documents would see the counters.
        filter = random.choice([{}, {"_id": words.id()}, {"n": {"$gte": 2}}, words.filter(0, expressions=False)])
        made = {"q": filter} | ({"multi": True} if multi and random.random() < 0.7 else {})
        counter = f"count{next(numbers)}"
        adding = [{"$set": {counter: {"$add": [{"$ifNull": [f"${counter}", 0]}, 1]}}}]
        return made if removes else made | {"u": adding if random.random() < 0.2 else {"$inc": {counter: 1}}}

    if name in ("update", "bulkWrite"):
        statements = [statement() for _ in range(random.choice([1, 1, 2, 3]))]
    else:
        statements = [statement(removes=name == "delete" or random.random() < 0.2)]
    if name == "findAndModify" and random.random() < 0.5:
        statements[0]["sort"] = random_sort(words)
    if "u" in statements[-1] and random.random() < 0.15:
        new = next(numbers)
        statements[-1] |= {"q": {"_id": new}, "upsert": True}
        for earlier in statements[:-1]:
            # MongoDB repeats a statement that matched nothing, and it could then meet the new document.
            earlier["q"] = {"$and": [earlier["q"], {"_id": {"$ne": new}}]}
    write = FaultyWrite(name, statements, fault=random.choice(_DRAWN))
    write.in_transaction = has_sessions and random.random() < 0.2
    if len(statements) > 1 and random.random() < 0.4:
        write.options["ordered"] = False
    if not write.in_transaction:
        write.options["writeConcern"] = {"w": 1}
        write.retryable = has_sessions and not any("multi" in each for each in statements) and random.random() < 0.8
    write.step = injector.any_step(random, write)
    return write
