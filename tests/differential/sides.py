"""One side of a comparison: raw commands on one database, in one session."""

import itertools

from bson import Int64
from pymongo import MongoClient

CLIENT_OPTIONS = {
    "datetime_conversion": "DATETIME_AUTO",
    "unicode_decode_error_handler": "replace",
    "retryWrites": False,
}
_NUMBERS = itertools.count(1)
"""Shared, since a driver hands the session of one side on to another."""


def connect(uri, **options):
    return MongoClient(uri, **CLIENT_OPTIONS, **options)


def errors_in(reply):
    """Those of single statements, in the reply to a write."""
    return reply.get("writeErrors", []) + [each for each in reply.get("documents", []) if not each["ok"]]


class Side:
    """Replies come back as they are, failures too, but for a cursor, which is drained into `documents`."""

    def __init__(self, client, database):
        self.database = client[database]
        self._session = client.start_session(causal_consistency=False)
        self._transaction = {}

    @property
    def in_transaction(self):
        return bool(self._transaction)

    def run(self, command):
        database = self.database
        if next(iter(command)) in ("bulkWrite", "commitTransaction", "abortTransaction"):
            database = database.client.admin
        if "bulkWrite" in command:
            command = command | {"nsInfo": [{"ns": f"{self.database.name}.{each['ns']}"} for each in command["nsInfo"]]}
        reply = self._send(database, command)
        cursor, documents, batches = reply.get("cursor"), [], []
        while cursor:
            batch = cursor["firstBatch" if "firstBatch" in cursor else "nextBatch"]
            documents += batch
            batches.append(len(batch))
            if not cursor["id"]:
                return reply | {"documents": documents, "batches": batches}
            more = {"getMore": Int64(cursor["id"]), "collection": cursor["ns"].partition(".")[2]}
            following = self._send(database, more | ({"batchSize": 7} if len(batches) < 3 else {}))
            if not following["ok"]:
                return following
            cursor = following["cursor"]
        return reply

    def must(self, command):
        reply = self.run(command)
        assert reply["ok"] and not reply.get("writeErrors"), (command, reply)
        return reply

    def _send(self, database, command):
        fields = self._transaction
        if fields:
            self._transaction = {"txnNumber": fields["txnNumber"], "autocommit": False}
        return database.command(
            command | fields, session=self._session, check=False, codec_options=database.codec_options
        )

    def next_number(self):
        """For a retryable write or a transaction."""
        return {"txnNumber": Int64(next(_NUMBERS))}

    def begin(self, level="local"):
        self._transaction = self.next_number() | {"autocommit": False, "startTransaction": True}
        self._transaction["readConcern"] = {"level": level}
        if level == "snapshot":  # It would lag behind `w: 1` writes while another job's write is under way.
            self._transaction["readConcern"]["afterClusterTime"] = self.database.command("ping")["operationTime"]

    def end(self, commit):
        command = {"commitTransaction" if commit else "abortTransaction": 1, "writeConcern": {"w": 1}}
        started = "startTransaction" not in self._transaction
        reply = self._send(self.database.client.admin, command) if started else {"ok": 1}
        self._transaction = {}
        return reply
