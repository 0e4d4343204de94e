"""The statements, and the rules and stored forms under which each is planned. All stand for the same twin."""

from datetime import datetime, timedelta
from typing import NamedTuple

ORDERS = 600
"""Enough for the ordered index scans, and too few for the proxy's random sample of values."""
DRAFTS = 30
"""Writes go to a small collection of their own, which is filled again before each run."""
CUSTOMERS = 50
START = datetime(2024, 1, 1)


def order(number):
    """An order as the twin holds it."""
    return {
        "_id": number,
        "email": f"c{number % CUSTOMERS}@example.com",
        "placedAt": START + timedelta(hours=number),
        "total": number * 7 % 100,
        "currency": "EUR",
        "status": "open" if number % 3 else "paid",
    }


def customer(number):
    return {"_id": number, "email": f"c{number}@example.com"}


class Schema(NamedTuple):
    rules: str
    old_keys: dict
    """For each key of the twin, its key and its value in an old document. A key of None means that it is missing."""

    def stored(self, document):
        """Four in seven documents are old, which shares no period with the other fields."""
        if document["_id"] % 7 >= 4:
            return document
        changes = ((self.old_keys.get(key, (key, _same)), value) for key, value in document.items())
        return {key: convert(value) for (key, convert), value in changes if key}

    @property
    def indexes(self):
        """The twin's indexes, and the same on the old keys."""
        current = [["email"], ["placedAt"], ["status", "placedAt"]]
        old = [[self.old_keys.get(key, [key])[0] for key in keys] for keys in current]
        return current + [keys for keys in old if keys not in current]


def _same(value):
    return value


def _iso(date):
    return date.strftime("%Y-%m-%dT%H:%M:%SZ")


_RENAMED = {"email": ("mail", _same), "placedAt": ("created", _same), "total": ("amount", _same)}
_RENAMES = "mail => email\ncreated => placedAt\namount => total"

SCHEMAS = {
    "rules": Schema("mail -> email\ncreated -> placedAt\namount -> total", _RENAMED),
    "renames": Schema(_RENAMES, _RENAMED),
    "defaults": Schema(_RENAMES + '\n{} => {currency: "EUR"}', _RENAMED | {"currency": (None, _same)}),
    "conversions": Schema(
        "{mail: $m} => {email: toLower($m)}\n{created: $t} => {placedAt: toDate($t)}\n"
        "{total: $n} => {total: toInt($n)}",
        {"email": ("mail", str.upper), "placedAt": ("created", _iso), "total": ("total", str)},
    ),
    "both": Schema(
        "created -> placedAt\nmail => email\n{amount: $n} => {total: toInt($n)}", _RENAMED | {"total": ("amount", str)}
    ),
}

_EMAIL = {"email": "c7@example.com"}
_DAY = {"placedAt": {"$gte": datetime(2024, 1, 10), "$lt": datetime(2024, 1, 11)}}


def _find(filter, **options):
    return {"find": "orders", "filter": filter, **options}


def _aggregate(*stages, collection="orders"):
    return {"aggregate": collection, "pipeline": list(stages), "cursor": {}}


READS = {
    "by _id": _find({"_id": 7}, limit=1),
    "by an old key": _find(_EMAIL),
    "by an old key, projected": _find(_EMAIL, projection={"total": 1}),
    "by a key without an index": _find({"total": 49}),
    "one day": _find(_DAY),
    "the latest 20": _find({}, sort={"placedAt": -1}, limit=20),
    "the oldest 20": _find({}, sort={"placedAt": 1}, limit=20),
    "the second page of open orders": _find({"status": "open"}, sort={"placedAt": -1}, skip=10, limit=10),
    "count by an old key": {"count": "orders", "query": _EMAIL},
    "count by an unchanged key": {"count": "orders", "query": {"status": "paid"}},
    "countDocuments of one day": _aggregate({"$match": _DAY}, {"$group": {"_id": 1, "n": {"$sum": 1}}}),
    "distinct values of an old key": {"distinct": "orders", "key": "email", "query": {"status": "paid"}},
    "totals by status": _aggregate({"$match": _EMAIL}, {"$group": {"_id": "$status", "sum": {"$sum": "$total"}}}),
    "lookup on an old key": _aggregate(
        {"$match": {"_id": {"$lt": 3}}},
        {"$lookup": {"from": "orders", "localField": "email", "foreignField": "email", "as": "orders"}},
        {"$project": {"orders": {"$size": "$orders"}}},
        collection="customers",
    ),
}

WRITES = {
    "updateOne by _id": {"update": "drafts", "updates": [{"q": {"_id": 7}, "u": {"$set": {"note": "gift"}}}]},
    "updateMany of three hours": {
        "update": "drafts",
        "updates": [{"q": {"placedAt": {"$lt": START.replace(hour=3)}}, "u": {"$inc": {"seen": 1}}, "multi": True}],
    },
    "claim the oldest open order": {
        "findAndModify": "drafts",
        "query": {"status": "open"},
        "sort": {"placedAt": 1},
        "update": {"$set": {"status": "taken"}},
        "fields": {"_id": 1},
    },
    "deleteMany by an old key": {"delete": "drafts", "deletes": [{"q": _EMAIL, "limit": 0}]},
}
